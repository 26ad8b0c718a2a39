//! One round's arithmetic, as a pure function: posteriors in, points and an answer out.

mod adaptive;
mod answer;
mod check;
mod choose;
mod climb;
mod outcomes;
mod shortlist;
mod strategy;
mod surface;

use std::sync::Arc;

use cokg_common::candidates::Candidates;
use cokg_common::linalg::argmax;
use cokg_common::posterior::Posterior;
use cokg_common::prior::SharedPrior;
use cokg_common::protocol::{Answer, SiteName};
use cokg_common::random::generator;
use cokg_common::space::Point;
use cokg_common::study::{AnswerRule, CandidateRule, Strategy, Study};
pub use outcomes::Outcomes;
use rayon::prelude::*;
pub(crate) use surface::Surface;
use tracing::debug_span;

use crate::Tolerances;
use crate::central::{Fused, refit};

/// One site's posterior in a round.
#[derive(Clone, Debug)]
pub struct Report {
    /// The site.
    pub site: SiteName,
    /// What it reported on: the same for all, unless sites work alone.
    pub candidates: Arc<Candidates>,
    /// What it reported.
    pub posterior: Arc<Posterior>,
}

/// All that a round's plan depends on.
#[derive(Clone, Debug)]
pub struct Round {
    /// The study.
    pub study: Arc<Study>,
    /// From 1.
    pub number: u32,
    /// At least one.
    pub reports: Vec<Report>,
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
    pub answer: Answer,
    /// One for each entry of [`Round::ready`].
    pub points: Vec<Point>,
    /// The next candidates: none if they stay, else one set, or one per report if sites work alone.
    pub candidates: Vec<Vec<Point>>,
    /// The next shared prior, if it moves.
    pub prior: Option<SharedPrior>,
    /// The model to show, if it draws on at least two sites.
    pub(crate) surface: Option<Surface>,
}

impl Round {
    /// Decides the round. The result does not depend on the number of threads.
    pub fn plan(&self) -> Plan {
        if self.study.strategy == Strategy::Independent {
            self.plan_apart()
        } else {
            self.plan_together(0)
        }
    }

    fn posteriors(&self) -> Vec<&Posterior> {
        self.reports.iter().map(|report| &*report.posterior).collect()
    }

    fn candidates(&self) -> &Arc<Candidates> {
        &self.reports[0].candidates
    }

    /// Each site as a study of its own, and the most optimistic of their answers.
    fn plan_apart(&self) -> Plan {
        let alone = |(position, report): (usize, &Report)| {
            let ready = self.ready.iter().filter(|ready| **ready == position).map(|_| 0).collect();
            let round =
                Self { reports: vec![report.clone()], ready, pending: Vec::new(), ..self.clone() };
            round.plan_together(
                report
                    .site
                    .as_str()
                    .bytes()
                    .fold(1, |sum: u32, byte| sum.wrapping_mul(31).wrapping_add(byte.into())),
            )
        };
        let mut plans: Vec<Plan> = self.reports.par_iter().enumerate().map(alone).collect();
        let hope = |(plan, report): (&Plan, &Report)| match report.posterior.records {
            0 => f64::MIN,
            _ => self.study.brief.goal.sign() * plan.answer.predicted,
        };
        Plan {
            answer: plans[argmax(plans.iter().zip(&self.reports).map(hope))].answer.clone(),
            points: self.ready.iter().filter_map(|site| plans[*site].points.pop()).collect(),
            candidates: plans.into_iter().flat_map(|plan| plan.candidates).collect(),
            prior: None,
            surface: None,
        }
    }

    fn plan_together(&self, stream: u32) -> Plan {
        let (study, sites) = (&*self.study, self.posteriors());
        let mut rng =
            generator(study.seed, "round", u64::from(stream) << 32 | u64::from(self.number));
        let shortlist = shortlist::shortlist(&sites, self.tolerances.shortlist, &mut rng);
        let adaptive = matches!(study.candidates, CandidateRule::Adaptive(_));
        let fuses =
            study.answer == AnswerRule::Fused || study.strategy == Strategy::Fused || adaptive;
        let fused = debug_span!("fuse")
            .in_scope(|| fuses.then(|| Fused::new(&sites, &shortlist)).flatten());

        let (prior, fused) = debug_span!("prior").in_scope(|| refine(&sites, fused));

        let surface = match fused {
            Some(fused) => Surface::Fused(Box::new(fused)),
            None => Surface::precision_weighted(&sites, self.candidates()),
        };
        let chosen = choose::choose(self, &shortlist, &surface, &mut rng);
        let answer = debug_span!("answer").in_scope(|| answer::recommend(self, &surface, &mut rng));
        let candidates = match study.candidates {
            CandidateRule::Adaptive(count) => {
                let redraw = || adaptive::redraw(self, &surface, &answer.point, count, &mut rng);
                vec![debug_span!("candidates").in_scope(redraw)]
            }
            _ => Vec::new(),
        };
        Plan {
            answer,
            points: chosen
                .into_iter()
                .map(|index| self.candidates().points()[index].clone())
                .collect(),
            candidates,
            prior,
            surface: (sites.iter().filter(|site| site.records > 0).count() > 1).then_some(surface),
        }
    }
}

/// The next shared prior. While that still moves a lot, the fused model is made again under it.
fn refine(sites: &[&Posterior], fused: Option<Fused>) -> (Option<SharedPrior>, Option<Fused>) {
    let evidence: Vec<_> = sites.iter().flat_map(|site| &site.evidence).collect();
    // With four records per hyperparameter, sites tell enough about the prior one by one.
    let records: usize = sites.iter().map(|site| site.records as usize).sum();
    let sparse = evidence.first().is_some_and(|view| records < 4 * view.at.len() * sites.len());
    let overlap = fused.as_ref().filter(|_| sparse).and_then(Fused::overlap);
    let prior = refit(&evidence, overlap.as_ref());
    let better = overlap
        .and(fused.as_ref().zip(prior.as_ref()))
        .and_then(|(fused, prior)| fused.under(prior));
    (prior, better.or(fused))
}
