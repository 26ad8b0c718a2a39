//! The sites' beliefs on the options that a batch is chosen among, and their barycenter.

use cokg_math::linalg::Matrix;
use cokg_math::posterior::{Covariance, Posterior};
use tracing::debug_span;

use super::Round;
use super::knowledge::Knowledge;
use super::options::Options;
use super::strategy::has_barycenter;
use crate::central::{Belief, Fused, barycenter};

/// The central belief about one of several outcomes, at the options `weighed`.
pub(super) fn central_belief(
    knowledge: &Knowledge,
    options: &Options,
    weighed: &[usize],
) -> Belief {
    let _stage = debug_span!("barycenter").entered();
    let round = knowledge.round;
    if let Some(fused) = knowledge.fused() {
        let features = options.features.select_rows(weighed);
        return SiteBeliefs::new(knowledge, fused, &features, &vec![true; weighed.len()]).central;
    }
    let informed: Vec<usize> =
        (0..round.reports.len()).filter(|at| knowledge.draws_on(*at)).collect();
    let posteriors: Vec<&Posterior> =
        informed.iter().map(|at| &*round.reports[*at].posterior).collect();
    barycenter(&posteriors, &shares(round, &informed), weighed, &round.tolerances)
}

/// The sites' beliefs, each of which takes in the others' evidence as far as they agree with it.
pub(super) struct SiteBeliefs {
    pub central: Belief,
    /// The common belief, and then those of the `deviating` reports. Empty if none deviates: the
    /// barycenter of equal beliefs is that belief, and each own term a multiple of the central one.
    pub own: Vec<Belief>,
    pub deviating: Vec<usize>,
}

/// The position of a report's belief in [`SiteBeliefs::own`].
pub(super) fn model_of(deviating: &[usize], report: usize) -> usize {
    deviating.iter().position(|at| *at == report).map_or(0, |at| at + 1)
}

impl SiteBeliefs {
    pub fn new(knowledge: &Knowledge, fused: &Fused, features: &Matrix, eligible: &[bool]) -> Self {
        let round = knowledge.round;
        let belief =
            |report| Belief { eligible: eligible.to_vec(), ..fused.belief(report, features) };
        let deviating: Vec<usize> = fused.deviating().filter(|_| has_barycenter(round)).collect();
        if deviating.is_empty() {
            return Self { central: belief(None), own: Vec::new(), deviating };
        }
        let own: Vec<Belief> =
            [None].into_iter().chain(deviating.iter().copied().map(Some)).map(belief).collect();
        let agreeing: Vec<usize> =
            (0..round.reports.len()).filter(|at| knowledge.agrees(*at)).collect();
        let mut weights = vec![0.0; own.len()];
        for (report, share) in agreeing.iter().zip(shares(round, &agreeing)) {
            weights[model_of(&deviating, *report)] += share;
        }
        let members: Vec<Posterior> = own.iter().map(as_posterior).collect();
        let all: Vec<usize> = (0..eligible.len()).collect();
        let centre =
            barycenter(&members.iter().collect::<Vec<_>>(), &weights, &all, &round.tolerances);
        Self { central: Belief { eligible: eligible.to_vec(), ..centre }, own, deviating }
    }
}

/// The weights of some reports, scaled to sum to 1.
pub(super) fn shares(round: &Round, reports: &[usize]) -> Vec<f64> {
    let total: f64 = reports.iter().map(|at| round.reports[*at].weight).sum();
    reports.iter().map(|at| round.reports[*at].weight / total).collect()
}

fn as_posterior(belief: &Belief) -> Posterior {
    let covariance = Covariance::Dense(belief.covariance.clone());
    Posterior {
        mean: belief.mean.clone(),
        covariance,
        noise_variance: 0.0,
        records: 0,
        evidence: None,
    }
}
