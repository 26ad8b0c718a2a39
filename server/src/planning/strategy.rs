//! Each strategy as a central model, an acquisition, and a weight on the sites' own models.

use cokg_common::space::Point;
use cokg_common::study::{NoiseRule, Strategy, Weights};
use rayon::prelude::*;
use tracing::debug_span;

use super::Round;
use super::surface::nearest;
use crate::acquisition::{
    Acquisition, Effort, EntropySearch, ExpectedImprovement, KnowledgeGradient, Slot,
};
use crate::central::{Belief, Fused, barycenter};

#[derive(Clone, Copy, PartialEq)]
enum Central {
    Barycenter,
    Fused,
    None,
}

struct Recipe {
    central: Central,
    acquisition: &'static dyn Acquisition,
    own_weight: f64,
}

fn recipe(strategy: Strategy, beta: f64) -> Recipe {
    let (central, acquisition, own_weight): (_, &dyn Acquisition, _) = match strategy {
        Strategy::CoKg => (Central::Barycenter, &KnowledgeGradient, beta),
        Strategy::CoEi => (Central::Barycenter, &ExpectedImprovement, beta),
        Strategy::CoEs => (Central::Barycenter, &EntropySearch, beta),
        Strategy::BarycenterQkg => (Central::Barycenter, &KnowledgeGradient, 0.0),
        Strategy::Independent => (Central::None, &KnowledgeGradient, 1.0),
        Strategy::Fused => (Central::Fused, &KnowledgeGradient, 0.0),
        _ => unreachable!("every strategy needs a recipe"),
    };
    Recipe { central, acquisition, own_weight }
}

impl Round {
    /// Each report's weight in the barycenter; they sum to 1.
    fn weights(&self) -> Vec<f64> {
        let weights = self.reports.iter().map(|report| match &self.study.weights {
            Weights::Set(listed) => listed.get(&report.site).copied().unwrap_or(1.0),
            Weights::Evidence => f64::from(report.posterior.records.max(1)),
            _ => unreachable!("every rule needs a weight"),
        });
        let total: f64 = weights.clone().sum();
        weights.map(|weight| weight / total).collect()
    }

    pub(super) fn pooled_noise(&self) -> f64 {
        self.posteriors()
            .iter()
            .zip(self.weights())
            .map(|(site, weight)| weight * site.noise_variance)
            .sum()
    }

    fn recipe(&self) -> Recipe {
        recipe(self.study.strategy, self.study.beta.at(self.number))
    }

    pub(super) fn rests_on_the_fused_model(&self) -> bool {
        self.recipe().central == Central::Fused
    }

    pub(super) fn effort(&self, seed: u32) -> Effort {
        let mut tolerances = self.tolerances;
        // The sites' own terms then outweigh the sampled one, until hardly a contender is left.
        if self.recipe().own_weight >= 1.0 {
            tolerances.boost_budget /= 2;
        }
        Effort { tolerances, seed, evaluations: self.ready.len() + self.pending.len() }
    }

    /// The acquisition on the candidates `allowed`, which lie in `shortlist`.
    pub(super) fn problem(
        &self,
        shortlist: &[usize],
        allowed: &[usize],
        fused: Option<&Fused>,
        effort: Effort,
    ) -> Problem {
        let Recipe { central, acquisition, own_weight } = self.recipe();
        let (sites, pooled) = (self.posteriors(), self.pooled_noise());
        let fused = fused.filter(|_| central == Central::Fused);
        let slot = |position: &usize| {
            let site = sites[*position];
            let learned = self.study.brief.noise == NoiseRule::Learned;
            let own_noise = if learned { site.noise_variance } else { pooled };
            let mut own_worth = vec![0.0; allowed.len()];
            if own_weight > 0.0 {
                own_worth = acquisition.single(&Belief::of(site, allowed), own_noise, effort);
                own_worth.iter_mut().for_each(|worth| *worth *= own_weight);
            }
            Slot { noise: if fused.is_some() { own_noise } else { pooled }, own_worth }
        };
        let slots =
            debug_span!("own_acquisitions").in_scope(|| self.ready.par_iter().map(slot).collect());
        let belief = match fused {
            _ if central == Central::None => None,
            Some(fused) => {
                let kept: Vec<usize> =
                    allowed.iter().flat_map(|at| shortlist.binary_search(at)).collect();
                Some(debug_span!("fuse").in_scope(|| fused.belief_among(&kept)))
            }
            None => {
                let _stage = debug_span!("barycenter").entered();
                Some(barycenter(&sites, &self.weights(), allowed, &self.tolerances))
            }
        };
        Problem { acquisition, belief, slots }
    }

    /// The acquisition value of each batch, which has a candidate for each ready site.
    ///
    /// It weighs every candidate, so it is a yardstick for tolerances and not part of a round.
    pub fn worth(&self, batches: &[Vec<Point>]) -> Vec<f64> {
        let all: Vec<usize> = (0..self.candidates().count()).collect();
        let effort = self.effort(0);
        let sites = self.posteriors();
        let (_, fused) = super::refine(&sites, Fused::new(&sites, &all));
        let problem = self.problem(&all, &all, fused.as_ref(), effort);
        let worth = |batch: &Vec<Point>| {
            let batch =
                nearest(&self.study.brief.space.features(batch), self.candidates().features());
            let mut central =
                problem.belief.as_ref().map(|belief| problem.acquisition.batch(belief, effort));
            let add = |(slot, (candidate, _)): (&Slot, &(usize, f64))| {
                let gain = central.as_mut().map_or(0.0, |central| {
                    let gain = central.gains(&[*candidate], slot.noise, false)[0];
                    central.push(*candidate, slot.noise);
                    gain
                });
                gain + slot.own_worth[*candidate]
            };
            problem.slots.iter().zip(&batch).map(add).sum()
        };
        batches.iter().map(worth).collect()
    }
}

/// What a batch is chosen to maximise.
pub(super) struct Problem {
    pub acquisition: &'static dyn Acquisition,
    pub belief: Option<Belief>,
    pub slots: Vec<Slot>,
}
