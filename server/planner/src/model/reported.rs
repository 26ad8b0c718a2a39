//! The paper's surrogate: each site believes the posterior that it sent, and the common belief is
//! the Wasserstein barycenter of those posteriors.

use std::collections::HashMap;
use std::sync::Arc;

use cokg_math::candidates::{Candidates, key};
use cokg_math::geometry::nearest;
use cokg_math::linalg::Matrix;
use cokg_math::posterior::Posterior;

use super::barycenter::barycenter;
use super::surrogate::{Belief, Beliefs, Marginal, Relation, Surrogate};
use crate::round::Report;
use crate::tolerances::Tolerances;

/// The sites' posteriors on the request's candidates. Any other point counts as the nearest of those.
#[derive(Debug)]
pub(super) struct Reported {
    reports: Vec<Report>,
    candidates: Arc<Candidates>,
    /// Each candidate's position, by its features.
    positions: HashMap<Vec<u64>, usize>,
    tolerances: Tolerances,
}

fn row_key(features: &Matrix, row: usize) -> Vec<u64> {
    key(features.row(row).transpose().as_slice())
}

impl Reported {
    pub fn new(reports: &[Report], candidates: &Arc<Candidates>, tolerances: Tolerances) -> Self {
        let positions = (0..candidates.count()).map(|at| (row_key(candidates.features(), at), at));
        let (reports, candidates) = (reports.to_vec(), candidates.clone());
        Self { reports, positions: positions.collect(), candidates, tolerances }
    }

    fn positions(&self, features: &Matrix) -> Vec<usize> {
        let closest = |row| nearest(&features.select_rows(&[row]), self.candidates.features())[0].0;
        let listed = |row| self.positions.get(&row_key(features, row)).copied();
        (0..features.nrows()).map(|row| listed(row).unwrap_or_else(|| closest(row))).collect()
    }
}

/// The posteriors at the candidates with these positions.
struct ReportedAt<'a>(&'a Reported, Vec<usize>);

impl Beliefs for ReportedAt<'_> {
    /// The barycenter's variances would take the whole of its iteration, so the common marginals are
    /// the precision-weighted ones.
    fn marginals(&self, site: Option<usize>) -> Vec<Marginal> {
        let Self(Reported { reports, .. }, positions) = self;
        let all = match site {
            Some(site) => reports[site].posterior.marginals(),
            None => precision_weighted(reports),
        };
        positions.iter().map(|at| all[*at]).collect()
    }

    fn joint(&self, site: Option<usize>) -> Belief {
        let Self(Reported { reports, tolerances, .. }, positions) = self;
        let (posteriors, weights) = informed(reports);
        match site {
            Some(site) => Belief::of(&reports[site].posterior, positions),
            None => barycenter(&posteriors, &weights, positions, tolerances),
        }
    }

    fn common_shares(&self, _site: usize) -> Vec<f64> {
        vec![1.0; self.1.len()]
    }
}

impl Surrogate for Reported {
    fn at<'a>(&'a self, features: &'a Matrix) -> Box<dyn Beliefs + 'a> {
        Box::new(ReportedAt(self, self.positions(features)))
    }

    fn relation(&self, _site: usize) -> Relation {
        Relation::Separate
    }

    /// As in the paper, every site is taken to have the weighted mean of the sites' noise variances.
    fn noise(&self, _site: usize) -> f64 {
        let (posteriors, weights) = informed(&self.reports);
        posteriors.iter().zip(weights).map(|(site, weight)| weight * site.noise_variance).sum()
    }

    fn interpolates(&self) -> bool {
        false
    }
}

/// The posteriors that rest on any result, or all if none does, with weights that sum to 1. Those that
/// are only lent have no place here.
fn informed(reports: &[Report]) -> (Vec<&Posterior>, Vec<f64>) {
    let has_results = |report: &Report| report.posterior.records > 0;
    let own = reports.iter().filter(|report| !report.is_lent());
    let all_count = !own.clone().any(has_results);
    let informed = own.filter(|report| all_count || has_results(report));
    let total: f64 = informed.clone().map(|report| report.weight).sum();
    informed.map(|report| (&*report.posterior, report.weight / total)).unzip()
}

/// At each candidate, the precision-weighted mean and the harmonic mean of the sites' variances.
/// Adding the precisions up instead would count the prior once for each site.
pub(crate) fn precision_weighted(reports: &[Report]) -> Vec<Marginal> {
    let (sites, _) = informed(reports);
    let mut sums = vec![(0.0, 0.0); sites[0].mean.len()];
    for site in &sites {
        for (sum, Marginal { mean, variance }) in sums.iter_mut().zip(site.marginals()) {
            *sum = (sum.0 + mean / variance, sum.1 + 1.0 / variance);
        }
    }
    let average = |(sum, precision): (f64, f64)| Marginal {
        mean: sum / precision,
        variance: sites.len() as f64 / precision,
    };
    sums.into_iter().map(average).collect()
}

/// At each candidate, the marginal of the site whose mean is the greatest there.
pub(crate) fn most_optimistic(reports: &[Report]) -> Vec<Marginal> {
    let greater = |(a, b): (Marginal, Marginal)| if b.mean > a.mean { b } else { a };
    let each = informed(reports).0.into_iter().map(Posterior::marginals);
    each.reduce(|best, site| best.into_iter().zip(site).map(greater).collect()).unwrap_or_default()
}
