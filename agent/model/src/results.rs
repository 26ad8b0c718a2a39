//! A site's results in either form, and as the Gaussian observations that a regression takes.

use cokg_math::linalg::{Matrix, median};
use cokg_math::prior::SharedPrior;
use cokg_math::warp::Warp;

use crate::bins::{Binned, Propagation};
use crate::data::{clipped, mean};

/// The next result's error is expected to be like those of this many of the latest.
const LATEST: usize = 7;

/// Results, with greater as better. They must not reach a log, so there is no `Debug`.
pub enum Results {
    /// Numbers.
    Values {
        /// The results.
        values: Vec<f64>,
        /// The standard deviation of each one's own error, or 0.
        sds: Vec<f64>,
    },
    /// Bins, from a site that releases only the surprise.
    Bins(Binned),
}

/// Results on the scale of one warp, or of none, each with a Gaussian error.
pub(crate) struct Observations {
    pub values: Vec<f64>,
    /// The variance of each one's own error; empty if none has one.
    pub errors: Vec<f64>,
    /// The mean logarithm of the Jacobian, which turns a density of `values` into a likelihood of the
    /// results. It lets likelihoods under different warps be compared.
    pub log_jacobian: f64,
    /// The error variance to expect of the next result.
    pub expected_error: f64,
    /// As [`cokg_math::posterior::Refit::lost_share`].
    pub lost_share: f64,
}

impl Results {
    /// The observations under no warp, and under each of the prior's.
    pub(crate) fn observations(
        &self,
        features: &Matrix,
        prior: Option<&SharedPrior>,
    ) -> Option<(Observations, Vec<Observations>)> {
        let warps = prior.map_or(&[][..], SharedPrior::warps).iter().copied();
        match self {
            Self::Values { values, sds } => {
                let under = |warp| stated(values, sds, warp);
                Some((under(None), warps.map(|warp| under(Some(warp))).collect()))
            }
            Self::Bins(binned) => {
                let propagation = Propagation::new(binned, features, prior);
                let under = |warp| Some(propagation.fit(warp)?.observations());
                Some((under(None)?, warps.map(|warp| under(Some(warp))).collect::<Option<_>>()?))
            }
        }
    }
}

/// A warp stretches a stated error by its slope across one standard deviation each way.
fn stated(values: &[f64], sds: &[f64], warp: Option<Warp>) -> Observations {
    let (mut warped, mut errors, mut log_slopes) = (Vec::new(), Vec::new(), Vec::new());
    for (value, sd) in values.iter().zip(sds).map(|(value, sd)| (clipped(*value), clipped(*sd))) {
        let log_slope = warp.map_or(0.0, |warp| {
            let secant = (warp.apply(value + sd) - warp.apply(value - sd)) / (2.0 * sd);
            if secant > 0.0 { secant.ln() } else { warp.log_slope(value) }
        });
        warped.push(warp.map_or(value, |warp| warp.apply(value)));
        errors.push((sd * log_slope.exp()).powi(2));
        log_slopes.push(log_slope);
    }
    if sds.iter().all(|sd| *sd == 0.0) {
        errors.clear();
    }
    Observations {
        values: warped,
        expected_error: median(&errors[errors.len().saturating_sub(LATEST)..]).unwrap_or_default(),
        errors,
        log_jacobian: mean(&log_slopes),
        lost_share: 0.0,
    }
}
