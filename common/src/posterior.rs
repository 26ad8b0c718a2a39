//! A site's Gaussian belief on a set of candidates.
//!
//! Greater is better throughout: the wire conversions apply the study's sign.

use std::borrow::Cow;
use std::sync::{Arc, OnceLock};

use crate::candidates::Candidates;
use crate::kernel::Kernel;
use crate::linalg::{Factor, Matrix, add_gram, mirror, subtract_columns};
use crate::prior::Evidence;

/// The most columns in [`PriorUpdate::explained`].
pub const MAX_RANK: usize = 512;

/// All that a site tells the coordinator about the objective.
#[derive(Clone, Debug)]
pub struct Posterior {
    /// The expected objective at each candidate.
    pub mean: Vec<f64>,
    /// The covariance among the candidates.
    pub covariance: Covariance,
    /// The variance of one reading's noise.
    pub noise_variance: f64,
    /// How many records it rests on.
    pub records: u32,
    /// How well the shared prior fits those records.
    pub evidence: Option<Evidence>,
}

/// A covariance among candidates.
#[derive(Clone, Debug)]
pub enum Covariance {
    /// Every entry.
    Dense(Matrix),
    /// A prior minus a low-rank term.
    Update(Box<PriorUpdate>),
}

/// A posterior as its prior and what the data changed.
///
/// The data act as independent standard normal readings `mean_weights`, whose covariance with the
/// objective at the candidates is `explained`.
#[derive(Clone, Debug)]
pub struct PriorUpdate {
    /// The points that the belief is about.
    pub candidates: Arc<Candidates>,
    /// The prior covariance.
    pub kernel: Kernel,
    /// The prior's constant mean.
    pub prior_mean: f64,
    /// `V` in `covariance = prior − V Vᵀ`.
    pub explained: Matrix,
    /// `mean = prior_mean + V · mean_weights`.
    pub mean_weights: Vec<f64>,
    /// How `mean_weights` would move if every result were greater by 1.
    pub shift_weights: Vec<f64>,
    /// The whole covariance, once something has needed it. Start it empty.
    pub dense: OnceLock<Matrix>,
}

impl PriorUpdate {
    fn expand(&self, features: &Matrix, explained: &Matrix) -> Matrix {
        let mut dense = self.kernel.lower_among(features);
        add_gram(&mut dense, -1.0, Factor::Plain(explained));
        mirror(&mut dense);
        dense
    }
}

impl Covariance {
    /// The number of candidates.
    pub fn size(&self) -> usize {
        match self {
            Self::Dense(matrix) => matrix.nrows(),
            Self::Update(update) => update.explained.nrows(),
        }
    }

    /// The variance at each candidate. Rounding can leave one just below zero.
    pub fn variances(&self) -> Vec<f64> {
        match self {
            Self::Dense(matrix) => matrix.diagonal().as_slice().to_vec(),
            Self::Update(update) => {
                let mut variances = vec![update.kernel.variance; self.size()];
                for column in update.explained.as_slice().chunks(self.size()) {
                    variances.iter_mut().zip(column).for_each(|(left, v)| *left -= v * v);
                }
                variances
            }
        }
    }

    /// Fills `out` with the covariance of every candidate with candidate `index`.
    pub fn fill_column(&self, index: usize, out: &mut [f64]) {
        let copy = |dense: &Matrix, out: &mut [f64]| {
            out.copy_from_slice(dense.column(index).as_slice());
        };
        match self {
            Self::Dense(dense) => copy(dense, out),
            Self::Update(update) => match update.dense.get() {
                Some(dense) => copy(dense, out),
                None => {
                    let features = update.candidates.features();
                    update.kernel.fill_column(features, features, index, out);
                    let row: Vec<f64> = update.explained.row(index).iter().copied().collect();
                    subtract_columns(out, update.explained.as_slice(), &row);
                }
            },
        }
    }

    /// The covariance among the candidates `subset`, which is in increasing order.
    pub fn among(&self, subset: &[usize]) -> Cow<'_, Matrix> {
        let whole = subset.len() == self.size();
        match self {
            Self::Dense(matrix) if whole => Cow::Borrowed(matrix),
            Self::Dense(matrix) => Cow::Owned(matrix.select_columns(subset).select_rows(subset)),
            Self::Update(update) => {
                let (features, explained) = (update.candidates.features(), &update.explained);
                if whole {
                    return Cow::Borrowed(
                        update.dense.get_or_init(|| update.expand(features, explained)),
                    );
                }
                let (features, explained) =
                    (features.select_rows(subset), explained.select_rows(subset));
                Cow::Owned(update.expand(&features, &explained))
            }
        }
    }

    /// The low-rank form, if that is how it was given.
    pub fn update(&self) -> Option<&PriorUpdate> {
        match self {
            Self::Dense(_) => None,
            Self::Update(update) => Some(update),
        }
    }
}
