//! Choosing the points of several slots jointly, by the acquisition.

use std::collections::{BTreeMap, BTreeSet};

use cokg_math::geometry::nearest;
use cokg_math::linalg::Matrix;
use cokg_math::space::Point;
use rand::{Rng, RngExt};
use tracing::debug_span;

use super::candidates::Candidates;
use super::greedy::{Repeats, Slot, choose_batch};
use super::regions::{MOST_SLOTS, Region};
use super::screening::screen;
use crate::acquisition::{Effort, Valuation, has_central_term, instrument};
use crate::objective::Objective;

/// The most cohorts whose points are chosen jointly. Each has a term of its own, which every point of
/// the batch moves, so the cost grows with the square of their number.
const MOST_COHORTS: usize = 6;
/// The most points of other cohorts that a batch allows for. The latest are taken.
const MOST_FOREIGN: usize = 16;

/// Slots of one cohort that are to be filled, or of the study if all sites are equal.
pub(super) struct Demand<'a> {
    pub candidates: &'a Candidates<'a>,
    /// As [`Candidates::open`] gives it.
    pub open: Vec<Vec<bool>>,
    pub slots: Vec<usize>,
}

impl Demand<'_> {
    /// For each of its sites, whether that may have each candidate. It may have any that is open for an
    /// outcome which it measures.
    fn open_to_sites(&self) -> BTreeMap<usize, Vec<bool>> {
        let objective = self.candidates.objective;
        let open_to = |site: usize| {
            let noises = instrument(objective, Some(site)).noises;
            let is_open = |at: usize| {
                self.open.iter().zip(&noises).any(|(open, noise)| open[at] && noise.is_some())
            };
            (site, (0..self.candidates.points.len()).map(is_open).collect())
        };
        let sites = BTreeSet::from_iter(self.slots.iter().map(|slot| objective.round.slots[*slot]));
        sites.into_iter().map(open_to).collect()
    }
}

/// The demands in lots that are each met by one batch. Only a central term ties cohorts together.
pub(super) fn jointly_chosen<'a>(demands: &'a [Demand<'a>]) -> Vec<Vec<&'a Demand<'a>>> {
    let mut lots: Vec<Vec<&Demand>> = Vec::new();
    for demand in demands {
        let has_room = |lot: &&mut Vec<&Demand>| {
            let all = || lot.iter().chain([&demand]);
            lot.len() < MOST_COHORTS
                && all().map(|at| at.slots.len()).sum::<usize>() <= MOST_SLOTS
                && all().all(|at| has_central_term(at.candidates.objective))
        };
        match lots.last_mut().filter(has_room) {
            Some(lot) => lot.push(demand),
            None => lots.push(vec![demand]),
        }
    }
    lots
}

/// The candidates of several demands in one list: first the request's, which all of them have, and
/// then what the search has found for each.
struct Merged<'a> {
    points: Vec<&'a Point>,
    features: Matrix,
    requested: usize,
    /// For each demand, how far the positions of its own finds have moved.
    shifts: Vec<usize>,
}

impl<'a> Merged<'a> {
    fn new(demands: &[&'a Demand<'a>]) -> Self {
        let first = demands[0].candidates;
        let (requested, mut shifts) = (first.objective.requested.len(), vec![0]);
        let (mut points, mut features) = (Vec::from_iter(&first.points), first.features.clone());
        for Demand { candidates, .. } in &demands[1..] {
            let (start, found) = (points.len(), candidates.features.rows_range(requested..));
            shifts.push(start - requested);
            points.extend(&candidates.points[requested..]);
            features.resize_vertically_mut(points.len(), 0.0);
            features.rows_range_mut(start..).copy_from(&found);
        }
        Self { points, features, requested, shifts }
    }

    /// Where a candidate of one demand is.
    fn position(&self, demand: usize, at: usize) -> usize {
        if at < self.requested { at } else { at + self.shifts[demand] }
    }
}

/// The evaluations that a batch for these `demands` must allow for, each with its site if that is known.
/// They are the pending ones, and those that this round has `chosen` so far.
fn evaluations_beside<'a>(
    demands: &[&'a Demand<'a>],
    chosen: &'a [Option<Point>],
) -> Vec<(Option<usize>, &'a Point)> {
    let objective = demands[0].candidates.objective;
    let round = objective.round;
    let site_of = |name: &String| round.sites.iter().position(|site| site.name == *name);
    // Where all sites are equal, it does not matter whose an evaluation is.
    let pending = round
        .history
        .pending()
        .map(|at| (at.site.as_ref().filter(|_| objective.is_cohort).and_then(site_of), &at.point));
    let chosen = round.slots.iter().zip(chosen);
    let chosen =
        chosen.filter_map(|(site, at)| Some((objective.is_cohort.then_some(*site), at.as_ref()?)));
    let is_own =
        |site: usize| demands.iter().any(|demand| demand.candidates.objective.serves(site));
    let (own, mut foreign): (Vec<_>, Vec<_>) =
        pending.chain(chosen).partition(|(site, _)| site.is_none_or(is_own));
    foreign.retain(|(site, _)| site.is_some_and(|site| objective.models[0].sites[site].counts()));
    [&own[..], &foreign[foreign.len().saturating_sub(MOST_FOREIGN)..]].concat()
}

/// The points that maximise the acquisition for the slots of these `demands`, each with its slot.
pub(super) fn best_points(
    study: &Objective,
    cohorts: &[Objective],
    demands: &[&Demand],
    chosen: &[Option<Point>],
    rng: &mut impl Rng,
) -> Vec<(usize, Point)> {
    let (round, method, merged) = (study.round, &study.round.method, Merged::new(demands));
    let (holders, pending): (Vec<_>, Vec<_>) =
        evaluations_beside(demands, chosen).into_iter().unzip();
    let pending = nearest(&method.space.features(&pending), &merged.features);
    let pending = Vec::from_iter(pending.into_iter().map(|(at, _)| at).zip(holders));

    // Each slot with its demand, each site's open candidates, and the candidates that must be weighed.
    let (mut slots, mut open) = (Vec::new(), BTreeMap::new());
    let (mut screened, mut peaks) = (BTreeSet::new(), Vec::new());
    for (index, demand) in demands.iter().enumerate() {
        let (candidates, own) = (demand.candidates, demand.open_to_sites());
        let most = round.tolerances.screened.div_ceil(demands.len());
        let kept = screen(candidates, &own, demand.slots.len(), pending.len(), most);
        screened.extend(kept.into_iter().map(|at| merged.position(index, at)));
        // Every batch has the best mean to beat, whether or not that is among those kept.
        peaks.push(merged.position(index, candidates.peak(0.0).unwrap_or(0)));
        slots.extend(demand.slots.iter().map(|slot| (*slot, index)));
        for (site, own) in own {
            let all = open.entry(site).or_insert(vec![false; merged.points.len()]);
            own.into_iter()
                .enumerate()
                .for_each(|(at, is_open)| all[merged.position(index, at)] = is_open);
        }
    }
    if screened.is_empty() {
        return Vec::new();
    }
    // Fixed candidates stand for a continuous space, where a neighbour tells as much as a repeat.
    let has_neighbours = method.space.size().is_none() && screened.len() >= slots.len();
    let mut models = demands.iter().flat_map(|demand| &demand.candidates.objective.models);
    let repeats = match models.all(|at| at.needs_new_points(method))
        || has_neighbours && round.has_batches()
    {
        true => Repeats::Never,
        false => Repeats::AtOneSite(method.replicates),
    };
    let (mut points, mut left) = (Vec::new(), &slots[..]);
    let whole = Region { candidates: screened.into_iter().collect(), pending, slots: slots.len() };
    for region in whole.divided(study, &merged.features) {
        let own;
        (own, left) = left.split_at(region.slots);
        let pending = region.pending.iter().map(|(at, _)| at);
        let weighed = region.candidates.iter().chain(pending).chain(&peaks);
        let weighed = Vec::from_iter(BTreeSet::from_iter(weighed.copied()));
        let evaluations = region.slots + region.pending.len();
        let effort = Effort { tolerances: round.tolerances, seed: rng.random(), evaluations };
        let features = merged.features.select_rows(&weighed);
        let sites = Vec::from_iter(own.iter().map(|(slot, _)| round.slots[*slot]));
        let valuation = debug_span!("barycenter")
            .in_scope(|| Valuation::new(study, cohorts, &sites, &features, effort));

        let _stage = debug_span!("batch").entered();
        let discounts = study.failures.discounts(&features);
        let slot = |((site, (_, cohort)), values): ((&usize, &(usize, usize)), &Vec<f64>)| {
            let is_open =
                |at: &usize| open[site][*at] && region.candidates.binary_search(at).is_ok();
            let values = values.iter().zip(&weighed);
            let values =
                values.map(|(value, at)| if is_open(at) { *value } else { f64::NEG_INFINITY });
            let instrument = valuation.instrument(Some(*site));
            let (fixed_values, discounts) = (values.collect(), discounts.clone());
            Slot { site: *site, cohort: *cohort, instrument, fixed_values, discounts }
        };
        let mut batch = valuation.batch();
        for (at, site) in &region.pending {
            batch.push(weighed.partition_point(|other| other < at), &valuation.instrument(*site));
        }
        let slots = Vec::from_iter(sites.iter().zip(own).zip(&valuation.fixed_values).map(slot));
        let found = own.iter().zip(choose_batch(&mut *batch, &slots, repeats, effort));
        points.extend(
            found.filter_map(|((slot, _), at)| Some((*slot, merged.points[weighed[at?]].clone()))),
        );
    }
    points
}

/// The acquisition value of each batch, with every candidate weighed.
pub(crate) fn batch_values(
    study: &Objective,
    cohorts: &[Objective],
    batches: &[Vec<Point>],
) -> Vec<f64> {
    let (round, mut candidates) = (study.round, Candidates::new(study));
    candidates.add(batches.concat());
    let effort = Effort { tolerances: round.tolerances, seed: 0, evaluations: round.slots.len() };
    let valuation = Valuation::new(study, cohorts, &round.slots, &candidates.features, effort);
    let value = |points: &Vec<Point>| {
        let mut batch = valuation.batch();
        let add = |(slot, (at, _)): (usize, (usize, f64))| {
            let instrument = valuation.instrument(Some(round.slots[slot]));
            let gain = batch.gains(&[at], &instrument, false)[0];
            batch.push(at, &instrument);
            gain + valuation.fixed_values[slot][at]
        };
        let positions = nearest(&round.method.space.features(points), &candidates.features);
        positions.into_iter().enumerate().map(add).sum()
    };
    batches.iter().map(value).collect()
}
