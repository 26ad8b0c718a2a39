//! Stationary kernels with one length scale per parameter.
//!
//! A parameter adds `difference² / length_scale²` to the squared distance. A range's bounds are 1
//! apart, and so are any two different values of an unordered choice.

use std::ops::Range;

use pulp::{Arch, Simd, WithSimd};

use crate::linalg::{Matrix, mirror, vectorised};

/// The least and the greatest length scale, on the unit cube.
pub const LENGTH_SCALES: (f64, f64) = (0.01, 100.0);

/// The shape of a kernel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Family {
    /// Matérn with ν = 5/2.
    #[default]
    Matern52,
    /// The radial basis function, or squared exponential.
    Rbf,
}

impl Family {
    /// The correlation at a squared distance.
    #[inline(always)]
    pub fn correlation(self, squared_distance: f64) -> f64 {
        match self {
            Self::Matern52 => {
                let r = (5.0 * squared_distance).sqrt();
                (1.0 + r + squared_distance * (5.0 / 3.0)) * decay(r)
            }
            Self::Rbf => decay(0.5 * squared_distance),
        }
    }

    /// Minus twice the derivative of the correlation by the squared distance.
    #[inline(always)]
    fn steepness(self, squared_distance: f64) -> f64 {
        match self {
            Self::Matern52 => {
                let r = (5.0 * squared_distance).sqrt();
                5.0 / 3.0 * (1.0 + r) * decay(r)
            }
            Self::Rbf => decay(0.5 * squared_distance),
        }
    }
}

/// An unordered choice's feature is its index times this. Two features of a range never lie half as far
/// apart, even beyond its bounds. So a difference alone tells whether it is a choice's or a range's.
pub const CHOICE_SPACING: f64 = 1024.0;

/// How far apart two features of one parameter are, squared.
#[inline(always)]
pub fn squared_gap(first: f64, second: f64) -> f64 {
    let square = (first - second) * (first - second);
    if square < CHOICE_SPACING * CHOICE_SPACING / 4.0 { square } else { 1.0 }
}

/// `exp(-x)` for `x ≥ 0`, written without calls or branches so that loops over it vectorise.
///
/// It levels off at 1e-52, which keeps products of correlations out of the slow subnormal range.
#[inline(always)]
fn decay(x: f64) -> f64 {
    const ROUNDER: f64 = (3u64 << 51) as f64;
    const LN_2_HIGH: f64 = 0.693_147_180_369_123_8;
    const LN_2_LOW: f64 = 1.908_214_929_270_587_7e-10;
    let x = if x < 120.0 { -x } else { -120.0 };
    let shifted = x * std::f64::consts::LOG2_E + ROUNDER;
    let halvings = shifted - ROUNDER;
    let r = (x - halvings * LN_2_HIGH) - halvings * LN_2_LOW;
    let (r2, r4) = (r * r, (r * r) * (r * r));
    let low = (1.0 + r) + r2 * (0.5 + r * (1.0 / 6.0));
    let middle = (1.0 / 24.0 + r * (1.0 / 120.0)) + r2 * (1.0 / 720.0 + r * (1.0 / 5040.0));
    let high = (1.0 / 40_320.0 + r * (1.0 / 362_880.0))
        + r2 * (1.0 / 3_628_800.0 + r * (1.0 / 39_916_800.0));
    let series = low + r4 * (middle + r4 * (high + r4 * (1.0 / 479_001_600.0)));
    series * f64::from_bits(shifted.to_bits().wrapping_add(1023) << 52)
}

/// A prior covariance function. Points are the rows of a matrix of features.
#[derive(Clone, Debug, PartialEq)]
pub struct Kernel {
    /// Its shape.
    pub family: Family,
    /// One per parameter.
    pub length_scales: Vec<f64>,
    /// The variance of its smooth part.
    pub variance: f64,
    /// The variance of a white component, as a share of `variance`. It stands for detail that is too fine
    /// to model. Unlike noise, that component is the same each time that a point is evaluated.
    pub detail: f64,
}

impl Kernel {
    /// Its value at distance zero.
    pub fn total_variance(&self) -> f64 {
        self.variance * (1.0 + self.detail)
    }

    /// The numbers that a fit moves, in the order of [`Self::derivatives`]: the logarithm of each
    /// length scale.
    pub fn parameters(&self) -> Vec<f64> {
        self.length_scales.iter().map(|scale| scale.ln()).collect()
    }

    /// The kernel with other [`Self::parameters`], brought within their bounds.
    pub fn with_parameters(&self, parameters: &[f64]) -> Self {
        let bounded = |log: &f64| log.exp().clamp(LENGTH_SCALES.0, LENGTH_SCALES.1);
        Self { length_scales: parameters.iter().map(bounded).collect(), ..*self }
    }

    /// The covariance of each row of `left` with each row of `right`.
    pub fn between(&self, left: &Matrix, right: &Matrix) -> Matrix {
        let mut out = Matrix::zeros(left.nrows(), right.nrows());
        let (indices, entries) = (0..right.nrows(), out.as_mut_slice());
        Arch::new().dispatch(Columns { kernel: self, left, right, indices, out: entries });
        out
    }

    /// The covariance among the rows of `features`.
    pub fn among(&self, features: &Matrix) -> Matrix {
        let mut out = self.lower_among(features);
        mirror(&mut out);
        out
    }

    /// The lower triangle of [`Self::among`]; the rest is unspecified.
    pub fn lower_among(&self, features: &Matrix) -> Matrix {
        let size = features.nrows();
        let mut out = Matrix::zeros(size, size);
        for (index, column) in out.as_mut_slice().chunks_mut(size.max(1)).enumerate() {
            let whole_vectors = (size - index).next_multiple_of(16).min(size);
            self.fill_column(features, features, index, &mut column[size - whole_vectors..]);
        }
        out
    }

    /// With `Dₖ` the derivative of [`Self::among`] by the `k`th of [`Self::parameters`]: each
    /// `Σ weights ∘ Dₖ`, and each `Dₖ · vector` as a column. No `Dₖ` is ever stored.
    pub fn derivatives(
        &self,
        features: &Matrix,
        weights: &Matrix,
        vector: &[f64],
    ) -> (Vec<f64>, Matrix) {
        let (size, axes) = features.shape();
        let (mut sums, mut products) = (Matrix::zeros(size, axes), Matrix::zeros(size, axes));
        let (mut parts, mut steepness) = (vec![0.0; size * axes], vec![0.0; size]);
        vectorised(
            #[inline(always)]
            || {
                for (index, weights) in weights.as_slice().chunks(size).enumerate() {
                    steepness.fill(0.0);
                    let columns = features.as_slice().chunks(size).zip(parts.chunks_mut(size));
                    for ((features, parts), scale) in columns.zip(&self.length_scales) {
                        let (centre, weight) = (features[index], 1.0 / (scale * scale));
                        for ((part, total), feature) in
                            parts.iter_mut().zip(&mut steepness).zip(features)
                        {
                            *part = weight * squared_gap(*feature, centre);
                            *total += *part;
                        }
                    }
                    let (variance, family) = (self.variance, self.family);
                    for entry in &mut steepness {
                        *entry = variance * family.steepness(*entry);
                    }
                    let outputs = sums
                        .as_mut_slice()
                        .chunks_mut(size)
                        .zip(products.as_mut_slice().chunks_mut(size));
                    for ((sums, products), parts) in outputs.zip(parts.chunks(size)) {
                        let entries = parts.iter().zip(&steepness).zip(weights);
                        let along = vector[index];
                        for ((sum, product), ((part, steepness), weight)) in
                            sums.iter_mut().zip(products).zip(entries)
                        {
                            *sum += weight * (part * steepness);
                            *product += along * (part * steepness);
                        }
                    }
                }
            },
        );
        (sums.row_sum().as_slice().to_vec(), products)
    }

    /// Fills `out` with the covariances of the last rows of `left` with row `index` of `right`.
    pub fn fill_column(&self, left: &Matrix, right: &Matrix, index: usize, out: &mut [f64]) {
        Arch::new().dispatch(Columns { kernel: self, left, right, indices: index..index + 1, out });
    }
}

/// The covariances of the last rows of `left` with each of the rows `indices` of `right`, one column
/// after another. Taking many at once leaves fewer entries over that do not fill a vector.
struct Columns<'a> {
    kernel: &'a Kernel,
    left: &'a Matrix,
    right: &'a Matrix,
    indices: Range<usize>,
    out: &'a mut [f64],
}

impl WithSimd for Columns<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, _: S) {
        let Self { kernel, left, right, indices, out } = self;
        let (rows, count) = (left.nrows(), out.len() / indices.len().max(1));
        out.fill(0.0);
        for (index, column) in indices.zip(out.chunks_mut(count.max(1))) {
            for (axis, scale) in kernel.length_scales.iter().enumerate() {
                let (centre, weight) = (right[(index, axis)], 1.0 / (scale * scale));
                let features = &left.as_slice()[(axis + 1) * rows - count..][..count];
                for (total, feature) in column.iter_mut().zip(features) {
                    *total += weight * squared_gap(*feature, centre);
                }
            }
        }
        let (variance, total) = (kernel.variance, kernel.total_variance());
        // One loop per family keeps the branch out of the vector code.
        match kernel.family {
            Family::Matern52 => {
                for entry in out {
                    let smooth = variance * Family::Matern52.correlation(*entry);
                    *entry = if *entry == 0.0 { total } else { smooth };
                }
            }
            Family::Rbf => {
                for entry in out {
                    let smooth = variance * Family::Rbf.correlation(*entry);
                    *entry = if *entry == 0.0 { total } else { smooth };
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_instruction_set_matches_the_plain_formula() {
        // A range with records beyond its bounds, and a choice.
        let left = Matrix::from_fn(301, 2, |row, axis| match axis {
            0 => (row * 3 % 97) as f64 / 80.0 - 0.15,
            _ => (row % 4) as f64 * CHOICE_SPACING,
        });
        let scales = [0.08, 1.3];
        for family in [Family::Matern52, Family::Rbf] {
            let kernel =
                Kernel { family, length_scales: scales.to_vec(), variance: 2.5, detail: 0.1 };
            for arch in [Arch::new(), Arch::Scalar] {
                let mut out = vec![0.0; 301];
                let (left, right) = (&left, &left);
                arch.dispatch(Columns {
                    kernel: &kernel,
                    left,
                    right,
                    indices: 5..6,
                    out: &mut out,
                });
                for (row, found) in out.iter().enumerate() {
                    let gap = |axis| (left[(row, axis)] - left[(5, axis)]).abs();
                    let r = f64::hypot(gap(0) / scales[0], gap(1).min(1.0) / scales[1]);
                    let s = 5f64.sqrt() * r;
                    let plain = match family {
                        Family::Matern52 => (1.0 + s + s * s / 3.0) * (-s).exp(),
                        Family::Rbf => (-r * r / 2.0).exp(),
                    };
                    let plain = if r == 0.0 { 1.1 } else { plain };
                    assert!((found / (2.5 * plain) - 1.0).abs() < 1e-13, "{found} at {r}");
                }
            }
        }
    }
}
