//! Which acquisition a study's strategy stands for, and on which beliefs.

use std::collections::BTreeSet;

use cokg_math::linalg::Matrix;
use cokg_math::method::Strategy;
use cokg_math::posterior::{Covariance, Posterior};
use rayon::prelude::*;

use super::batch::{Acquisition, Batch, Effort, Instrument, Noise};
use super::collaborative::{Collaborative, OwnTerm};
use super::entropy::entropy_search;
use super::hypervolume::hypervolume_improvement;
use super::improvement::expected_improvement;
use super::knowledge_gradient::knowledge_gradient;
use crate::model::{Belief, Beliefs, OutcomeModel, Relation, barycenter};
use crate::objective::Objective;
use crate::round::Round;

/// The most beliefs in a barycenter of sites that differ. Beyond that the sites take turns, so that the
/// cost of a round stays linear in their number.
const MOST_BELIEFS: usize = 12;

/// The acquisition for one goal, and the weight β of the sites' own terms beside the central one.
fn recipe(round: &Round) -> (Acquisition, f64) {
    let beta = round.method.beta.at(round.number);
    match round.method.strategy {
        Strategy::CoKg => (knowledge_gradient, beta),
        Strategy::CoEi => (expected_improvement, beta),
        Strategy::CoEs => (entropy_search, beta),
        // `barycenter-qkg`, `fused`, and `independent`, whose lone site's belief is the central one.
        _ => (knowledge_gradient, 0.0),
    }
}

/// How a site's next results will be seen. `None` stands for a typical site, and a site with no result
/// yet is expected to be one.
pub(crate) fn instrument(objective: &Objective, site: Option<usize>) -> Instrument {
    let site = site.filter(|site| objective.models.iter().any(|at| at.sites[*site].has_results));
    let noise = |model: &&OutcomeModel| {
        let Some(site) = site else {
            return Some(Noise { variance: model.typical_noise, lost_share: 0.0 });
        };
        let lost_share = model.reports[site].refit().map_or(0.0, |refit| refit.lost_share);
        let variance = model.surrogate.noise(site);
        model.sites[site].has_results.then_some(Noise { variance, lost_share })
    };
    Instrument::new(objective.models.iter().map(noise).collect())
}

/// Whether a cohort's points are chosen for the central term too. The acquisition for fronts and limits
/// has none, and a site that is left out of the study's answer works for its own alone.
pub(crate) fn has_central_term(cohort: &Objective) -> bool {
    cohort.round.method.has_one_plain_goal() && !cohort.is_left_out()
}

/// The Wasserstein barycenter of the beliefs of cohorts that differ, starting from the one with the
/// site `first`.
fn barycenter_of(cohorts: &[Objective], first: usize, beliefs: &dyn Beliefs) -> Belief {
    let start = cohorts.iter().position(|cohort| cohort.serves(first)).unwrap_or(0);
    let in_turn = cohorts[start..].iter().chain(&cohorts[..start]);
    let members = Vec::from_iter(in_turn.filter(|cohort| !cohort.is_left_out()).take(MOST_BELIEFS));
    let member = |cohort: &&Objective| {
        let model = cohort.models[0];
        let Belief { mean, covariance } = beliefs.joint(model.site);
        let covariance = Covariance::Dense(covariance);
        let weight: f64 = cohort.sites.iter().map(|site| model.reports[*site].weight).sum();
        (Posterior { mean, covariance, noise_variance: 0.0, records: 0, evidence: None }, weight)
    };
    let (posteriors, mut weights): (Vec<Posterior>, Vec<f64>) =
        members.par_iter().map(member).unzip();
    let total: f64 = weights.iter().sum();
    weights.iter_mut().for_each(|weight| *weight /= total);
    let all = Vec::from_iter(0..posteriors[0].mean.len());
    barycenter(&Vec::from_iter(&posteriors), &weights, &all, &cohorts[0].round.tolerances)
}

/// One term of the acquisition: an objective, and a belief about each of its outcomes.
struct Term<'a> {
    objective: &'a Objective<'a>,
    beliefs: Vec<Belief>,
    weight: f64,
    /// As [`OwnTerm::common_shares`].
    common_shares: Vec<Vec<f64>>,
}

impl<'a> Term<'a> {
    /// That of one site's belief, or for `None` of the study's. There are `beliefs` for each outcome.
    fn new(
        objective: &'a Objective,
        site: Option<usize>,
        weight: f64,
        beliefs: &[Box<dyn Beliefs + '_>],
    ) -> Self {
        let shares = |site: usize| beliefs.iter().map(move |at| at.common_shares(site));
        Self {
            objective,
            beliefs: beliefs.iter().map(|at| at.joint(site)).collect(),
            // A site's gain is measured against its own variation, or one with large numbers would
            // never work for the others, and one with small numbers never for itself.
            weight: weight / site.map_or(1.0, |site| objective.models[0].surrogate.scale(site)),
            common_shares: site.into_iter().flat_map(shares).collect(),
        }
    }

    /// What a cohort gains at each candidate because a result would let that candidate be its answer.
    ///
    /// The knowledge gradient takes the best mean as already won. So a site's own term is nearly 0 once
    /// its peak is predicted. Without these gains the central term would then choose all of the site's
    /// points, and that peak would never be evaluated.
    fn gains_from_confirming(&self) -> Option<Vec<f64>> {
        let (objective, belief) = (self.objective, &self.beliefs[0]);
        let (model, incumbent) = (objective.models[0], *objective.incumbents.first()?);
        let gain = |at: usize| match belief.variance(at) < model.answerable_variance {
            true => 0.0,
            false => {
                let sure = belief.mean[at] - belief.variance(at).sqrt();
                self.weight * (sure - model.marginals[incumbent].mean).max(0.0)
            }
        };
        objective.is_cohort.then(|| (0..belief.mean.len()).map(gain).collect())
    }

    fn batch(&self, effort: Effort) -> Box<dyn Batch + '_> {
        let Objective { round, scales, .. } = self.objective;
        match round.method.has_one_plain_goal() {
            true => recipe(round).0(&self.beliefs[0], effort),
            false => hypervolume_improvement(scales, &self.beliefs, self.objective.undominated()),
        }
    }
}

/// The beliefs that a batch is valued on, at some of a round's candidates.
pub(crate) struct Valuation<'a> {
    central: Option<Term<'a>>,
    /// Each own term, with a site that it belongs to.
    own: Vec<(usize, Term<'a>)>,
    /// For each slot, the value of each candidate to its site, whatever the rest of the batch is.
    pub fixed_values: Vec<Vec<f64>>,
    effort: Effort,
}

impl<'a> Valuation<'a> {
    /// For slots at these `sites`, and the candidates with these `features`. There are no `cohorts` if
    /// all sites have the objective of the `study`.
    pub fn new(
        study: &'a Objective,
        cohorts: &'a [Objective],
        sites: &[usize],
        features: &Matrix,
        effort: Effort,
    ) -> Self {
        let (round, fixed_values) = (study.round, vec![vec![0.0; features.nrows()]; sites.len()]);
        let mut valuation = Self { central: None, own: Vec::new(), fixed_values, effort };
        let (acquisition, beta) = recipe(round);
        let models = study.models.iter().filter(|model| model.site.is_none());
        let beliefs = Vec::from_iter(models.map(|model| model.surrogate.at(features)));
        let served = cohorts.iter().filter(|cohort| sites.iter().any(|site| cohort.serves(*site)));
        let served: Vec<&Objective> = served.collect();
        if served.iter().all(|cohort| has_central_term(cohort)) {
            // Unless sites differ, the surrogate's own belief about the study is already the barycenter.
            let is_studys = !study.models[0].is_mean || round.method.strategy == Strategy::Fused;
            valuation.central = Some(match is_studys {
                true => Term::new(study, None, 1.0, &beliefs),
                false => {
                    let beliefs = vec![barycenter_of(cohorts, sites[0], &*beliefs[0])];
                    Term { objective: study, beliefs, weight: 1.0, common_shares: Vec::new() }
                }
            });
        }
        let weight = if valuation.central.is_some() { beta } else { 1.0 };
        let mut owners = Vec::from_iter(served.iter().map(|cohort| (cohort.sites[0], *cohort)));
        // While all beliefs are equal, each own term is only a multiple of the central one.
        if study.models[0].surrogate.relation(0) == Relation::Separate
            && round.method.has_one_plain_goal()
        {
            owners = BTreeSet::from_iter(sites).into_iter().map(|site| (*site, study)).collect();
            if !round.has_batches() && beta > 0.0 {
                // As in the paper, an own term depends on its site's one point alone.
                let all: Vec<usize> = (0..features.nrows()).collect();
                let values = |site: &usize| {
                    let belief = beliefs[0].joint(Some(*site));
                    let mut own = acquisition(&belief, Effort { evaluations: 1, ..effort });
                    let gains = own.gains(&all, &instrument(study, Some(*site)), false);
                    gains.iter().map(|gain| beta * gain).collect()
                };
                valuation.fixed_values = sites.par_iter().map(values).collect();
                return valuation;
            }
        }
        let term = |(site, objective)| (site, Term::new(objective, Some(site), weight, &beliefs));
        valuation.own = owners.into_par_iter().filter(|_| weight > 0.0).map(term).collect();
        for (_, term) in valuation.own.iter().filter(|_| valuation.central.is_some()) {
            // One point is enough for that, so only the cohort's first slot has these gains.
            let slot = sites.iter().position(|site| term.objective.serves(*site));
            if let Some((slot, gains)) = slot.zip(term.gains_from_confirming()) {
                valuation.fixed_values[slot] = gains;
            }
        }
        valuation
    }

    /// How the acquisition sees a site's results, or for `None` a typical site's.
    pub fn instrument(&self, site: Option<usize>) -> Instrument {
        let is_own = |(owner, term): &(usize, Term)| {
            site.is_some_and(|site| {
                site == *owner || term.objective.is_cohort && term.objective.serves(site)
            })
        };
        let own_term = self.own.iter().position(is_own);
        let objective = own_term.map_or_else(
            || self.central.as_ref().unwrap_or_else(|| &self.own[0].1).objective,
            |term| self.own[term].1.objective,
        );
        Instrument { own_term, ..instrument(objective, site) }
    }

    /// An empty batch.
    pub fn batch(&self) -> Box<dyn Batch + '_> {
        let own = self.own.iter().map(|(_, term)| OwnTerm {
            batch: term.batch(self.effort),
            weight: term.weight,
            common_shares: &term.common_shares,
        });
        let central = self.central.as_ref().map(|term| term.batch(self.effort));
        Box::new(Collaborative { central, own: own.collect() })
    }
}
