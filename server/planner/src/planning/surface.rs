//! A mean and a variance at any point, from whichever model a round has.

use std::sync::Arc;

use cokg_math::candidates::Candidates;
use cokg_math::kernel::squared_gap;
use cokg_math::linalg::{Matrix, argmax};
use cokg_math::normal::SPAN_95;
use cokg_math::posterior::Posterior;

use crate::central::Fused;

/// A model of the objective, with greater as better.
#[derive(Debug)]
pub enum Surface {
    /// The fused model.
    Fused(Box<Fused>),
    /// A mean and a variance per candidate, which also stand for the points nearest to it.
    Table(Arc<Candidates>, Vec<(f64, f64)>),
}

impl Surface {
    pub(super) fn precision_weighted(sites: &[&Posterior], candidates: &Arc<Candidates>) -> Self {
        Self::Table(candidates.clone(), pool(sites))
    }

    pub(super) fn fused(&self) -> Option<&Fused> {
        match self {
            Self::Fused(fused) => Some(fused),
            Self::Table(..) => None,
        }
    }

    /// The mean and variance at each row of `features`, in the model's own, perhaps warped, units.
    pub fn predict(&self, features: &Matrix) -> Vec<(f64, f64)> {
        match self {
            Self::Fused(fused) => fused.predict(features),
            Self::Table(candidates, moments) if candidates.features() == features => {
                moments.clone()
            }
            Self::Table(candidates, moments) => nearest(features, candidates.features())
                .into_iter()
                .map(|(at, _)| moments[at])
                .collect(),
        }
    }

    /// A prediction's median in the objective's units, and a margin that covers its 95% interval.
    pub fn in_units(&self, mean: f64, variance: f64) -> (f64, f64) {
        let (median, [below, above]) = self.lopsided(mean, variance);
        (median, above.max(below))
    }

    /// The same median, and how far the interval reaches below and above it.
    pub fn lopsided(&self, mean: f64, variance: f64) -> (f64, [f64; 2]) {
        let margin = SPAN_95 * variance.sqrt();
        let Some(warp) = self.fused().and_then(Fused::warp) else { return (mean, [margin; 2]) };
        let median = warp.invert(mean);
        (median, [median - warp.invert(mean - margin), warp.invert(mean + margin) - median])
    }
}

/// The sites that know anything of the objective, or all if none does.
pub(super) fn informed<'a>(sites: &[&'a Posterior]) -> Vec<&'a Posterior> {
    let any = sites.iter().any(|site| site.records > 0);
    sites.iter().copied().filter(|site| site.records > 0 || !any).collect()
}

/// The precision-weighted mean at each candidate, with the harmonic mean of the variances.
///
/// Precisions are not added up, as that would count the prior once per site.
pub(super) fn pool(sites: &[&Posterior]) -> Vec<(f64, f64)> {
    let sites = informed(sites);
    let mut sums = vec![(0.0, 0.0); sites[0].mean.len()];
    for site in &sites {
        for (sum, (mean, variance)) in sums.iter_mut().zip(site.moments()) {
            *sum = (sum.0 + mean / variance, sum.1 + 1.0 / variance);
        }
    }
    sums.into_iter()
        .map(|(sum, precision)| (sum / precision, sites.len() as f64 / precision))
        .collect()
}

/// The squared distance from row `row` of `from` to each row of `to`.
pub(super) fn distances(from: &Matrix, row: usize, to: &Matrix) -> Vec<f64> {
    let mut squares = vec![0.0; to.nrows()];
    for (column, centre) in to.column_iter().zip(&from.row(row)) {
        squares
            .iter_mut()
            .zip(column)
            .for_each(|(sum, other)| *sum += squared_gap(*other, *centre));
    }
    squares
}

/// For each row of `from`, the closest row of `to` and the squared distance to it.
pub(super) fn nearest(from: &Matrix, to: &Matrix) -> Vec<(usize, f64)> {
    let closest = |row: usize| {
        let squares = distances(from, row, to);
        let at = argmax(squares.iter().map(|square| -square));
        (at, squares.get(at).copied().unwrap_or(f64::INFINITY))
    };
    (0..from.nrows()).map(closest).collect()
}
