//! The fused model: the sites' evidence added up under one prior.
//!
//! Write the objective on the candidates as `level + scale · L g`, with `L Lᵀ` the prior
//! correlation and `g` standard normal. A site's update is then a few noisy linear readings of
//! `g` and of that site's level, and the readings of all sites are conditioned on together. That
//! is exact when the records lie on the candidates; otherwise it takes what the candidates cannot
//! explain as independent between sites.

use std::borrow::Cow;

use cokg_common::kernel::Kernel;
use cokg_common::linalg::Factor::{Plain, Transposed};
use cokg_common::linalg::{Cholesky, Matrix, add_gram, column, mirror, product};
use cokg_common::posterior::{Posterior, PriorUpdate};
use rand::{Rng, RngExt};
use rand_distr::StandardNormal;
use rayon::prelude::*;

use super::Belief;
use super::levels::{self, Levels};

/// Twice the slack that a report's covariance is checked with.
const JITTER: f64 = 2e-10;

/// The sum of the sites' evidence. It can be asked about any point, not only the candidates.
///
/// Where sites differ by an offset, it describes the average site.
#[derive(Debug)]
pub struct Fused {
    correlation: Kernel,
    features: Matrix,
    level: f64,
    scale: f64,
    /// `L`.
    prior: Cholesky,
    /// `Q`, where `Q Qᵀ` is the precision of `g` given the levels.
    precision: Cholesky,
    /// The expectation of `Qᵀ g`.
    estimate: Matrix,
    /// How the average level, and `Qᵀ g`, move with each independent error in the levels.
    level_errors: (Matrix, Matrix),
}

/// `values = loadingsᵀ g + level_loadings · (the site's level) + standard normal noise`.
struct Readings {
    loadings: Matrix,
    level_loadings: Matrix,
    values: Matrix,
}

impl Readings {
    fn of(
        update: &PriorUpdate,
        subset: &[usize],
        prior: &Cholesky,
        level: f64,
        scale: f64,
    ) -> Option<Self> {
        let own_scale = update.kernel.variance.sqrt();
        let whitened = prior.whiten(update.explained.select_rows(subset) / own_scale);
        let mut noise = Matrix::identity(whitened.ncols(), whitened.ncols());
        add_gram(&mut noise, -1.0, Transposed(&whitened));
        let noise = Cholesky::with_growing_jitter(&noise, 1e-13)?;
        let shift = noise.whiten(column(&update.shift_weights));
        Some(Self {
            loadings: noise.whiten_rows(whitened) * (scale / own_scale),
            values: noise.whiten(column(&update.mean_weights))
                + &shift * (update.prior_mean - level),
            level_loadings: shift * scale,
        })
    }
}

impl Fused {
    /// Fuses the posteriors through the candidates `subset`, in `O(D³ + D² · records)`.
    ///
    /// `None` unless all are in the low-rank form, with the same length scales.
    pub fn new(sites: &[&Posterior], subset: &[usize]) -> Option<Self> {
        let updates: Vec<&PriorUpdate> =
            sites.iter().map(|s| s.covariance.update()).collect::<Option<_>>()?;
        let correlation = Kernel { variance: 1.0, ..updates.first()?.kernel.clone() };
        if updates.iter().any(|update| update.kernel.length_scales != correlation.length_scales) {
            return None;
        }
        // A site with no record knows nothing of the objective's units.
        let weights: Vec<f64> = sites.iter().map(|site| f64::from(site.records) + 1e-100).collect();
        let average = |of: &dyn Fn(&PriorUpdate) -> f64| {
            let total: f64 =
                updates.iter().zip(&weights).map(|(update, weight)| weight * of(update)).sum();
            total / weights.iter().sum::<f64>()
        };
        let level = average(&|update| update.prior_mean);
        let scale = average(&|update| update.kernel.variance.ln() / 2.0).exp();
        let features = updates[0].candidates.features().select_rows(subset);
        let prior = Cholesky::with_growing_jitter(&correlation.lower_among(&features), JITTER)?;

        let informed = updates.par_iter().filter(|update| !update.mean_weights.is_empty());
        let readings: Vec<Readings> = informed
            .filter_map(|update| Readings::of(update, subset, &prior, level, scale))
            .collect();
        let (precision, pulls, levels) = combine(&readings, subset.len())?;
        let level_pulls = pulls.columns(1, levels.mean.nrows());
        Some(Self {
            estimate: pulls.columns(0, 1) - level_pulls * &levels.mean,
            level: level + scale * levels.mean.mean(),
            level_errors: (
                column(levels.root.row_mean().as_slice()),
                -(level_pulls * &levels.root),
            ),
            correlation,
            features,
            scale,
            prior,
            precision,
        })
    }

    /// The model on the candidates that it was fused through.
    pub fn belief(&self) -> Belief<'static> {
        let root = self.precision.whiten_rows(self.prior.lower().clone());
        let mean = product(Plain(&root), Plain(&self.estimate));
        let mut shared = product(Plain(&root), Plain(&self.level_errors.1));
        shared
            .column_iter_mut()
            .zip(&self.level_errors.0)
            .for_each(|(mut c, e)| c.add_scalar_mut(*e));
        let mut covariance = Matrix::zeros(root.nrows(), root.nrows());
        for factor in [&root, &shared] {
            add_gram(&mut covariance, self.scale * self.scale, Plain(factor));
        }
        mirror(&mut covariance);
        let mean = mean.iter().map(|part| self.level + self.scale * part).collect();
        Belief { mean, covariance: Cow::Owned(covariance) }
    }

    /// The mean and variance at each row of `features`.
    pub fn predict(&self, features: &Matrix) -> Vec<(f64, f64)> {
        let known = self.prior.whiten(self.correlation.between(&self.features, features));
        let uncertain = self.precision.whiten(known.clone());
        let shared = product(Transposed(&self.level_errors.1), Plain(&uncertain));
        let at = |index: usize| {
            let unseen = (1.0 - known.column(index).norm_squared()).max(0.0);
            let from_levels = (shared.column(index) + &self.level_errors.0).norm_squared();
            let variance = unseen + uncertain.column(index).norm_squared() + from_levels;
            let mean = self.level + self.scale * uncertain.column(index).dot(&self.estimate);
            (mean, self.scale * self.scale * variance)
        };
        (0..features.nrows()).map(at).collect()
    }

    /// The mean, up to its level and scale.
    pub(crate) fn mean_path(&self) -> Paths<'_> {
        self.paths(self.estimate.clone())
    }

    /// Random functions from the model, likewise.
    pub(crate) fn random_paths(&self, count: usize, rng: &mut impl Rng) -> Paths<'_> {
        let draw = |row: usize, _| self.estimate[row] + rng.sample::<f64, _>(StandardNormal);
        self.paths(Matrix::from_fn(self.estimate.nrows(), count, draw))
    }

    fn paths(&self, draws: Matrix) -> Paths<'_> {
        Paths {
            model: self,
            weights: self.prior.back_substitute(self.precision.back_substitute(draws)),
        }
    }

    pub(crate) fn length_scales(&self) -> &[f64] {
        &self.correlation.length_scales
    }
}

/// The precision's factor `Q`; `Q⁻¹` of the pull on `g` by the values, then by each site's level;
/// and the levels with `g` integrated out.
fn combine(readings: &[Readings], size: usize) -> Option<(Cholesky, Matrix, Levels)> {
    let sites = readings.len().max(1);
    let (mut information, mut pulls) = (Matrix::zeros(size, size), Matrix::zeros(size, sites + 1));
    let (mut level_precision, mut level_pull) =
        (Matrix::zeros(sites, sites), Matrix::zeros(sites, 1));
    for (index, site) in readings.iter().enumerate() {
        add_gram(&mut information, 1.0, Plain(&site.loadings));
        pulls.column_mut(0).gemv(1.0, &site.loadings, &site.values.column(0), 1.0);
        pulls.column_mut(index + 1).gemv(1.0, &site.loadings, &site.level_loadings.column(0), 0.0);
        level_precision[(index, index)] = site.level_loadings.norm_squared();
        level_pull[index] = site.level_loadings.dot(&site.values);
    }
    let precision = Cholesky::new(information, 1.0)?;
    let pulls = precision.whiten(pulls);
    let explained = product(Transposed(&pulls), Plain(&pulls));
    level_precision -= explained.view((1, 1), (sites, sites));
    level_pull -= explained.view((1, 0), (sites, 1));
    let levels = levels::estimate(&level_precision, &level_pull)?;
    let finite = pulls.iter().chain(&levels.mean).all(|entry| entry.abs() < 1e60);
    finite.then_some((precision, pulls, levels))
}

/// Functions that are cheap to evaluate anywhere.
pub(crate) struct Paths<'a> {
    model: &'a Fused,
    weights: Matrix,
}

impl Paths<'_> {
    /// A row per row of `features`, and a column per path.
    pub fn at(&self, features: &Matrix) -> Matrix {
        let correlations = self.model.correlation.between(&self.model.features, features);
        product(Transposed(&correlations), Plain(&self.weights))
    }
}
