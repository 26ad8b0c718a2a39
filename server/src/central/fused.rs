//! The fused model: the sites' evidence added up under one prior.
//!
//! The readings of all sites are conditioned on together. That is exact when the records lie on
//! the candidates; otherwise it takes what the candidates cannot explain as independent between
//! sites.

use std::borrow::Cow;
use std::sync::{Arc, OnceLock};

use cokg_common::correlation::Correlation;
use cokg_common::kernel::Kernel;
use cokg_common::linalg::Factor::{Plain, Transposed};
use cokg_common::linalg::{Cholesky, Matrix, add_gram, column, mirror, product};
use cokg_common::posterior::{Posterior, PriorUpdate};
use cokg_common::prior::SharedPrior;
use rand::{Rng, RngExt};
use rand_distr::StandardNormal;
use rayon::prelude::*;

use super::detail::Bump;
use super::overlap::Overlap;
use super::readings::{Readings, stack};
use super::{Belief, levels};

/// The sum of the sites' evidence. It can be asked about any point, not only the candidates.
///
/// Where sites differ by an offset, it describes the average site.
#[derive(Debug)]
pub struct Fused {
    prior: Arc<Correlation>,
    sites: Vec<Readings>,
    /// What the sites' levels are measured from, and the expected average of them.
    origin: f64,
    level: f64,
    /// The standard deviations of the prior, and in units of that, of the sites' offsets.
    scale: f64,
    offsets: f64,
    /// The factor of the readings' covariance. Whitened by it, they are independent.
    readings: Cholesky,
    /// The covariance of `g` with the whitened readings.
    loadings: Matrix,
    /// Turns a point's correlation with the candidates into its covariance with those readings.
    weights: Matrix,
    /// Those readings, less the levels' part.
    residuals: Matrix,
    /// How the average level, and the residuals, move with each independent error in the levels.
    level_errors: (Matrix, Matrix),
    /// A round asks about the candidates several times.
    on_candidates: OnceLock<Parts>,
}

/// The mean at some points. Then, a column each, what the readings take from the prior there and
/// what the levels' uncertainty adds.
type Parts = (Vec<f64>, Matrix, Matrix);

impl Fused {
    /// Fuses the posteriors through the candidates `subset`, in `O(D² · records)`.
    ///
    /// `None` unless all are in the low-rank form, with the same length scales.
    pub fn new(sites: &[&Posterior], subset: &[usize]) -> Option<Self> {
        let updates: Vec<&PriorUpdate> =
            sites.iter().map(|s| s.covariance.update()).collect::<Option<_>>()?;
        let first = updates.first()?;
        if updates.iter().any(|update| update.kernel.length_scales != first.kernel.length_scales) {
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
        let prior = first.candidates.correlation(&first.kernel, subset);

        let informed = updates.par_iter().filter(|update| !update.mean_weights.is_empty());
        let sites: Vec<Readings> =
            informed.filter_map(|u| Readings::of(u, subset, level, scale)).collect();
        Self::condition(prior, sites, level, scale)
    }

    /// The same readings under a better prior, without asking the sites again.
    pub(crate) fn under(&self, prior: &SharedPrior) -> Option<Self> {
        let kernel = Kernel { length_scales: prior.length_scales.clone(), ..self.prior.kernel };
        let (scale, prior) =
            (prior.variances?.signal.sqrt(), Correlation::new(kernel, self.prior.features.clone()));
        let (old, new) = (self.prior.factor()?, prior.factor()?);
        let sites =
            self.sites.iter().map(|site| site.rebased(old, new, scale / self.scale)).collect();
        Self::condition(Arc::new(prior), sites, self.origin, scale)
    }

    /// What the sites say about the prior only together; `None` if that would cost too much.
    pub(crate) fn overlap(&self) -> Option<Overlap<'_>> {
        let readings: usize = self.sites.iter().map(|site| site.values.len()).sum();
        let worthwhile = self.sites.len() > 1 && readings < self.prior.features.nrows();
        worthwhile.then(|| Overlap::new(&self.sites, &self.prior, self.scale, self.offsets))?
    }

    fn condition(
        prior: Arc<Correlation>,
        sites: Vec<Readings>,
        origin: f64,
        scale: f64,
    ) -> Option<Self> {
        let (size, level_count) = (prior.features.nrows(), sites.len().max(1));
        let stacked = stack(&sites, size, level_count)?;
        let mut covariance = Matrix::zeros(stacked.ncols(), stacked.ncols());
        add_gram(&mut covariance, 1.0, Transposed(&stacked.rows(0, size).into()));
        let readings = Cholesky::new(covariance, 1.0)?;
        let stacked = readings.whiten_rows(stacked);
        let by_level = stacked.rows(size, level_count).transpose();
        let values = column(stacked.row(size + level_count).transpose().as_slice());
        let pull = by_level.tr_mul(&values);
        let levels = levels::estimate(&product(Transposed(&by_level), Plain(&by_level)), &pull)?;
        if !values.iter().chain(&levels.mean).all(|entry| entry.abs() < 1e60) {
            return None;
        }
        let loadings: Matrix = stacked.rows(0, size).into();
        let level_error = column(levels.root.row_mean().as_slice());
        Some(Self {
            level: origin + scale * levels.mean.mean(),
            offsets: levels.spread,
            sites,
            origin,
            weights: prior.factor()?.back_substitute(loadings.clone()),
            residuals: values - &by_level * &levels.mean,
            level_errors: (level_error, -product(Plain(&by_level), Plain(&levels.root))),
            prior,
            scale,
            readings,
            loadings,
            on_candidates: OnceLock::new(),
        })
    }

    /// The correlation of each candidate with each row of `features`.
    fn correlations(&self, features: &Matrix) -> Cow<'_, Matrix> {
        if *features == self.prior.features {
            return Cow::Borrowed(&self.prior.matrix);
        }
        Cow::Owned(self.prior.kernel.between(&self.prior.features, features))
    }

    fn parts(&self, features: &Matrix) -> Cow<'_, Parts> {
        if *features == self.prior.features {
            return Cow::Borrowed(self.on_candidates.get_or_init(|| self.work_out(features)));
        }
        Cow::Owned(self.work_out(features))
    }

    fn work_out(&self, features: &Matrix) -> Parts {
        let explained = product(Transposed(&self.weights), Plain(&self.correlations(features)));
        let mean = explained.tr_mul(&self.residuals).map(|part| self.level + self.scale * part);
        let mut added = product(Transposed(&self.level_errors.1), Plain(&explained));
        added.column_iter_mut().for_each(|mut column| column += &self.level_errors.0);
        (mean.as_slice().to_vec(), explained, added)
    }

    /// The model on the candidates that it was fused through.
    pub fn belief(&self) -> Belief {
        self.belief_among(&(0..self.prior.features.nrows()).collect::<Vec<_>>())
    }

    /// The model on some of those, by their positions.
    pub(crate) fn belief_among(&self, kept: &[usize]) -> Belief {
        let (mean, explained, added) = &*self.parts(&self.prior.features);
        let variance = self.scale * self.scale;
        let mut entries = Vec::with_capacity(kept.len() * kept.len());
        for column in kept.iter().map(|at| self.prior.matrix.column(*at)) {
            entries.extend(kept.iter().map(|row| variance * column[*row]));
        }
        let mut covariance = Matrix::from_vec(kept.len(), kept.len(), entries);
        add_gram(&mut covariance, -variance, Transposed(&explained.select_columns(kept)));
        add_gram(&mut covariance, variance, Transposed(&added.select_columns(kept)));
        mirror(&mut covariance);
        Belief { mean: kept.iter().map(|at| mean[*at]).collect(), covariance }
    }

    /// The mean and variance at each row of `features`.
    pub fn predict(&self, features: &Matrix) -> Vec<(f64, f64)> {
        let (means, explained, added) = &*self.parts(features);
        let variance = |at: usize| {
            let left = (1.0 - explained.column(at).norm_squared()).max(0.0);
            self.scale * self.scale * (left + added.column(at).norm_squared())
        };
        means.iter().enumerate().map(|(at, mean)| (*mean, variance(at))).collect()
    }

    /// The mean, up to its level and scale.
    pub(crate) fn mean_path(&self) -> Paths<'_> {
        Paths { model: self, weights: &self.weights * &self.residuals }
    }

    /// Random functions from the model, likewise: draws from the prior, each corrected by how far
    /// its own readings miss the real ones.
    pub(crate) fn random_paths(&self, count: usize, rng: &mut impl Rng) -> Option<Paths<'_>> {
        let mut normals =
            |rows: usize| Matrix::from_fn(rows, count, |_, _| rng.sample(StandardNormal));
        let (draws, noise) = (normals(self.loadings.nrows()), normals(self.loadings.ncols()));
        let mut misses =
            -product(Transposed(&self.loadings), Plain(&draws)) - self.readings.whiten(noise);
        misses.column_iter_mut().for_each(|mut miss| miss += &self.residuals);
        let weights = self.prior.factor()?.back_substitute(draws)
            + product(Plain(&self.weights), Plain(&misses));
        Some(Paths { model: self, weights })
    }

    /// A bump at the one row of `at`, in the kernel's shape at `width` times its length scales.
    pub(super) fn bump(&self, at: &Matrix, width: f64) -> Bump {
        let length_scales = self.length_scales().iter().map(|scale| scale * width).collect();
        let shape = Kernel { length_scales, ..self.prior.kernel }.between(&self.prior.features, at);
        let seen = self.weights.tr_mul(&shape);
        let as_levels = self.level_errors.1.tr_mul(&seen);
        let (_, explained, added) = self.work_out(at);
        Bump {
            pull: seen.dot(&self.residuals) / self.scale,
            precision: (seen.norm_squared() - as_levels.norm_squared()).max(0.0)
                / self.scale.powi(2),
            missed: (1.0 - explained.dot(&seen) + added.dot(&as_levels)).clamp(0.0, 1.0),
        }
    }

    pub(crate) fn length_scales(&self) -> &[f64] {
        &self.prior.kernel.length_scales
    }
}

/// Functions that are cheap to evaluate anywhere.
pub(crate) struct Paths<'a> {
    model: &'a Fused,
    weights: Matrix,
}

impl Paths<'_> {
    /// A row per row of `features`, and a column per path.
    pub fn at(&self, features: &Matrix) -> Matrix {
        product(Transposed(&self.model.correlations(features)), Plain(&self.weights))
    }
}
