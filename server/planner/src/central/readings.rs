//! A site's posterior with its prior divided out: noisy linear readings of the objective.
//!
//! Each reading mixes all of the site's records, and nothing here takes them apart.

use cokg_math::kernel::{Family, Kernel};
use cokg_math::linalg::Factor::{Plain, Transposed};
use cokg_math::linalg::{Matrix, add_scaled, column, median, product};
use cokg_math::posterior::{Posterior, PriorUpdate};
use cokg_math::prior::{Hyperprior, SharedPrior};
use cokg_math::warp::Warp;
use rayon::prelude::*;

use super::hyperprior::POOLED;

use super::{Hyperparameters, SiteTerms};

/// Covers the rounding in a reading's covariance, which is 1 under the site's own prior.
const JITTER: f64 = 1e-10;
/// A site that deviates may have another level too, with this many times the deviation's variance.
const LEVEL_OF_DEVIATION: f64 = 10.0;
/// The detail's length scales as a share of the signal's, and the share of its variance that each
/// point has to itself.
const DETAIL_RANGE: f64 = 0.2;
const OWN_DETAIL: f64 = 0.1;
/// A fit costs the cube of its readings. It takes this many from each site, or more from each of
/// fewer sites than a group's four.
const READINGS_FOR_A_FIT: usize = 128;

/// `values = loadingsᵀ · (the objective on the basis) + level · (its constant mean) + the rest`.
#[derive(Debug)]
pub(super) struct Readings {
    /// The position of the site's report.
    pub site: usize,
    /// Whether earlier rounds settled that it disagrees with the rest.
    pub disagreed: bool,
    pub loadings: Matrix,
    pub level: Matrix,
    /// A column for no warp, and one for each warp.
    pub values: Matrix,
    /// The covariance of what the objective off the basis adds, per unit of signal variance.
    remainder: Matrix,
    /// The covariance of what noise adds, per unit of noise variance.
    noise: Matrix,
    /// The noise variance that the site vouches for, in the objective's units.
    pub known_noise: f64,
    /// For each column of `values`, the covariance of what the results' own errors add, and the
    /// error variance to expect of the next result. Both are empty if there are no such errors.
    errors: Vec<Matrix>,
    expected_errors: Vec<f64>,
    /// Whether the coordinator can fit noise beyond those.
    pub refits: bool,
    /// The degrees of freedom in `scatter`.
    pub repeats: usize,
    /// For each column of `values`, the sum of squares among repeats, and the mean log slope.
    pub scatter: Vec<f64>,
    pub log_slopes: Vec<f64>,
}

impl Readings {
    /// Unwarped values are measured from `origin`. `warps` is 0, or all that the site applied.
    fn of(
        site: usize,
        posterior: &Posterior,
        basis: &[usize],
        origin: f64,
        warps: usize,
    ) -> Option<Self> {
        let update = posterior.covariance.update()?;
        let (variance, count) = (update.kernel.variance, update.mean_weights.len());
        let prior = update.candidates.correlation(&update.kernel, basis);
        let factor = prior.factor()?;
        let whitened = factor.whiten(update.explained.select_rows(basis) / variance.sqrt());
        let unexplained =
            Matrix::identity(count, count) - product(Transposed(&whitened), Plain(&whitened));
        let level = column(&update.shift_weights) * variance.sqrt();
        let unwarped =
            column(&update.mean_weights) * variance.sqrt() + &level * (update.prior_mean - origin);
        let mut readings = Self {
            site,
            disagreed: false,
            loadings: factor.back_substitute(whitened),
            level,
            values: unwarped.resize_horizontally(1 + warps, 0.0),
            remainder: Matrix::zeros(count, count),
            // Without a refit, all that the basis cannot explain stays as the site has it.
            noise: unexplained,
            known_noise: variance,
            errors: Vec::new(),
            expected_errors: Vec::new(),
            refits: false,
            repeats: 0,
            scatter: vec![0.0],
            log_slopes: vec![0.0],
        };
        let Some(refit) = &update.refit else { return Some(readings) };
        readings.remainder = &readings.noise - &refit.noise_covariance;
        readings.noise = &refit.noise_covariance * (variance / posterior.noise_variance);
        (readings.known_noise, readings.refits) = (refit.added_noise, true);
        (readings.repeats, readings.scatter[0]) = (refit.repeats as usize, refit.scatter);
        for (index, warped) in (1..).zip(&refit.warped[..warps]) {
            readings.values.column_mut(index).copy_from_slice(&warped.mean_weights);
            readings.scatter.push(warped.scatter);
            readings.log_slopes.push(warped.log_slope);
        }
        let warped_errors = refit.warped[..warps].iter().flat_map(|warped| &warped.errors);
        for (index, errors) in refit.errors.iter().chain(warped_errors).enumerate() {
            let covariance = errors.covariance.clone().or_else(|| {
                let stretch = readings.log_slopes[index] - readings.log_slopes[..index].last()?;
                Some(readings.errors.last()? * (2.0 * stretch).exp())
            });
            readings.errors.push(covariance?);
            readings.expected_errors.push(errors.expected_variance);
        }
        if let Some(unwarped) = readings.errors.first() {
            readings.remainder -= unwarped / variance;
        }
        Some(readings)
    }

    /// Whether some of its noise is given in the objective's units, and so does not scale with the
    /// signal.
    pub fn has_known_noise(&self) -> bool {
        self.known_noise > 0.0 || self.has_own_errors()
    }

    pub fn has_own_errors(&self) -> bool {
        !self.errors.is_empty()
    }

    /// The error variance to expect of the site's next result under a warp, beside its noise.
    pub fn expected_error(&self, warp: usize) -> f64 {
        self.expected_errors.get(warp).copied().unwrap_or_default()
    }

    pub fn count(&self) -> usize {
        self.level.nrows()
    }

    /// Keeps an even sample, so that coarse and fine readings stay in proportion.
    fn thin_to(&mut self, most: usize) {
        let count = self.count();
        if count <= most {
            return;
        }
        let kept: Vec<usize> = (0..most).map(|at| at * count / most).collect();
        self.loadings = self.loadings.select_columns(&kept);
        (self.level, self.values) = (self.level.select_rows(&kept), self.values.select_rows(&kept));
        for covariance in [&mut self.remainder, &mut self.noise].into_iter().chain(&mut self.errors)
        {
            *covariance = covariance.select_rows(&kept).select_columns(&kept);
        }
    }

    /// The variance of the noise that all results have, as a share of the signal's.
    pub fn noise_variance(&self, model: &Hyperparameters, terms: &SiteTerms) -> f64 {
        let known = self.known_noise * (2.0 * self.log_slopes[model.warp]).exp() / model.variance;
        known + if self.refits { model.noise(terms) } else { 0.0 }
    }

    /// The covariance of all that the readings hold beside the common objective on the basis,
    /// which itself gives them the covariance `signal`. Both are shares of the signal's variance.
    pub fn own_covariance(
        &self,
        model: &Hyperparameters,
        terms: &SiteTerms,
        signal: Matrix,
    ) -> Matrix {
        let mut total = signal * terms.deviation;
        let remainder = model.remainder * (1.0 + terms.deviation);
        add_scaled(total.as_mut_slice(), remainder, self.remainder.as_slice());
        add_scaled(total.as_mut_slice(), self.noise_variance(model, terms), self.noise.as_slice());
        if let Some(errors) = self.errors.get(model.warp) {
            add_scaled(total.as_mut_slice(), model.variance.recip(), errors.as_slice());
        }
        let level = self.level.column(0);
        total.ger(terms.offset + LEVEL_OF_DEVIATION * terms.deviation, &level, &level, 1.0);
        for index in 0..self.count() {
            total[(index, index)] += JITTER;
        }
        total
    }
}

/// The readings of every site that has any, through one set of candidates: the basis.
#[derive(Debug)]
pub struct Pool {
    pub(super) family: Family,
    /// Those that the sites used.
    pub(super) length_scales: Vec<f64>,
    /// The features of the basis.
    pub(super) basis: Matrix,
    pub(super) sites: Vec<Readings>,
    /// What unwarped values are measured from.
    pub(super) origin: f64,
    /// The warps that every site applied.
    pub(super) warps: Vec<Warp>,
    /// A typical site's own prior variance.
    pub(super) typical_variance: f64,
    /// What a fit assumes of the length scales.
    pub(super) hyperprior: Hyperprior,
}

impl Pool {
    /// Divides `prior` out of the posteriors on the candidates `basis`, in `O(D² · records)`.
    ///
    /// Dense posteriors are left out, and it is `None` if all are.
    pub fn new(posteriors: &[&Posterior], prior: &SharedPrior, basis: &[usize]) -> Option<Self> {
        let first = posteriors.iter().find_map(|site| site.covariance.update())?;
        let informed: Vec<(usize, &PriorUpdate)> = (0..posteriors.len())
            .filter_map(|site| Some((site, posteriors[site].covariance.update()?)))
            .filter(|(_, update)| !update.mean_weights.is_empty())
            .collect();
        let warps_or_is_empty =
            |update: &PriorUpdate| update.refit.is_some() || update.mean_weights.is_empty();
        let all_warp =
            posteriors.iter().all(|site| site.covariance.update().is_some_and(warps_or_is_empty));
        let warps = if all_warp { prior.warps().to_vec() } else { Vec::new() };
        let typical = |of: fn(&PriorUpdate) -> f64| {
            median(&Vec::from_iter(informed.iter().map(|(_, update)| of(update))))
                .unwrap_or(of(first))
        };
        let origin = typical(|update| update.prior_mean);
        let read = |(site, _): &(usize, _)| {
            Readings::of(*site, posteriors[*site], basis, origin, warps.len())
        };
        Some(Self {
            family: first.kernel.family,
            length_scales: prior.length_scales.clone(),
            basis: first.candidates.features().select_rows(basis),
            sites: informed.par_iter().filter_map(read).collect(),
            origin,
            typical_variance: typical(|update| update.kernel.variance),
            warps,
            hyperprior: POOLED,
        })
    }

    /// For a site that works alone. Its few results would be slow to overrule a short length scale.
    pub(crate) fn solitary(self, is_solitary: bool) -> Self {
        Self { hyperprior: if is_solitary { Hyperprior::SITE } else { POOLED }, ..self }
    }

    /// With no more readings than a fit needs.
    pub(crate) fn sampled(mut self) -> Self {
        let most = READINGS_FOR_A_FIT * (4 / self.sites.len().clamp(1, 4));
        self.sites.iter_mut().for_each(|site| site.thin_to(most));
        self
    }

    /// The correlation of the detail: partly over a short range, and partly each point's own. It
    /// follows the survey's length scales, and so stays as it is while the prior is fitted.
    pub(super) fn detail_kernel(&self) -> Kernel {
        let length_scales = self.length_scales.iter().map(|scale| DETAIL_RANGE * scale).collect();
        let variance = 1.0 - OWN_DETAIL;
        Kernel { family: Family::Matern52, length_scales, variance, detail: OWN_DETAIL / variance }
    }

    /// The share of the detail's variance at each row of `at` that the nearest row of `read` says
    /// nothing of. Detail that passes for noise may be as rough as a cusp, so the share grows with
    /// the distance, and not with its square as the kernel's own would.
    pub(crate) fn unseen_detail(&self, at: &Matrix, read: &Matrix) -> Vec<f64> {
        let kernel = Kernel { variance: 1.0, detail: 0.0, ..self.detail_kernel() };
        let correlations = kernel.between(read, at);
        let nearest = |row: usize| correlations.column(row).iter().copied().fold(0.0, f64::max);
        (0..at.nrows()).map(|row| (1.0 - nearest(row).powi(2)).max(0.0).sqrt()).collect()
    }

    /// How heavily a report's readings load on the point with the one row of features `at`. Of a
    /// point that its site has not read they take next to nothing, however close others lie.
    pub(crate) fn loading(&self, report: usize, at: &Matrix) -> Option<f64> {
        let row = self.basis.row_iter().position(|row| row == at.row(0))?;
        let site = self.sites.iter().find(|site| site.site == report);
        Some(site.map_or(0.0, |site| site.loadings.row(row).norm()))
    }

    /// Notes which reports come from sites that earlier rounds found to disagree with the rest.
    pub fn remembering(mut self, disagreed: impl Fn(usize) -> bool) -> Self {
        self.sites.iter_mut().for_each(|site| site.disagreed = disagreed(site.site));
        self
    }

    /// Whether some site has read a point twice, and always got exactly the same result.
    pub fn repeats_agree(&self) -> bool {
        let mut repeaters =
            self.sites.iter().filter(|site| site.repeats > 0 && site.known_noise == 0.0).peekable();
        repeaters.peek().is_some() && repeaters.all(|site| site.scatter[0] == 0.0)
    }

    /// Whether some site's results have errors of their own.
    pub(crate) fn has_own_errors(&self) -> bool {
        self.sites.iter().any(Readings::has_own_errors)
    }

    /// Whether every result is the same, to rounding error, or there is none.
    pub fn is_flat(&self) -> bool {
        self.are_flat(&self.sites.iter().collect::<Vec<_>>())
    }

    /// The same for some of the sites.
    pub(super) fn are_flat(&self, sites: &[&Readings]) -> bool {
        let total = |of: fn(&Readings) -> f64| sites.iter().map(|site| of(site)).sum::<f64>();
        let level = total(|site| site.level.dot(&site.values.column(0)))
            / total(|site| site.level.norm_squared());
        let rounding = 1e-14 * (self.origin.abs() + level.abs());
        sites.iter().all(|site| {
            let variation = (site.values.column(0) - &site.level * level).norm();
            site.scatter[0] == 0.0 && variation <= rounding * site.level.norm()
        })
    }
}
