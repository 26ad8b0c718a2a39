//! How well some results can be explained, by the best of many Gaussian processes.
//!
//! An account is a kernel, a nugget and a warp. The constant mean and the variance are integrated out.
//! Leaving a result out is then one rank-one change of the results' precision.

use cokg_math::kernel::Kernel;
use cokg_math::linalg::Factor::Plain;
use cokg_math::linalg::{Cholesky, Matrix, Vector, argmax, median, product};
use cokg_math::warp::Warp;

/// How far beyond the best result each warp's centre lies, in typical shortfalls, and the warp's power.
/// They are some of those that a coordinator offers.
const WARPS: [(f64, f64); 7] =
    [(3.0, 0.0), (1.0, 0.0), (0.3, 0.0), (0.1, 0.0), (0.01, 0.0), (1.0, -0.5), (0.1, -0.5)];
/// A warp's width, as a share of the distance from the best result to its centre.
const WIDTH: f64 = 0.2;
/// The log odds against results with a long tail on the good side, as peaks on a plain have.
const AGAINST_GOOD_TAIL: f64 = 5.0;

/// The results' precision under one kernel and nugget, less all that has been projected out.
#[derive(Clone)]
struct Precision {
    matrix: Matrix,
    /// The log determinant of the results' covariance, in the directions that have not been projected out.
    log_determinant: f64,
}

impl Precision {
    /// Gives the results a term along `direction` that may have any size.
    fn project_out(&mut self, direction: &Vector) {
        let moved = &self.matrix * direction;
        let size = moved.dot(direction);
        self.matrix.ger(-1.0 / size, &moved, &moved, 1.0);
        self.log_determinant += size.ln();
    }
}

/// Some results, and each kernel's precision for those of them that are kept.
#[derive(Clone)]
pub(super) struct Accounts<'a> {
    values: &'a [f64],
    is_kept: Vec<bool>,
    precisions: Vec<Precision>,
    /// How many independent numbers are left to explain.
    freedom: f64,
}

/// What the best account makes of the results that are kept.
pub(super) struct Verdict {
    pub log_evidence: f64,
    /// The result that it would gain most to leave out, given each one's density as an outlier.
    pub suspect: usize,
}

impl<'a> Accounts<'a> {
    /// Each of the `kernels` has the nuggets to try.
    pub fn new(features: &Matrix, values: &'a [f64], kernels: &[(Kernel, &[f64])]) -> Self {
        let (count, mut precisions) = (values.len(), Vec::new());
        for (kernel, nuggets) in kernels {
            let correlation = kernel.among(features);
            let factors = nuggets.iter().filter_map(|at| Cholesky::new(correlation.clone(), *at));
            precisions.extend(factors.map(|factor| Precision {
                matrix: factor.inverse(),
                log_determinant: factor.log_determinant(),
            }));
        }
        let mut accounts =
            Self { values, is_kept: vec![true; count], precisions, freedom: count as f64 };
        accounts.project_out(&Vector::repeat(count, 1.0));
        accounts
    }

    /// Lets the warped results have a term of any size along `direction`.
    fn project_out(&mut self, direction: &Vector) {
        self.precisions.iter_mut().for_each(|precision| precision.project_out(direction));
        self.freedom -= 1.0;
    }

    pub fn leave_out(&mut self, result: usize) {
        self.project_out(&Vector::from_fn(self.values.len(), |at, _| f64::from(at == result)));
        self.is_kept[result] = false;
    }

    fn kept(&self) -> impl Iterator<Item = usize> {
        (0..self.values.len()).filter(|at| self.is_kept[*at])
    }

    /// No warp, and those that suit the kept results, each with the log odds against it. It is `None` if
    /// those results are all the same.
    fn warps(&self) -> Option<Vec<(Option<Warp>, f64)>> {
        let kept = Vec::from_iter(self.kept().map(|at| self.values[at]));
        let best = kept.iter().copied().reduce(f64::max)?;
        let shortfalls = kept.iter().map(|value| best - value).filter(|at| *at > 0.0);
        let shortfall = median(&Vec::from_iter(shortfalls))?;
        let warp = |(multiple, power): (f64, f64)| {
            let distance = multiple * shortfall;
            Some(Warp { centre: best + distance, width: WIDTH * distance, power })
        };
        let worst = kept.iter().copied().reduce(f64::min)?;
        let excesses = kept.iter().map(|value| value - worst).filter(|at| *at > 0.0);
        let rising =
            Warp { centre: worst, width: WIDTH * median(&Vec::from_iter(excesses))?, power: 0.0 };
        let usual = [None].into_iter().chain(WARPS.map(warp)).map(|warp| (warp, 0.0));
        Some(usual.chain([(Some(rising), AGAINST_GOOD_TAIL)]).collect())
    }

    /// It is `None` if the kept results are all the same, and so have no scale to be judged by.
    pub fn verdict(&self, outlier_log_densities: &[f64]) -> Option<Verdict> {
        let (warps, kept) = (self.warps()?, Vec::from_iter(self.kept()));
        let mut warped = Matrix::zeros(self.values.len(), warps.len());
        let mut log_slopes = warped.clone();
        for (column, (warp, _)) in warps.iter().enumerate() {
            let apply =
                |at: usize| warp.map_or(self.values[at], |warp| warp.apply(self.values[at]));
            // Measured from one of them, so that a large constant costs no digits.
            let origin = apply(kept[0]);
            for at in kept.iter().copied() {
                warped[(at, column)] = apply(at) - origin;
                log_slopes[(at, column)] = warp.map_or(0.0, |warp| warp.log_slope(self.values[at]));
            }
        }
        let (count, mut best) = (kept.len() as f64, f64::NEG_INFINITY);
        let (mut suspect, mut best_without) = (kept[0], f64::NEG_INFINITY);
        for Precision { matrix, log_determinant } in &self.precisions {
            let weights = product(Plain(matrix), Plain(&warped));
            for (column, weights) in weights.column_iter().enumerate() {
                let (squares, jacobian) =
                    (weights.dot(&warped.column(column)), log_slopes.column(column).sum());
                let with = log_evidence(self.freedom, squares, *log_determinant, jacobian / count);
                best = best.max(with - warps[column].1);

                // The square of a result's leave-one-out error, in its own standard deviations.
                let square = |at: usize| weights[at].powi(2) / matrix[(at, at)];
                let at = kept[argmax(kept.iter().map(|at| square(*at)))];
                let without = outlier_log_densities[at] - warps[column].1
                    + log_evidence(
                        self.freedom - 1.0,
                        (squares - square(at)).max(f64::EPSILON * squares),
                        log_determinant + matrix[(at, at)].ln(),
                        (jacobian - log_slopes[(at, column)]) / (count - 1.0),
                    );
                if without > best_without {
                    (suspect, best_without) = (at, without);
                }
            }
        }
        best.is_finite().then_some(Verdict { log_evidence: best, suspect })
    }
}

/// The restricted log likelihood with the variance integrated out, by Stirling's formula. `log_slope` is
/// the mean logarithm of the warp's slope.
fn log_evidence(freedom: f64, squares: f64, log_determinant: f64, log_slope: f64) -> f64 {
    let misfit = freedom * (1.0 + (std::f64::consts::TAU * squares / freedom).ln());
    freedom * log_slope - (misfit + log_determinant + freedom.ln()) / 2.0
}
