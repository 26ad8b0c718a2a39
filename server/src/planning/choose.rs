//! From a strategy's acquisition to a candidate for each ready site.

use cokg_common::linalg::argmax;
use rand::{Rng, RngExt};
use tracing::debug_span;

use super::shortlist::hopefuls;
use super::strategy::Problem;
use super::surface::{moments, nearest};
use super::{Round, Surface, check};
use crate::acquisition::{Effort, Slot, choose_batch, tie_break};

/// The index of a candidate for each ready site.
pub(super) fn choose(
    round: &Round,
    shortlist: &[usize],
    surface: &Surface,
    rng: &mut impl Rng,
) -> Vec<usize> {
    let effort = round.effort(rng.random());
    if round.ready.is_empty() {
        return Vec::new();
    }
    let (space, features) = (&round.study.brief.space, round.candidates().features());
    let allowed = worth_weighing(round, shortlist, surface, effort);
    let Problem { acquisition, belief, mut slots } =
        round.problem(shortlist, &allowed, surface.fused(), effort);

    let _stage = debug_span!("batch").entered();
    let check = check::due(round, surface, &allowed);
    let settled = check.as_ref().map(|check| (check.candidate, slots.remove(check.slot).noise));
    let mut chosen = match belief.filter(|_| !slots.is_empty()) {
        None => {
            let variances = round.reports[0].posterior.covariance.variances();
            let best = |slot: &Slot| {
                let entries = slot.own_worth.iter().zip(&allowed);
                argmax(entries.map(|(worth, at)| worth + tie_break(variances[*at])))
            };
            slots.iter().map(best).collect::<Vec<_>>()
        }
        Some(belief) => {
            // Adaptive candidates have moved on since these points were chosen.
            let pending = nearest(&space.features(&round.pending), &features.select_rows(&allowed));
            let noise = round.pooled_noise();
            let pending: Vec<_> = pending
                .into_iter()
                .map(|(candidate, _)| (candidate, noise))
                .chain(settled)
                .collect();
            // Otherwise one site would always get the best point, and its offset would pass for that.
            let turn = round.number as usize % slots.len();
            slots.rotate_left(turn);
            let mut central = acquisition.batch(&belief, effort);
            let mut chosen = choose_batch(&mut *central, &slots, &pending, &round.tolerances);
            chosen.rotate_right(turn);
            chosen
        }
    };
    if let Some(check) = check {
        chosen.insert(check.slot, check.candidate);
    }
    chosen.into_iter().map(|position| allowed[position]).collect()
}

/// The part of `shortlist` that keeps away from failures, and is hopeful or being evaluated.
fn worth_weighing(
    round: &Round,
    shortlist: &[usize],
    surface: &Surface,
    effort: Effort,
) -> Vec<usize> {
    let features = round.candidates().features().select_rows(shortlist);
    let positions = round.outcomes.allowed(&round.study.brief.space, &features);
    let allowed: Vec<usize> = positions.iter().map(|position| shortlist[*position]).collect();
    let count = round.tolerances.hopefuls.max(2 * effort.evaluations);
    // Leaving out only a few would cost more than it saves.
    if allowed.len() <= count + count / 2 {
        return allowed;
    }
    let pick = |all: Vec<(f64, f64)>, kept: &[usize]| kept.iter().map(|at| all[*at]).collect();
    let sites = round.posteriors().into_iter().filter(|_| !round.rests_on_the_fused_model());
    let models = sites.map(|site| pick(moments(site), &allowed));
    let mut kept =
        hopefuls(&allowed, models.chain([pick(surface.predict(&features), &positions)]), count);
    let pending = round.study.brief.space.features(&round.pending);
    kept.extend(
        nearest(&pending, &features.select_rows(&positions)).iter().map(|(at, _)| allowed[*at]),
    );
    kept.sort_unstable();
    kept.dedup();
    kept
}
