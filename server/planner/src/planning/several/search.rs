//! Searching the outcomes' models for points that may extend the front.

use std::collections::HashSet;

use cokg_math::candidates::spread;
use cokg_math::kernel::squared_gap;
use cokg_math::linalg::{Matrix, top};
use cokg_math::method::CandidateRule;
use cokg_math::space::{Point, key};
use rand::{Rng, RngExt};

use super::models::{Models, Moments};
use crate::acquisition::Undominated;
use crate::planning::neighbours::Neighbours;
use crate::planning::options::{Options, whole_space};

/// The points in a generation, unless there are many to choose.
const GENERATION_SIZE: usize = 160;
/// Each generation has this many neighbours of each of the most promising points so far. So the
/// first ones look in many places, and the last refine a few.
const CHILDREN: [usize; 7] = [5, 5, 8, 10, 20, 40, 40];
/// Promising points lie this share of the ranges apart, so that a batch has several to choose from.
const APART: f64 = 0.05;
/// The first step from a point that the search did not make itself.
const FIRST_STEP: f64 = 0.07;

/// The survey's candidates and the points that were found.
pub(super) struct Search {
    /// For each measured outcome, or for the first if none is. All list the same points.
    pub options: Vec<Options>,
    /// The logarithm of what each point is expected to add, were it the only one evaluated.
    gains: Vec<f64>,
}

impl Search {
    pub fn points(&self) -> &[Point] {
        &self.options[0].points
    }

    /// The positions of up to `count` points that promise most, and lie apart.
    pub fn promising(&self, count: usize) -> Vec<usize> {
        apart(&self.gains, &self.options[0].features, APART, count)
    }

    /// The same among those that are `open`, at this distance from each other.
    pub fn best_open(&self, open: &[bool], distance: f64, count: usize) -> Vec<usize> {
        let gain =
            |(gain, is_open): (&f64, &bool)| if *is_open { *gain } else { f64::NEG_INFINITY };
        let gains: Vec<f64> = self.gains.iter().zip(open).map(gain).collect();
        let mut best = apart(&gains, &self.options[0].features, distance, count);
        best.retain(|at| open[*at]);
        best
    }
}

/// The rows with the greatest `gains`, without any that lies within `distance` of a better one.
fn apart(gains: &[f64], features: &Matrix, distance: f64, count: usize) -> Vec<usize> {
    if distance == 0.0 {
        return top(gains, count);
    }
    let (mut kept, mut centres) = (Vec::new(), Vec::<Vec<f64>>::new());
    for row in top(gains, gains.len()) {
        if kept.len() == count {
            break;
        }
        let own: Vec<f64> = features.row(row).iter().copied().collect();
        let is_near = |centre: &Vec<f64>| {
            let gaps = centre.iter().zip(&own).map(|(a, b)| squared_gap(*a, *b));
            gaps.sum::<f64>() < distance * distance
        };
        if !centres.iter().any(is_near) {
            kept.push(row);
            centres.push(own);
        }
    }
    kept
}

/// Every point so far, in the order of [`Options::points`].
struct Population<'a> {
    models: &'a Models<'a>,
    undominated: &'a Undominated<'a>,
    seen: HashSet<Vec<u64>>,
    points: Vec<Point>,
    moments: Vec<Moments>,
    gains: Vec<f64>,
    /// The length of the step that led to each.
    steps: Vec<f64>,
}

impl Population<'_> {
    fn add(&mut self, points: Vec<Point>, moments: Vec<Moments>, steps: Vec<f64>) {
        let round = self.models.round();
        let allowed =
            round.outcomes.allowed(&round.method.space, &round.method.space.features(&points));
        for (moments, is_allowed) in moments.iter().zip(allowed) {
            let gain = self.undominated.log_gain(|outcome| moments[outcome]);
            self.gains.push(if is_allowed { gain } else { f64::MIN });
        }
        self.points.extend(points);
        self.moments.extend(moments);
        self.steps.extend(steps);
    }

    fn add_new(&mut self, found: impl IntoIterator<Item = (Point, f64)>) {
        let is_new = |(point, _): &(Point, f64)| self.seen.insert(key(point));
        let (points, steps): (Vec<Point>, Vec<f64>) = found.into_iter().filter(is_new).unzip();
        let moments = self.models.predict(&points);
        self.add(points, moments, steps);
    }

    fn add_from_afar(&mut self, points: Vec<Point>) {
        self.add_new(points.into_iter().map(|point| (point, FIRST_STEP)));
    }

    fn evolve(&mut self, rng: &mut impl Rng) {
        let round = self.models.round();
        let (space, neighbours) = (&round.method.space, Neighbours::new(&round.method.space, None));
        let size = GENERATION_SIZE.max(2 * round.ready.len());
        let incumbents: Vec<Point> =
            self.models.incumbents.iter().map(|at| self.points[*at].clone()).collect();
        self.add_from_afar([round.pending.clone(), spread(space, size / 2, rng.random())].concat());
        if !incumbents.is_empty() {
            self.add_from_afar(neighbours.around(&incumbents, size, rng));
        }
        for children in CHILDREN {
            let count = (size / children).max(round.ready.len() / 2);
            let parents = apart(&self.gains, &space.features(&self.points), APART, count);
            let child = |parent: &usize| {
                neighbours.step_from(&self.points[*parent], self.steps[*parent], rng)
            };
            let children: Vec<_> = parents.iter().cycle().take(size).filter_map(child).collect();
            self.add_new(children);
            // A point that none of its neighbours has displaced needs shorter steps.
            parents.iter().for_each(|parent| self.steps[*parent] /= 3.0);
        }
    }

    fn options(&self) -> Vec<Options> {
        let surveyed = self.models.round().candidates().count();
        if self.models.measured.is_empty() {
            return vec![Options::with(self.models.first(), Vec::new())];
        }
        let for_outcome = |(outcome, knowledge)| {
            let found = self.points.iter().zip(&self.moments).skip(surveyed);
            Options::with(
                knowledge,
                vec![found.map(|(point, at)| (point.clone(), at[outcome])).collect()],
            )
        };
        self.models.measured.iter().copied().enumerate().map(for_outcome).collect()
    }
}

pub(super) fn search(models: &Models, undominated: &Undominated, rng: &mut impl Rng) -> Search {
    let round = models.round();
    let candidates = round.candidates().points();
    let seen = candidates.iter().map(|point| key(point)).collect();
    let (points, moments, gains, steps) = Default::default();
    let mut population = Population { models, undominated, seen, points, moments, gains, steps };
    let moments = (0..candidates.len()).map(|at| models.at_candidate(at)).collect();
    population.add(candidates.to_vec(), moments, vec![FIRST_STEP; candidates.len()]);

    let can_search = matches!(round.method.candidates, CandidateRule::Adaptive(_))
        && !models.measured.is_empty()
        && models.measured.iter().all(|knowledge| knowledge.fused().is_some());
    if can_search {
        population.evolve(rng);
    }
    let mut options = population.options();
    let is_short = options.iter().any(|options| options.is_short(round));
    if can_search
        && is_short
        && let Some(all) = whole_space(&round.method.space)
    {
        population.add_from_afar(all);
        options = population.options();
    }
    Search { options, gains: population.gains }
}
