//! Disastrous results, such as a diverged loss, which would otherwise flatten all the rest.

use cokg_common::kernel::{Family, Kernel};
use cokg_common::linalg::{Cholesky, Matrix, top};
use cokg_common::prior::typical_length_scale;

/// A suspect falls short of the best by this many times what the median result does, or the
/// upper quartile.
const TIMES_THE_MEDIAN: f64 = 10.0;
const TIMES_THE_QUARTILE: f64 = 1000.0;
/// One that falls short by this many times the median has diverged, whatever the first results were.
const DIVERGENCE: f64 = 150.0;
/// The first results are spread over the space, and so remember how much it varies.
const FIRST: usize = 5;
/// The log odds that suspects are explained by a smooth surface, before looking.
const BENEFIT_OF_THE_DOUBT: f64 = 5.0;
/// The most ordinary results, and the most suspects, that are weighed.
const WEIGHED: usize = 100;

/// Turns each disastrous result into "clearly bad, give or take". One among good neighbours is
/// then overruled, and a region of them is believed. Greater values are better.
///
/// Steep walls that a smooth surface explains, as in a narrow valley, are left as they are.
pub(super) fn soften(features: &Matrix, values: &mut [f64], noise: &mut [f64]) {
    let order = top(values, values.len());
    let Some(&best) = order.first() else { return };
    let shortfalls: Vec<f64> = values.iter().map(|value| values[best] - value).collect();
    let inside = |fence: f64| order.partition_point(|row| shortfalls[*row] <= fence);
    let (mut fence, median) = fence_of(features, &shortfalls, &order);
    let diverges = inside(f64::min(10.0 * fence, DIVERGENCE * median)) < order.len();
    // Results that far out inflate the quantiles, so the fence is drawn again without them.
    for _ in 0..2 * u8::from(diverges) {
        fence = fence.min(fence_of(features, &shortfalls, &order[..inside(fence)]).0);
    }
    let (ordinary, suspects) = order.split_at(inside(fence));
    if suspects.is_empty() || fence <= 0.0 || is_smooth(features, &shortfalls, ordinary, suspects) {
        return;
    }
    // The slopes that lead up to a divergence are eased too, or the model would ring at a cliff.
    let knee = if diverges { fence / TIMES_THE_MEDIAN } else { fence };
    let best = values[best];
    for (row, shortfall) in shortfalls.into_iter().enumerate().filter(|(_, short)| *short > knee) {
        let eased = knee * (1.0 + (shortfall / knee).ln().min(4.0));
        values[row] = best - eased;
        noise[row] += (shortfall - eased).min(eased).powi(2);
    }
}

fn correlation(features: &Matrix, times_typical: f64) -> Kernel {
    let length_scales =
        vec![times_typical * typical_length_scale(features.ncols()); features.ncols()];
    Kernel { family: Family::Matern52, length_scales, variance: 1.0 }
}

/// The fence, and the median shortfall.
///
/// Results crowd round the optimum, so quantiles count each by the room that it stands for.
fn fence_of(features: &Matrix, shortfalls: &[f64], order: &[usize]) -> (f64, f64) {
    let Some(third) = order.get(2) else { return (f64::INFINITY, f64::INFINITY) };
    let (kernel, mut column) = (correlation(features, 0.5), vec![0.0; shortfalls.len()]);
    let room = |row: &usize| {
        kernel.fill_column(features, features, *row, &mut column);
        1.0 / column.iter().sum::<f64>()
    };
    let weights: Vec<f64> = order.iter().map(room).collect();
    let quantile = |share: f64| {
        let mut left = share * weights.iter().sum::<f64>();
        let rank = weights.iter().position(|weight| {
            left -= weight;
            left <= 0.0
        });
        shortfalls[order[rank.unwrap_or(0)]].max(shortfalls[*third])
    };
    let worst = shortfalls[order[order.len() - 1]];
    let first: Vec<f64> =
        shortfalls.iter().copied().filter(|short| *short <= worst).take(FIRST).collect();
    let median = quantile(0.5).max(first[top(&first, FIRST)[first.len() / 2]]);
    ((TIMES_THE_MEDIAN * median).min(TIMES_THE_QUARTILE * quantile(0.25)), quantile(0.5))
}

/// Whether one GP on everything is likelier than one on the ordinary results, with the suspects
/// drawn from a density that is flat over orders of magnitude.
fn is_smooth(
    features: &Matrix,
    shortfalls: &[f64],
    ordinary: &[usize],
    suspects: &[usize],
) -> bool {
    let sample = |rows: &[usize]| {
        rows.iter().copied().step_by(rows.len().div_ceil(WEIGHED)).collect::<Vec<_>>()
    };
    let (ordinary, suspects) = (sample(ordinary), sample(suspects));
    let rows = [&ordinary[..], &suspects].concat();
    let features = features.select_rows(&rows);
    let columns = Matrix::from_fn(rows.len(), 2, |at, column| [1.0, shortfalls[rows[at]]][column]);
    let (mut together, mut apart) = (f64::NEG_INFINITY, f64::NEG_INFINITY);
    for times_typical in [1.0, 3.0, 9.0] {
        let signal = correlation(&features, times_typical).lower_among(&features);
        for factor in
            [1e-8, 1e-5, 1e-2, 1.0].iter().filter_map(|noise| Cholesky::new(signal.clone(), *noise))
        {
            // The ordinary results come first, so the factor's leading block is theirs.
            let whitened = factor.whiten(columns.clone());
            together = together.max(likelihood(&factor, &whitened, rows.len()));
            apart = apart.max(likelihood(&factor, &whitened, ordinary.len()));
        }
    }
    let as_accidents: f64 = suspects.iter().map(|row| -(30.0 * shortfalls[*row]).ln()).sum();
    together + BENEFIT_OF_THE_DOUBT > apart + as_accidents
}

/// The log likelihood of the first `count` results, at their best mean and variance.
fn likelihood(factor: &Cholesky, whitened: &Matrix, count: usize) -> f64 {
    let (ones, values) = (whitened.view((0, 0), (count, 1)), whitened.view((0, 1), (count, 1)));
    let residual = values - ones * (ones.dot(&values) / ones.norm_squared());
    let volume: f64 = (0..count).map(|at| factor.lower()[(at, at)].ln()).sum();
    let variance = residual.norm_squared() / count as f64;
    -0.5 * count as f64 * (1.0 + (std::f64::consts::TAU * variance).ln())
        - volume
        - ones.norm().ln()
}
