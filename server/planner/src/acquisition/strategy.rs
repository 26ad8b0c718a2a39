//! Which acquisition a study's strategy stands for, and on which beliefs.

use cokg_math::linalg::Matrix;
use cokg_math::method::Strategy;
use cokg_math::posterior::{Covariance, Posterior};
use rayon::prelude::*;

use super::batch::{Acquisition, Batch, Effort, Instrument, Noise};
use super::collaborative::Collaborative;
use super::entropy::entropy_search;
use super::hypervolume::hypervolume_improvement;
use super::improvement::expected_improvement;
use super::knowledge_gradient::knowledge_gradient;
use crate::model::{Belief, OutcomeModel, Relation, barycenter};
use crate::objective::Objective;
use crate::round::Round;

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
        model.sites[site].counts().then_some(Noise { variance, lost_share })
    };
    Instrument { noises: objective.models.iter().map(noise).collect(), own_term: None }
}

/// The Wasserstein barycenter of the sites' beliefs, or under the `fused` strategy the common belief.
fn central_belief(round: &Round, model: &OutcomeModel, features: &Matrix) -> Belief {
    let counted = (0..round.sites.len()).filter(|site| model.sites[*site].counts());
    let (related, rest): (Vec<usize>, Vec<usize>) =
        counted.partition(|site| model.surrogate.relation(*site) == Relation::Related);
    // The common belief is the barycenter of beliefs that are equal, and also of separate ones.
    if related.is_empty() || round.method.strategy == Strategy::Fused {
        return model.surrogate.belief(None, features);
    }
    let weight = |sites: &[usize]| sites.iter().map(|at| model.reports[*at].weight).sum::<f64>();
    let member = |site: Option<usize>, own: &[usize]| {
        let Belief { mean, covariance, .. } = model.surrogate.belief(site, features);
        let covariance = Covariance::Dense(covariance);
        let posterior =
            Posterior { mean, covariance, noise_variance: 0.0, records: 0, evidence: None };
        (posterior, weight(own) / (weight(&related) + weight(&rest)))
    };
    let members = related.iter().map(|site| member(Some(*site), &[*site]));
    let (members, weights): (Vec<_>, Vec<_>) = members.chain([member(None, &rest)]).unzip();
    let all = Vec::from_iter(0..features.nrows());
    barycenter(&Vec::from_iter(&members), &weights, &all, &round.tolerances)
}

/// The beliefs that a batch is valued on, at some of a round's candidates.
pub(crate) struct Valuation<'a> {
    objective: &'a Objective<'a>,
    /// One for each modelled outcome.
    central: Vec<Belief>,
    /// The beliefs that the instruments' own terms refer to.
    own: Vec<Belief>,
    /// One for each slot.
    pub instruments: Vec<Instrument>,
    /// For each slot, the value of each candidate to its site, whatever the rest of the batch is.
    pub fixed_values: Vec<Vec<f64>>,
    effort: Effort,
}

impl<'a> Valuation<'a> {
    /// For slots at these `sites`, and the candidates with these `features`.
    pub fn new(
        objective: &'a Objective,
        sites: &[usize],
        features: &Matrix,
        effort: Effort,
    ) -> Self {
        let (round, surrogate) = (objective.round, &objective.models[0].surrogate);
        let mut valuation = Self {
            objective,
            central: objective
                .models
                .iter()
                .map(|at| central_belief(round, at, features))
                .collect(),
            own: Vec::new(),
            instruments: sites.iter().map(|site| instrument(objective, Some(*site))).collect(),
            fixed_values: vec![vec![0.0; features.nrows()]; sites.len()],
            effort,
        };
        let (acquisition, beta) = recipe(round);
        // While all beliefs are equal, each own term is only a multiple of the central one.
        let are_equal =
            (0..round.sites.len()).all(|site| surrogate.relation(site) == Relation::Equal);
        if beta == 0.0 || are_equal || !round.method.has_one_plain_goal() {
            return valuation;
        }
        if surrogate.relation(0) == Relation::Separate && !round.has_batches() {
            // As in the paper, an own term depends on its site's one point alone.
            let all: Vec<usize> = (0..features.nrows()).collect();
            let values = |(site, instrument): (&usize, &Instrument)| {
                let belief = surrogate.belief(Some(*site), features);
                let mut own = acquisition(&belief, Effort { evaluations: 1, ..effort });
                own.gains(&all, instrument, false).iter().map(|gain| beta * gain).collect()
            };
            valuation.fixed_values =
                sites.par_iter().zip(&valuation.instruments).map(values).collect();
            return valuation;
        }
        let whose = |site: usize| (surrogate.relation(site) != Relation::Equal).then_some(site);
        let mut owners: Vec<Option<usize>> = sites.iter().map(|site| whose(*site)).collect();
        owners.sort_unstable();
        owners.dedup();
        for (instrument, site) in valuation.instruments.iter_mut().zip(sites) {
            instrument.own_term = owners.binary_search(&whose(*site)).ok();
        }
        valuation.own = owners.iter().map(|at| surrogate.belief(*at, features)).collect();
        valuation
    }

    /// An empty batch.
    pub fn batch(&self) -> Box<dyn Batch + '_> {
        let Objective { round, scales, .. } = self.objective;
        if !round.method.has_one_plain_goal() {
            return hypervolume_improvement(scales, &self.central, self.objective.undominated());
        }
        let (acquisition, beta) = recipe(round);
        let own = self.own.iter().map(|belief| acquisition(belief, self.effort)).collect();
        Box::new(Collaborative { central: acquisition(&self.central[0], self.effort), own, beta })
    }
}
