//! The fused model: one Gaussian process conditioned on the readings of every site that agrees.
//!
//! That is exact for records on the basis, which holds the assigned points. Of a private record,
//! what the basis cannot explain is taken as independent between sites.

use cokg_math::kernel::Kernel;
use cokg_math::linalg::Factor::{Plain, Transposed};
use cokg_math::linalg::{Cholesky, Matrix, add_gram, mirror, product};
use cokg_math::warp::Warp;
use rayon::prelude::*;

use super::likelihood::among;
use super::readings::{Pool, Readings};
use super::{Belief, Hyperparameters, SiteTerms};

/// The most sites that get a belief of their own. Any others that deviate get the common one.
const MAX_OWN_BELIEFS: usize = 8;

/// A posterior that can be asked about any point. Its values are warped, with greater as better.
#[derive(Debug)]
pub struct Fused {
    model: Hyperparameters,
    warp: Option<Warp>,
    /// The kernel of variance 1, and the features of the points that the readings load on.
    kernel: TwoScales,
    basis: Matrix,
    /// The common objective, and then each deviating site's.
    common: Target,
    own: Vec<(usize, Target)>,
    /// The estimate of the constant mean, and the whitened readings' loadings on it.
    level: f64,
    level_loadings: Matrix,
    /// By how much less the average site's level is in doubt than the common one.
    averaging: f64,
    /// The whitened readings, less that mean's part.
    residuals: Matrix,
    /// The reports that have readings, each with its terms and its noise variance if it refits.
    sites: Vec<(usize, SiteTerms, Option<f64>)>,
}

/// The smooth signal's kernel plus the detail's.
#[derive(Debug)]
struct TwoScales {
    smooth: Kernel,
    /// Absent when the nugget is all noise.
    detail: Option<Kernel>,
}

impl TwoScales {
    fn new(pool: &Pool, model: &Hyperparameters) -> Self {
        let mut detail = pool.detail_kernel();
        detail.variance *= model.detail();
        Self {
            smooth: model.smooth_kernel(pool.family),
            detail: (detail.variance > 0.0).then_some(detail),
        }
    }

    fn sum(&self, of: impl Fn(&Kernel) -> Matrix) -> Matrix {
        self.detail.iter().fold(of(&self.smooth), |sum, detail| sum + of(detail))
    }

    fn between(&self, left: &Matrix, right: &Matrix) -> Matrix {
        self.sum(|kernel| kernel.between(left, right))
    }

    fn among(&self, features: &Matrix) -> Matrix {
        self.sum(|kernel| kernel.among(features))
    }

    fn total_variance(&self) -> f64 {
        1.0 + self.detail.as_ref().map_or(0.0, Kernel::total_variance)
    }
}

/// A function that the readings tell about.
#[derive(Debug)]
struct Target {
    /// Its prior variance, as a share of the common objective's.
    variance: f64,
    /// Turns a point's correlation with the basis into its covariance with the whitened readings.
    weights: Matrix,
}

/// A column per reading, whitened so that all but the common objective is standard normal noise:
/// its loadings on the basis, its loading on the constant mean, and its value.
fn whitened(
    site: &Readings,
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
    stacked.row_mut(size).tr_copy_from(&site.level);
    stacked.row_mut(size + 1).tr_copy_from(&site.values.column(model.warp));
    Some(factor.whiten_rows(stacked))
}

fn side_by_side<'a>(rows: usize, parts: impl Iterator<Item = &'a Matrix>) -> Matrix {
    let entries: Vec<f64> = parts.flat_map(|part| part.as_slice()).copied().collect();
    Matrix::from_vec(rows, entries.len() / rows, entries)
}

/// Replaces more readings than rows by as many as there are rows, with the same Gram matrix and so
/// the same likelihood.
fn compressed(readings: Matrix) -> Option<Matrix> {
    let rows = readings.nrows();
    if readings.ncols() <= rows {
        return Some(readings);
    }
    let mut gram = Matrix::zeros(rows, rows);
    add_gram(&mut gram, 1.0, Plain(&readings));
    (0..rows).for_each(|index| gram[(index, index)] *= 1.0 + 1e-13);
    Some(Cholesky::with_growing_jitter(&gram, 1e-10)?.lower().clone())
}

/// Where half the sites or more have offsets, none stands for the rest. So all get the same prior
/// for theirs, and the model describes the average site. This gives the variance of that average.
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
    /// Conditions on the pool in `O(D² · records)`. `None` if rounding defeats that.
    pub fn new(pool: &Pool, mut model: Hyperparameters) -> Option<Self> {
        let averaging = share_offsets(&mut model.sites);
        let kernel = TwoScales::new(pool, &model);
        let (size, correlation) = (pool.basis.nrows(), kernel.among(&pool.basis));
        let agreeing =
            pool.sites.par_iter().zip(&model.sites).filter(|(_, terms)| !terms.disagrees());
        let mut parts: Vec<(usize, f64, Matrix)> = agreeing
            .filter_map(|(site, terms)| {
                Some((site.site, terms.deviation, whitened(site, terms, &model, &correlation)?))
            })
            .collect();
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
            // The site's own readings see its deviation too.
            let mut loadings: Matrix = stacked.rows(0, size).into();
            loadings.columns_mut(first, part.ncols()).scale_mut(1.0 + deviation);
            own.push((
                *site,
                Target { variance: 1.0 + deviation, weights: factor.whiten_rows(loadings) },
            ));
            first += part.ncols();
        }
        let stacked = factor.whiten_rows(stacked);
        let level_loadings = stacked.rows(size, 1).transpose();
        let values = stacked.rows(size + 1, 1).transpose();
        let level = level_loadings.dot(&values) / level_loadings.norm_squared().max(1e-300);
        let residuals = values - &level_loadings * level;
        if !residuals.iter().all(|entry| entry.abs() < 1e100) {
            return None;
        }
        let warp = model.warp.checked_sub(1).map(|index| pool.warps[index]);
        let describe = |(site, terms): (&Readings, &SiteTerms)| {
            let noise = model.variance * site.noise_variance(&model, terms)
                + site.expected_error(model.warp);
            (site.site, *terms, site.refits.then_some(noise))
        };
        Some(Self {
            sites: pool.sites.iter().zip(&model.sites).map(describe).collect(),
            level: level + if warp.is_none() { pool.origin } else { 0.0 },
            common: Target { variance: 1.0, weights: stacked.rows(0, size).into() },
            basis: pool.basis.clone(),
            model,
            warp,
            kernel,
            own,
            level_loadings,
            averaging,
            residuals,
        })
    }

    /// What it assumes.
    pub fn hyperparameters(&self) -> &Hyperparameters {
        &self.model
    }

    /// A point with less variance than this has been read: any other has twice as much to itself.
    pub(crate) fn variance_if_read(&self) -> f64 {
        let own = self.kernel.detail.as_ref().map_or(0.0, |kernel| kernel.variance * kernel.detail);
        self.model.variance * own / 2.0
    }

    /// The warp of its values, if any.
    pub fn warp(&self) -> Option<Warp> {
        self.warp
    }

    fn site(&self, report: usize) -> Option<&(usize, SiteTerms, Option<f64>)> {
        self.sites.get(self.sites.binary_search_by_key(&report, |site| site.0).ok()?)
    }

    /// How the site of a report differs from the rest.
    pub fn terms(&self, report: usize) -> SiteTerms {
        self.site(report).map_or(SiteTerms::TYPICAL, |site| site.1)
    }

    /// The noise variance of a report's site, unless the site's own estimate stands.
    pub(crate) fn noise(&self, report: usize) -> Option<f64> {
        let typical = self.model.variance * self.model.noise(&SiteTerms::TYPICAL);
        self.site(report).map_or(Some(typical), |site| site.2)
    }

    /// Whether a site's offset is its own affair, and not one among many.
    pub(crate) fn has_lone_offset(&self, report: usize) -> bool {
        self.averaging == 0.0 && self.terms(report).offset > 0.0
    }

    /// The reports whose sites have a belief of their own.
    pub(crate) fn deviating(&self) -> impl Iterator<Item = usize> {
        self.own.iter().map(|(report, _)| *report)
    }

    /// The mean at each row of `features`; a column each of what the readings explain there; and
    /// how much of the constant mean's error is left there, in standard deviations.
    fn project(&self, target: &Target, features: &Matrix) -> (Vec<f64>, Matrix, Matrix) {
        let correlations = self.kernel.between(&self.basis, features);
        let explained = product(Transposed(&target.weights), Plain(&correlations));
        let mean = explained.tr_mul(&self.residuals).add_scalar(self.level);
        let precision = self.level_loadings.norm();
        let left = explained.tr_mul(&self.level_loadings).map(|part| match precision {
            0.0 => 0.0,
            _ => (1.0 - part) / precision,
        });
        (mean.as_slice().to_vec(), explained, left)
    }

    /// The mean and variance of the common objective at each row of `features`.
    pub fn predict(&self, features: &Matrix) -> Vec<(f64, f64)> {
        let (means, explained, level) = self.project(&self.common, features);
        let variance = |at: usize| {
            let left = self.kernel.total_variance() - explained.column(at).norm_squared();
            self.model.variance * (left + level[at] * level[at] - self.averaging).max(0.0)
        };
        means.into_iter().enumerate().map(|(at, mean)| (mean, variance(at))).collect()
    }

    /// The mean square of the leave-one-out errors at the rows of `features` that are on the basis,
    /// each in its own standard deviations. It is about 1 where the model is right.
    pub(crate) fn surprise(&self, features: &Matrix) -> f64 {
        let is_listed =
            |row: &usize| features.row_iter().any(|other| other == self.basis.row(*row));
        let rows: Vec<usize> = (0..self.basis.nrows()).filter(is_listed).collect();
        let weights = self.common.weights.select_rows(&rows);
        let square = |row: usize| {
            let weights = weights.row(row);
            weights.tr_dot(&self.residuals).powi(2)
                / (weights.norm_squared() * self.model.variance + 1e-300)
        };
        (0..rows.len()).map(square).sum::<f64>() / rows.len().max(1) as f64
    }

    /// The means alone, up to a constant, which is far cheaper.
    pub(crate) fn mean_function(&self) -> impl Fn(&Matrix) -> Matrix {
        let weights = &self.common.weights * &self.residuals;
        move |features| {
            product(Transposed(&self.kernel.between(&self.basis, features)), Plain(&weights))
        }
    }

    /// The belief about the objective at a report's site, or for `None` about the common one.
    pub fn belief(&self, report: Option<usize>, features: &Matrix) -> Belief {
        let own = self.own.iter().find(|(site, _)| Some(*site) == report);
        let target = own.map_or(&self.common, |(_, target)| target);
        let (mean, explained, level) = self.project(target, features);
        let mut covariance =
            (self.kernel.among(features) * target.variance).add_scalar(-self.averaging);
        add_gram(&mut covariance, -1.0, Transposed(&explained));
        add_gram(&mut covariance, 1.0, Plain(&level));
        mirror(&mut covariance);
        Belief::new(mean, covariance * self.model.variance)
    }
}
