//! Which parameters matter: total-effect Sobol indices of a model's mean, by Jansen's estimator.

use cokg_common::candidates::spread;
use cokg_common::random::generator;
use cokg_common::space::{Point, Space};
use rand::RngExt;

use crate::Model;

/// Enough for shares that are right to a few points in a hundred.
const SAMPLES: usize = 128;

/// Each parameter's share of the total effects, to two decimals. Empty if the mean is flat.
///
/// A total effect is the mean squared change when that parameter alone is drawn again. Under a
/// constraint the others make way for it.
pub(crate) fn total_effects(model: &dyn Model, space: &Space) -> Vec<f64> {
    let (bases, mut rng) = (spread(space, SAMPLES, 0), generator(0, "importance", 0));
    // A small space has fewer points than that.
    let bases: Vec<Point> = bases.iter().cycle().take(SAMPLES).cloned().collect();
    let mut donor = || -> Point {
        let settings = space.settings(&space.random_point(&mut rng)).into_iter();
        settings.map(|(p, value)| value.unwrap_or_else(|| p.quantile(rng.random()))).collect()
    };
    let donors: Vec<Point> = bases.iter().map(|_| donor()).collect();
    let before = model.estimates(&bases);
    let effect = |axis: usize| {
        let redrawn = |(base, donor): (&Point, &Point)| {
            let mut point = base.clone();
            point[axis] = donor[axis];
            space.repair_keeping(point, &[axis]).unwrap_or_else(|| base.clone())
        };
        let after = model.estimates(&bases.iter().zip(&donors).map(redrawn).collect::<Vec<_>>());
        before.iter().zip(after).map(|(before, after)| (after.score - before.score).powi(2)).sum()
    };
    let effects: Vec<f64> = (0..space.dimensions()).map(effect).collect();
    let total: f64 = effects.iter().sum();
    if !total.is_normal() {
        return Vec::new();
    }
    effects.iter().map(|effect| (100.0 * effect / total).round() / 100.0).collect()
}
