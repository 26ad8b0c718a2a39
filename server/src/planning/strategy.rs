//! Each strategy as a central model, an acquisition, and a weight on the sites' own models.

use cokg_common::linalg::argmax;
use cokg_common::space::Point;
use cokg_common::study::{NoiseRule, Strategy, Weights};
use rand::{Rng, RngExt};
use rayon::prelude::*;
use tracing::debug_span;

use super::shortlist::hopefuls;
use super::surface::{moments, nearest};
use super::{Round, Surface, check};
use crate::acquisition::{
    Acquisition, Effort, EntropySearch, ExpectedImprovement, KnowledgeGradient, Slot, choose_batch,
    tie_break,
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
    };
    Recipe { central, acquisition, own_weight }
}

impl Round {
    /// Each report's weight in the barycenter; they sum to 1.
    fn weights(&self) -> Vec<f64> {
        let weights = self.reports.iter().map(|report| match &self.study.weights {
            Weights::Set(listed) => listed.get(&report.site).copied().unwrap_or(1.0),
            Weights::Evidence => f64::from(report.posterior.records.max(1)),
        });
        let total: f64 = weights.clone().sum();
        weights.map(|weight| weight / total).collect()
    }

    fn pooled_noise(&self) -> f64 {
        self.posteriors()
            .iter()
            .zip(self.weights())
            .map(|(site, weight)| weight * site.noise_variance)
            .sum()
    }

    fn recipe(&self) -> Recipe {
        recipe(self.study.strategy, self.study.beta.at(self.number))
    }

    fn effort(&self, seed: u32) -> Effort {
        let mut tolerances = self.tolerances;
        // The sites' own terms then outweigh the sampled one, until hardly a contender is left.
        if self.recipe().own_weight >= 1.0 {
            tolerances.boost_budget /= 2;
        }
        Effort { tolerances, seed, evaluations: self.ready.len() + self.pending.len() }
    }

    /// The part of `shortlist` that keeps away from failures, and is hopeful or being evaluated.
    fn worth_weighing(&self, shortlist: &[usize], surface: &Surface, effort: Effort) -> Vec<usize> {
        let features = self.candidates().features().select_rows(shortlist);
        let positions = self.outcomes.allowed(&self.study.brief.space, &features);
        let allowed: Vec<usize> = positions.iter().map(|position| shortlist[*position]).collect();
        let count = self.tolerances.hopefuls.max(2 * effort.evaluations);
        // Leaving out only a few would cost more than it saves.
        if allowed.len() <= count + count / 2 {
            return allowed;
        }
        let pick = |all: Vec<(f64, f64)>, kept: &[usize]| kept.iter().map(|at| all[*at]).collect();
        let sites =
            self.posteriors().into_iter().filter(|_| self.recipe().central != Central::Fused);
        let models = sites.map(|site| pick(moments(site), &allowed));
        let mut kept =
            hopefuls(&allowed, models.chain([pick(surface.predict(&features), &positions)]), count);
        let pending = self.study.brief.space.features(&self.pending);
        kept.extend(
            nearest(&pending, &features.select_rows(&positions)).iter().map(|(at, _)| allowed[*at]),
        );
        kept.sort_unstable();
        kept.dedup();
        kept
    }

    /// The acquisition on the candidates `allowed`, which lie in `shortlist`.
    fn problem(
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

struct Problem {
    acquisition: &'static dyn Acquisition,
    belief: Option<Belief>,
    slots: Vec<Slot>,
}

/// The index of a candidate for each ready site.
pub(super) fn choose(
    round: &Round,
    shortlist: &[usize],
    surface: &Surface,
    rng: &mut impl Rng,
) -> Vec<usize> {
    let effort = round.effort(rng.random());
    if round.ready.is_empty() {
        return Vec::new();
    }
    let (space, features) = (&round.study.brief.space, round.candidates().features());
    let allowed = round.worth_weighing(shortlist, surface, effort);
    let Problem { acquisition, belief, mut slots } =
        round.problem(shortlist, &allowed, surface.fused(), effort);

    let _stage = debug_span!("batch").entered();
    let check = check::due(round, surface, &allowed);
    let settled = check.as_ref().map(|check| (check.candidate, slots.remove(check.slot).noise));
    let mut chosen = match belief.filter(|_| !slots.is_empty()) {
        None => {
            let variances = round.reports[0].posterior.covariance.variances();
            let best = |slot: &Slot| {
                let entries = slot.own_worth.iter().zip(&allowed);
                argmax(entries.map(|(worth, at)| worth + tie_break(variances[*at])))
            };
            slots.iter().map(best).collect::<Vec<_>>()
        }
        Some(belief) => {
            // Adaptive candidates have moved on since these points were chosen.
            let pending = nearest(&space.features(&round.pending), &features.select_rows(&allowed));
            let noise = round.pooled_noise();
            let pending: Vec<_> = pending
                .into_iter()
                .map(|(candidate, _)| (candidate, noise))
                .chain(settled)
                .collect();
            // Otherwise one site would always get the best point, and its offset would pass for that.
            let turn = round.number as usize % slots.len();
            slots.rotate_left(turn);
            let mut central = acquisition.batch(&belief, effort);
            let mut chosen = choose_batch(&mut *central, &slots, &pending, &round.tolerances);
            chosen.rotate_right(turn);
            chosen
        }
    };
    if let Some(check) = check {
        chosen.insert(check.slot, check.candidate);
    }
    chosen.into_iter().map(|position| allowed[position]).collect()
}
