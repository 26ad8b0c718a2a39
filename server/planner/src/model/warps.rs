//! The warps that sites are asked to apply in the next round.
//!
//! The coordinator cannot warp a posterior after the fact, and the best warp depends on results
//! that are still to come. So it offers a range, and chooses once the posteriors are in.

use cokg_math::linalg::median;
use cokg_math::text::round_to;
use cokg_math::warp::Warp;

/// How far beyond the best a warp's centre lies, as a multiple of how far a typical result falls
/// short of the best.
const DISTANCES: [f64; 8] = [30.0, 10.0, 3.0, 1.0, 0.3, 0.1, 0.03, 0.01];
/// The logarithm, and a power under which penalty values and diverged runs level off.
const POWERS: [f64; 2] = [0.0, -0.5];
/// A warp's width, as a share of the distance from the best result to its centre. It is small, so that
/// the warp is nearly a power law up to the best result.
const WIDTH: f64 = 0.2;
/// All of a front matters alike, so no warp's centre lies nearer to the best than this share of the front's
/// range. Many results often tie at a front's end, and would otherwise draw the fit to the steepest warp.
const NEAREST_TO_A_FRONT: f64 = 0.3;
/// Beyond this, a warp's numbers would not pass the protocol's limits.
const SHORTFALLS: std::ops::RangeInclusive<f64> = 1e-60..=1e60;

/// The widths of the warps round a limit, as multiples of the typical distance from it.
const WIDTHS_AROUND: [f64; 8] = [10.0, 3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 0.001];

/// The warps for a model with these predictions, each a median in the outcome's units and a margin.
/// It is `None` if the predictions cannot be told apart. Sites are told the warps, so none of them
/// gives the best prediction away more finely than its `resolution`.
///
/// Warps are steepest near the best result. If the outcome has a `pivot`, which is a limit or a target,
/// half of them are steepest there instead. Those tame a long tail on either side, as the bilog of
/// Eriksson and Poloczek (2021) does. `front_range` is 0 unless the outcome is one of several goals.
pub(crate) fn offer_warps(
    mut predictions: Vec<(f64, f64)>,
    pivot: Option<f64>,
    front_range: f64,
    resolution: impl Fn(f64) -> f64,
) -> Option<Vec<Warp>> {
    predictions.sort_by(|a, b| b.0.total_cmp(&a.0));
    let best = predictions.first()?.0;
    // A warp that narrows on tied results would make their likelihood grow without bound.
    let worse_half = &predictions[predictions.len() / 2..];
    let (typical, _) = worse_half.iter().find(|(value, margin)| best - value > *margin)?;
    let shortfall =
        (best - typical).max(resolution(best) / (WIDTH * DISTANCES[DISTANCES.len() - 1]));
    let warp = |power: f64, multiple: f64| {
        // Sites are told these, so they have no more digits than they need.
        let distance = round_to(multiple * shortfall, 1);
        let width = WIDTH * distance;
        Warp { centre: ((best + distance) / width).round() * width, width, power }
    };
    if !SHORTFALLS.contains(&shortfall) || best.abs() > *SHORTFALLS.end() {
        return None;
    }
    let towards_best = POWERS.into_iter().flat_map(|power| DISTANCES.map(|at| warp(power, at)));
    let is_gentle = |warp: &Warp| warp.width >= WIDTH * NEAREST_TO_A_FRONT * front_range;
    let Some(centre) = pivot else { return Some(towards_best.filter(is_gentle).collect()) };
    let distances: Vec<f64> = predictions.iter().map(|at| (at.0 - centre).abs()).collect();
    let typical = median(&distances)?.clamp(shortfall * WIDTH, *SHORTFALLS.end());
    let around =
        |multiple: f64| Warp { centre, width: round_to(multiple * typical, 1), power: 0.0 };
    Some(towards_best.skip(1).step_by(2).chain(WIDTHS_AROUND.map(around)).collect())
}
