//! The best evaluated points that differ from the answer, and from each other.

use cokg_common::space::{Point, Space};

use crate::Model;

const SHOWN: usize = 4;
/// Points are alternatives if some parameter differs by this share of its range, or in a choice.
const APART: f64 = 0.1;

/// The best first, by the model's mean.
pub(crate) fn runners_up(
    model: &dyn Model,
    space: &Space,
    best: &[f64],
    evaluated: &[Point],
) -> Vec<Point> {
    let are_apart = |first: &[f64], second: &[f64]| {
        let mut settings = space.parameters().iter().zip(first.iter().zip(second));
        settings.any(|(parameter, (a, b))| {
            (parameter.feature(*a) - parameter.feature(*b)).abs() >= APART
        })
    };
    let mut ranked: Vec<_> = evaluated.iter().zip(model.estimates(evaluated)).collect();
    ranked.sort_by(|a, b| b.1.score.total_cmp(&a.1.score));
    let mut chosen: Vec<Point> = Vec::new();
    for (point, _) in ranked {
        if chosen.len() < SHOWN
            && are_apart(point, best)
            && chosen.iter().all(|other| are_apart(point, other))
        {
            chosen.push(point.clone());
        }
    }
    chosen
}
