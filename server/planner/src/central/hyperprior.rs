//! What is assumed of the continuous hyperparameters, in the coordinates that the fit moves.

use cokg_math::linalg::{Matrix, Vector};
use cokg_math::prior::{Hyperprior, LENGTH_SCALES};

use super::{Hyperparameters, Pool};

/// Shorter and tighter than a site's own. Too long a length scale confirms itself, as nobody then
/// looks between the points, and pooled evidence soon overrules a short one.
pub(super) const POOLED: Hyperprior =
    Hyperprior { median: 0.83, common_variance: 0.4, own_variance: 0.35 };
/// Private records tell of the detail only through the signal, so it must not dwarf that.
pub(super) const GREATEST_NUGGET: f64 = 2.0;
/// What a basis cannot explain shrinks as about this power of the length scales, give or take this
/// variance of its logarithm.
const REMAINDER_POWER: f64 = 3.0;
const REMAINDER_VARIANCE: f64 = 0.25;

/// The logarithms that Newton's method moves, in the order of `Group::derivatives`.
pub(super) fn logs(model: &Hyperparameters) -> Vector {
    let all = model.length_scales.iter().chain([&model.variance, &model.nugget, &model.remainder]);
    Vector::from_iterator(model.length_scales.len() + 3, all.map(|value| value.ln()))
}

/// `model` at these logarithms, within bounds.
pub(super) fn with_logs(model: &Hyperparameters, logs: &Vector) -> Hyperparameters {
    let (values, axes) = (logs.map(f64::exp), model.length_scales.len());
    let bounded = |scale: &f64| scale.clamp(LENGTH_SCALES.0, LENGTH_SCALES.1);
    Hyperparameters {
        length_scales: values.iter().take(axes).map(bounded).collect(),
        variance: values[axes].clamp(1e-130, 1e130),
        nugget: values[axes + 1].min(GREATEST_NUGGET),
        remainder: values[axes + 2],
        ..model.clone()
    }
}

/// The log density, with its gradient and curvature.
pub(super) fn log_prior(model: &Hyperparameters, pool: &Pool) -> (f64, Vector, Matrix) {
    let (logs, axes) = (logs(model), model.length_scales.len());
    // The nugget is a share of the variance, so the variance itself plays no part.
    let mut shares = logs.rows(0, axes + 2).into_owned();
    shares[axes] = 0.0;
    let (density, view) = pool.hyperprior.at(&shares);
    let mut gradient = view.gradient.resize_vertically(axes + 3, 0.0);
    let mut information = view.information.resize(axes + 3, axes + 3, 0.0);
    gradient[axes] = 0.0;
    information.fill_row(axes, 0.0);
    information.fill_column(axes, 0.0);

    let per_axis = REMAINDER_POWER / axes as f64;
    let mut direction = Vector::repeat(axes + 3, per_axis);
    (direction[axes], direction[axes + 1], direction[axes + 2]) = (0.0, 0.0, 1.0);
    let surveyed: f64 = pool.length_scales.iter().map(|scale| scale.ln()).sum();
    let excess = direction.dot(&logs) - per_axis * surveyed;
    gradient.axpy(-excess / REMAINDER_VARIANCE, &direction, 1.0);
    information.ger(1.0 / REMAINDER_VARIANCE, &direction, &direction, 1.0);
    (density - excess * excess / (2.0 * REMAINDER_VARIANCE), gradient, information)
}
