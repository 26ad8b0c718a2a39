//! Maximising the central acquisition plus each site's own, over one point per slot.

use cokg_math::linalg::{add_scaled, argmax, top};

use super::{Batch, ReadingNoise};
use crate::Tolerances;

/// The greedy start values a point as if up to this many of the empty slots would repeat it.
/// Under noise, a few readings together can be worth far more than that many times one.
const REPEATS: usize = 4;

/// A sweep chooses at most this many points again. In a larger batch each matters too little.
const SWEEP_LENGTH: usize = 16;

/// One evaluation to be placed.
#[derive(Clone, Debug)]
pub struct Slot {
    /// Its noise, as the central acquisition sees it.
    pub noise: ReadingNoise,
    /// What each candidate is worth to this site's own model whatever the rest of the batch is,
    /// already weighted. It is minus infinity where the site may not go.
    pub own_worth: Vec<f64>,
    /// The site's own model, where that is conditioned on the rest of the batch, and its weight.
    pub own_model: Option<(usize, f64)>,
}

/// What a candidate with this variance is worth once nothing is expected to help: the least known
/// point is then the best use of a slot.
pub(crate) fn tie_break(variance: f64) -> f64 {
    1e-9 * variance.max(0.0).sqrt()
}

/// One batch, as the central model and the sites' own models see it.
pub struct Joint<'a> {
    central: Box<dyn Batch + 'a>,
    own: Vec<Box<dyn Batch + 'a>>,
    size: usize,
}

impl<'a> Joint<'a> {
    /// From empty batches. [`Slot::own_model`] is a position in `own`.
    pub fn new(central: Box<dyn Batch + 'a>, own: Vec<Box<dyn Batch + 'a>>) -> Self {
        Self { central, own, size: 0 }
    }

    /// Appends an evaluation.
    pub fn push(&mut self, candidate: usize, noise: ReadingNoise) {
        self.own
            .iter_mut()
            .chain([&mut self.central])
            .for_each(|batch| batch.push(candidate, noise));
        self.size += 1;
    }

    fn remove(&mut self, position: usize) {
        self.own.iter_mut().chain([&mut self.central]).for_each(|batch| batch.remove(position));
        self.size -= 1;
    }

    /// What one more evaluation by a slot's site would add, apart from its [`Slot::own_worth`].
    pub(crate) fn gains(
        &self,
        slot: &Slot,
        candidates: &[usize],
        noise: ReadingNoise,
        rough: bool,
    ) -> Vec<f64> {
        let mut gains = self.central.gains(candidates, noise, rough);
        if let Some((model, weight)) = slot.own_model {
            add_scaled(&mut gains, weight, &self.own[model].gains(candidates, noise, rough));
        }
        gains
    }

    /// A candidate for each slot, beside the evaluations so far; all different, if `distinct`.
    ///
    /// The batch is built greedily. Then each slot is chosen again given the others, until nothing
    /// improves.
    pub fn choose(self, slots: &[Slot], distinct: bool, tolerances: &Tolerances) -> Vec<usize> {
        let under_way = self.size;
        let mut search = Search { joint: self, distinct, slots, tolerances, placed: Vec::new() };
        for slot in 0..slots.len() {
            search.place(slot, None);
        }
        // The last evaluation placed is as good as it can be.
        let mut settled = 1;
        for _ in 0..tolerances.sweeps * slots.len().min(SWEEP_LENGTH) {
            if settled >= slots.len() {
                break;
            }
            let (slot, candidate) = search.placed.remove(0);
            search.joint.remove(under_way);
            let stays = search.place(slot, Some(candidate)) == (slot, candidate);
            settled = if stays { settled + 1 } else { 1 };
        }
        search.placed.sort_unstable();
        search.placed.into_iter().map(|(_, candidate)| candidate).collect()
    }
}

struct Search<'a> {
    joint: Joint<'a>,
    distinct: bool,
    slots: &'a [Slot],
    tolerances: &'a Tolerances,
    /// Each slot and its candidate, in the order of the evaluations in `joint`.
    placed: Vec<(usize, usize)>,
}

impl Search<'_> {
    /// Adds the best candidate for an empty slot, and gives the slot that takes it.
    ///
    /// That can be another slot, which then hands its own candidate over. The central acquisition
    /// does not care which of two equally noisy sites evaluates a point, so trying this is free.
    fn place(&mut self, slot: usize, incumbent: Option<usize>) -> (usize, usize) {
        let Slot { noise, own_worth, own_model } = &self.slots[slot];
        let (mut own, mut taker) = (own_worth.clone(), vec![None; own_worth.len()]);
        for (position, (other, held)) in self.placed.iter().enumerate() {
            let other = &self.slots[*other];
            let handover = own_worth[*held] - other.own_worth[*held];
            for ((own, taker), worth) in own.iter_mut().zip(&mut taker).zip(&other.own_worth) {
                let is_alike = other.noise == *noise && other.own_model == *own_model;
                if is_alike && worth + handover > *own * (1.0 + 1e-12) {
                    (*own, *taker) = (worth + handover, Some(position));
                }
            }
        }
        if self.distinct {
            self.placed.iter().for_each(|(_, held)| own[*held] = f64::NEG_INFINITY);
        }
        let repeats = (self.slots.len() - self.placed.len()).min(REPEATS);
        let worth = |candidates: &[usize], rough: bool| -> Vec<f64> {
            let gains =
                self.joint.gains(&self.slots[slot], candidates, noise.averaged(repeats), rough);
            candidates
                .iter()
                .zip(gains)
                .map(|(at, gain)| gain + own[*at] + tie_break(self.joint.central.variance(*at)))
                .collect()
        };
        let all: Vec<usize> = (0..own.len()).collect();
        let mut finalists: Vec<usize> = incumbent.into_iter().collect();
        finalists.extend(top(&worth(&all, true), self.tolerances.finalists - finalists.len()));
        let choice = finalists[argmax(worth(&finalists, false))];

        self.joint.push(choice, *noise);
        let slot = taker[choice]
            .map_or(slot, |position| std::mem::replace(&mut self.placed[position].0, slot));
        self.placed.push((slot, choice));
        (slot, choice)
    }
}
