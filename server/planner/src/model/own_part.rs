//! The part of a site's objective that no other site has: its level, and its own function `g`.
//!
//! Were `f` and the constant mean known, the site's whitened observations would leave a standard normal
//! remainder. The own part at a point would be `t · remainder`, where `t` is their covariance, plus an
//! independent error. The remainder is linear in `f` and the constant mean. So the site's objective is a
//! linear function of those two, whose posterior is known, plus that error.

use cokg_math::linalg::Factor::{Plain, Transposed};
use cokg_math::linalg::{Matrix, Vector, add_gram, product};

use super::site_terms::SiteTerms;

/// One site's observations, whitened so that all but `f` and the constant mean is standard normal noise.
#[derive(Debug)]
pub(super) struct OwnPart {
    terms: SiteTerms,
    /// A column for each observation, with its loadings on the inducing points.
    loadings: Matrix,
    /// The correlation among the inducing points, times those.
    covariances: Matrix,
    /// Each observation's loading on a constant.
    mean_loadings: Matrix,
    /// The mean of the site's level.
    level: f64,
    /// Turns a point's correlation with the inducing points into the rest of the objective's mean there.
    pull: Matrix,
}

/// Multiplies each column by its factor.
fn scale_columns(mut matrix: Matrix, factors: &[f64]) -> Matrix {
    matrix.column_iter_mut().zip(factors).for_each(|(mut column, factor)| column *= *factor);
    matrix
}

impl OwnPart {
    /// `observations` has a column for each: its loadings, its loading on a constant, and its value. The
    /// mean of `f` at a point is its correlation with the inducing points, times `common_pull`.
    pub fn new(
        terms: SiteTerms,
        observations: &Matrix,
        correlation: &Matrix,
        constant_mean: f64,
        common_pull: &Matrix,
    ) -> Self {
        let size = correlation.nrows();
        let loadings: Matrix = observations.rows(0, size).into();
        let covariances = product(Plain(correlation), Plain(&loadings));
        let [mean_loadings, values] =
            [size, size + 1].map(|row| observations.rows(row, 1).transpose());
        let remainder = values
            - &mean_loadings * constant_mean
            - covariances.tr_mul(common_pull) * terms.loading();
        let level = terms.level_variance() * mean_loadings.dot(&remainder);
        let pull = common_pull * terms.loading() + &loadings * remainder * terms.own_variance();
        Self { terms, loadings, covariances, mean_loadings, level, pull }
    }

    /// How far the mean of the site's objective lies from the constant mean, at points with these
    /// correlations with the inducing points.
    pub fn mean_shifts(&self, correlations: &Matrix) -> Matrix {
        correlations.tr_mul(&self.pull).add_scalar(self.level)
    }

    /// The covariance `t` of the own part at each point, as a column, with the observations.
    fn explained(&self, correlations: &Matrix) -> Matrix {
        let mut explained =
            product(Transposed(&self.loadings), Plain(correlations)) * self.terms.own_variance();
        let level = &self.mean_loadings * self.terms.level_variance();
        explained.column_iter_mut().for_each(|mut column| column += &level);
        explained
    }
}

/// A weighted sum of sites' objectives at some points, each of which has a column or an entry. It is
/// `loading · f(point) − correction · f(inducing points) + mean_loading · constant mean`, plus errors
/// that are independent of those.
pub(super) struct Projection {
    loadings: Vec<f64>,
    corrections: Matrix,
    pub mean_loadings: Vec<f64>,
    /// The sum's covariance with `f` at the inducing points.
    pub correlations: Matrix,
    /// For each site that has an own part: its terms, its weight at each point, and the weighted `t`.
    parts: Vec<(SiteTerms, Vec<f64>, Matrix)>,
}

impl Projection {
    /// Each of the `members` is a site's own part, if it has one, and its weight at each point.
    pub fn new<'a>(
        members: impl Iterator<Item = (Option<&'a OwnPart>, Vec<f64>)>,
        correlations: &Matrix,
    ) -> Self {
        let (size, count) = correlations.shape();
        let (mut loadings, mut mean_loadings) = (Vector::zeros(count), Vector::zeros(count));
        let (mut corrections, mut corrected) =
            (Matrix::zeros(size, count), Matrix::zeros(size, count));
        let mut parts = Vec::new();
        for (own, weights) in members {
            let (loading, each) =
                (own.map_or(1.0, |own| own.terms.loading()), Vector::from_vec(weights));
            loadings += &each * loading;
            mean_loadings += &each;
            let Some(own) = own else { continue };
            let explained = scale_columns(own.explained(correlations), each.as_slice());
            mean_loadings -= explained.tr_mul(&own.mean_loadings);
            let loaded = &explained * loading;
            corrections += product(Plain(&own.loadings), Plain(&loaded));
            corrected += product(Plain(&own.covariances), Plain(&loaded));
            parts.push((own.terms, each.data.into(), explained));
        }
        let correlations = scale_columns(correlations.clone(), loadings.as_slice()) - corrected;
        let [loadings, mean_loadings] = [loadings, mean_loadings].map(|each| each.data.into());
        Self { loadings, corrections, mean_loadings, correlations, parts }
    }

    /// At one point, the prior variance of the sum's part in `f`, and the variance of its errors. `prior`
    /// is the variance of `f`, and `correlations` are those that the projection was made from.
    pub fn variances(&self, at: usize, prior: f64, correlations: &Matrix) -> [f64; 2] {
        let (loading, correction) = (self.loadings[at], self.corrections.column(at));
        let common = loading * (loading * prior - correction.dot(&correlations.column(at)))
            - correction.dot(&self.correlations.column(at));
        let own = |(terms, weights, explained): &(SiteTerms, Vec<f64>, Matrix)| {
            weights[at].powi(2) * (terms.own_variance() * prior + terms.level_variance())
                - explained.column(at).norm_squared()
        };
        [common, self.parts.iter().map(own).sum()]
    }

    /// The covariance that has the sums of [`Self::variances`] on its diagonal, as a lower triangle.
    /// `prior` is the covariance of `f` among the points.
    pub fn covariance(&self, prior: &Matrix, correlations: Matrix) -> Matrix {
        let loadings = Vector::from_column_slice(&self.loadings);
        let (mut factors, mut levels) = (&loadings * loadings.transpose(), prior * 0.0);
        for (terms, weights, _) in &self.parts {
            let weights = Vector::from_column_slice(weights);
            factors.ger(terms.own_variance(), &weights, &weights, 1.0);
            levels.ger(terms.level_variance(), &weights, &weights, 1.0);
        }
        let loaded = scale_columns(correlations, &self.loadings);
        let mut covariance = factors.component_mul(prior) + levels
            - product(Transposed(&loaded), Plain(&self.corrections))
            - product(Transposed(&self.corrections), Plain(&self.correlations));
        for (.., explained) in &self.parts {
            add_gram(&mut covariance, -1.0, Transposed(explained));
        }
        covariance
    }
}
