//! Holding a simulated study's answers against the truth.

use cokg_agent::{Disclosure, Outcome};
use cokg_common::outcome::lead;
use cokg_common::protocol::Answer;
use cokg_common::study::Brief;

use super::problem::{Problem, changed, scores};
use super::yardstick::relative_regret;
use crate::Error;

/// One answer, beside the truth.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Score {
    /// The true value at the answer; `None` if evaluations fail there.
    pub value: Option<f64>,
    /// What the study predicted.
    pub predicted: f64,
    /// The standard deviation of that prediction.
    pub predicted_sd: f64,
    /// Whether the answer truly meets the limits, and evaluations succeed there.
    pub is_feasible: bool,
    /// The true score in each goal, of the answer and then of its front, as far as they are feasible.
    pub front: Vec<Vec<f64>>,
    /// After the last round, how closely a private site's readings can be told.
    pub readings: Option<Disclosure>,
    /// Where sites have different tasks: the regret, on a scale that all tasks share.
    pub relative_regret: Option<f64>,
    /// There too: the name of each site's task, and the score of that site's own answer.
    pub sites: Vec<(String, Score)>,
}

/// What one kind of answer is for: the weighted mean of some sites' objectives.
pub(super) struct Truth<'a> {
    problem: &'a Problem,
    brief: &'a Brief,
    /// Tasks, with weights that sum to 1.
    tasks: Vec<(usize, f64)>,
    /// What the sites' instruments add to the leading outcome, on average.
    offset: f64,
    /// The scores of all feasible designs, if sites have different tasks.
    designs: Option<Vec<Vec<f64>>>,
}

impl<'a> Truth<'a> {
    /// For sites with these tasks, weights and offsets.
    pub fn new(
        problem: &'a Problem,
        brief: &'a Brief,
        sites: &[(usize, f64, f64)],
    ) -> Result<Self, Error> {
        let total: f64 = sites.iter().map(|(_, weight, _)| weight).sum();
        let offset = sites.iter().map(|(_, weight, offset)| weight / total * offset).sum();
        let mut truth = Self { problem, brief, tasks: vec![(0, 1.0)], offset, designs: None };
        if problem.has_tasks() {
            truth.tasks = sites.iter().map(|(task, weight, _)| (*task, weight / total)).collect();
            let each = brief.space.designs().iter().map(|design| Ok(truth.at(design)?.1));
            let each: Vec<_> = each.collect::<Result<_, Error>>()?;
            truth.designs = Some(each.into_iter().flatten().collect());
        }
        Ok(truth)
    }

    /// The mean results at a point, and their scores if the point meets the limits at every site.
    fn at(&self, point: &[f64]) -> Result<(Outcome, Option<Vec<f64>>), Error> {
        let each = self.tasks.iter().map(|(task, _)| self.problem.truth(*task, self.brief, point));
        let each: Vec<Outcome> = each.collect::<Result<_, _>>()?;
        let mean = changed(each[0], |position, _| {
            let parts = each.iter().zip(&self.tasks);
            parts.map(|(own, (_, weight))| weight * own.get(position).unwrap_or(f64::NAN)).sum()
        });
        let is_feasible = each.iter().all(|own| scores(*own, self.brief).is_some());
        Ok((mean, scores(mean, self.brief).filter(|_| is_feasible)))
    }

    pub fn score(&self, answer: &Answer) -> Result<Score, Error> {
        let (truth, scores) = self.at(&answer.point)?;
        let (is_feasible, mut front) = (scores.is_some(), Vec::from_iter(scores));
        for member in answer.front.iter().flatten().filter(|member| member.point != answer.point) {
            front.extend(self.at(&member.point)?.1);
        }
        Ok(Score {
            value: truth.get(lead(&self.brief.outcomes)),
            predicted: answer.predicted - self.offset,
            predicted_sd: answer.predicted_sd,
            is_feasible,
            relative_regret: self.designs.as_ref().map(|designs| relative_regret(designs, &front)),
            front,
            readings: None,
            sites: Vec::new(),
        })
    }
}
