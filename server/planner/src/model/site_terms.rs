//! How each site differs from the rest: by an offset, by its noise, or in what it measures.
//!
//! A site's observations are compared with what all other sites' observations predict for them. Sites are
//! taken to be alike until the evidence outweighs the odds against each kind of difference.

use cokg_math::linalg::{Cholesky, Matrix, Vector, column};

use super::hyperparameters::{Hyperparameters, SiteTerms};
use super::hyperprior::log_prior_of_terms;
use super::likelihood::{Group, block};
use super::log_posterior::Fit;

/// The values that are tried for each term.
const NOISINESS: [f64; 7] = [1.0, 5.0, 20.0, 100.0, 1e3, 1e5, 1e7];
const OFFSETS: [f64; 8] = [0.0, 1e-7, 1e-5, 1e-3, 0.1, 10.0, 1e3, 1e6];
const DEVIATIONS: [f64; 9] = [0.0, 1e-3, 0.03, 0.3, 3.0, 100.0, 1e4, 1e7, 1e11];

/// Whether these terms are allowed. It takes a majority to overrule a site, or one site of two.
/// Sites whose results are all the same overrule nobody: another may just have found what varies.
pub(super) fn are_allowed(group: &Group<'_>, terms: &[SiteTerms]) -> bool {
    let sites = group.sites.iter().zip(terms);
    let alike = sites.filter(|(_, terms)| terms.deviation == 0.0 && terms.noisiness == 1.0);
    let alike: Vec<_> = alike.map(|(site, _)| *site).collect();
    let (overruled, all) = (terms.iter().filter(|terms| terms.disagrees()).count(), terms.len());
    (2 * overruled < all || (overruled, all) == (1, 2))
        && (alike.len() == all || !group.pool.are_flat(&alike))
}

/// Changes one site's terms at a time, taking the greatest gain first, while that helps.
pub(super) fn improve_site_terms(mut fit: Fit<'_>) -> Fit<'_> {
    for _ in 0..2 * fit.model.sites.len() {
        let Some(sites) = best_change(&fit) else { break };
        let before = fit.log_posterior();
        let changed = fit.under(Hyperparameters { sites, ..fit.model.clone() });
        fit = fit.or(changed);
        if fit.log_posterior() <= before {
            break;
        }
    }
    fit
}

/// The terms of all sites after the one change that promises most, if any promises a nat.
fn best_change(fit: &Fit<'_>) -> Option<Vec<SiteTerms>> {
    let changes = changes(fit, |now| {
        let noisier = NOISINESS.map(|noisiness| SiteTerms { noisiness, ..now });
        let offset = OFFSETS.map(|offset| SiteTerms { offset, ..now });
        let deviating = DEVIATIONS.map(|deviation| SiteTerms { deviation, ..SiteTerms::TYPICAL });
        let kept = [&noisier[..], &offset].concat();
        let instead = kept.iter().filter(|_| now.deviation > 0.0);
        let instead = instead.map(|terms| SiteTerms { deviation: 0.0, ..*terms });
        kept.iter().copied().chain(instead).chain(deviating).collect()
    });
    let before = log_prior_of_terms(fit.group, &fit.model.sites);
    let net = changes
        .into_iter()
        .map(|(gain, sites)| (gain + log_prior_of_terms(fit.group, &sites) - before, sites));
    net.filter(|(gain, _)| *gain > 1.0).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, sites)| sites)
}

/// The terms of all sites with one more set apart, if that alone makes the observations likelier or
/// that site differs already.
pub(super) fn with_suspect_apart(fit: &Fit<'_>) -> Option<Vec<SiteTerms>> {
    let apart = |now: SiteTerms| if now.disagrees() { Vec::new() } else { vec![SiteTerms::APART] };
    let differs = |sites: &[SiteTerms]| {
        sites
            .iter()
            .zip(&fit.model.sites)
            .any(|(new, old)| new != old && *old != SiteTerms::TYPICAL)
    };
    let changes =
        changes(fit, apart).into_iter().filter(|(gain, sites)| *gain > 0.0 || differs(sites));
    changes.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, sites)| sites)
}

/// For each site and each of its `options`: the gain in log likelihood, and all sites' terms.
fn changes(
    fit: &Fit<'_>,
    options: impl Fn(SiteTerms) -> Vec<SiteTerms>,
) -> Vec<(f64, Vec<SiteTerms>)> {
    let mut found = Vec::new();
    if fit.model.sites.len() < 2 {
        return found;
    }
    let (precision, weights) = fit.likelihood.precision(fit.model.warp);
    let signal = fit.group.signal(&fit.model, &fit.smooth);
    for (site, now) in fit.model.sites.iter().enumerate() {
        let Some(prediction) = Prediction::new(fit, site, &precision, &weights, &signal) else {
            continue;
        };
        let Some(present) = prediction.misfit(now) else { continue };
        for terms in options(*now).into_iter().filter(|terms| terms != now) {
            let mut sites = fit.model.sites.clone();
            sites[site] = terms;
            if are_allowed(fit.group, &sites) {
                found.extend(
                    prediction.misfit(&terms).map(|misfit| (misfit.gain_on(&present, fit), sites)),
                );
            }
        }
    }
    found
}

/// What the other sites predict for one site's observations.
struct Prediction<'a> {
    fit: &'a Fit<'a>,
    site: usize,
    /// How far the observations are from it.
    error: Matrix,
    /// Its covariance, without the site's own part.
    covariance: Matrix,
    signal: Matrix,
}

/// A site's part of the two terms of the likelihood.
struct Misfit {
    log_determinant: f64,
    squares: f64,
}

impl<'a> Prediction<'a> {
    fn new(
        fit: &'a Fit<'a>,
        site: usize,
        precision: &Matrix,
        weights: &Vector,
        signal: &Matrix,
    ) -> Option<Self> {
        let rows = &fit.group.rows[site];
        let (factor, signal) = (Cholesky::new(block(precision, rows), 0.0)?, block(signal, rows));
        let own = fit.group.sites[site].own_covariance(
            &fit.model,
            &fit.model.sites[site],
            signal.clone(),
        );
        let covariance = factor.solve(Matrix::identity(rows.len(), rows.len())) - own;
        let error = factor.solve(column(&weights.as_slice()[rows.clone()]));
        Some(Self { fit, site, error, covariance, signal })
    }

    fn misfit(&self, terms: &SiteTerms) -> Option<Misfit> {
        let (observations, model) = (self.fit.group.sites[self.site], &self.fit.model);
        let own = observations.own_covariance(model, terms, self.signal.clone());
        let factor = Cholesky::new(own + &self.covariance, 0.0)?;
        let noise = observations.noise_variance(model, terms);
        Some(Misfit {
            log_determinant: factor.log_determinant() + observations.repeats as f64 * noise.ln(),
            squares: factor.whiten(self.error.clone()).norm_squared()
                + observations.warped[model.warp].scatter / noise,
        })
    }
}

impl Misfit {
    /// The gain in log likelihood over `present`, with the signal variance fitted again.
    fn gain_on(&self, present: &Self, fit: &Fit<'_>) -> f64 {
        let all = fit.likelihood.squares[fit.model.warp];
        // Rounding can take the other sites' part below zero when one site dwarfs them.
        let others = (all - present.squares).max(1e-14 * all);
        let growth = fit.likelihood.freedom * ((others + self.squares) / all).ln();
        (present.log_determinant - self.log_determinant - growth) / 2.0
    }
}
