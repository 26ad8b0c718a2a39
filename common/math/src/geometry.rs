//! Distances between points. Each point is a row of a matrix of features.

use crate::kernel::squared_gap;
use crate::linalg::{Matrix, argmax, top, vectorised};

/// The squared distance from row `row` of `from` to each row of `to`.
pub fn distances(from: &Matrix, row: usize, to: &Matrix) -> Vec<f64> {
    let mut squares = vec![0.0; to.nrows()];
    for (column, centre) in to.column_iter().zip(&from.row(row)) {
        let each = squares.iter_mut().zip(column.as_slice());
        vectorised(
            #[inline(always)]
            || each.for_each(|(sum, other)| *sum += squared_gap(*other, *centre)),
        );
    }
    squares
}

/// For each row of `from`, the closest row of `to` and the squared distance to that row.
pub fn nearest(from: &Matrix, to: &Matrix) -> Vec<(usize, f64)> {
    let closest = |row: usize| {
        let squares = distances(from, row, to);
        let at = argmax(squares.iter().map(|square| -square));
        (at, squares.get(at).copied().unwrap_or(f64::INFINITY))
    };
    (0..from.nrows()).map(closest).collect()
}

/// Up to `count` rows with the greatest `values`, the best first. A row is passed over if it lies
/// within `spacing` of a better one that was kept.
pub fn best_apart(values: &[f64], rows: &Matrix, spacing: f64, count: usize) -> Vec<usize> {
    // For each row, its squared distance to the closest of those kept.
    let (mut kept, mut closest) = (Vec::new(), vec![f64::INFINITY; values.len()]);
    for row in top(values, values.len()) {
        if kept.len() < count && closest[row] >= spacing * spacing {
            kept.push(row);
            let each = closest.iter_mut().zip(distances(rows, row, rows));
            vectorised(
                #[inline(always)]
                || each.for_each(|(least, square)| *least = least.min(square)),
            );
        }
    }
    kept
}
