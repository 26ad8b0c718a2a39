//! What a round's reports say: the model, the points that were evaluated, and who disagrees.

use std::collections::HashSet;

use cokg_math::linalg::{argmax, top};
use cokg_math::method::{CandidateRule, MAX_KEPT_POINTS, NoiseRule};
use cokg_math::posterior::Posterior;
use cokg_math::prior::SharedPrior;
use cokg_math::space::key;
use rand::Rng;
use tracing::debug_span;

use super::shortlist::shortlist;
use super::surface::{distances, nearest, pool};
use super::{Finding, Report, Round, Surface};
use crate::acquisition::ReadingNoise;
use crate::central::{Fused, Hyperparameters, Pool, Repeatability, SiteTerms};

/// How many of the best evaluated points the model's errors are judged by.
const POINTS_NEAR_THE_BEST: usize = 8;
/// Rounded results often agree by chance, so it takes this many repeats to rule out noise.
pub(super) const REPEATS_TO_RULE_OUT_NOISE: usize = 3;
/// How many candidates carry the evidence of private records into the fit.
const SPREAD_FOR_THE_FIT: usize = 64;
/// The finest share of the objective's size, or of its variation, that an answer or a warp shows.
const RESOLUTION: f64 = 1e-6;
/// Instruments differ, so it takes this many times the typical noise variance to warn of one.
const SUSPICIOUS_NOISE: f64 = 100.0;

/// How a site's results are at odds with the other sites'.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Disagreement {
    /// They have just begun to differ, and another site is to check its best point.
    Suspected,
    /// They follow another function, so the model leaves them out.
    Shape,
    /// They are off by a constant that is large beside the objective's variation.
    Offset,
    /// They are mostly noise.
    Noise,
}

pub(super) struct Knowledge<'a> {
    pub round: &'a Round,
    /// The fused model if every report could be fused, else the precision-weighted one.
    pub surface: Surface,
    /// Its mean and variance at each candidate.
    pub moments: Vec<(f64, f64)>,
    /// The candidates that a site which agrees with the rest was assigned, and has a result for.
    pub evaluated: Vec<usize>,
    /// The readings of the reports that could be fused.
    pub pooled: Option<Pool>,
    /// The prior as fitted to the reports that could be fused.
    pub fitted: Option<Hyperparameters>,
    pub is_flat: bool,
    /// How many results repeat the location of an earlier one from the same site.
    pub own_repeats: usize,
}

impl<'a> Knowledge<'a> {
    pub fn new(round: &'a Round, rng: &mut impl Rng) -> Self {
        let (sites, candidates) = (round.posteriors(), round.candidates());
        let refits = round.reports.iter().filter_map(Report::refit);
        let own_repeats = refits.map(|refit| refit.repeats as usize).sum::<usize>();
        let repeats = own_repeats.max(round.outcomes.repeats());
        let prior = round.reports[0].prior.as_ref();
        let basis = basis(round, rng);
        let pooled = debug_span!("fuse").in_scope(|| pool_on(round, prior?, &basis));
        let fitted = pooled
            .as_ref()
            .zip(prior)
            .map(|(pooled, prior)| fit(round, pooled, &basis, prior, repeats));

        let all_fuse = round.all_fuse();
        let is_flat = all_fuse && pooled.as_ref().is_some_and(Pool::is_flat);
        let fused = debug_span!("fuse")
            .in_scope(|| Fused::new(pooled.as_ref().filter(|_| all_fuse)?, fitted.clone()?));
        let agrees =
            |report: &usize| fused.as_ref().is_none_or(|fused| !fused.terms(*report).disagrees());
        let agreeing: Vec<&Posterior> =
            (0..sites.len()).filter(agrees).map(|at| sites[at]).collect();
        let surface = match fused {
            Some(fused) => Surface::Fused(Box::new(fused)),
            None => Surface::precision_weighted(&sites, candidates),
        };
        let moments = debug_span!("fuse").in_scope(|| surface.predict(candidates.features()));
        Self {
            round,
            evaluated: evaluated(round, &agreeing),
            surface,
            moments,
            pooled,
            fitted,
            is_flat,
            own_repeats,
        }
    }

    pub fn fused(&self) -> Option<&Fused> {
        self.surface.fused()
    }

    /// Whether a report counts towards the model.
    pub fn agrees(&self, report: usize) -> bool {
        self.fused().is_none_or(|fused| !fused.terms(report).disagrees())
    }

    /// Whether it also has results.
    pub fn draws_on(&self, report: usize) -> bool {
        self.agrees(report) && self.round.reports[report].posterior.records > 0
    }

    /// The noise variance at a report's site, in the surface's units.
    pub fn noise(&self, report: usize) -> f64 {
        let fitted = self.fused().and_then(|fused| fused.noise(report));
        fitted.unwrap_or(self.round.reports[report].posterior.noise_variance)
    }

    /// All that will blur the next result of a report's site.
    pub fn reading_noise(&self, report: usize) -> ReadingNoise {
        let lost_share = self.round.reports[report].refit().map_or(0.0, |refit| refit.lost_share);
        ReadingNoise { variance: self.noise(report), lost_share }
    }

    /// The median noise variance over the sites that have results and agree.
    pub fn typical_noise(&self) -> f64 {
        let reports = (0..self.round.reports.len()).filter(|report| self.draws_on(*report));
        let noises: Vec<f64> = reports.map(|report| self.noise(report)).collect();
        top(&noises, noises.len() / 2 + 1).last().map_or(0.0, |median| noises[*median])
    }

    /// Whether some site's noise is the coordinator's to estimate.
    pub fn estimates_noise(&self) -> bool {
        self.fused().is_some() && self.round.reports.iter().any(|report| report.refit().is_some())
    }

    /// How many times the fused model's variances must be multiplied to fit its errors at the best
    /// evaluated points. An objective is often rougher at its optimum than elsewhere.
    pub fn overconfidence(&self) -> f64 {
        let means: Vec<f64> = self.evaluated.iter().map(|at| self.moments[*at].0).collect();
        let best: Vec<usize> =
            top(&means, POINTS_NEAR_THE_BEST).into_iter().map(|at| self.evaluated[at]).collect();
        let features = self.round.candidates().features().select_rows(&best);
        self.fused().map_or(1.0, |fused| fused.surprise(&features).max(1.0))
    }

    /// The least difference from `value` that a number sent to the sites may show, in the
    /// objective's units. Without noise, finer digits would be those of one site's result.
    pub fn resolution(&self, value: f64) -> f64 {
        let gap = |(mean, _): &(f64, f64)| (self.surface.in_units(*mean, 0.0).0 - value).abs();
        let variation = self.moments.iter().map(gap).fold(0.0, f64::max);
        RESOLUTION * value.abs().min(variation)
    }

    /// A point with less variance than this has been read.
    pub fn variance_if_read(&self) -> f64 {
        self.fused().map_or(0.0, Fused::variance_if_read)
    }

    /// Whether a second reading of a point would tell nothing.
    pub fn is_deterministic(&self) -> bool {
        let shown = self.fused().is_some_and(|fused| {
            let model = fused.hyperparameters();
            // Privacy adds noise to a site's results, however exact its instrument is.
            let exact = model.variance * model.noise(&SiteTerms::TYPICAL);
            model.repeatability == Repeatability::Exact && self.typical_noise() <= exact
        });
        self.round.method.noise == NoiseRule::None || shown
    }

    /// Whether the acquisition must choose new points. In a continuous space a neighbour tells as
    /// much as a repeat if the nugget is noise, and more if it is not.
    pub fn needs_new_points(&self) -> bool {
        let method = &self.round.method;
        let is_continuous = matches!(method.candidates, CandidateRule::Adaptive(_))
            && method.space.size().is_none();
        self.is_deterministic() || is_continuous && self.fused().is_some()
    }

    /// How many results the reports rest on.
    pub fn results(&self) -> u64 {
        self.round.reports.iter().map(|report| u64::from(report.posterior.records)).sum()
    }

    pub fn into_finding(self) -> Finding {
        let informed =
            (0..self.round.reports.len()).filter(|report| self.draws_on(*report)).count();
        Finding {
            disagreements: self.disagreements(),
            is_flat: self.is_flat && self.results() > 1,
            surface: (informed > 1).then_some(self.surface),
        }
    }

    pub fn disagreements(&self) -> Vec<(usize, Disagreement)> {
        let Some(fused) = self.fused() else { return Vec::new() };
        let count = self.moments.len() as f64;
        let centre = self.moments.iter().map(|(mean, _)| mean).sum::<f64>() / count;
        let variation =
            self.moments.iter().map(|(mean, _)| (mean - centre).powi(2)).sum::<f64>() / count;
        let kind = |report: usize| {
            let terms = fused.terms(report);
            let offset = terms.offset * fused.hyperparameters().variance;
            let before = &self.round.reports[report];
            let was_suspect =
                before.was_left_out() || before.disagreement == Some(Disagreement::Noise);
            if terms.disagrees() {
                let is_settled = was_suspect || self.round.ready.is_empty();
                Some(if is_settled { Disagreement::Shape } else { Disagreement::Suspected })
            } else if terms.noisiness >= SUSPICIOUS_NOISE && self.noise(report) > variation / 2.0 {
                Some(if was_suspect { Disagreement::Noise } else { Disagreement::Suspected })
            } else {
                (fused.has_lone_offset(report) && offset > variation)
                    .then_some(Disagreement::Offset)
            }
        };
        (0..self.round.reports.len()).filter_map(|report| Some((report, kind(report)?))).collect()
    }
}

/// The round's evidence through the candidates `basis`.
fn pool_on(round: &Round, prior: &SharedPrior, basis: &[usize]) -> Option<Pool> {
    let disagreed = |report: usize| round.reports[report].disagreement == Some(Disagreement::Shape);
    let pool = Pool::new(&round.posteriors(), prior, basis)?;
    Some(pool.remembering(disagreed).solitary(round.method.is_solitary))
}

fn fit(
    round: &Round,
    pool: &Pool,
    basis: &[usize],
    prior: &SharedPrior,
    repeats: usize,
) -> Hyperparameters {
    let _stage = debug_span!("prior").entered();
    // A tie or two may be chance.
    let is_unproven = round.method.noise != NoiseRule::None
        && pool.repeats_agree()
        && repeats < REPEATS_TO_RULE_OUT_NOISE;
    let repeatability = match (round.method.noise, repeats) {
        (NoiseRule::None, _) => Repeatability::Exact,
        // Equal results have no best point to repeat, so nothing else would put the ties to the test.
        _ if is_unproven && pool.is_flat() => Repeatability::Untested,
        _ if pool.repeats_agree() => Repeatability::Exact,
        (_, 0) if !pool.has_own_errors() => Repeatability::Untested,
        _ => Repeatability::Noisy(1.0),
    };
    let terms = |report: usize| match round.reports[report].was_left_out() {
        true => SiteTerms::APART,
        false => SiteTerms::TYPICAL,
    };
    if pool.is_flat() {
        return pool.unfitted(prior, repeatability, terms);
    }
    let thinned = pool_on(round, prior, &thinned(round, basis)).map(Pool::sampled);
    let fit = |repeatability| {
        let start = pool.unfitted(prior, repeatability, terms);
        thinned.as_ref().unwrap_or(pool).fit(start, round.number as usize)
    };
    let model = fit(repeatability);
    // Such ties are no ground for blaming a site for what noise would explain.
    if is_unproven && model.sites.iter().any(|terms| *terms != SiteTerms::TYPICAL) {
        return fit(Repeatability::Untested);
    }
    model
}

/// The assigned points of `basis`, and some of the rest that lie far from those and each other.
/// A step of the fit costs the square of their number.
fn thinned(round: &Round, basis: &[usize]) -> Vec<usize> {
    let features = round.candidates().features().select_rows(basis);
    let mut kept: Vec<usize> =
        assigned(round).iter().flat_map(|at| basis.binary_search(at)).collect();
    let mut gaps: Vec<f64> =
        nearest(&features, &features.select_rows(&kept)).iter().map(|at| at.1).collect();
    for _ in 0..SPREAD_FOR_THE_FIT.min(basis.len() - kept.len()) {
        let furthest = argmax(gaps.iter().copied());
        gaps.iter_mut()
            .zip(distances(&features, furthest, &features))
            .for_each(|(gap, new)| *gap = gap.min(new));
        kept.push(furthest);
    }
    kept.sort_unstable();
    kept.into_iter().map(|position| basis[position]).collect()
}

/// The candidates that were assigned and gave a result.
fn assigned(round: &Round) -> Vec<usize> {
    let succeeded: HashSet<_> = round.outcomes.succeeded().iter().map(|point| key(point)).collect();
    let points = round.candidates().points();
    (0..points.len()).filter(|at| succeeded.contains(&key(&points[*at]))).collect()
}

/// Those of them that one of `sites` seems to have read. That leaves out a point whose site changed
/// its settings, has left, or disagrees.
fn evaluated(round: &Round, sites: &[&Posterior]) -> Vec<usize> {
    let read: Vec<Vec<bool>> = sites.iter().map(|site| seems_read(site)).collect();
    assigned(round).into_iter().filter(|at| read.iter().any(|site| site[*at])).collect()
}

/// Whether a site knows each candidate as well as a reading there would make it.
fn seems_read(site: &Posterior) -> Vec<bool> {
    // A reading with a large error of its own leaves no such trace.
    let refit = site.covariance.update().and_then(|update| update.refit.as_ref());
    if refit.is_some_and(|refit| refit.errors.is_some()) {
        return vec![true; site.mean.len()];
    }
    let variances = site.covariance.variances();
    let rounding = 1e-9 * variances.iter().copied().fold(0.0, f64::max);
    variances.iter().map(|variance| *variance <= 1.001 * site.noise_variance + rounding).collect()
}

/// The candidates that the evidence is pooled through: all, or the best of those assigned and a
/// shortlist of the rest.
fn basis(round: &Round, rng: &mut impl Rng) -> Vec<usize> {
    let (count, sites) = (round.candidates().count(), round.posteriors());
    let is_adaptive = matches!(round.method.candidates, CandidateRule::Adaptive(_));
    if is_adaptive || count <= round.tolerances.shortlist {
        return (0..count).collect();
    }
    let (assigned, moments) = (assigned(round), pool(&sites));
    let means: Vec<f64> = assigned.iter().map(|at| moments[*at].0).collect();
    let mut basis = shortlist(&sites, round.tolerances.shortlist - MAX_KEPT_POINTS, rng);
    basis.extend(top(&means, MAX_KEPT_POINTS).into_iter().map(|position| assigned[position]));
    basis.sort_unstable();
    basis.dedup();
    basis
}
