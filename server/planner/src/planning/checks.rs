//! Evaluations that test the model itself. No acquisition asks for them, since each trusts it.

use std::collections::HashSet;

use cokg_math::linalg::{argmax, top};
use cokg_math::method::NoiseRule;
use rand::Rng;
use rand::seq::IndexedRandom;

use super::knowledge::{Knowledge, REPEATS_TO_RULE_OUT_NOISE};
use super::options::Options;
use super::{Disagreement, Round};
use crate::central::Pool;

/// Repeats are this many rounds apart, so that each is at a better point than the last. A study with
/// batches has few rounds, so there they may follow each other.
const ROUNDS_PER_REPEAT: usize = 3;
/// Under noise, at most one evaluation in this many is a check of each kind, so that a study with
/// few sites still explores.
const EVALUATIONS_PER_REPEAT: usize = 12;
const EVALUATIONS_PER_TRIAL: usize = 4;

fn rounds_for(evaluations: usize, round: &Round) -> usize {
    evaluations.div_ceil(round.ready.len().max(1))
}

/// Only a repeat can tell noise from detail, or expose a lucky result. So unless noise is ruled out,
/// the site that read the best point, or else the `answer` if it was read, reads it again. This gives
/// its slot, and the option.
pub(super) fn repeat(
    knowledge: &Knowledge,
    options: &Options,
    slots: &[usize],
    answer: Option<usize>,
) -> Option<(usize, usize)> {
    let round = knowledge.round;
    let has_errors = knowledge.pooled.as_ref().is_some_and(Pool::has_own_errors);
    let across_sites = if has_errors { round.outcomes.repeats() } else { 0 };
    let (number, made) = (round.number as usize, knowledge.own_repeats.max(across_sites));
    let all_tied = knowledge.pooled.as_ref().is_some_and(Pool::repeats_agree);
    let is_about_to_stop = !options.open.contains(&true);
    let affordable = rounds_for(EVALUATIONS_PER_REPEAT, round);
    let apart =
        if round.has_batches() { affordable.min(ROUNDS_PER_REPEAT) } else { ROUNDS_PER_REPEAT };
    let is_due = if made == 0 || all_tied || knowledge.is_deterministic() {
        made < REPEATS_TO_RULE_OUT_NOISE && (is_about_to_stop || number >= apart * (made + 1))
    } else {
        number.is_multiple_of(apart.max(affordable))
    };
    if !is_due || round.method.noise != NoiseRule::Learned || !knowledge.estimates_noise() {
        return None;
    }
    // Private records can leave nothing to try before any point has been assigned.
    let mut read = knowledge.evaluated.clone();
    if read.is_empty() && is_about_to_stop {
        read.extend(0..knowledge.moments.len());
    }
    let means: Vec<f64> = read.iter().map(|at| knowledge.moments[*at].0).collect();
    let best = read[*top(&means, 1).first()?];
    let best = answer.filter(|answer| read.contains(answer)).unwrap_or(best);
    let certainty = |slot: &usize| {
        let site = &round.reports[round.ready[*slot]].posterior;
        site.noise_variance / site.moments()[best].1
    };
    let features = options.features.select_rows(&[best]);
    let has_read = |slot: &usize| {
        let loading =
            knowledge.pooled.as_ref().and_then(|pool| pool.loading(round.ready[*slot], &features));
        loading.unwrap_or_else(|| certainty(slot))
    };
    let refit = |slot: &usize| round.reports[round.ready[*slot]].refit();
    let expects_error = |slot: &usize| {
        refit(slot)
            .and_then(|refit| refit.errors.as_ref())
            .is_some_and(|e| e.expected_variance > 0.0)
    };
    // An agent that does not count its repeats would be asked for one in every round.
    let slots = slots.iter().copied().filter(|slot| refit(slot).is_some());
    let (blurred, exact): (Vec<usize>, Vec<usize>) = slots.partition(expects_error);
    // A report merges repeats that have errors of their own, so those count only between sites. That
    // also spares a private site spending ε twice at one point.
    let slot = match exact.get(argmax(exact.iter().map(has_read))) {
        Some(slot) => *slot,
        None if round.reports.len() == 1 => return None,
        None => *blurred.get(argmax(blurred.iter().map(|slot| -certainty(slot))))?,
    };
    (!round.pending.contains(&round.candidates().points()[best])).then_some((slot, best))
}

/// A repeat may come back without the outcome that it was for, and would be asked for without end.
pub(super) fn can_afford_repeat(round: &Round) -> bool {
    let needed = REPEATS_TO_RULE_OUT_NOISE * round.method.outcomes.len();
    round.outcomes.repeats() < needed.max(round.outcomes.succeeded().len() / EVALUATIONS_PER_REPEAT)
}

/// Unless noise is ruled out, the acquisition trusts the mean between the evaluated points, and has
/// no reason to read at its peak. Yet only that shows how sharp the peak is, or lets it be the
/// answer before noise is shown. This gives one of `slots`, and the option.
pub(super) fn trial(
    knowledge: &Knowledge,
    options: &Options,
    slots: &[usize],
) -> Option<(usize, usize)> {
    let round = knowledge.round;
    // The fourth point of a batch adds least, but a lone site's only point is all that it learns.
    let rounds_apart = rounds_for(EVALUATIONS_PER_TRIAL, round).pow(2);
    let is_due = (round.number as usize - 1).is_multiple_of(rounds_apart);
    if !is_due || knowledge.is_deterministic() || !knowledge.estimates_noise() {
        return None;
    }
    let peak = argmax(options.moments.iter().map(|(mean, variance)| mean - variance.sqrt()));
    let is_new = options.open[peak] && !knowledge.evaluated.contains(&peak);
    slots.first().filter(|_| is_new).map(|slot| (*slot, peak))
}

/// A site that alone has found something much better looks like one that disagrees. So another
/// site tries the best point of each new suspect. This gives some of `slots`, each with an option.
pub(super) fn cross_checks(
    knowledge: &Knowledge,
    options: &Options,
    best_so_far: f64,
    slots: &[usize],
) -> Vec<(usize, usize)> {
    let round = knowledge.round;
    let claim = |(report, _): (usize, Disagreement)| {
        let means = &round.reports[report].posterior.mean;
        let may_try = |at: usize| options.open[at] || round.method.noise != NoiseRule::None;
        let best = argmax(
            (0..means.len()).map(|at| if may_try(at) { means[at] } else { f64::NEG_INFINITY }),
        );
        (may_try(best) && means[best] > best_so_far && !knowledge.evaluated.contains(&best))
            .then_some(best)
    };
    let suspects =
        knowledge.disagreements().into_iter().filter(|(_, kind)| *kind == Disagreement::Suspected);
    let mut claims: Vec<usize> = suspects.filter_map(claim).collect();
    claims.sort_unstable();
    claims.dedup();
    slots.iter().copied().zip(claims).collect()
}

/// A site that is left out of the model would waste a promising point. It reads one that another
/// site has read, which shows most plainly whether it still disagrees. `compared` has the pairs of
/// a report and an option that this round has already given out.
pub(super) fn comparison(
    knowledge: &Knowledge,
    slot: usize,
    compared: &mut HashSet<(usize, usize)>,
    rng: &mut impl Rng,
) -> Option<usize> {
    let (round, report) = (knowledge.round, knowledge.round.ready[slot]);
    if knowledge.agrees(report) || round.method.noise == NoiseRule::None {
        return None;
    }
    // The least known are the least like what it has read already.
    let variances = round.reports[report].posterior.covariance.variances();
    let mut left = knowledge.evaluated.clone();
    left.retain(|at| !compared.contains(&(report, *at)));
    let variances: Vec<f64> = left.iter().map(|at| variances[*at]).collect();
    let chosen = left[*top(&variances, 3).choose(rng)?];
    compared.insert((report, chosen));
    Some(chosen)
}
