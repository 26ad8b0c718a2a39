//! A site's results, made ready for a Gaussian process.

use std::collections::BTreeMap;

use cokg_math::linalg::Matrix;
use cokg_math::space::key;

/// Larger results would overflow a variance.
const LARGEST: f64 = 1e60;

/// Centred results: greater is better, and their mean has been taken off.
#[derive(Clone)]
pub(crate) struct Data {
    pub features: Matrix,
    pub values: Vec<f64>,
    /// The variance of the noise that all results have beyond the instrument's.
    pub added_noise: f64,
    /// The variance of each result's own error; empty if none has one.
    pub errors: Vec<f64>,
    /// The mean that was taken off.
    pub centre: f64,
    /// The results' variance, unless they are all alike.
    pub variance: Option<f64>,
}

/// A result as the model sees it.
pub(crate) fn clipped(value: f64) -> f64 {
    value.clamp(-LARGEST, LARGEST)
}

impl Data {
    pub fn new(features: Matrix, values: &[f64], added_noise: f64) -> Self {
        let mut values: Vec<f64> = values.iter().copied().map(clipped).collect();
        let centre = mean(&values);
        values.iter_mut().for_each(|value| *value -= centre);
        let variance = mean(&values.iter().map(|value| value * value).collect::<Vec<_>>());
        let variance = (variance > 1e-120).then_some(variance);
        Self { features, values, added_noise, errors: Vec::new(), centre, variance }
    }

    /// Gives the results errors of their own. The results' variance is then estimated again, with less
    /// weight on those whose errors are large.
    pub fn with_errors(mut self, errors: &[f64]) -> Self {
        /// Each pass shrinks the weight of a wild result by orders of magnitude.
        const PASSES: usize = 8;
        self.errors = errors.to_vec();
        let Some(mut variance) = self.variance.filter(|_| !errors.is_empty()) else { return self };
        for _ in 0..PASSES {
            let weights = || errors.iter().map(|error| variance / (variance + error) + 1e-300);
            let average = |of: &dyn Fn(f64) -> f64| {
                let terms = weights().zip(&self.values).map(|(weight, value)| weight * of(*value));
                terms.sum::<f64>() / weights().sum::<f64>()
            };
            let centre = average(&|value| value);
            variance = average(&|value| (value - centre).powi(2)).max(1e-120);
        }
        let least_error = errors.iter().copied().fold(f64::INFINITY, f64::min);
        Self { variance: Some(variance.max(least_error)), ..self }
    }

    /// The rows of each location that has more than one result with no error of its own.
    pub fn repeated(&self) -> Vec<Vec<usize>> {
        let mut rows: BTreeMap<_, Vec<usize>> = BTreeMap::new();
        for (row, location) in self.features.row_iter().enumerate() {
            if self.errors.get(row).is_some_and(|error| *error > 0.0) {
                continue;
            }
            rows.entry(key(location.transpose().as_slice())).or_default().push(row);
        }
        rows.into_values().filter(|rows| rows.len() > 1).collect()
    }

    /// The records that hyperparameters are fitted to: all of them if they are few, and otherwise two
    /// even samples, which count as independent.
    pub fn blocks(&self) -> Vec<Self> {
        const BLOCK: usize = 256;
        let count = self.values.len();
        let (used, blocks) = (count.min(2 * BLOCK), count.div_ceil(BLOCK).min(2));
        let block = |first: usize| {
            let rows: Vec<usize> =
                (first..used).step_by(blocks).map(|at| at * count / used).collect();
            let values = rows.iter().map(|row| self.values[*row]).collect();
            let errors = rows.iter().filter_map(|row| self.errors.get(*row).copied()).collect();
            Self { features: self.features.select_rows(&rows), values, errors, ..*self }
        };
        (0..blocks).map(block).collect()
    }
}

/// The mean, which is exact when the values are all the same; 0 when there is none.
pub(crate) fn mean(values: &[f64]) -> f64 {
    let Some(first) = values.first() else { return 0.0 };
    first + values.iter().map(|value| value - first).sum::<f64>() / values.len() as f64
}
