//! The fused surrogate: one multi-task Gaussian process, conditioned on all sites' pseudo-observations.
//!
//! That equals pooling the records, if they lie on inducing points, as assigned points do. Of a private
//! record, what the inducing points cannot explain is taken as independent between sites.
//!
//! Given the common part `f` at the inducing points, the sites are independent. So `f` is conditioned on
//! all observations first, and a site's [`OwnPart`] is then what its own observations leave over. The
//! cost is linear in the number of sites.

use cokg_math::linalg::Factor::{Plain, Transposed};
use cokg_math::linalg::{Cholesky, Matrix, add_gram, mirror, product};
use rayon::prelude::*;

use super::conditioning::{Prior, stacked, stuck_terms, whitened};
use super::hyperparameters::Hyperparameters;
use super::hyperprior::typical_terms;
use super::likelihood::among;
use super::own_part::{OwnPart, Projection};
use super::pool::Pool;
use super::pseudo_observations::PseudoObservations;
use super::site_terms::{SiteTerms, do_all_differ};
use super::surrogate::{Belief, Marginal, Relation, Surrogate};
use super::transform::Transform;

/// A posterior that can be asked about any point.
#[derive(Debug)]
pub(super) struct Fused {
    model: Hyperparameters,
    /// That of the study's objective.
    transform: Transform,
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
    transform: Transform,
    /// Under a warp of its own: the level and the spread of its unwarped results, and how many of their
    /// units one of the model's typically stands for.
    in_units: Option<[f64; 3]>,
    /// It is `None` if the site has the common objective.
    own: Option<OwnPart>,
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
        let has_own_warps = pool.own_warps_position() == Some(model.warp);
        let warp = model.warp.checked_sub(1).and_then(|index| pool.warps.get(index).copied());
        let first_own = pool.own_warps.values().next().filter(|_| has_own_warps);
        let transform = first_own.map_or(warp.into(), |own| own.transform);
        let member = |site: usize| {
            let own_warp = pool.own_warps.get(&site).filter(|_| has_own_warps);
            let at = informed.binary_search_by_key(&site, |(own, _)| own.site).ok();
            let terms = at.map_or(newcomer, |at| informed[at].1);
            let noise = at.map(|at| informed[at].0.next_noise(&model, &terms));
            let own = || {
                let observations = at.and_then(|at| whitened[at].0.clone());
                let observations = observations.unwrap_or_else(|| Matrix::zeros(size + 2, 0));
                OwnPart::new(terms, &observations, &correlation, constant_mean, &pull)
            };
            let noise = noise.unwrap_or(model.variance * model.noise(&terms));
            Member {
                terms,
                noise,
                transform: own_warp.map_or(transform, |own| own.transform),
                in_units: own_warp
                    .map(|own| [own.level, own.spread, (-own.warped.log_slope).exp()]),
                own: terms.has_own_objective().then(own),
            }
        };
        Some(Self {
            sites: (0..site_count).into_par_iter().map(member).collect(),
            constant_mean: constant_mean + if model.warp == 0 { pool.origin } else { 0.0 },
            inducing: pool.inducing.clone(),
            mixture: vec![(None, 1.0)],
            weights,
            model,
            transform,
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
        // No site's own warp suits a mean of several sites, which is therefore only scaled.
        let unit =
            |(site, weight): &(usize, f64)| Some(weight / total * self.sites[*site].in_units?[2]);
        match (weights, weights.iter().map(unit).sum()) {
            ([(only, _)], _) => self.transform = self.sites[*only].transform,
            ([_, ..], Some(scale)) => self.transform = Transform { warp: None, offset: 0.0, scale },
            _ => {}
        }
    }

    /// The level and the spread of a site's unwarped results, if it has a warp of its own. Its terms then
    /// say nothing of either.
    pub fn level_and_spread(&self, site: usize) -> Option<[f64; 2]> {
        self.sites[site].in_units.map(|[level, spread, _]| [level, spread])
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
        if let [(_, weight)] = mixture {
            return (each.remove(0), vec![vec![*weight; correlations.ncols()]]);
        }
        let mut means = vec![0.0; correlations.ncols()];
        for (own, (site, weight)) in each.iter_mut().zip(mixture) {
            for (value, mean) in own.iter_mut().zip(&mut means) {
                *value = self.transform(*site).invert(*value);
                *mean += weight * *value;
            }
        }
        let log_slopes = Vec::from_iter(means.iter().map(|mean| self.transform.log_slope(*mean)));
        for (own, (site, weight)) in each.iter_mut().zip(mixture) {
            for (value, log_slope) in own.iter_mut().zip(&log_slopes) {
                *value = weight * (log_slope - self.transform(*site).log_slope(*value)).exp();
            }
        }
        (means.into_iter().map(|mean| self.transform.apply(mean)).collect(), each)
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

    fn transform(&self, site: Option<usize>) -> Transform {
        site.map_or(self.transform, |site| self.sites[site].transform)
    }
}
