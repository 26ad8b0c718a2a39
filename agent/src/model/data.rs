//! Released records, made ready for a Gaussian process.

use cokg_common::linalg::Matrix;
use cokg_common::study::Brief;

use crate::privacy::Released;

/// Larger results would overflow a variance.
const LARGEST: f64 = 1e60;

/// Results with greater as better, less their mean.
#[derive(Clone)]
pub(super) struct Data {
    pub features: Matrix,
    pub values: Vec<f64>,
    /// Each result's noise variance beyond the instrument's.
    pub known_noise: Vec<f64>,
    /// The mean that was taken off.
    pub centre: f64,
    /// The results' variance, unless they are all alike.
    pub variance: Option<f64>,
}

impl Data {
    pub fn new(records: &[&Released], brief: &Brief, added_noise: f64) -> Self {
        let points: Vec<_> = records.iter().map(|record| record.point()).collect();
        let features = brief.space.features(&points);
        let signed =
            |record: &&Released| brief.goal.sign() * record.value().clamp(-LARGEST, LARGEST);
        let mut values: Vec<f64> = records.iter().map(signed).collect();
        let mut known_noise = vec![added_noise; values.len()];
        super::outliers::soften(&features, &mut values, &mut known_noise);

        let count = values.len().max(1) as f64;
        let first = values.first().copied().unwrap_or_default();
        let centre = first + values.iter().map(|value| value - first).sum::<f64>() / count;
        values.iter_mut().for_each(|value| *value -= centre);
        let variance = values.iter().map(|value| value * value).sum::<f64>() / count;
        Self {
            features,
            values,
            known_noise,
            centre,
            variance: (variance > 1e-120).then_some(variance),
        }
    }

    /// The records that hyperparameters are fitted to: all of a few, or two samples of many.
    pub fn blocks(&self) -> Vec<Self> {
        const BLOCK: usize = 256;
        let count = self.values.len();
        let (used, blocks) = (count.min(2 * BLOCK), count.div_ceil(BLOCK).min(2));
        let block = |first: usize| {
            let rows: Vec<usize> =
                (first..used).step_by(blocks).map(|at| at * count / used).collect();
            let pick = |all: &[f64]| rows.iter().map(|row| all[*row]).collect();
            let (values, known_noise) = (pick(&self.values), pick(&self.known_noise));
            Self { features: self.features.select_rows(&rows), values, known_noise, ..*self }
        };
        (0..blocks).map(block).collect()
    }
}
