//! Dividing a large batch among regions of the space.
//!
//! A joint batch costs the cube of its size. Points far apart hardly bear on each other, so each
//! region's share is chosen jointly, and the cost is linear in the number of regions.

use cokg_math::linalg::{Matrix, argmax};

/// The most points that are chosen jointly.
const MOST_SLOTS: usize = 128;

/// Some options, and how many points are chosen among them.
pub(super) struct Region {
    /// The options that may be chosen.
    pub open: Vec<usize>,
    /// Those that are being evaluated.
    pub under_way: Vec<usize>,
    pub slots: usize,
}

impl Region {
    /// Halves it along its widest axis, in length scales, until each part is small enough.
    pub fn divided(mut self, features: &Matrix, length_scales: &[f64]) -> Vec<Self> {
        if self.slots <= MOST_SLOTS || self.open.len() < self.slots {
            return vec![self];
        }
        let open = features.select_rows(&self.open);
        // A choice's features are far apart, so its values are parted first.
        let spreads =
            open.column_iter().zip(length_scales).map(|(at, scale)| at.variance().sqrt() / scale);
        let along = features.column(argmax(spreads));
        self.open.sort_by(|a, b| along[*a].total_cmp(&along[*b]));
        let upper = self.open.split_off(self.open.len() / 2);
        let slots = self.slots * self.open.len() / (self.open.len() + upper.len());
        let (below, above) = self.under_way.iter().partition(|at| along[**at] < along[upper[0]]);
        let halves = [
            Self { open: self.open, under_way: below, slots },
            Self { open: upper, under_way: above, slots: self.slots - slots },
        ];
        halves.into_iter().flat_map(|half| half.divided(features, length_scales)).collect()
    }
}
