//! The fused surrogate: one multi-task Gaussian process, conditioned on all sites' pseudo-observations.
//!
//! That equals pooling the records, if they lie on inducing points, as assigned points do. Of a private
//! record, what the inducing points cannot explain is taken as independent between sites.
//!
//! Given the common part `f` at the inducing points, the sites are independent. So `f` is conditioned on
//! all observations first, and a site's [`OwnPart`] is then what its own observations leave over. The
//! cost is linear in the number of sites.

use cokg_math::kernel::Kernel;
use cokg_math::linalg::Factor::{Plain, Transposed};
use cokg_math::linalg::{Cholesky, Matrix, add_gram, mirror, product};
use cokg_math::warp::Warp;
use rayon::prelude::*;

use super::hyperparameters::Hyperparameters;
use super::hyperprior::typical_terms;
use super::likelihood::among;
use super::main_effects::MainEffects;
use super::own_part::{OwnPart, Projection};
use super::pool::Pool;
use super::pseudo_observations::PseudoObservations;
use super::site_terms::{SiteTerms, do_all_differ};
use super::surrogate::{Belief, Marginal, Relation, Surrogate};

/// A posterior that can be asked about any point.
#[derive(Debug)]
pub(super) struct Fused {
    model: Hyperparameters,
    warp: Option<Warp>,
    prior: Prior,
    /// The features of the inducing points.
    inducing: Matrix,
    /// Turns a point's correlation with the inducing points into the covariance of `f` there with the
    /// whitened observations.
    weights: Matrix,
    /// The estimate of the constant mean, and the whitened observations' loadings on it.
    constant_mean: f64,
    mean_loadings: Matrix,
    /// The whitened observations, less the constant mean's part.
    residuals: Matrix,
    /// One for each of the round's sites.
    sites: Vec<Member>,
    /// The study's objective, as sites and their weights. Sites with the common objective count as one,
    /// which is `None`.
    mixture: Vec<(Option<usize>, f64)>,
}

/// One site's place in the model.
#[derive(Debug)]
struct Member {
    terms: SiteTerms,
    noise: f64,
    /// It is `None` if the site has the common objective.
    own: Option<OwnPart>,
}

/// The covariance of `f`, as a share of the signal's variance: that of the smooth signal plus the detail's.
#[derive(Debug)]
struct Prior {
    smooth: Kernel,
    main_effects: MainEffects,
    /// Its variance is 0 if the nugget is all noise.
    detail: Kernel,
}

impl Prior {
    fn among(&self, features: &Matrix) -> Matrix {
        let smooth = self.main_effects.among(&self.smooth, features);
        if self.detail.variance > 0.0 { smooth + self.detail.among(features) } else { smooth }
    }

    fn between(&self, left: &Matrix, right: &Matrix) -> Matrix {
        let smooth = self.main_effects.between(&self.smooth, left, right);
        if self.detail.variance > 0.0 { smooth + self.detail.between(left, right) } else { smooth }
    }
}

/// A column for each of a site's observations, whitened so that all but `f` and the constant mean is
/// standard normal noise. The rows are its loadings on the inducing points, its loading on the
/// constant mean, and its value.
fn whitened(
    site: &PseudoObservations,
    terms: &SiteTerms,
    model: &Hyperparameters,
    correlation: &Matrix,
) -> Option<Matrix> {
    let (size, count) = site.loadings.shape();
    let signal = match terms.own_variance() > 0.0 {
        true => among(&site.loadings, correlation),
        false => Matrix::zeros(count, count),
    };
    let jitter = 1e-12 * terms.scale().powi(2);
    let factor = Cholesky::with_growing_jitter(&site.own_covariance(model, terms, signal), jitter)?;
    let mut stacked = site.loadings.clone().resize_vertically(size + 2, 0.0);
    stacked.row_mut(size).tr_copy_from(&site.mean_loadings);
    stacked.row_mut(size + 1).tr_copy_from(&site.warped[model.warp].values);
    Some(factor.whiten_rows(stacked))
}

/// The terms of a stuck site. Its objective is all but a constant, and tells nothing of `f`.
fn stuck_terms(site: &PseudoObservations, pool: &Pool, model: &Hyperparameters) -> SiteTerms {
    const STUCK_SCALE: f64 = 0.01;
    let level = |site: &PseudoObservations| {
        site.mean_loadings.dot(&site.warped[model.warp].values) / site.mean_loadings.norm_squared()
    };
    let gap = level(site) - pool.sites.first().map_or(0.0, level);
    let log_level = (gap * gap / model.variance).ln_1p();
    SiteTerms::of([Some(STUCK_SCALE.ln()), Some(0.0), Some(log_level), None])
}

/// All sites' `whitened` observations side by side, each multiplied by its site's loading on `f`.
/// `scale` is the signal's standard deviation.
///
/// More observations than rows are replaced by as many as there are rows. The Gram matrix stays the
/// same, and so does the posterior.
fn stacked(size: usize, whitened: &[(Option<Matrix>, f64)], scale: f64) -> Option<Matrix> {
    let (rows, mut entries) = (size + 2, Vec::new());
    for (part, loading) in whitened {
        for column in part.iter().flat_map(|part| part.as_slice().chunks(rows)) {
            entries.extend(column[..size].iter().map(|entry| loading * entry));
            // In units of the signal, so that compressing loses no digits of the values.
            entries.extend([column[size], column[size + 1] / scale]);
        }
    }
    let mut all = Matrix::from_vec(rows, entries.len() / rows, entries);
    if all.ncols() > rows {
        let mut gram = Matrix::zeros(rows, rows);
        add_gram(&mut gram, 1.0, Plain(&all));
        (0..rows).for_each(|index| gram[(index, index)] *= 1.0 + 1e-13);
        all = Cholesky::with_growing_jitter(&gram, 1e-10)?.lower().clone();
    }
    all.row_mut(size + 1).scale_mut(scale);
    Some(all)
}

impl Fused {
    /// Conditions on the pool in `O(D² · records)`, for a round of `site_count` sites. It is `None` if
    /// rounding defeats that. The study's objective is `f` until [`Self::average`] is called.
    pub fn new(pool: &Pool, model: Hyperparameters, site_count: usize) -> Option<Self> {
        let (size, mut detail) = (pool.inducing.nrows(), pool.detail_kernel());
        detail.variance *= model.detail();
        let prior =
            Prior { smooth: model.kernel.clone(), main_effects: pool.main_effects.clone(), detail };
        let correlation = prior.among(&pool.inducing);
        let fitted = pool.sites.iter().zip(model.sites.iter().copied());
        let stuck = pool.stuck.iter().map(|site| (site, stuck_terms(site, pool, &model)));
        let mut informed = Vec::from_iter(fitted.chain(stuck));
        informed.sort_by_key(|(site, _)| site.site);
        let whiten = |(site, terms): &(&PseudoObservations, SiteTerms)| {
            (whitened(site, terms, &model, &correlation), terms.loading())
        };
        let whitened: Vec<(Option<Matrix>, f64)> = informed.par_iter().map(whiten).collect();
        let stacked = stacked(size, &whitened, model.variance.sqrt())?;
        let factor = Cholesky::new(among(&stacked.rows(0, size).into(), &correlation), 1.0)?;
        let stacked = factor.whiten_rows(stacked);
        let mean_loadings = stacked.rows(size, 1).transpose();
        let values = stacked.rows(size + 1, 1).transpose();
        let constant_mean = mean_loadings.dot(&values) / mean_loadings.norm_squared().max(1e-300);
        let residuals = values - &mean_loadings * constant_mean;
        if !residuals.iter().all(|entry| entry.abs() < 1e100) {
            return None;
        }
        let weights: Matrix = stacked.rows(0, size).into();
        let pull = &weights * &residuals;

        // A site with no result yet is expected to be like those that have some.
        let newcomer = match do_all_differ(&model.proper_terms(&pool.sites)) {
            true => typical_terms(&model),
            false => SiteTerms::COMMON,
        };
        let member = |site: usize| {
            let at = informed.binary_search_by_key(&site, |(own, _)| own.site).ok();
            let terms = at.map_or(newcomer, |at| informed[at].1);
            let noise = at.map(|at| informed[at].0.next_noise(&model, &terms));
            let own = || {
                let observations = at.and_then(|at| whitened[at].0.clone());
                let observations = observations.unwrap_or_else(|| Matrix::zeros(size + 2, 0));
                OwnPart::new(terms, &observations, &correlation, constant_mean, &pull)
            };
            let noise = noise.unwrap_or(model.variance * model.noise(&terms));
            Member { terms, noise, own: terms.has_own_objective().then(own) }
        };
        let warp = model.warp.checked_sub(1).map(|index| pool.warps[index]);
        Some(Self {
            sites: (0..site_count).into_par_iter().map(member).collect(),
            constant_mean: constant_mean + if warp.is_none() { pool.origin } else { 0.0 },
            inducing: pool.inducing.clone(),
            mixture: vec![(None, 1.0)],
            weights,
            model,
            warp,
            prior,
            mean_loadings,
            residuals,
        })
    }

    /// Makes the study's objective the mean of these sites' objectives, with these weights.
    pub fn average(&mut self, weights: &[(usize, f64)]) {
        let total: f64 = weights.iter().map(|(_, weight)| weight).sum();
        let (own, common): (Vec<_>, Vec<_>) =
            weights.iter().partition(|(site, _)| self.sites[*site].own.is_some());
        if !own.is_empty() {
            let common: f64 = common.iter().map(|(_, weight)| weight / total).sum();
            let own = own.into_iter().map(|(site, weight)| (Some(site), weight / total));
            self.mixture = own.chain((common > 0.0).then_some((None, common))).collect();
        }
    }

    pub fn hyperparameters(&self) -> &Hyperparameters {
        &self.model
    }

    /// Half the variance of the white detail that only a site's own result can show. Only an exact
    /// result at a point itself can bring the point's variance below that.
    pub fn settled_variance(&self, site: Option<usize>) -> f64 {
        /// Any less would be lost in the least noise.
        const LEAST_OWN_SHARE: f64 = 0.1;
        let terms = site.map_or(SiteTerms::COMMON, |site| self.terms(site));
        let least = LEAST_OWN_SHARE * terms.scale().powi(2);
        let share = terms.likeness.map_or(1.0, |_| terms.own_variance().max(least));
        share * self.model.variance * self.prior.detail.variance * self.prior.detail.detail / 2.0
    }

    /// How a site differs from the rest.
    pub fn terms(&self, site: usize) -> SiteTerms {
        self.sites[site].terms
    }

    /// Each point's correlation with the inducing points, as a column.
    fn correlations(&self, features: &Matrix) -> Matrix {
        self.prior.between(&self.inducing, features)
    }

    /// For each of these sites, the mean of its objective at each point. That costs far less than its variance.
    pub fn means(&self, sites: &[Option<usize>], features: &Matrix) -> Vec<Vec<f64>> {
        self.means_from(sites.iter().copied(), &self.correlations(features))
    }

    fn means_from(
        &self,
        sites: impl Iterator<Item = Option<usize>>,
        correlations: &Matrix,
    ) -> Vec<Vec<f64>> {
        let means = |site: Option<usize>| {
            let shifts = match site.and_then(|site| self.sites[site].own.as_ref()) {
                Some(own) => own.mean_shifts(correlations),
                None => correlations.tr_mul(&(&self.weights * &self.residuals)),
            };
            shifts.iter().map(|shift| self.constant_mean + shift).collect()
        };
        sites.map(means).collect()
    }

    /// A mixture's mean at each point, and for each of its members the derivative of that mean by the
    /// member's. Sites are averaged in the outcome's units, and not on the scale of the warp.
    fn mixed(
        &self,
        mixture: &[(Option<usize>, f64)],
        correlations: &Matrix,
    ) -> (Vec<f64>, Vec<Vec<f64>>) {
        let mut each = self.means_from(mixture.iter().map(|(site, _)| *site), correlations);
        let warp = self.warp.filter(|_| mixture.len() > 1);
        let mut means = vec![0.0; correlations.ncols()];
        for (own, (_, weight)) in each.iter_mut().zip(mixture) {
            for (value, mean) in own.iter_mut().zip(&mut means) {
                *value = warp.map_or(*value, |warp| warp.invert(*value));
                *mean += weight * *value;
            }
        }
        let log_slope = |value: f64| warp.map_or(0.0, |warp| warp.log_slope(value));
        for (own, (_, weight)) in each.iter_mut().zip(mixture) {
            for (value, mean) in own.iter_mut().zip(&means) {
                *value = weight * (log_slope(*mean) - log_slope(*value)).exp();
            }
        }
        (means.into_iter().map(|mean| warp.map_or(mean, |warp| warp.apply(mean))).collect(), each)
    }

    /// What the observations tell of one site's objective, or the study's, at the rows of `features`.
    fn project(&self, site: Option<usize>, features: &Matrix) -> Projected {
        let (correlations, lone) = (self.correlations(features), [(site, 1.0)]);
        let mixture = if site.is_some() { &lone } else { &self.mixture[..] };
        let own = |site: &Option<usize>| self.sites[(*site)?].own.as_ref();
        let (mut means, mut projection) = (None, None);
        if mixture.iter().any(|(site, _)| own(site).is_some()) {
            let (mixed, shares) = self.mixed(mixture, &correlations);
            let members = mixture.iter().map(|(site, _)| own(site)).zip(shares);
            (means, projection) = (Some(mixed), Some(Projection::new(members, &correlations)));
        }
        let through_f = projection.as_ref().map_or(&correlations, |own| &own.correlations);
        let explained = product(Transposed(&self.weights), Plain(through_f));
        let common = || explained.tr_mul(&self.residuals).add_scalar(self.constant_mean);
        let (precision, mut mean_errors) =
            (self.mean_loadings.norm(), explained.tr_mul(&self.mean_loadings));
        for (at, error) in mean_errors.iter_mut().enumerate() {
            let loading = projection.as_ref().map_or(1.0, |own| own.mean_loadings[at]);
            *error = if precision == 0.0 { 0.0 } else { (loading - *error) / precision };
        }
        let means = means.unwrap_or_else(|| common().as_slice().to_vec());
        Projected { means, explained, mean_errors, own: projection.map(|own| (own, correlations)) }
    }

    /// The mean square of the leave-one-out errors at those rows of `features` that are inducing
    /// points, each in its own standard deviations. It is about 1 where the model is right.
    pub fn leave_one_out_error(&self, features: &Matrix) -> f64 {
        let is_listed = |row: &usize| features.row_iter().any(|at| at == self.inducing.row(*row));
        let rows: Vec<usize> = (0..self.inducing.nrows()).filter(is_listed).collect();
        let square = |row: &usize| {
            let weights = self.weights.row(*row);
            weights.tr_dot(&self.residuals).powi(2)
                / (weights.norm_squared() * self.model.variance + 1e-300)
        };
        rows.iter().map(square).sum::<f64>() / rows.len().max(1) as f64
    }

    /// At each point, the variance that is left, and how much of that is independent of every other
    /// site's objective. Both are shares of the signal's variance.
    fn variances(&self, projected: &Projected) -> Vec<[f64; 2]> {
        let prior = 1.0 + self.prior.detail.total_variance();
        let left = |at: usize| {
            let [common, own] = match &projected.own {
                Some((own, correlations)) => own.variances(at, prior, correlations),
                None => [prior, 0.0],
            };
            let told = projected.explained.column(at).norm_squared();
            [(common + own - told + projected.mean_errors[at].powi(2)).max(0.0), own.max(0.0)]
        };
        (0..projected.means.len()).map(left).collect()
    }
}

/// An objective at some points, each of which has a column or an entry.
struct Projected {
    means: Vec<f64>,
    /// The covariances with the whitened observations.
    explained: Matrix,
    /// The standard deviation that the constant mean's error gives.
    mean_errors: Matrix,
    /// Unless the objective is `f` itself: the sites' own parts in it, and the points' correlations with
    /// the inducing points.
    own: Option<(Projection, Matrix)>,
}

impl Surrogate for Fused {
    fn marginals(&self, site: Option<usize>, features: &Matrix) -> Vec<Marginal> {
        let projected = self.project(site, features);
        let each = projected.means.iter().zip(self.variances(&projected));
        each.map(|(&mean, [left, _])| Marginal { mean, variance: self.model.variance * left })
            .collect()
    }

    fn belief(&self, site: Option<usize>, features: &Matrix) -> Belief {
        let Projected { means, explained, mean_errors, own } = self.project(site, features);
        let mut covariance = self.prior.among(features);
        if let Some((own, correlations)) = own {
            covariance = own.covariance(&covariance, correlations);
        }
        add_gram(&mut covariance, -1.0, Transposed(&explained));
        add_gram(&mut covariance, 1.0, Plain(&mean_errors));
        mirror(&mut covariance);
        Belief { mean: means, covariance: covariance * self.model.variance }
    }

    fn common_shares(&self, site: usize, features: &Matrix) -> Vec<f64> {
        let share = |[left, own]: [f64; 2]| (1.0 - own / (left + 1e-300)).max(0.0);
        self.variances(&self.project(Some(site), features)).into_iter().map(share).collect()
    }

    fn relation(&self, site: usize) -> Relation {
        self.sites[site].own.as_ref().map_or(Relation::Equal, |_| Relation::Related)
    }

    fn scale(&self, site: usize) -> f64 {
        self.terms(site).scale()
    }

    fn noise(&self, site: usize) -> f64 {
        self.sites[site].noise
    }

    fn interpolates(&self) -> bool {
        true
    }

    fn warp(&self) -> Option<Warp> {
        self.warp
    }
}
