//! Keeping away from where evaluations fail. It uses only what the coordinator assigned.

use cokg_common::linalg::{Matrix, top};
use cokg_common::prior::typical_length_scale;
use cokg_common::space::{Point, Space};
use serde::{Deserialize, Serialize};

use super::surface::{distances, nearest};

/// How many points of each kind are remembered, so that memory does not grow with the rounds.
const REMEMBERED: usize = 512;
/// An answer is in doubt when a failure is among this many nearest outcomes.
const NEIGHBOURS: usize = 8;

/// The latest assigned points that gave a result, and those that did not.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Outcomes {
    failed: Vec<Point>,
    succeeded: Vec<Point>,
    /// An entry for each success at a point after its first.
    repeated: Vec<Point>,
}

impl Outcomes {
    /// Remembers how the evaluation at a point ended.
    pub fn note(&mut self, point: Point, failed: bool) {
        let list = match failed {
            true if self.failed.contains(&point) => return,
            true => &mut self.failed,
            false if self.succeeded.contains(&point) => &mut self.repeated,
            false => &mut self.succeeded,
        };
        list.push(point);
        list.drain(..list.len().saturating_sub(REMEMBERED));
    }

    /// Takes back a note that a site has corrected.
    pub(crate) fn forget(&mut self, point: &Point, failed: bool) {
        match self.repeated.iter().position(|noted| noted == point) {
            _ if failed => self.failed.retain(|noted| noted != point),
            Some(repeat) => drop(self.repeated.remove(repeat)),
            None => self.succeeded.retain(|noted| noted != point),
        }
    }

    pub(crate) fn points(&self) -> impl Iterator<Item = &Point> {
        self.failed.iter().chain(&self.succeeded)
    }

    pub(super) fn has_failures(&self) -> bool {
        !self.failed.is_empty()
    }

    pub(super) fn results_at(&self, point: &Point) -> usize {
        self.succeeded.iter().chain(&self.repeated).filter(|noted| *noted == point).count()
    }

    /// The rows that are not near a failure, or nearer still to a success; all if none is.
    pub(super) fn allowed(&self, space: &Space, features: &Matrix) -> Vec<usize> {
        let mut rows: Vec<usize> = (0..features.nrows()).collect();
        if self.has_failures() {
            let reach = typical_length_scale(space.dimensions()).powi(2);
            let [failed, succeeded] = [&self.failed, &self.succeeded]
                .map(|points| nearest(features, &space.features(points)));
            let safe = |row: &usize| failed[*row].1 >= succeeded[*row].1.min(reach);
            let untried = |row: &usize| failed[*row].1 > 0.0;
            if rows.iter().any(safe) {
                rows.retain(safe);
            } else if rows.iter().any(untried) {
                rows.retain(untried);
            }
        }
        rows
    }

    /// If `point` might fail, the points that are known not to.
    pub(super) fn safer_than(&self, space: &Space, point: &Point) -> Option<&[Point]> {
        self.failed.first().and(self.succeeded.first())?;
        let all: Vec<&Point> = self.points().collect();
        let squares = distances(&space.features(&[point]), 0, &space.features(&all));
        let neighbours = top(&squares.iter().map(|square| -square).collect::<Vec<_>>(), NEIGHBOURS);
        neighbours.iter().any(|at| *at < self.failed.len()).then_some(&self.succeeded)
    }
}
