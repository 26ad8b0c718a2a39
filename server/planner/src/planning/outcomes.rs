//! How assigned evaluations ended, and keeping away from where they fail.

use std::collections::BTreeSet;

use cokg_math::linalg::{Matrix, top};
use cokg_math::method::{MAX_BATCH, NoiseRule};
use cokg_math::prior::typical_length_scale;
use cokg_math::space::{Point, Space, key};
use serde::{Deserialize, Serialize};

use super::surface::{distances, nearest};

/// How many points of each kind are remembered, so that memory does not grow with the rounds. It
/// covers the most that can be among a round's candidates.
const REMEMBERED: usize = 2 * MAX_BATCH;
/// An answer is in doubt when a failure is among this many nearest outcomes.
const NEIGHBOURS: usize = 8;

/// The latest assigned points that gave a result, and those that did not.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Outcomes {
    failed: Vec<Point>,
    succeeded: Vec<Point>,
    /// An entry for each success at a point after its first.
    repeated: Vec<Point>,
    /// A digest of each point that the lists have dropped, in a study that must never repeat one.
    #[serde(default)]
    dropped: BTreeSet<u64>,
}

impl Outcomes {
    /// Remembers how the evaluation at a point ended.
    pub fn note(&mut self, point: Point, failed: bool, noise: NoiseRule) {
        let list = match failed {
            true if self.failed.contains(&point) => return,
            true => &mut self.failed,
            false if self.succeeded.contains(&point) => &mut self.repeated,
            false => &mut self.succeeded,
        };
        list.push(point);
        // The oldest goes, except for the first, which may be the one to keep.
        let dropped = (list.len() > REMEMBERED).then(|| list.remove(1));
        self.dropped.extend(dropped.filter(|_| noise == NoiseRule::None).map(|at| digest(&at)));
    }

    /// Remembers a success at this point for as long as no other is kept, however old it grows.
    pub fn keep(&mut self, point: &Point) {
        if let Some(at) = self.succeeded.iter().position(|noted| noted == point) {
            self.succeeded[..=at].rotate_right(1);
        }
    }

    /// Counts a success at this point as the newest, so that it is the last to be forgotten.
    pub fn renew(&mut self, point: &Point) {
        if let Some(at) = self.succeeded.iter().position(|noted| noted == point) {
            self.succeeded[at..].rotate_left(1);
        }
    }

    /// Takes back a note that a site has corrected.
    pub fn forget(&mut self, point: &Point, failed: bool) {
        match self.repeated.iter().position(|noted| noted == point) {
            _ if failed => self.failed.retain(|noted| noted != point),
            Some(repeat) => drop(self.repeated.remove(repeat)),
            None => self.succeeded.retain(|noted| noted != point),
        }
    }

    /// The same in a changed space, without the points that `carry` finds no place for.
    pub fn carry_over(&mut self, carry: impl Fn(&Point) -> Option<Point>) {
        for list in [&mut self.failed, &mut self.succeeded, &mut self.repeated] {
            *list = list.iter().filter_map(&carry).collect();
        }
    }

    /// Every point that is remembered.
    pub fn points(&self) -> impl Iterator<Item = &Point> {
        self.failed.iter().chain(&self.succeeded)
    }

    /// Those that gave a result, the oldest first.
    pub fn succeeded(&self) -> &[Point] {
        &self.succeeded
    }

    pub(super) fn failed(&self) -> &[Point] {
        &self.failed
    }

    /// How many results repeat the point of an earlier one.
    pub(super) fn repeats(&self) -> usize {
        self.repeated.len()
    }

    /// Whether an evaluation at this point has ended.
    pub(super) fn has(&self, point: &Point) -> bool {
        self.points().any(|noted| noted == point) || self.dropped.contains(&digest(point))
    }

    /// For a site that works alone, and so learns nothing from another's repeating its point.
    pub(super) fn seen_alone(&self) -> Self {
        Self { repeated: Vec::new(), ..self.clone() }
    }

    /// For each row, whether it is far from any failure, or nearer still to a success. If no row is,
    /// those that have not failed themselves are allowed, or else all.
    pub(super) fn allowed(&self, space: &Space, features: &Matrix) -> Vec<bool> {
        let all = vec![true; features.nrows()];
        if self.failed.is_empty() {
            return all;
        }
        let reach = typical_length_scale(space.dimensions()).powi(2);
        let [failed, succeeded] = [&self.failed, &self.succeeded]
            .map(|points| nearest(features, &space.features(points)));
        let pairs = failed.iter().zip(&succeeded);
        let safe: Vec<bool> = pairs.map(|(bad, good)| bad.1 >= good.1.min(reach)).collect();
        let untried: Vec<bool> = failed.iter().map(|bad| bad.1 > 0.0).collect();
        [safe, untried].into_iter().find(|rows| rows.contains(&true)).unwrap_or(all)
    }

    /// For each row, whether a failure is among the outcomes nearest to it.
    pub(super) fn near_failure(&self, space: &Space, features: &Matrix) -> Vec<bool> {
        if self.failed.is_empty() {
            return vec![false; features.nrows()];
        }
        let outcomes = space.features(&self.points().collect::<Vec<_>>());
        let is_near = |row: usize| {
            let closeness: Vec<f64> =
                distances(features, row, &outcomes).iter().map(|square| -square).collect();
            top(&closeness, NEIGHBOURS).iter().any(|at| *at < self.failed.len())
        };
        (0..features.nrows()).map(is_near).collect()
    }
}

/// FNV-1a. It is stored, so it must not change.
fn digest(point: &[f64]) -> u64 {
    let bytes = key(point).into_iter().flat_map(u64::to_le_bytes);
    bytes.fold(0xcbf2_9ce4_8422_2325, |sum, byte| {
        (sum ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kept_point_outlasts_newer_ones() {
        let mut outcomes = Outcomes::default();
        for number in 0..2 * REMEMBERED {
            outcomes.note(vec![number as f64], false, NoiseRule::Learned);
            if number == 9 {
                outcomes.keep(&vec![7.0]);
            }
        }
        assert_eq!(outcomes.succeeded().len(), REMEMBERED);
        assert_eq!([0.0, 7.0, 8.0].map(|at| outcomes.has(&vec![at])), [false, true, false]);
    }
}
