//! Each strategy as a central model, an acquisition, and a weight on the sites' own models.

use cokg_math::linalg::{Matrix, argmax};
use cokg_math::method::{NoiseRule, Strategy};
use cokg_math::space::Point;
use rand::{Rng, RngExt};
use rayon::prelude::*;
use tracing::debug_span;

use super::Round;
use super::beliefs::{SiteBeliefs, model_of, shares};
use super::knowledge::Knowledge;
use super::options::{Options, predicted};
use super::regions::Region;
use super::shortlist::worth_weighing;
use super::surface::nearest;
use crate::acquisition::{
    Acquisition, Effort, EntropySearch, ExpectedImprovement, Joint, KnowledgeGradient, Slot,
    tie_break,
};
use crate::central::{Belief, Fused, Repeatability, barycenter};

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

fn recipe(round: &Round) -> Recipe {
    let beta = round.method.beta.at(round.number);
    let (central, acquisition, own_weight): (_, &dyn Acquisition, _) = match round.method.strategy {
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

/// Whether the central model is the barycenter of the sites' beliefs.
pub(super) fn has_barycenter(round: &Round) -> bool {
    recipe(round).central == Central::Barycenter
}

/// What a batch is chosen to maximise, on some of the options.
struct Problem {
    acquisition: &'static dyn Acquisition,
    effort: Effort,
    central: Option<Belief>,
    /// The beliefs that [`Slot::own_model`] refers to.
    own: Vec<Belief>,
    slots: Vec<Slot>,
    /// The noise variance of an evaluation under way.
    noise: f64,
}

/// A position among the options for each of the reports `sites`, as far as open ones are left.
pub(super) fn best_batch(
    knowledge: &Knowledge,
    options: &Options,
    open: &[bool],
    sites: &[usize],
    under_way: &[Point],
    rng: &mut impl Rng,
) -> Vec<usize> {
    let round = knowledge.round;
    let under_way = nearest(&round.method.space.features(under_way), &options.features);
    let under_way: Vec<usize> = under_way.into_iter().map(|(at, _)| at).collect();
    let weighed = worth_weighing(knowledge, options, open, sites.len(), &under_way, rng);
    let left = weighed.iter().filter(|at| open[**at]).count();
    // Without a fused model a batch has only the candidates, which stand for a continuous space.
    let is_continuous = round.method.space.size().is_none() && left >= sites.len();
    let distinct = knowledge.needs_new_points() || round.has_batches() && is_continuous;
    let sites = if distinct || left == 0 { &sites[..sites.len().min(left)] } else { sites };
    if sites.is_empty() {
        return Vec::new();
    }
    let whole = Region {
        open: weighed.iter().copied().filter(|at| open[*at]).collect(),
        under_way,
        slots: sites.len(),
    };
    // Options that only stand as the answers to beat belong to every region.
    let closed = weighed.iter().copied().filter(|at| !open[*at] && !whole.under_way.contains(at));
    let rivals: Vec<usize> = closed.chain([options.best(0.0)]).collect();
    let regions = match knowledge.fused() {
        Some(fused) => whole.divided(&options.features, &fused.hyperparameters().length_scales),
        None => vec![whole],
    };
    let mut chosen = Vec::new();
    for region in regions {
        let sites = &sites[chosen.len()..][..region.slots];
        let batch = Choice { knowledge, options, rivals: &rivals, distinct };
        chosen.extend(batch.in_region(region, sites, rng.random()));
    }
    chosen
}

/// What the regions of one batch share.
struct Choice<'a> {
    knowledge: &'a Knowledge<'a>,
    options: &'a Options,
    rivals: &'a [usize],
    distinct: bool,
}

impl Choice<'_> {
    /// A position among the options for each of the reports `sites`.
    fn in_region(&self, mut region: Region, sites: &[usize], seed: u32) -> Vec<usize> {
        let tolerances = self.knowledge.round.tolerances;
        let mut weighed = [&region.open[..], &region.under_way, self.rivals].concat();
        weighed.sort_unstable();
        weighed.dedup();
        region.open.sort_unstable();
        let effort = Effort { tolerances, seed, evaluations: sites.len() + region.under_way.len() };
        let mut problem = Problem::new(self.knowledge, self.options, &weighed, sites, effort);
        for slot in &mut problem.slots {
            let entries = slot.own_worth.iter_mut().zip(&weighed);
            let closed = entries.filter(|(_, at)| region.open.binary_search(at).is_err());
            closed.for_each(|(worth, _)| *worth = f64::NEG_INFINITY);
        }

        let _stage = debug_span!("batch").entered();
        let chosen = match problem.joint() {
            Some(mut joint) => {
                for position in region.under_way.iter().flat_map(|at| weighed.binary_search(at)) {
                    joint.push(position, problem.noise.into());
                }
                joint.choose(&problem.slots, self.distinct, &tolerances)
            }
            None => {
                let best = |slot: &Slot| {
                    let entries = slot.own_worth.iter().zip(&weighed);
                    argmax(
                        entries.map(|(worth, at)| worth + tie_break(self.options.moments[*at].1)),
                    )
                };
                problem.slots.iter().map(best).collect()
            }
        };
        chosen.into_iter().map(|position| weighed[position]).collect()
    }
}

impl Problem {
    fn new(
        knowledge: &Knowledge,
        options: &Options,
        weighed: &[usize],
        sites: &[usize],
        effort: Effort,
    ) -> Self {
        let Some(fused) = knowledge.fused() else {
            let eligible: Vec<bool> = weighed.iter().map(|at| options.eligible[*at]).collect();
            return Self::on_reported_beliefs(knowledge.round, weighed, &eligible, sites, effort);
        };
        // Under noise, readings nearby can make any point eligible.
        let is_exact = fused.hyperparameters().repeatability == Repeatability::Exact;
        let eligible = weighed.iter().map(|at| options.eligible[*at] || !is_exact).collect();
        Self::on_fused_beliefs(
            knowledge,
            fused,
            &options.features.select_rows(weighed),
            eligible,
            sites,
            effort,
        )
    }

    /// As in the paper: each site's belief is the posterior that it sent.
    fn on_reported_beliefs(
        round: &Round,
        weighed: &[usize],
        eligible: &[bool],
        sites: &[usize],
        mut effort: Effort,
    ) -> Self {
        let Recipe { mut central, acquisition, mut own_weight } = recipe(round);
        let has_batches = round.has_batches();
        // A lone site's batch is joint in its own model, which is the barycenter of one.
        if has_batches && central == Central::None {
            (central, own_weight) = (Central::Barycenter, 0.0);
        }
        let posteriors = round.posteriors();
        let weights = shares(round, &(0..posteriors.len()).collect::<Vec<_>>());
        let noise: f64 = posteriors
            .iter()
            .zip(&weights)
            .map(|(site, weight)| weight * site.noise_variance)
            .sum();
        // The sites' own terms then outweigh the sampled one, until hardly a contender is left.
        if own_weight >= 1.0 {
            effort.tolerances.boost_budget /= 2;
        }
        // Otherwise nobody would evaluate a well-known peak, and it could never be the answer.
        let answering = |belief: Belief| Belief { eligible: eligible.to_vec(), ..belief };
        let slot = |report: &usize| {
            let site = posteriors[*report];
            let is_pooled = round.method.noise == NoiseRule::FixedAfterWarmup;
            let own_noise = if is_pooled { noise } else { site.noise_variance };
            let mut own_worth = vec![0.0; weighed.len()];
            // A term that ignored the site's other points would send them all to one peak.
            if own_weight > 0.0 && has_batches {
                return Slot {
                    noise: noise.into(),
                    own_worth,
                    own_model: Some((*report, own_weight)),
                };
            } else if own_weight > 0.0 {
                own_worth =
                    acquisition.single(&answering(Belief::of(site, weighed)), own_noise, effort);
                own_worth.iter_mut().for_each(|worth| *worth *= own_weight);
            }
            Slot { noise: noise.into(), own_worth, own_model: None }
        };
        let slots =
            debug_span!("own_acquisitions").in_scope(|| sites.par_iter().map(slot).collect());
        let _stage = debug_span!("barycenter").entered();
        let central = (central != Central::None)
            .then(|| answering(barycenter(&posteriors, &weights, weighed, &round.tolerances)));
        let modelled = posteriors.iter().filter(|_| own_weight > 0.0 && has_batches);
        let own = modelled.map(|site| answering(Belief::of(site, weighed))).collect();
        Self { acquisition, effort, central, own, slots, noise }
    }

    fn on_fused_beliefs(
        knowledge: &Knowledge,
        fused: &Fused,
        features: &Matrix,
        eligible: Vec<bool>,
        sites: &[usize],
        effort: Effort,
    ) -> Self {
        let _stage = debug_span!("barycenter").entered();
        let Recipe { acquisition, own_weight, .. } = recipe(knowledge.round);
        let SiteBeliefs { central, mut own, deviating } =
            SiteBeliefs::new(knowledge, fused, features, &eligible);
        if own_weight == 0.0 {
            own.clear();
        }
        let slot = |report: &usize| Slot {
            noise: knowledge.reading_noise(*report),
            own_worth: vec![0.0; eligible.len()],
            own_model: (!own.is_empty()).then(|| (model_of(&deviating, *report), own_weight)),
        };
        let slots = sites.iter().map(slot).collect();
        Self {
            acquisition,
            effort,
            central: Some(central),
            own,
            slots,
            noise: knowledge.typical_noise(),
        }
    }

    fn joint(&self) -> Option<Joint<'_>> {
        let batch = |belief| self.acquisition.batch(belief, self.effort);
        Some(Joint::new(batch(self.central.as_ref()?), self.own.iter().map(batch).collect()))
    }
}

impl Round {
    /// The acquisition value of each batch, which has a point for each ready site.
    ///
    /// It weighs every candidate and every point of the batches, so it is a yardstick for tolerances and not part of a round.
    pub fn worth(&self, batches: &[Vec<Point>]) -> Vec<f64> {
        let knowledge = Knowledge::new(self, &mut self.generator(0));
        let extra = knowledge.fused().map(|_| predicted(&knowledge, batches.concat()));
        let options = Options::with(&knowledge, extra.into_iter().collect());
        let all: Vec<usize> = (0..options.points.len()).collect();
        let effort = Effort { tolerances: self.tolerances, seed: 0, evaluations: self.ready.len() };
        let problem = Problem::new(&knowledge, &options, &all, &self.ready, effort);
        let worth = |batch: &Vec<Point>| {
            let batch = nearest(&self.method.space.features(batch), &options.features);
            let mut joint = problem.joint();
            let add = |(slot, (at, _)): (&Slot, &(usize, f64))| {
                let gain = joint.as_mut().map_or(0.0, |joint| {
                    let gain = joint.gains(slot, &[*at], slot.noise, false)[0];
                    joint.push(*at, slot.noise);
                    gain
                });
                gain + slot.own_worth[*at]
            };
            problem.slots.iter().zip(&batch).map(add).sum()
        };
        batches.iter().map(worth).collect()
    }
}
