//! One round's arithmetic, as a pure function: posteriors in, points and an answer out.
//!
//! `knowledge` builds the model. `options` lists the points worth weighing, with `search`,
//! `neighbours`, `shortlist` and `outcomes`. `strategy` says what they are worth under `beliefs`, and `choose`
//! picks among them, after any `checks` and by `regions`; `rounding` makes them easy to set. `answer` and `survey`
//! give the answer and what to ask next. `several` takes the place of the middle steps when there are
//! several outcomes, a target or limits.

mod answer;
mod beliefs;
mod checks;
mod choose;
mod knowledge;
mod neighbours;
mod options;
mod outcomes;
mod regions;
mod rounding;
mod search;
mod several;
mod shortlist;
mod strategy;
mod surface;
mod survey;

use std::collections::HashSet;
use std::sync::Arc;

pub use answer::Recommendation;
use cokg_math::candidates::Candidates;
use cokg_math::linalg::argmax;
use cokg_math::method::{Method, NoiseRule, Strategy};
use cokg_math::outcome::Aim;
use cokg_math::posterior::{Posterior, Refit};
use cokg_math::prior::SharedPrior;
use cokg_math::random::{Generator, generator};
use cokg_math::space::Point;
pub use knowledge::Disagreement;
pub use outcomes::Outcomes;
use rayon::prelude::*;
pub use surface::Surface;
pub use survey::NextSurvey;
use tracing::debug_span;

use self::knowledge::Knowledge;
use self::options::Options;
use crate::Tolerances;

/// One site's posterior of one outcome in a round.
#[derive(Clone, Debug)]
pub struct Report {
    /// The site's name.
    pub site: String,
    /// Its weight in the barycenter, on any scale.
    pub weight: f64,
    /// How its last report was at odds with the rest.
    pub disagreement: Option<Disagreement>,
    /// What it reported on: the same for all, unless sites work alone.
    pub candidates: Arc<Candidates>,
    /// The prior that it was given, likewise; `None` if it fitted its own.
    pub prior: Option<SharedPrior>,
    /// What it reported.
    pub posterior: Arc<Posterior>,
    /// Those of the round's pending points that are at this site.
    pub in_hand: Vec<Point>,
    /// Whether a person sets its points, so that they should have few digits.
    pub by_hand: bool,
}

impl Report {
    /// What lets the coordinator fit this site's noise and warp, unless its agent is too old.
    fn refit(&self) -> Option<&Refit> {
        self.posterior.covariance.update()?.refit.as_ref()
    }

    /// Whether the last round left this site out of the model, or began to doubt it.
    fn was_left_out(&self) -> bool {
        matches!(self.disagreement, Some(Disagreement::Suspected | Disagreement::Shape))
    }
}

/// All that a round's plan depends on.
#[derive(Clone, Debug)]
pub struct Round {
    /// What is optimised, and how.
    pub method: Arc<Method>,
    /// From 1.
    pub number: u32,
    /// Those on the first outcome; at least one.
    pub reports: Vec<Report>,
    /// Those of the same sites on each outcome after the first.
    pub further_reports: Vec<Vec<Report>>,
    /// For each point to choose, the position of its site's report. Empty for the final answer.
    pub ready: Vec<usize>,
    /// Points that are being evaluated.
    pub pending: Vec<Point>,
    /// Where evaluations have failed and succeeded.
    pub outcomes: Outcomes,
    /// How much work each approximation is given.
    pub tolerances: Tolerances,
}

/// What a round decided.
#[derive(Debug)]
pub struct Plan {
    /// The answer if the study ended now.
    pub answer: Recommendation,
    /// One for each entry of [`Round::ready`]; `None` when no point is left to learn from.
    pub points: Vec<Option<Point>>,
    /// What to ask next: one for all, or one per report if sites work alone.
    pub surveys: Vec<NextSurvey>,
    /// One for each outcome.
    pub findings: Vec<Finding>,
    /// The assigned points that the page may list as runners-up.
    pub evaluated: Vec<Point>,
}

/// What a round found about one outcome.
#[derive(Debug)]
pub struct Finding {
    /// The positions of the reports that disagree with the rest, and how.
    pub disagreements: Vec<(usize, Disagreement)>,
    /// Whether there are several results, and all are the same.
    pub is_flat: bool,
    /// The model to show, if it draws on at least two sites.
    pub surface: Option<Surface>,
}

impl Round {
    /// Decides the round. The result does not depend on the number of threads.
    pub fn plan(&self) -> Plan {
        if self.method.strategy == Strategy::Independent {
            self.plan_apart()
        } else {
            self.plan_together(self.generator(0))
        }
    }

    fn reports_by_outcome(&self) -> impl Iterator<Item = &[Report]> {
        [&self.reports].into_iter().chain(&self.further_reports).map(Vec::as_slice)
    }

    /// Whether there is one outcome, with a goal and no limits.
    fn is_plain(&self) -> bool {
        match &self.method.outcomes[..] {
            [] => true,
            [only] => matches!(only.aim, Some(Aim::Goal(_))) && !only.has_limits(),
            _ => false,
        }
    }

    fn generator(&self, stream: u32) -> Generator {
        generator(self.method.seed, "round", u64::from(stream) << 32 | u64::from(self.number))
    }

    fn posteriors(&self) -> Vec<&Posterior> {
        self.reports.iter().map(|report| &*report.posterior).collect()
    }

    /// Whether every posterior came in the form that can be fused.
    fn all_fuse(&self) -> bool {
        self.reports.iter().all(|report| report.posterior.covariance.update().is_some())
    }

    /// Whether some site is to get a point beside another of its own.
    fn has_batches(&self) -> bool {
        let sites: HashSet<&usize> = self.ready.iter().collect();
        sites.len() < self.ready.len()
            || sites.iter().any(|site| !self.reports[**site].in_hand.is_empty())
    }

    fn candidates(&self) -> &Arc<Candidates> {
        &self.reports[0].candidates
    }

    fn plan_together(&self, mut rng: Generator) -> Plan {
        if !self.is_plain() {
            return several::plan(self, rng);
        }
        let knowledge = Knowledge::new(self, &mut rng);
        let options = debug_span!("candidates").in_scope(|| Options::new(&knowledge, &mut rng));
        let answer = debug_span!("answer").in_scope(|| answer::recommend(&knowledge, &options));
        let mut points = choose::choose(&knowledge, &options, &answer, &mut rng);
        rounding::round_for_people(&knowledge, &mut points);
        Plan {
            surveys: vec![survey::next(&knowledge, &options, &points, &mut rng)],
            evaluated: knowledge.evaluated.iter().map(|at| options.points[*at].clone()).collect(),
            findings: vec![knowledge.into_finding()],
            answer,
            points,
        }
    }

    /// Each site as a study of its own, and the most optimistic of their answers.
    fn plan_apart(&self) -> Plan {
        let never_repeats = self.method.noise == NoiseRule::None;
        let alone = |(position, report): (usize, &Report)| {
            let round = Self {
                method: self.method.clone(),
                reports: vec![report.clone()],
                further_reports: self
                    .further_reports
                    .iter()
                    .map(|all| vec![all[position].clone()])
                    .collect(),
                ready: self.ready.iter().filter(|ready| **ready == position).map(|_| 0).collect(),
                pending: if never_repeats { &self.pending } else { &report.in_hand }.clone(),
                outcomes: self.outcomes.seen_alone(),
                ..*self
            };
            let mix = |sum: u32, byte: u8| sum.wrapping_mul(31).wrapping_add(byte.into());
            round.plan_together(self.generator(report.site.bytes().fold(1, mix)))
        };
        let mut plans: Vec<Plan> = self.reports.par_iter().enumerate().map(alone).collect();
        let prediction = |(plan, report): (&Plan, &Report)| match report.posterior.records {
            0 => f64::MIN,
            _ => plan.answer.predicted,
        };
        let mut points: Vec<Option<Point>> = Vec::new();
        for site in &self.ready {
            let point = plans[*site].points.pop().flatten();
            let is_taken = never_repeats && points.contains(&point);
            points.push(point.filter(|_| !is_taken));
        }
        let answers: Vec<&Recommendation> = plans.iter().map(|plan| &plan.answer).collect();
        let finding = |outcome: usize| Finding {
            disagreements: Vec::new(),
            is_flat: plans.iter().all(|plan| plan.findings[outcome].is_flat),
            surface: None,
        };
        Plan {
            answer: match self.is_plain() {
                true => answers[argmax(plans.iter().zip(&self.reports).map(prediction))].clone(),
                false => several::best_of_all(&answers, &self.method.outcomes),
            },
            points,
            findings: (0..=self.further_reports.len()).map(finding).collect(),
            surveys: plans.into_iter().flat_map(|plan| plan.surveys).collect(),
            evaluated: Vec::new(),
        }
    }
}
