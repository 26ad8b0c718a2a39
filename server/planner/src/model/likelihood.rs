//! The joint marginal likelihood of several sites' pseudo-observations, and its derivatives.
//!
//! The constant mean is integrated out (REML), and each warp brings its Jacobian. With `R`
//! observations and `D` inducing points, an evaluation costs `O(D²R + R³)`.

use std::ops::Range;

use cokg_math::linalg::Factor::{Plain, Transposed};
use cokg_math::linalg::{Cholesky, Matrix, Vector, add_scaled, product};

use super::hyperparameters::Hyperparameters;
use super::pool::Pool;
use super::pseudo_observations::PseudoObservations;

/// Sites whose observations are weighed together. [`Hyperparameters::sites`] lists them in this order.
pub(super) struct Group<'a> {
    pub pool: &'a Pool,
    pub sites: Vec<&'a PseudoObservations>,
    /// The rows of each site's observations among the group's.
    pub rows: Vec<Range<usize>>,
    loadings: Matrix,
    /// The observations' covariance from detail of variance 1.
    detail: Matrix,
    /// The loadings on the constant mean, and then the values under each warp.
    columns: Matrix,
}

/// The likelihood under one covariance, for every warp.
pub(super) struct Likelihood {
    factor: Cholesky,
    /// The whitened loadings on the constant mean, with length 1.
    mean_direction: Matrix,
    /// For each warp, the whitened values less that mean.
    residuals: Matrix,
    /// For each warp, the sum of squares of the residuals and of the repeats' scatter.
    pub squares: Vec<f64>,
    log_determinant: f64,
    log_jacobians: Vec<f64>,
    /// The degrees of freedom.
    pub freedom: f64,
}

impl Likelihood {
    /// The log likelihood, up to a constant.
    pub fn at(&self, warp: usize, variance: f64) -> f64 {
        let misfit = self.freedom * variance.ln() + self.squares[warp] / variance;
        self.log_jacobians[warp] - (self.log_determinant + misfit) / 2.0
    }

    /// The most likely signal variance, if the noise is scaled with it.
    pub fn best_variance(&self, warp: usize) -> f64 {
        (self.squares[warp] / self.freedom).clamp(1e-130, 1e130)
    }

    /// The inverse of the covariance with the mean integrated out, and that times the values.
    pub fn precision(&self, warp: usize) -> (Matrix, Vector) {
        let count = self.mean_direction.nrows();
        let root = self.factor.whiten(Matrix::identity(count, count));
        let towards_mean = root.tr_mul(&self.mean_direction.column(0));
        let mut precision = product(Transposed(&root), Plain(&root));
        precision.ger(-1.0, &towards_mean, &towards_mean, 1.0);
        (precision, root.tr_mul(&self.residuals.column(warp)))
    }
}

/// The covariance among observations with these loadings.
pub(super) fn among(loadings: &Matrix, correlation: &Matrix) -> Matrix {
    product(Transposed(loadings), Plain(&product(Plain(correlation), Plain(loadings))))
}

/// A diagonal block.
pub(super) fn block(matrix: &Matrix, rows: &Range<usize>) -> Matrix {
    matrix.view((rows.start, rows.start), (rows.len(), rows.len())).into()
}

impl<'a> Group<'a> {
    pub fn new(pool: &'a Pool, sites: Vec<&'a PseudoObservations>) -> Self {
        let count = sites.iter().map(|site| site.count()).sum();
        let mut loadings = Matrix::zeros(pool.inducing.nrows(), count);
        let mut columns = Matrix::zeros(count, 2 + pool.warps.len());
        let mut rows: Vec<Range<usize>> = Vec::new();
        for site in &sites {
            let first = rows.last().map_or(0, |last| last.end);
            loadings.columns_mut(first, site.count()).copy_from(&site.loadings);
            let values = site.warped.iter().map(|under| &under.values);
            for (index, column) in [&site.mean_loadings].into_iter().chain(values).enumerate() {
                columns.view_mut((first, index), column.shape()).copy_from(column);
            }
            rows.push(first..first + site.count());
        }
        let detail = among(&loadings, &pool.detail_kernel().among(&pool.inducing));
        Self { pool, sites, rows, loadings, detail, columns }
    }

    /// The observations' covariance from the smooth signal. It is the costly part, and depends on
    /// the kernel alone.
    pub fn smooth(&self, model: &Hyperparameters) -> Matrix {
        among(&self.loadings, &model.kernel.among(&self.pool.inducing))
    }

    /// Their covariance from the smooth signal and the detail together.
    pub fn signal(&self, model: &Hyperparameters, smooth: &Matrix) -> Matrix {
        let mut signal = smooth.clone();
        add_scaled(signal.as_mut_slice(), model.detail(), self.detail.as_slice());
        signal
    }

    /// The observations' whole covariance, as a share of the signal's variance.
    fn covariance(&self, model: &Hyperparameters, smooth: &Matrix) -> Matrix {
        let mut total = self.signal(model, smooth);
        for ((site, rows), terms) in self.sites.iter().zip(&self.rows).zip(&model.sites) {
            let own = site.own_covariance(model, terms, block(&total, rows));
            let mut part = total.view_mut((rows.start, rows.start), own.shape());
            part += own;
        }
        total
    }

    /// Each site that has repeats, with the variance of its noise.
    fn repeaters(&self, model: &Hyperparameters) -> Vec<(&PseudoObservations, f64)> {
        let sites = self.sites.iter().zip(&model.sites).filter(|(site, _)| site.repeats > 0);
        sites.map(|(site, terms)| (*site, site.noise_variance(model, terms))).collect()
    }

    /// `None` if rounding leaves the covariance indefinite.
    pub fn likelihood(&self, model: &Hyperparameters, smooth: &Matrix) -> Option<Likelihood> {
        let factor = Cholesky::new(self.covariance(model, smooth), 0.0)?;
        let whitened = factor.whiten(self.columns.clone());
        let mut mean_direction: Matrix = whitened.columns(0, 1).into();
        let mut log_determinant =
            factor.log_determinant() + 2.0 * mean_direction.normalize_mut().ln();
        let mut residuals = whitened.remove_column(0);
        residuals -= &mean_direction * mean_direction.tr_mul(&residuals);
        let mut squares: Vec<f64> =
            residuals.column_iter().map(|part| part.norm_squared()).collect();
        for (site, noise) in self.repeaters(model) {
            squares.iter_mut().zip(&site.warped).for_each(|(sum, at)| *sum += at.scatter / noise);
            log_determinant += site.repeats as f64 * noise.ln();
        }
        let size = |site: &PseudoObservations| (site.count() + site.repeats) as f64;
        let total: f64 = self.sites.iter().map(|site| size(site)).sum();
        let (freedom, mut log_jacobians) = (total - 1.0, vec![0.0; squares.len()]);
        for site in &self.sites {
            for (sum, under) in log_jacobians.iter_mut().zip(&site.warped) {
                *sum += size(site) * freedom / total * under.log_slope;
            }
        }
        let finite = log_determinant.is_finite() && squares.iter().all(|sum| sum.is_finite());
        (finite && freedom > 0.0).then_some(Likelihood {
            factor,
            mean_direction,
            residuals,
            squares,
            log_determinant,
            log_jacobians,
            freedom,
        })
    }

    /// The gradient and the average information (Gilmour, Thompson and Cullis 1995), by the
    /// kernel's parameters and the logarithms of the signal variance and the nugget.
    pub fn derivatives(
        &self,
        model: &Hyperparameters,
        smooth: &Matrix,
        likelihood: &Likelihood,
    ) -> (Vector, Matrix) {
        let (precision, weights) = likelihood.precision(model.warp);
        let weights = weights / model.variance.sqrt();
        // Twice the derivative of the log likelihood by the covariance.
        let sensitivity = &weights * weights.transpose() - precision;
        let (traces, moved) = self.by_kernel(model, &sensitivity, &weights);
        let count = traces.len();
        let mut gradient = Vector::from_vec(traces).resize_vertically(count + 2, 0.0) / 2.0;
        let mut moved = moved.resize_horizontally(count + 2, 0.0);

        // The covariance is linear in the other two, so doubling one gives its derivative.
        let doubled = [
            (Hyperparameters { variance: 2.0 * model.variance, ..model.clone() }, 2.0),
            (Hyperparameters { nugget: 2.0 * model.nugget, ..model.clone() }, 1.0),
        ];
        let (covariance, repeaters) = (self.covariance(model, smooth), self.repeaters(model));
        let mut noise_slopes = Matrix::zeros(count + 2, repeaters.len());
        for (index, (other, unit)) in (count..).zip(doubled) {
            let change = self.covariance(&other, smooth) * unit - &covariance;
            gradient[index] = sensitivity.dot(&change) / 2.0;
            moved.set_column(index, &(change * &weights));
            for (at, (_, noise)) in self.repeaters(&other).into_iter().enumerate() {
                noise_slopes[(index, at)] = unit * noise / repeaters[at].1 - 1.0;
            }
        }
        let mut moved = likelihood.factor.whiten(moved);
        moved -= &likelihood.mean_direction * likelihood.mean_direction.tr_mul(&moved);
        let mut information = moved.tr_mul(&moved) / 2.0;
        for ((site, noise), slopes) in repeaters.into_iter().zip(noise_slopes.column_iter()) {
            let squares = site.warped[model.warp].scatter / (noise * model.variance);
            gradient += slopes * ((squares - site.repeats as f64) / 2.0);
            information.ger((squares + site.repeats as f64) / 4.0, &slopes, &slopes, 1.0);
        }
        (gradient, information)
    }

    /// For the derivative `D` of the covariance by each of the kernel's parameters: `Σ sensitivity ∘ D`,
    /// and `D · weights`. The latter only shapes the step, so it leaves the sites' deviations out.
    fn by_kernel(
        &self,
        model: &Hyperparameters,
        sensitivity: &Matrix,
        weights: &Vector,
    ) -> (Vec<f64>, Matrix) {
        let mut sensitivity = sensitivity.clone();
        for (rows, terms) in self.rows.iter().zip(&model.sites) {
            let mut own = sensitivity.view_mut((rows.start, rows.start), (rows.len(), rows.len()));
            own *= 1.0 + terms.deviation;
        }
        let half = product(Plain(&self.loadings), Plain(&sensitivity));
        let on_inducing = product(Plain(&half), Transposed(&self.loadings));
        let (inducing, pulled) = (&self.pool.inducing, &self.loadings * weights);
        let (traces, moved) = model.kernel.derivatives(inducing, &on_inducing, pulled.as_slice());
        (traces, product(Transposed(&self.loadings), Plain(&moved)))
    }
}
