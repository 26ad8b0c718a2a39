//! Results that a Gaussian process should not take at face value.
//!
//! Each result is either from the objective or an outlier, in which case it could have been anything.
//! `suspects` finds those that the evidence speaks against, and this module decides which of them stay out.

mod accounts;
mod suspects;

use cokg_math::geometry::distances;
use cokg_math::kernel::{Family, Kernel};
use cokg_math::linalg::{Matrix, median};
use cokg_math::method::NoiseRule;
use cokg_math::prior::SharedPrior;

use self::suspects::suspects;
use crate::data::clipped;
use crate::groups::Groups;

/// A result is weighed against at most this many neighbours.
const BLOCK: usize = 96;
/// The flank of a peak reaches this share of the way from a typical result to the best.
const FLANK: f64 = 0.9;
/// A result may be this many of its own stated errors closer to the rest.
const STATED_ERRORS: f64 = 3.0;
/// The nuggets to try under the shared prior's kernel. Under the last, results are all but independent.
const NUGGETS: [f64; 4] = [1e-6, 1e-3, 0.03, 10.0];
/// Those under the first round's kernel, since a wild result may already have bent the shared one.
const NUGGETS_AT_FIRST: [f64; 1] = [1e-3];

/// A site's results for one outcome, with greater as better. It holds them, so it has no `Debug`.
pub struct Scrutiny<'a> {
    /// The features of each result's point, as a row.
    pub features: Matrix,
    /// The results.
    pub values: Vec<f64>,
    /// The standard deviation of each one's own error, or 0.
    pub sds: Vec<f64>,
    /// The kernel's shape.
    pub family: Family,
    /// What the study says of noise.
    pub noise: NoiseRule,
    /// The last survey's prior.
    pub prior: Option<&'a SharedPrior>,
}

/// A result that lies far from what all others imply.
#[derive(Clone, Copy)]
pub struct Outlier {
    /// Its position among the results.
    pub row: usize,
    /// Whether it is so far off that it is very likely a mistake. Any other is a poor result.
    pub is_wild: bool,
}

impl Scrutiny<'_> {
    fn kernels(&self) -> Vec<(Kernel, &'static [f64])> {
        let first = SharedPrior::initial(self.features.ncols()).kernel(self.family);
        let shared = self.prior.map_or(first.clone(), |prior| prior.kernel(self.family));
        vec![(shared, &NUGGETS), (first, &NUGGETS_AT_FIRST)]
    }

    /// The results that lie far from what all others imply, and that no other result bears out. They are
    /// in the order of their rows.
    pub fn outliers(&self) -> Vec<Outlier> {
        let Some(typical) = median(&self.values) else { return Vec::new() };
        let kernels = self.kernels();
        let blocks = Groups::blocks(&self.features, &kernels[0].0.length_scales, BLOCK);
        let mut all = Vec::from_iter(blocks.iter().flat_map(|rows| self.among(rows, &kernels)));
        all.sort_unstable_by_key(|outlier| outlier.row);
        let rows = Vec::from_iter(all.iter().map(|outlier| outlier.row));
        // A surprising result may be the find that the study is after, and without noise it is likely to be true.
        // So one that is not wild is left out only if it is poor, and the shared prior has a fitted noise.
        let has_noise =
            self.noise != NoiseRule::None && self.prior.is_some_and(SharedPrior::has_noise);
        all.retain(|outlier| outlier.is_wild || has_noise && self.values[outlier.row] < typical);
        all.retain(|outlier| !self.is_on_a_known_peak(outlier.row, typical));
        all.retain(|outlier| !self.is_borne_out(outlier.row, &rows, typical));
        all
    }

    /// Whether a result is good, and yet well short of the study's best. Sites are sent near another's find,
    /// and then read far better than they ever have. The best itself may be a mistake that has slipped
    /// through, so it bears out no result like itself.
    fn is_on_a_known_peak(&self, row: usize, typical: f64) -> bool {
        let gain = self.values[row] - typical;
        let best = self.prior.and_then(SharedPrior::best_so_far);
        best.is_some_and(|best| 0.0 < gain && gain < FLANK * (best - typical))
    }

    /// Those of `rows` that the evidence would rather leave out.
    fn among(&self, rows: &[usize], kernels: &[(Kernel, &[f64])]) -> Vec<Outlier> {
        let Some(typical) = median(&Vec::from_iter(rows.iter().map(|row| self.values[*row])))
        else {
            return Vec::new();
        };
        let nearest_reading = |row: &usize| {
            let (value, slack) = (clipped(self.values[*row]), STATED_ERRORS * self.sds[*row]);
            value + (typical - value).clamp(-slack, slack)
        };
        let values = Vec::from_iter(rows.iter().map(nearest_reading));
        let found = suspects(&self.features.select_rows(rows), &values, typical, kernels);
        found.into_iter().map(|outlier| Outlier { row: rows[outlier.row], ..outlier }).collect()
    }

    /// Whether another evaluation shows that a `far` result is real. That is one at the same point, or for a
    /// poor result the nearest, which may lie beyond the same cliff. It must be at least half as far from
    /// the `typical` result, and no believable result at the point may say otherwise.
    fn is_borne_out(&self, row: usize, far: &[usize], typical: f64) -> bool {
        let mut squares = distances(&self.features, row, &self.features);
        squares[row] = f64::INFINITY;
        let is_poor = self.values[row] < typical;
        let reach = if is_poor { squares.iter().copied().fold(f64::MAX, f64::min) } else { 0.0 };
        let witnesses = (0..squares.len()).filter(|other| squares[*other] <= reach);
        let agrees = |other: &usize| {
            let ratio = (self.values[*other] - typical) / (self.values[row] - typical);
            ratio >= 0.5 && (far.contains(other) || ratio >= 1.0)
        };
        let (agreeing, others): (Vec<usize>, Vec<usize>) = witnesses.partition(agrees);
        !agreeing.is_empty() && others.iter().all(|other| far.contains(other))
    }
}
