//! The fused surrogate: one multi-task Gaussian process, conditioned on all sites' pseudo-observations.
//!
//! That equals pooling the records, if they lie on inducing points, as assigned points do. Of a private
//! record, what the inducing points cannot explain is taken as independent between sites.
//!
//! Given the common part `f` at the inducing points, the sites are independent. So `f` is conditioned on
//! all observations first, and a site's [`OwnPart`] is then what its own observations leave over. The
//! cost is linear in the number of sites.

use std::sync::OnceLock;

use cokg_math::linalg::Factor::Plain;
use cokg_math::linalg::{Matrix, add_gram, mirror};
use rayon::prelude::*;

use super::common_part::{AtPoints, CommonPart};
use super::conditioning::{Prior, stacked, stuck_terms, whitened};
use super::hyperparameters::Hyperparameters;
use super::hyperprior::typical_terms;
use super::own_part::{Functionals, OwnPart, Projection};
use super::pool::Pool;
use super::pseudo_observations::PseudoObservations;
use super::site_terms::{SiteTerms, do_all_differ};
use super::surrogate::{Belief, Beliefs, Marginal, Relation, Surrogate};
use super::transform::Transform;

/// A posterior that can be asked about any point.
#[derive(Debug)]
pub(super) struct Fused {
    model: Hyperparameters,
    /// That of the study's objective.
    transform: Transform,
    common: CommonPart,
    /// The constant mean, in the model's values.
    constant_mean: f64,
    /// One for each of the round's sites.
    sites: Vec<Member>,
    /// The study's objective, as sites and their weights. Sites with the common objective count as one,
    /// which is `None`.
    mixture: Vec<(Option<usize>, f64)>,
    /// What a mixture of several objectives is worked out through.
    functionals: Option<Functionals>,
}

/// One site's place in the model.
#[derive(Debug)]
struct Member {
    terms: SiteTerms,
    noise: f64,
    transform: Transform,
    /// Under a warp of its own: how many of the outcome's units one of the model's typically stands for.
    unit: Option<f64>,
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
        let common = CommonPart::new(prior, pool.inducing.clone(), correlation, stacked)?;

        // A site with no result yet is expected to be like those that have some.
        let newcomer = match do_all_differ(&model.participants_terms(&pool.sites)) {
            true => typical_terms(&model),
            false => SiteTerms::COMMON,
        };
        let transform = model.warp.checked_sub(1).map(|index| pool.warps[index]).into();
        let member = |site: usize| {
            let at = informed.binary_search_by_key(&site, |(own, _)| own.site).ok();
            let terms = at.map_or(newcomer, |at| informed[at].1);
            let own_warp = at.filter(|_| model.has_own_warp(&terms));
            let own_warp = own_warp.map(|at| &informed[at].0.own_warped[model.warp]);
            let noise = at.map(|at| informed[at].0.next_noise(&model, &terms));
            let own = || {
                let observations = at.and_then(|at| whitened[at].0.clone());
                let observations = observations.unwrap_or_else(|| Matrix::zeros(size + 2, 0));
                OwnPart::new(terms, &observations, &common)
            };
            let noise = noise.unwrap_or(model.variance * model.noise(&terms));
            Member {
                terms,
                noise,
                transform: own_warp.map_or(transform, |own| own.0),
                unit: own_warp.map(|own| (-own.1.log_slope).exp()),
                own: terms.has_own_objective().then(own),
            }
        };
        Some(Self {
            sites: (0..site_count).into_par_iter().map(member).collect(),
            constant_mean: common.constant_mean + if model.warp == 0 { pool.origin } else { 0.0 },
            mixture: vec![(None, 1.0)],
            functionals: None,
            model,
            transform,
            common,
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
            self.functionals = (self.mixture.len() > 1).then(|| Functionals::all(&self.common));
        }
        // No site's own warp suits a mean of several sites, which is therefore only scaled.
        let unit = |(site, weight): &(usize, f64)| Some(weight / total * self.sites[*site].unit?);
        match (weights, weights.iter().map(unit).sum()) {
            ([(only, _)], _) => self.transform = self.sites[*only].transform,
            ([_, ..], Some(scale)) => self.transform = Transform { warp: None, offset: 0.0, scale },
            _ => {}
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
        share
            * self.model.variance
            * self.common.prior.detail.variance
            * self.common.prior.detail.detail
            / 2.0
    }

    /// How a site differs from the rest.
    pub fn terms(&self, site: usize) -> SiteTerms {
        self.sites[site].terms
    }

    /// A site's own part, if it has one.
    fn own(&self, site: Option<usize>) -> Option<&OwnPart> {
        self.sites[site?].own.as_ref()
    }

    /// For each of these sites, the mean of its objective at each point. That costs far less than its variance.
    pub fn means_of_each(&self, sites: &[Option<usize>], features: &Matrix) -> Vec<Vec<f64>> {
        self.means_from(sites.iter().copied(), &self.common.correlations(features))
    }

    fn means_from(
        &self,
        sites: impl Iterator<Item = Option<usize>>,
        correlations: &Matrix,
    ) -> Vec<Vec<f64>> {
        let means = |site: Option<usize>| {
            let shifts = match self.own(site) {
                Some(own) => own.mean_shifts(correlations),
                None => correlations.tr_mul(&self.common.pull),
            };
            shifts.iter().map(|shift| self.constant_mean + shift).collect()
        };
        sites.map(means).collect()
    }

    /// The mean of a site's objective or the study's at each point. For a mixture, also the derivative of
    /// that mean by each member's. Sites are averaged in the outcome's units, and not on the scale of the warp.
    fn mixed(&self, site: Option<usize>, correlations: &Matrix) -> (Vec<f64>, Vec<Vec<f64>>) {
        let lone = [(site, 1.0)];
        let mixture = if site.is_some() { &lone } else { &self.mixture[..] };
        let mut each = self.means_from(mixture.iter().map(|(site, _)| *site), correlations);
        if mixture.len() == 1 {
            return (each.remove(0), Vec::new());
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

    /// The mean square of the leave-one-out errors at those rows of `features` that are inducing
    /// points, each in its own standard deviations. It is about 1 where the model is right.
    pub fn leave_one_out_error(&self, features: &Matrix) -> f64 {
        self.common.leave_one_out_error(features) / self.model.variance
    }
}

/// The fused surrogate at some points.
struct FusedAt<'a> {
    fused: &'a Fused,
    features: &'a Matrix,
    common: AtPoints,
    /// The covariance of `f` among the points, before and after the observations.
    covariances: OnceLock<[Matrix; 2]>,
}

impl FusedAt<'_> {
    /// An objective's means, and the sites' own parts in it unless it is `f` itself.
    fn project(&self, site: Option<usize>) -> (Vec<f64>, Option<Projection>) {
        let Self { fused, common, .. } = self;
        let (means, shares) = fused.mixed(site, &common.correlations);
        let projection = match fused.functionals.as_ref().filter(|_| site.is_none()) {
            Some(all) => {
                let members = fused.mixture.iter().map(|(site, _)| fused.own(*site)).zip(shares);
                Some(Projection::of_mixture(members, all, &fused.common, common))
            }
            None => fused
                .own(site.or(fused.mixture[0].0))
                .map(|own| Projection::of_site(own, &fused.common, common)),
        };
        (means, projection)
    }

    /// The standard deviation that the constant mean's error gives to the common objective.
    fn mean_errors(&self) -> Matrix {
        self.fused.common.mean_errors(self.common.mean_shares.map(|share| 1.0 - share))
    }

    /// At each point, the variance that other sites' results could remove, and the rest. Both are shares
    /// of the signal's variance.
    fn variances(&self, projection: Option<Projection>) -> Vec<[f64; 2]> {
        let Some(projection) = projection else {
            let errors = self.mean_errors();
            let each = self.common.variances.iter().zip(&errors);
            return each.map(|(variance, error)| [variance + error * error, 0.0]).collect();
        };
        projection.variances(&self.fused.common, &self.common)
    }
}

impl Beliefs for FusedAt<'_> {
    fn marginals(&self, site: Option<usize>) -> Vec<Marginal> {
        let (means, projection) = self.project(site);
        let marginal = |(mean, [shared, own]): (f64, [f64; 2])| Marginal {
            mean,
            variance: self.fused.model.variance * (shared + own).max(0.0),
        };
        means.into_iter().zip(self.variances(projection)).map(marginal).collect()
    }

    fn joint(&self, site: Option<usize>) -> Belief {
        let ((mean, projection), prior) =
            (self.project(site), || self.fused.common.prior.among(self.features));
        let mut covariance = match projection {
            Some(projection) => {
                let [prior, posterior] = self.covariances.get_or_init(|| {
                    let prior = prior();
                    [prior.clone(), self.common.covariance(prior)]
                });
                projection.covariance(prior, posterior)
            }
            None => {
                let mut covariance = self.common.covariance(prior());
                add_gram(&mut covariance, 1.0, Plain(&self.mean_errors()));
                covariance
            }
        };
        mirror(&mut covariance);
        Belief { mean, covariance: covariance * self.fused.model.variance }
    }

    fn common_shares(&self, site: usize) -> Vec<f64> {
        let share = |[shared, own]: [f64; 2]| {
            (1.0 - own.max(0.0) / ((shared + own).max(0.0) + 1e-300)).max(0.0)
        };
        self.variances(self.project(Some(site)).1).into_iter().map(share).collect()
    }

    /// It gives no gradients for a mean of objectives that differ, since no site evaluates that mean.
    fn gradients(&self, site: Option<usize>, slopes: &[Marginal]) -> Option<Matrix> {
        let (fused, common) = (self.fused, &self.fused.common);
        if site.is_none() && fused.mixture.len() > 1 {
            return None;
        }
        let (pull, mut weights) = match fused.own(site.or(fused.mixture[0].0)) {
            Some(own) => (&own.pull, own.variance_slopes(common, &self.common)),
            None => (&common.pull, common.variance_slopes(&self.common)),
        };
        for (mut column, slope) in weights.column_iter_mut().zip(slopes) {
            column.axpy(slope.mean, &pull.column(0), slope.variance * fused.model.variance);
        }
        Some(common.prior.gradients(&common.inducing, self.features, &weights))
    }
}

impl Surrogate for Fused {
    fn at<'a>(&'a self, features: &'a Matrix) -> Box<dyn Beliefs + 'a> {
        let (common, covariances) = (self.common.at(features), OnceLock::new());
        Box::new(FusedAt { fused: self, features, common, covariances })
    }

    fn means(&self, site: Option<usize>, features: &Matrix) -> Vec<f64> {
        self.mixed(site, &self.common.correlations(features)).0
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
