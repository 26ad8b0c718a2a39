//! The fused surrogate: one Gaussian process, conditioned on the pseudo-observations of every site
//! that agrees with the rest.
//!
//! That equals pooling the records, if they lie on inducing points, as assigned points do. Of a private
//! record, what the inducing points cannot explain is taken as independent between sites.

use cokg_math::kernel::Kernel;
use cokg_math::linalg::Factor::{Plain, Transposed};
use cokg_math::linalg::{Cholesky, Matrix, add_gram, mirror, product};
use cokg_math::warp::Warp;
use rayon::prelude::*;

use super::hyperparameters::{Hyperparameters, SiteTerms};
use super::likelihood::among;
use super::pool::Pool;
use super::pseudo_observations::PseudoObservations;
use super::surrogate::{Belief, Marginal, Relation, Surrogate};

/// The most sites that get a belief of their own. Any others that deviate get the common one.
const MAX_OWN_BELIEFS: usize = 8;

/// A posterior that can be asked about any point.
#[derive(Debug)]
pub(super) struct Fused {
    model: Hyperparameters,
    warp: Option<Warp>,
    /// The detail's kernel. Its variance is 0 if the nugget is all noise.
    detail: Kernel,
    /// The features of the inducing points.
    inducing: Matrix,
    common: Target,
    /// The objective of each site that deviates, with the site's position.
    own: Vec<(usize, Target)>,
    /// The estimate of the constant mean, and the whitened observations' loadings on it.
    constant_mean: f64,
    mean_loadings: Matrix,
    /// The variance of the sites' average offset, if the model describes the average site. That
    /// site's constant mean is less in doubt than the common one, by this much.
    averaging: f64,
    /// The whitened observations, less the constant mean's part.
    residuals: Matrix,
    /// For each site that has results: its position, its terms and its noise variance.
    sites: Vec<(usize, SiteTerms, f64)>,
}

/// A function that the observations tell about: the common objective, or one site's.
#[derive(Debug)]
struct Target {
    /// Its prior variance, as a share of the common objective's.
    variance: f64,
    /// Turns a point's correlation with the inducing points into its covariance with the whitened
    /// observations.
    weights: Matrix,
}

/// Some covariances under the smooth signal's kernel and the detail's, added up.
fn both(smooth: &Kernel, detail: &Kernel, covariances: impl Fn(&Kernel) -> Matrix) -> Matrix {
    let sum = covariances(smooth);
    if detail.variance > 0.0 { sum + covariances(detail) } else { sum }
}

/// A column for each of a site's observations, whitened so that all but the common objective is
/// standard normal noise. The rows are its loadings on the inducing points, its loading on the
/// constant mean, and its value.
fn whitened(
    site: &PseudoObservations,
    terms: &SiteTerms,
    model: &Hyperparameters,
    correlation: &Matrix,
) -> Option<Matrix> {
    let (size, count) = site.loadings.shape();
    let signal = match terms.deviation > 0.0 {
        true => among(&site.loadings, correlation),
        false => Matrix::zeros(count, count),
    };
    let factor = Cholesky::with_growing_jitter(&site.own_covariance(model, terms, signal), 1e-12)?;
    let mut stacked = site.loadings.clone().resize_vertically(size + 2, 0.0);
    stacked.row_mut(size).tr_copy_from(&site.mean_loadings);
    stacked.row_mut(size + 1).tr_copy_from(&site.warped[model.warp].values);
    Some(factor.whiten_rows(stacked))
}

fn side_by_side<'a>(rows: usize, parts: impl Iterator<Item = &'a Matrix>) -> Matrix {
    let entries: Vec<f64> = parts.flat_map(|part| part.as_slice()).copied().collect();
    Matrix::from_vec(rows, entries.len() / rows, entries)
}

/// Replaces more observations (columns) than rows by as many as there are rows. The Gram matrix stays
/// the same, and so does the posterior.
fn compressed(observations: Matrix) -> Option<Matrix> {
    let rows = observations.nrows();
    if observations.ncols() <= rows {
        return Some(observations);
    }
    let mut gram = Matrix::zeros(rows, rows);
    add_gram(&mut gram, 1.0, Plain(&observations));
    (0..rows).for_each(|index| gram[(index, index)] *= 1.0 + 1e-13);
    Some(Cholesky::with_growing_jitter(&gram, 1e-10)?.lower().clone())
}

/// Where half the sites or more have offsets, none stands for the rest. So all offsets get the
/// same prior, and the model describes the average site. This gives the variance of that average.
fn share_offsets(sites: &mut [SiteTerms]) -> f64 {
    let agreeing: Vec<&mut SiteTerms> =
        sites.iter_mut().filter(|terms| !terms.disagrees()).collect();
    let count = agreeing.len();
    if 2 * agreeing.iter().filter(|terms| terms.offset > 0.0).count() < count || count == 0 {
        return 0.0;
    }
    let widest = agreeing.iter().map(|terms| terms.offset).fold(0.0, f64::max);
    agreeing.into_iter().for_each(|terms| terms.offset = widest);
    widest / count as f64
}

impl Fused {
    /// Conditions on the pool in `O(D² · records)`. It is `None` if rounding defeats that.
    pub fn new(pool: &Pool, mut model: Hyperparameters) -> Option<Self> {
        let (averaging, mut detail) = (share_offsets(&mut model.sites), pool.detail_kernel());
        detail.variance *= model.detail();
        let size = pool.inducing.nrows();
        let correlation = both(&model.kernel, &detail, |kernel| kernel.among(&pool.inducing));
        let agreeing =
            pool.sites.par_iter().zip(&model.sites).filter(|(_, terms)| !terms.disagrees());
        let mut parts: Vec<(usize, f64, Matrix)> = agreeing
            .filter_map(|(site, terms)| {
                Some((site.site, terms.deviation, whitened(site, terms, &model, &correlation)?))
            })
            .collect();
        // The sites that deviate most keep their observations apart, for beliefs of their own.
        parts.sort_by(|a, b| b.1.total_cmp(&a.1));
        let deviating = parts.iter().take(MAX_OWN_BELIEFS).filter(|part| part.1 > 0.0).count();
        let (apart, together) = parts.split_at(deviating);
        let mut together = side_by_side(size + 2, together.iter().map(|part| &part.2));
        // In units of the signal, so that compressing loses no digits of the values.
        let scale = model.variance.sqrt();
        together.row_mut(size + 1).unscale_mut(scale);
        let mut together = compressed(together)?;
        together.row_mut(size + 1).scale_mut(scale);
        let stacked = side_by_side(size + 2, apart.iter().map(|part| &part.2).chain([&together]));

        let factor = Cholesky::new(among(&stacked.rows(0, size).into(), &correlation), 1.0)?;
        let (mut own, mut first) = (Vec::new(), 0);
        for (site, deviation, part) in apart {
            // The site's own observations see its deviation too.
            let mut loadings: Matrix = stacked.rows(0, size).into();
            loadings.columns_mut(first, part.ncols()).scale_mut(1.0 + deviation);
            let weights = factor.whiten_rows(loadings);
            own.push((*site, Target { variance: 1.0 + deviation, weights }));
            first += part.ncols();
        }
        let stacked = factor.whiten_rows(stacked);
        let mean_loadings = stacked.rows(size, 1).transpose();
        let values = stacked.rows(size + 1, 1).transpose();
        let constant_mean = mean_loadings.dot(&values) / mean_loadings.norm_squared().max(1e-300);
        let residuals = values - &mean_loadings * constant_mean;
        if !residuals.iter().all(|entry| entry.abs() < 1e100) {
            return None;
        }
        let warp = model.warp.checked_sub(1).map(|index| pool.warps[index]);
        let describe = |(site, terms): (&PseudoObservations, &SiteTerms)| {
            let noise = model.variance * site.noise_variance(&model, terms)
                + site.warped[model.warp].expected_error;
            (site.site, *terms, site.stated_noise.unwrap_or(noise))
        };
        Some(Self {
            sites: pool.sites.iter().zip(&model.sites).map(describe).collect(),
            constant_mean: constant_mean + if warp.is_none() { pool.origin } else { 0.0 },
            common: Target { variance: 1.0, weights: stacked.rows(0, size).into() },
            inducing: pool.inducing.clone(),
            model,
            warp,
            detail,
            own,
            mean_loadings,
            averaging,
            residuals,
        })
    }

    pub fn hyperparameters(&self) -> &Hyperparameters {
        &self.model
    }

    /// Half the variance of the white detail. Only an exact result at a point itself can bring the
    /// point's variance below that.
    pub fn settled_variance(&self) -> f64 {
        self.model.variance * self.detail.variance * self.detail.detail / 2.0
    }

    fn site(&self, site: usize) -> Option<&(usize, SiteTerms, f64)> {
        self.sites.get(self.sites.binary_search_by_key(&site, |entry| entry.0).ok()?)
    }

    /// How a site differs from the rest.
    pub fn terms(&self, site: usize) -> SiteTerms {
        self.site(site).map_or(SiteTerms::TYPICAL, |entry| entry.1)
    }

    /// The variance of a site's offset, or 0 if so many sites have offsets that none stands out.
    pub fn lone_offset(&self, site: usize) -> f64 {
        if self.averaging > 0.0 { 0.0 } else { self.terms(site).offset * self.model.variance }
    }

    fn own(&self, site: Option<usize>) -> Option<&Target> {
        self.own.iter().find(|(own, _)| Some(*own) == site).map(|(_, target)| target)
    }

    /// For the points at the rows of `features`: their means; a column each of their covariances with
    /// the whitened observations; and the standard deviation that the constant mean's error gives each.
    fn project(&self, target: &Target, features: &Matrix) -> (Vec<f64>, Matrix, Matrix) {
        let between = |kernel: &Kernel| kernel.between(&self.inducing, features);
        let correlations = both(&self.model.kernel, &self.detail, between);
        let explained = product(Transposed(&target.weights), Plain(&correlations));
        let means = explained.tr_mul(&self.residuals).add_scalar(self.constant_mean);
        let precision = self.mean_loadings.norm();
        let mean_errors = explained.tr_mul(&self.mean_loadings).map(|part| match precision {
            0.0 => 0.0,
            _ => (1.0 - part) / precision,
        });
        (means.as_slice().to_vec(), explained, mean_errors)
    }

    /// The mean square of the leave-one-out errors at those rows of `features` that are inducing
    /// points, each in its own standard deviations. It is about 1 where the model is right.
    pub fn leave_one_out_error(&self, features: &Matrix) -> f64 {
        let is_listed = |row: &usize| features.row_iter().any(|at| at == self.inducing.row(*row));
        let rows: Vec<usize> = (0..self.inducing.nrows()).filter(is_listed).collect();
        let square = |row: &usize| {
            let weights = self.common.weights.row(*row);
            weights.tr_dot(&self.residuals).powi(2)
                / (weights.norm_squared() * self.model.variance + 1e-300)
        };
        rows.iter().map(square).sum::<f64>() / rows.len().max(1) as f64
    }
}

impl Surrogate for Fused {
    fn marginals(&self, site: Option<usize>, features: &Matrix) -> Vec<Marginal> {
        let target = self.own(site).unwrap_or(&self.common);
        let (means, explained, mean_errors) = self.project(target, features);
        let prior = target.variance * (1.0 + self.detail.total_variance()) - self.averaging;
        let marginal = |(at, mean): (usize, f64)| {
            let left = prior - explained.column(at).norm_squared() + mean_errors[at].powi(2);
            Marginal { mean, variance: self.model.variance * left.max(0.0) }
        };
        means.into_iter().enumerate().map(marginal).collect()
    }

    fn belief(&self, site: Option<usize>, features: &Matrix) -> Belief {
        let target = self.own(site).unwrap_or(&self.common);
        let (means, explained, mean_errors) = self.project(target, features);
        let prior = both(&self.model.kernel, &self.detail, |kernel| kernel.among(features));
        let mut covariance = (prior * target.variance).add_scalar(-self.averaging);
        add_gram(&mut covariance, -1.0, Transposed(&explained));
        add_gram(&mut covariance, 1.0, Plain(&mean_errors));
        mirror(&mut covariance);
        Belief { mean: means, covariance: covariance * self.model.variance }
    }

    fn relation(&self, site: usize) -> Relation {
        self.own(Some(site)).map_or(Relation::Equal, |_| Relation::Related)
    }

    fn noise(&self, site: usize) -> f64 {
        let typical = self.model.variance * self.model.noise(&SiteTerms::TYPICAL);
        self.site(site).map_or(typical, |entry| entry.2)
    }

    fn interpolates(&self) -> bool {
        true
    }

    fn warp(&self) -> Option<Warp> {
        self.warp
    }
}
