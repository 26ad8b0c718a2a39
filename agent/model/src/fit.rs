//! Choosing hyperparameters at the site, for studies whose coordinator does not pool.

use std::cell::RefCell;
use std::ops::Range;

use argmin::core::{CostFunction, Error, Executor, Gradient};
use argmin::solver::linesearch::MoreThuenteLineSearch;
use argmin::solver::quasinewton::LBFGS;
use cokg_math::kernel::Family;
use cokg_math::linalg::Vector;
use cokg_math::prior::{Evidence, Hyperprior, SharedPrior, Variances};

use super::data::Data;
use super::likelihood;

/// The prior variance of the logarithm of a site's noise variance, where that logarithm is `excess` above
/// the typical site's.
///
/// A site may be far noisier than the rest, but hardly far quieter: a few results that happen to
/// agree would otherwise let it overrule everyone.
fn noise_spread(excess: f64) -> f64 {
    if excess > 0.0 { 2.0 } else { 0.2 }
}

/// The logarithms of a prior's length scales and of the given variances.
pub(super) fn logs(length_scales: &[f64], variances: Variances) -> Vector {
    let all = length_scales.iter().copied().chain([variances.signal, variances.noise]);
    Vector::from_iterator(length_scales.len() + 2, all.map(f64::ln))
}

pub(super) struct Fit {
    blocks: Vec<Data>,
    family: Family,
    variance: f64,
    axes: usize,
}

impl Fit {
    /// `None` when the results are all alike, and so say nothing of any scale.
    pub fn new(data: &Data, family: Family) -> Option<Self> {
        let variance = data.variance?;
        Some(Self { blocks: data.blocks(), family, variance, axes: data.features.ncols() })
    }

    fn first_guess(&self, length_scales: &[f64]) -> Vector {
        logs(length_scales, Variances { signal: self.variance, noise: 0.01 * self.variance })
    }

    /// The most probable hyperparameters given this site's records alone.
    ///
    /// The search starts once from the last fit and once from the hyperprior's centre. A few early records
    /// can leave the last fit on a peak that explains everything as noise.
    pub fn alone(&self, last: Option<&Vector>, fixed_log_noise: Option<f64>) -> Vector {
        let cold = self.first_guess(&SharedPrior::initial(self.axes).length_scales);
        let climb = |mut start: Vector| {
            start[self.axes + 1] = fixed_log_noise.unwrap_or(start[self.axes + 1]);
            let free = 0..self.axes + 1 + usize::from(fixed_log_noise.is_none());
            self.maximise(start, free, &with_hyperprior)
        };
        let (cold, warm) = (climb(cold), last.cloned().map(climb));
        warm.filter(|warm| warm.0 > cold.0).unwrap_or(cold).1
    }

    /// Hyperparameters under a shared prior, and this site's evidence about that prior.
    pub fn under_shared_prior(
        &self,
        prior: &SharedPrior,
        fixed_log_noise: Option<f64>,
    ) -> (Vector, Option<Evidence>) {
        let noise = self.axes + 1;
        let end = noise + usize::from(fixed_log_noise.is_none());
        let with_noise = |mut logs: Vector| {
            logs[noise] = fixed_log_noise.unwrap_or(logs[noise]);
            logs
        };
        let Some(shared) = prior.variances else {
            let start = with_noise(self.first_guess(&prior.length_scales));
            let (_, fitted) = self.maximise(start, self.axes..end, &with_hyperprior);
            let peak = self.alone(None, fixed_log_noise);
            return (fitted, self.evidence(&peak, peak[noise]));
        };
        // The shared variance is from the last round. A new best result, or a wild one that was struck out,
        // can have changed the scale by far since then.
        let signal = shared.signal.clamp(0.05 * self.variance, 1e4 * self.variance);
        let shared = Variances { signal, noise: shared.noise.min(100.0 * self.variance) };
        let typical = shared.noise.ln();
        let near_typical = |logs: &Vector| {
            let mut gradient = Vector::zeros(logs.len());
            let excess = logs[noise] - typical;
            gradient[noise] = -excess / noise_spread(excess);
            (excess * gradient[noise] / 2.0, gradient)
        };
        let start = with_noise(logs(&prior.length_scales, shared));
        let (_, fitted) = self.maximise(start, noise..end, &near_typical);
        let evidence = self.evidence(&fitted, typical);
        (fitted, evidence)
    }

    /// The second-order expansion of the log likelihood. This site's own noise is integrated out, so the
    /// last coordinate is the typical site's noise.
    fn evidence(&self, logs: &Vector, typical_log_noise: f64) -> Option<Evidence> {
        let (_, mut expansion) = likelihood::evaluate(&self.blocks, logs, self.family)?;
        // Under too loose a prior the observed curvature is tiny, and the next step would overshoot.
        expansion.information += likelihood::expected_information(&self.blocks, logs, self.family)?;
        expansion.information /= 2.0;
        let noise = self.axes + 1;
        let coupling = expansion.information.column(noise).into_owned();
        let noise_precision = coupling[noise] + 1.0 / noise_spread(logs[noise] - typical_log_noise);
        let pull = expansion.gradient[noise] + (logs[noise] - typical_log_noise) * coupling[noise];
        expansion.gradient +=
            &coupling * (logs[noise] - typical_log_noise - pull / noise_precision);
        expansion.information.ger(-1.0 / noise_precision, &coupling, &coupling, 1.0);
        expansion.information +=
            cokg_math::linalg::Matrix::identity(noise + 1, noise + 1) * 1e-12 * noise_precision;
        expansion.at[noise] = typical_log_noise;
        let modest = expansion.gradient.amax().max(expansion.information.amax()) < 1e29
            && expansion.at.amax() < 350.0;
        modest.then_some(expansion)
    }

    /// L-BFGS on the `free` coordinates. The result is the best point that was seen, so it does no harm
    /// if a line search gives up.
    fn maximise(&self, start: Vector, free: Range<usize>, prior: &LogDensity) -> (f64, Vector) {
        let initial = start.as_slice()[free.clone()].to_vec();
        let best = RefCell::new((f64::NEG_INFINITY, start));
        let climb = Climb { fit: self, prior, free, best: &best, last: RefCell::new(None) };
        let solver = LBFGS::new(MoreThuenteLineSearch::new(), 7).with_tolerance_grad(1e-3);
        if let Ok(solver) = solver.and_then(|solver| solver.with_tolerance_cost(1e-5))
            && !initial.is_empty()
        {
            let _ =
                Executor::new(climb, solver).configure(|s| s.param(initial).max_iters(50)).run();
        }
        best.into_inner()
    }
}

type LogDensity<'a> = dyn Fn(&Vector) -> (f64, Vector) + 'a;

fn with_hyperprior(logs: &Vector) -> (f64, Vector) {
    let (density, expansion) = Hyperprior::SITE.at(logs);
    (density, expansion.gradient)
}

/// A position, and the cost and gradient there.
type Visit = (Vec<f64>, f64, Vec<f64>);

struct Climb<'a> {
    fit: &'a Fit,
    prior: &'a LogDensity<'a>,
    free: Range<usize>,
    best: &'a RefCell<(f64, Vector)>,
    /// It is kept because argmin asks for the cost and the gradient in separate calls.
    last: RefCell<Option<Visit>>,
}

impl Climb<'_> {
    fn visit(&self, position: &[f64]) -> Result<Visit, Error> {
        if let Some(last) = self.last.borrow().as_ref().filter(|last| last.0 == position) {
            return Ok(last.clone());
        }
        let mut logs = self.best.borrow().1.clone();
        logs.as_mut_slice()[self.free.clone()].copy_from_slice(position);
        let (likelihood, expansion) =
            likelihood::evaluate(&self.fit.blocks, &logs, self.fit.family)
                .ok_or_else(|| Error::msg("the covariance does not factorise"))?;
        let (density, slope) = (self.prior)(&logs);
        let (height, gradient) = (likelihood + density, expansion.gradient + slope);
        if height > self.best.borrow().0 {
            self.best.replace((height, logs));
        }
        // The cost is taken per record, so that the first step, which is the gradient itself, has a sensible length.
        let scale =
            -2.0 / self.fit.blocks.iter().map(|block| block.values.len()).sum::<usize>() as f64;
        let gradient =
            gradient.as_slice()[self.free.clone()].iter().map(|slope| scale * slope).collect();
        Ok(self.last.borrow_mut().insert((position.to_vec(), scale * height, gradient)).clone())
    }
}

impl CostFunction for Climb<'_> {
    type Param = Vec<f64>;
    type Output = f64;

    fn cost(&self, position: &Vec<f64>) -> Result<f64, Error> {
        Ok(self.visit(position)?.1)
    }
}

impl Gradient for Climb<'_> {
    type Param = Vec<f64>;
    type Gradient = Vec<f64>;

    fn gradient(&self, position: &Vec<f64>) -> Result<Vec<f64>, Error> {
        Ok(self.visit(position)?.2)
    }
}
