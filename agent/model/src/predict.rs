//! Conditioning the prior on the data, at the candidates.

use std::sync::Arc;

use cokg_math::candidates::Candidates;
use cokg_math::kernel::Kernel;
use cokg_math::linalg::Factor::{Plain, Transposed};
use cokg_math::linalg::{Cholesky, Matrix, argmax, column, product, subtract_columns};
use cokg_math::posterior::{MAX_RANK, PriorUpdate};
use cokg_math::text::round_to;

use crate::data::Data;
use crate::groups::{Groups, MAX_READINGS};
use crate::likelihood::Hyperparameters;

/// A Gaussian process conditioned on the data. Its matrices are for a prior variance of 1.
pub(crate) struct Regression<'a> {
    pub data: &'a Data,
    candidates: &'a Arc<Candidates>,
    kernel: Kernel,
    pub groups: Groups,
    /// The variance of the noise that all results have, as a share of the prior's.
    pub noise: f64,
    /// The factor of the results' covariance, which whitens them.
    pub factor: Cholesky,
    /// The covariance of the objective at the candidates with the whitened results.
    explained: Matrix,
    /// The orthonormal combinations of the whitened results that are sent in their place.
    pub rotation: Matrix,
    /// The covariance of the objective at the candidates with those combinations.
    rotated: Matrix,
    /// The results, and a column of ones, whitened.
    results: Matrix,
    ones: Matrix,
}

impl<'a> Regression<'a> {
    pub fn new(
        data: &'a Data,
        Hyperparameters { kernel, noise }: Hyperparameters,
        candidates: &'a Arc<Candidates>,
    ) -> Option<Self> {
        let noise = (noise + data.added_noise) / kernel.variance;
        let correlation = Kernel { variance: 1.0, ..kernel.clone() };
        let (features, at) = (&data.features, candidates.features());
        let groups = Groups::new(features, &kernel.length_scales, at, MAX_READINGS);
        let mut covariance = groups.lower_covariance(&correlation, features);
        for (at, error) in groups.errors(&data.errors).into_iter().enumerate() {
            covariance[(at, at)] += error / kernel.variance;
        }
        let factor = Cholesky::new(covariance, noise)?;
        let explained = factor.whiten_rows(groups.columns(correlation.between(at, features)));
        let (rotation, rotated) = canonical_form(&explained);
        let results = factor.whiten(groups.observations(&data.values));
        let ones = factor.whiten(groups.observations(&vec![1.0; data.values.len()]));
        Some(Self {
            data,
            candidates,
            kernel,
            groups,
            noise,
            factor,
            explained,
            rotation,
            rotated,
            results,
            ones,
        })
    }

    /// The variance of the noise that all results have.
    pub fn noise_variance(&self) -> f64 {
        self.noise * self.kernel.variance
    }

    /// The generalised least-squares estimate of the constant mean, measured from the data's centre.
    fn constant_mean(&self) -> f64 {
        self.ones.dot(&self.results) / self.ones.norm_squared()
    }

    /// Scales the prior variance, and the noise with it, to their most likely size. If results have errors
    /// of their own, which would not scale, the variance stays as it is.
    pub fn fit_variance(&mut self) {
        if self.data.variance.is_some() && self.data.errors.is_empty() {
            let squares = (&self.results - self.constant_mean() * &self.ones).norm_squared();
            self.kernel.variance = (squares / (self.results.len() - 1) as f64).clamp(1e-130, 1e130);
        }
    }

    /// The estimate of the prior's constant mean.
    pub fn prior_mean(&self) -> f64 {
        if self.data.variance.is_some() {
            return self.data.centre + self.constant_mean();
        }
        // The estimate from a single record would be that record's result, so it is rounded.
        let unit = round_to(self.kernel.variance.sqrt(), 1) / 10.0;
        (self.data.centre / unit).round() * unit
    }

    /// The posterior mean at the candidates, and the posterior as an update of its prior.
    pub fn update(&self, prior_mean: f64) -> (Vec<f64>, PriorUpdate) {
        let scale = self.kernel.variance.sqrt();
        let residuals = &self.results - (prior_mean - self.data.centre) * &self.ones;
        let change = product(Plain(&self.explained), Plain(&residuals));
        let weights = |whitened: &Matrix| {
            (product(Transposed(&self.rotation), Plain(whitened)) / scale).as_slice().to_vec()
        };
        let update = PriorUpdate {
            candidates: self.candidates.clone(),
            kernel: self.kernel.clone(),
            prior_mean,
            explained: &self.rotated * scale,
            mean_weights: weights(&residuals),
            shift_weights: weights(&self.ones),
            refit: None,
        };
        (change.iter().map(|change| prior_mean + change).collect(), update)
    }
}

/// An orthonormal `Q`, and `V Q`, which is the pivoted Cholesky factor of `V Vᵀ`.
///
/// `V` has a column per record, in the order of the records. `V Q` depends on the covariance
/// alone, and has no more columns than its rank.
fn canonical_form(explained: &Matrix) -> (Matrix, Matrix) {
    let (size, count) = explained.shape();
    let most = count.min(size).min(MAX_RANK);
    let (mut rotation, mut rotated) = (Matrix::zeros(count, most), Matrix::zeros(size, most));
    let mut left: Vec<f64> = explained.row_iter().map(|row| row.norm_squared()).collect();
    let negligible = 1e-12 * left.iter().copied().fold(0.0, f64::max).sqrt();
    let mut rank = 0;
    while rank < most {
        let pivot = argmax(left.iter().copied());
        let mut direction = column(explained.row(pivot).transpose().as_slice());
        let overlap = rotated.view((pivot, 0), (1, rank)).transpose();
        subtract_columns(direction.as_mut_slice(), rotation.as_slice(), overlap.as_slice());
        // Orthogonalise twice. One pass loses orthogonality when little of the row is new.
        let overlap = rotation.columns(0, rank).tr_mul(&direction);
        subtract_columns(direction.as_mut_slice(), rotation.as_slice(), overlap.as_slice());
        if direction.normalize_mut() <= negligible {
            break;
        }
        let found = product(Plain(explained), Plain(&direction));
        left.iter_mut().zip(&found).for_each(|(left, part)| *left -= part * part);
        left[pivot] = f64::NEG_INFINITY;
        rotation.set_column(rank, &direction.column(0));
        rotated.set_column(rank, &found.column(0));
        rank += 1;
    }
    (rotation.resize_horizontally(rank, 0.0), rotated.resize_horizontally(rank, 0.0))
}
