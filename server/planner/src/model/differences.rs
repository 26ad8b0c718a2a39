//! The accounts of how sites differ: where the fit of each starts, and the prior odds against it.

use cokg_math::linalg::{Cholesky, median};
use cokg_math::method::Objectives;

use super::hyperparameters::{Hyperparameters, Repeatability};
use super::hyperprior::{EXPECTED_LIKENESS, deviations, typical_terms};
use super::likelihood::block;
use super::log_posterior::Fit;
use super::pseudo_observations::PseudoObservations;
use super::site_terms::{SiteTerms, do_all_differ};

/// The log odds against all sites having objectives of their own.
const AGAINST_ALL_DIFFERING: f64 = 3.0;
/// The same for exact results in a discrete space. Sites that are taken to be equal then never evaluate the
/// same point or its close neighbour, so that mistake would last. The opposite mistake ends with the
/// first point that two sites share.
const AGAINST_ALL_DIFFERING_EXACTLY: f64 = 0.0;
/// The log odds against one site having one while others are equal. One site's lucky find looks like
/// that, while a real difference shows plainly once sites evaluate near each other.
const AGAINST_A_LONE_OBJECTIVE: f64 = 8.0;
/// The log odds against the same sites differing as in the last round. They are negative, so they favour
/// that. Each such site has gone to its own optimum, where its results say little of the others' objectives.
const AGAINST_STILL_DIFFERING: f64 = -3.0;
/// The further log odds against a private site differing, times the share of its information that its bins
/// lose. A site judges each bin by its other bins, so a few false ones bend all its readings the same way.
const AGAINST_BINS_DIFFERING: f64 = 3.0;
/// The log odds against one site having noise of its own.
const AGAINST_LONE_NOISE: f64 = 2.0;
/// A term is an outlier this many widths of its prior from the centre.
const OUTLYING: f64 = 2.0;

/// The log prior odds of these terms against equal sites. `against` adds to the odds against any term.
pub(super) fn log_odds(fit: &Fit<'_>, objectives: Option<Objectives>, against: f64) -> f64 {
    let sites = &fit.model.participants_terms(fit.group.sites.iter().copied());
    let is_hard_to_test =
        fit.model.repeatability == Repeatability::Exact && fit.group.pool.is_discrete;
    let all_differ = do_all_differ(sites);
    match objectives {
        Some(Objectives::Same) if all_differ => return f64::NEG_INFINITY,
        Some(Objectives::Related) if !all_differ && sites.len() > 1 => return f64::NEG_INFINITY,
        _ => {}
    }
    let count = |has: fn(&SiteTerms) -> bool| sites.iter().filter(|at| has(at)).count() as f64;
    let mut each = fit.group.sites.iter().zip(&fit.model.sites);
    let is_as_before =
        each.all(|(site, terms)| site.is_lent || site.differed == terms.likeness.is_some());
    let own_objectives = match sites.iter().all(SiteTerms::has_own_objective) {
        _ if is_as_before && count(|terms| terms.likeness.is_some()) > 0.0 => {
            let has_only_a_level =
                |terms: &SiteTerms| terms.has_own_objective() && terms.likeness.is_none();
            AGAINST_STILL_DIFFERING + AGAINST_A_LONE_OBJECTIVE * count(has_only_a_level)
        }
        true if is_hard_to_test => AGAINST_ALL_DIFFERING_EXACTLY,
        true => AGAINST_ALL_DIFFERING,
        false => AGAINST_A_LONE_OBJECTIVE * count(SiteTerms::has_own_objective),
    };
    let own_noise = count(|terms| terms.likeness.is_none() && terms.log_noisiness.is_some());
    let each = fit.group.sites.iter().zip(&fit.model.sites);
    let differing = each.filter(|(site, terms)| !site.is_lent && terms.has_own_objective());
    let lost_to_bins: f64 = differing.map(|(site, _)| site.lost_to_bins).sum();
    let total =
        own_objectives + AGAINST_LONE_NOISE * own_noise + AGAINST_BINS_DIFFERING * lost_to_bins;
    if sites.iter().all(|terms| *terms == SiteTerms::COMMON) { 0.0 } else { -total - against }
}

/// A start at which every site has terms of its own, from a fit of `equal` sites.
///
/// Newton's method moves a variance slowly, so a site whose results are far from the others' in size
/// or in level starts where it stands alone.
pub(super) fn all_differing<'a>(equal: &Fit<'a>) -> Option<Fit<'a>> {
    let (group, mut model) = (equal.group, equal.model.clone());
    // If only one site's results vary, that site may just be the first to find a peak on a plateau.
    let varying = group.are_flat.iter().filter(|is_flat| !**is_flat).count();
    if varying < 2 {
        return None;
    }
    let (levels, variances): (Vec<f64>, Vec<Option<f64>>) =
        (0..group.sites.len()).map(|site| on_its_own(equal, site)).collect::<Option<_>>()?;
    let typical_level = median(&levels)?;
    if group.sets_the_prior() {
        model.variance =
            median(&Vec::from_iter(variances.iter().flatten().copied())).unwrap_or(model.variance);
    }
    let with_likeness = |likeness: f64| {
        let mut model = model.clone();
        if group.sets_the_prior() {
            model.likeness = likeness;
        }
        let typical = SiteTerms { likeness: Some(likeness), ..typical_terms(&model) };
        let terms = |(level, variance): (&f64, &Option<f64>)| {
            let alone = SiteTerms {
                log_scale: variance.map(|own| (own / model.variance).ln() / 2.0),
                log_level: Some(((level - typical_level).powi(2) / model.variance).ln()),
                ..typical
            };
            let [scale, _, level, _] = deviations(&model, &alone).map(|at| at.unwrap_or(0.0));
            SiteTerms {
                log_scale: if scale.abs() > 2.0 * OUTLYING { alone } else { typical }.log_scale,
                log_level: if level > 0.0 { alone } else { typical }.log_level,
                ..typical
            }
        };
        model.sites = levels.iter().zip(&variances).map(terms).collect();
        model.sites[..group.anchors].copy_from_slice(&equal.model.sites[..group.anchors]);
        equal.under(model)
    };
    // While sites were taken to be equal, a slight difference between them passed for the nugget.
    let slight = model.nugget.sqrt().recip().acosh();
    let slight =
        (group.sets_the_prior() && slight > EXPECTED_LIKENESS).then(|| with_likeness(slight));
    Some(with_likeness(EXPECTED_LIKENESS)?.or(slight.flatten()))
}

/// A start at which just those sites differ that did in the last round, from a fit of `equal` sites. There
/// is none if no site did.
pub(super) fn differing_as_before<'a>(equal: &Fit<'a>) -> Option<Fit<'a>> {
    let sites = &equal.group.sites;
    sites.iter().find(|site| site.differed && !site.is_lent)?;
    let mut model = all_differing(equal)?.model;
    for (site, terms) in sites.iter().zip(&mut model.sites) {
        if !site.differed && !site.is_lent {
            *terms = SiteTerms::COMMON;
        }
    }
    equal.under(model)
}

/// A start under the kernel and the warp of `fit`, at which the sites that differ in `model` take warps of
/// their own. That gives them a typical level and scale.
///
/// Steep warps bring short length scales, under which results that lie apart say nothing of a correlation.
/// A warp keeps the order of results, so the fit starts from the likeness that was found without them.
pub(super) fn with_own_warps<'a>(fit: &Fit<'a>, model: &Hyperparameters) -> Option<Fit<'a>> {
    let restated = |terms: &SiteTerms| match terms.likeness {
        Some(_) => SiteTerms { likeness: terms.likeness, ..typical_terms(model) },
        None => *terms,
    };
    fit.under(Hyperparameters {
        sites: model.sites.iter().map(restated).collect(),
        likeness: model.likeness,
        own_warps: true,
        ..fit.model.clone()
    })
}

/// The constant mean that one site's results have alone, and their signal variance unless they are all
/// the same.
fn on_its_own(equal: &Fit<'_>, position: usize) -> Option<(f64, Option<f64>)> {
    let (group, model) = (equal.group, &equal.model);
    let (site, signal) = (group.sites[position], block(&equal.smooth, &group.rows[position]));
    let detail = block(&group.detail, &group.rows[position]) * model.detail();
    let own = site.own_covariance(model, &SiteTerms::COMMON, signal.clone());
    let factor = Cholesky::with_growing_jitter(&(signal + detail + own), 1e-12)?;
    let [ones, values] = [&site.mean_loadings, &site.under(model, &typical_terms(model)).values]
        .map(|at| factor.whiten(at.clone()));
    let level = ones.dot(&values) / ones.norm_squared();
    let variance = (values - ones * level).norm_squared() / (site.count() as f64 - 1.0);
    Some((level, Some(variance).filter(|at| at.is_normal() && !group.are_flat[position])))
}

/// The hyperparameters of a fit, restated so that the median site has the scale 1. A site that is far from
/// the rest pulls the signal variance some way towards its own.
fn centred(all: &Fit<'_>) -> Hyperparameters {
    let mut model = all.model.clone();
    let log_scales = Vec::from_iter(model.sites.iter().filter_map(|terms| terms.log_scale));
    let typical = median(&log_scales).filter(|_| all.group.sets_the_prior()).unwrap_or(0.0);
    model.variance *= (2.0 * typical).exp();
    for terms in &mut model.sites {
        terms.log_scale = terms.log_scale.map(|own| own - typical);
        terms.log_level = terms.log_level.map(|own| own - 2.0 * typical);
    }
    model
}

/// A start at which sites keep only those of their terms in `all` that stand out from the other sites'.
/// There is none if no term does, or if no site would be left with the common objective.
///
/// Where the study says that objectives are the same, instruments may still be off by a constant, so
/// there is a second start at which every site keeps its level.
pub(super) fn only_outliers_differing<'a>(
    all: &Fit<'a>,
    objectives: Option<Objectives>,
) -> Vec<Fit<'a>> {
    let model = centred(all);
    let start = |keeps_levels: bool| {
        let kept = |(terms, site): (&SiteTerms, &&PseudoObservations)| {
            let [scale, likeness, level, noise] =
                deviations(&model, terms).map(|at| at.unwrap_or(0.0));
            if scale.abs() > OUTLYING || likeness < -OUTLYING || site.is_lent {
                return *terms;
            }
            SiteTerms {
                log_level: terms.log_level.filter(|_| keeps_levels || level > OUTLYING),
                log_noisiness: terms.log_noisiness.filter(|_| noise > OUTLYING),
                ..SiteTerms::COMMON
            }
        };
        let (anchors, others) = model.sites.split_at(all.group.anchors);
        let others = others.iter().zip(&all.group.sites[anchors.len()..]).map(kept);
        let sites = Vec::from_iter(anchors.iter().copied().chain(others));
        let likeness = median(&Vec::from_iter(sites.iter().filter_map(|terms| terms.likeness)));
        let likeness = likeness.unwrap_or(EXPECTED_LIKENESS);
        let is_new = sites.iter().any(|terms| *terms != SiteTerms::COMMON)
            && sites
                .iter()
                .zip(&all.group.are_flat)
                .any(|(terms, is_flat)| terms.likeness.is_none() && !is_flat);
        is_new.then(|| all.under(Hyperparameters { sites, likeness, ..model.clone() }))?
    };
    let keeps_levels: &[bool] = match objectives {
        Some(Objectives::Related) => &[],
        Some(Objectives::Same) => &[false, true],
        _ => &[false],
    };
    keeps_levels.iter().copied().filter_map(start).collect()
}
