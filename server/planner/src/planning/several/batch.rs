//! The points of the ready sites, which need not all measure the same outcomes.

use std::collections::{BTreeSet, HashSet};

use cokg_math::space::Point;
use rand::Rng;
use tracing::debug_span;

use super::models::Models;
use super::search::Search;
use crate::acquisition::{Believer, ReadingNoise, Undominated};
use crate::central::Belief;
use crate::planning::beliefs::central_belief;
use crate::planning::choose::{in_turn, unguided_point};
use crate::planning::knowledge::Knowledge;
use crate::planning::surface::nearest;
use crate::planning::{Recommendation, checks};

/// A batch is chosen among the best points at each of these distances from each other, as shares
/// of the ranges. It may need close neighbours, and it may need points far apart.
const SPACINGS: [f64; 4] = [0.0, 0.01, 0.05, 0.2];

/// For each measured outcome, the noise with which a report's site reads it, if its results count.
/// A site with no result yet is expected to measure them all.
fn noises(models: &Models, report: usize) -> Vec<Option<ReadingNoise>> {
    let has_records =
        |knowledge: &&Knowledge| knowledge.round.reports[report].posterior.records > 0;
    let is_new = !models.measured.iter().any(has_records);
    let noise = |knowledge: &&Knowledge| match is_new {
        true => Some(knowledge.typical_noise().into()),
        false => knowledge.draws_on(report).then(|| knowledge.reading_noise(report)),
    };
    models.measured.iter().map(noise).collect()
}

/// Evaluations that test some outcome's model, each as one of `slots` and an option.
fn model_checks(
    models: &Models,
    search: &Search,
    answer: &Recommendation,
    slots: &[usize],
) -> Vec<(usize, usize)> {
    let (round, mut repeat) = (models.round(), None);
    let answer = search.points().iter().position(|point| *point == answer.point);
    for (knowledge, options) in models.measured.iter().zip(&search.options) {
        let measuring = slots.iter().copied().filter(|slot| knowledge.draws_on(round.ready[*slot]));
        let measuring: Vec<usize> = measuring.collect();
        let best = knowledge.surface.in_units(options.moments[options.best(0.0)].0, 0.0).0;
        let cross_checks = checks::cross_checks(knowledge, options, best, &measuring);
        if !cross_checks.is_empty() {
            return cross_checks;
        }
        repeat = repeat.or_else(|| checks::repeat(knowledge, options, &measuring, answer));
    }
    repeat.filter(|_| checks::can_afford_repeat(round)).into_iter().collect()
}

/// A point for each slot of the round, as far as points are left.
pub(super) fn choose(
    models: &Models,
    search: &Search,
    undominated: Undominated,
    answer: &Recommendation,
    rng: &mut impl Rng,
) -> Vec<Option<Point>> {
    let round = models.round();
    let noises: Vec<_> = (0..round.reports.len()).map(|report| noises(models, report)).collect();
    let measured_by = |slot: &usize| noises[round.ready[*slot]].iter().flatten().count();
    let (mut guided, unguided): (Vec<usize>, Vec<usize>) =
        in_turn(round).partition(|slot| measured_by(slot) > 0 && !models.are_flat());
    // The most promising points go to the sites that can tell all about them.
    guided.sort_by_key(|slot| std::cmp::Reverse(measured_by(slot)));

    let mut chosen: Vec<Option<usize>> = vec![None; round.ready.len()];
    for (slot, at) in model_checks(models, search, answer, &guided) {
        chosen[slot] = Some(at);
    }
    if guided.iter().any(|slot| chosen[*slot].is_none()) {
        fill(models, search, undominated, &noises, &guided, &mut chosen);
    }

    let (mut open, mut compared) = (search.options[0].open.clone(), HashSet::new());
    chosen.iter().flatten().for_each(|at| open[*at] = false);
    let mut points: Vec<_> =
        chosen.iter().map(|at| Some(search.points()[(*at)?].clone())).collect();
    for slot in unguided {
        let (knowledge, options) = (models.first(), &search.options[0]);
        points[slot] = unguided_point(knowledge, options, &mut open, &mut compared, slot, rng);
    }
    points
}

/// The options that are worth a place in the beliefs, in increasing order.
fn worth_weighing(
    models: &Models,
    search: &Search,
    under_way: &[usize],
    slots: usize,
) -> Vec<usize> {
    let count = (models.round().tolerances.hopefuls / 3).max(slots);
    let mut masks: Vec<&[bool]> = search.options.iter().map(|options| &options.open[..]).collect();
    masks.sort_unstable();
    masks.dedup();
    let mut weighed: BTreeSet<usize> = under_way.iter().copied().collect();
    for open in masks {
        weighed.extend(search.best_open(open, 0.0, slots + under_way.len()));
        weighed
            .extend(SPACINGS.iter().flat_map(|distance| search.best_open(open, *distance, count)));
    }
    weighed.into_iter().collect()
}

/// Gives each of the `guided` slots that has none the option that adds most to those before.
fn fill(
    models: &Models,
    search: &Search,
    undominated: Undominated,
    noises: &[Vec<Option<ReadingNoise>>],
    guided: &[usize],
    chosen: &mut [Option<usize>],
) {
    let round = models.round();
    let pending =
        nearest(&round.method.space.features(&round.pending), &search.options[0].features);
    let under_way = pending.into_iter().map(|(at, _)| at).chain(chosen.iter().flatten().copied());
    let under_way: Vec<usize> = under_way.collect();
    let weighed = worth_weighing(models, search, &under_way, guided.len());
    if weighed.is_empty() {
        return;
    }
    let each_outcome = || models.measured.iter().zip(&search.options);
    let beliefs: Vec<Belief> = each_outcome()
        .map(|(knowledge, options)| central_belief(knowledge, options, &weighed))
        .collect();

    let _stage = debug_span!("batch").entered();
    let mut believer = Believer::new(&models.scales, &beliefs, undominated, weighed.len());
    let typical: Vec<_> =
        models.measured.iter().map(|at| Some(at.typical_noise().into())).collect();
    let mut is_taken = vec![false; weighed.len()];
    for position in under_way.iter().flat_map(|at| weighed.binary_search(at)) {
        believer.push(position, &typical);
        is_taken[position] = true;
    }
    for slot in guided.iter().copied() {
        if chosen[slot].is_some() {
            continue;
        }
        let noises = &noises[round.ready[slot]];
        let measured = || each_outcome().zip(noises).filter(|(_, noise)| noise.is_some());
        let is_open = |position: &usize| {
            measured().any(|((knowledge, options), _)| {
                options.open[weighed[*position]]
                    && !(is_taken[*position] && knowledge.needs_new_points())
            })
        };
        let open: Vec<usize> = (0..weighed.len()).filter(is_open).collect();
        if let Some(position) = believer.best(&open) {
            believer.push(position, noises);
            (chosen[slot], is_taken[position]) = (Some(weighed[position]), true);
        }
    }
}
