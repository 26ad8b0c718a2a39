//! Released records, made ready for a Gaussian process.

use cokg_common::kernel::Kernel;
use cokg_common::linalg::{Matrix, top};
use cokg_common::prior::typical_length_scale;
use cokg_common::study::Brief;

use crate::privacy::Released;

/// Larger results would overflow a variance.
const LARGEST: f64 = 1e60;

/// Results with greater as better, less their mean.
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
        soften_outliers(&features, &mut values, &mut known_noise);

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

/// Turns each disastrous result, such as a diverged loss, into "as bad as the worst ordinary
/// one, give or take". One among good neighbours is then overruled, and a region of them is not.
fn soften_outliers(features: &Matrix, values: &mut [f64], noise: &mut [f64]) {
    const TIMES_THE_MEDIAN: f64 = 10.0;
    const TIMES_THE_QUARTILE: f64 = 50.0;
    let order = top(values, values.len());
    let [best, _, third, ..] = order[..] else { return };
    let best = values[best];
    // Results crowd round the optimum, so quantiles count each by the room that it stands for.
    let axes = features.ncols();
    let length_scales = vec![typical_length_scale(axes) / 2.0; axes];
    let kernel = Kernel { family: Default::default(), length_scales, variance: 1.0 };
    let mut column = vec![0.0; values.len()];
    let room = |row: &usize| {
        kernel.fill_column(features, features, *row, &mut column);
        1.0 / column.iter().sum::<f64>()
    };
    let weights: Vec<f64> = order.iter().map(room).collect();
    let shortfall = |share: f64| {
        let mut left = share * weights.iter().sum::<f64>();
        let rank = weights.iter().position(|weight| {
            left -= weight;
            left <= 0.0
        });
        best - values[order[rank.unwrap_or(0)]].min(values[third])
    };
    let fence = (TIMES_THE_MEDIAN * shortfall(0.5)).min(TIMES_THE_QUARTILE * shortfall(0.25));
    let worst = values.iter().copied().filter(|value| best - value <= fence).fold(best, f64::min);
    for (value, noise) in values.iter_mut().zip(noise) {
        if *value < worst && worst < best {
            *value = worst;
            *noise += ((best - worst) / 2.0).powi(2);
        }
    }
}
