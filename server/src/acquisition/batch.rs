//! Maximising the central acquisition plus each site's own, over one point per site.

use cokg_common::linalg::{argmax, top};

use super::Batch;
use crate::Tolerances;

/// The greedy start values a point as if up to this many of the empty slots would repeat it.
/// Under noise, a few readings together can be worth far more than that many times one.
const REPEATS: usize = 4;

/// One evaluation to be placed.
#[derive(Clone, Debug)]
pub struct Slot {
    /// The variance of its noise, as the central acquisition sees it.
    pub noise: f64,
    /// What each candidate is worth to this site's own model, already weighted.
    pub own_worth: Vec<f64>,
}

/// What a candidate with this variance is worth once nothing is expected to help: the least known
/// point is then the best use of a slot.
pub(crate) fn tie_break(variance: f64) -> f64 {
    1e-9 * variance.max(0.0).sqrt()
}

/// A candidate for each slot. `pending` lists evaluations under way, with their noise.
///
/// The batch is built greedily. Then each slot is chosen again given the others, until nothing
/// improves.
pub fn choose_batch(
    central: &mut dyn Batch,
    slots: &[Slot],
    pending: &[(usize, f64)],
    tolerances: &Tolerances,
) -> Vec<usize> {
    pending.iter().for_each(|(candidate, noise)| central.push(*candidate, *noise));
    let mut search = Search { central, slots, tolerances, placed: Vec::new() };
    for slot in 0..slots.len() {
        search.place(slot, None);
    }
    // The last evaluation placed is as good as it can be.
    let mut settled = 1;
    for _ in 0..tolerances.sweeps * slots.len() {
        if settled >= slots.len() {
            break;
        }
        let (slot, candidate) = search.placed.remove(0);
        search.central.remove(pending.len());
        settled =
            if search.place(slot, Some(candidate)) == (slot, candidate) { settled + 1 } else { 1 };
    }
    search.placed.sort_unstable();
    search.placed.into_iter().map(|(_, candidate)| candidate).collect()
}

struct Search<'a> {
    central: &'a mut dyn Batch,
    slots: &'a [Slot],
    tolerances: &'a Tolerances,
    /// Each slot and its candidate, in the order of the evaluations in `central`.
    placed: Vec<(usize, usize)>,
}

impl Search<'_> {
    /// Adds the best candidate for an empty slot, and gives the slot that takes it.
    ///
    /// That can be another slot, which then hands its own candidate over. The central acquisition
    /// does not care which of two equally noisy sites evaluates a point, so trying this is free.
    fn place(&mut self, slot: usize, incumbent: Option<usize>) -> (usize, usize) {
        let Slot { noise, own_worth } = &self.slots[slot];
        let (mut own, mut taker) = (own_worth.clone(), vec![None; own_worth.len()]);
        for (position, (other, held)) in self.placed.iter().enumerate() {
            let other = &self.slots[*other];
            let handover = own_worth[*held] - other.own_worth[*held];
            for ((own, taker), worth) in own.iter_mut().zip(&mut taker).zip(&other.own_worth) {
                if other.noise == *noise && worth + handover > *own * (1.0 + 1e-12) {
                    (*own, *taker) = (worth + handover, Some(position));
                }
            }
        }
        let repeats = (self.slots.len() - self.placed.len()).min(REPEATS);
        let worth = |candidates: &[usize], rough: bool| -> Vec<f64> {
            let gains = self.central.gains(candidates, noise / repeats as f64, rough);
            candidates
                .iter()
                .zip(gains)
                .map(|(at, gain)| gain + own[*at] + tie_break(self.central.variance(*at)))
                .collect()
        };
        let all: Vec<usize> = (0..own.len()).collect();
        let mut finalists: Vec<usize> = incumbent.into_iter().collect();
        finalists.extend(top(&worth(&all, true), self.tolerances.finalists - finalists.len()));
        let choice = finalists[argmax(worth(&finalists, false))];

        self.central.push(choice, *noise);
        let slot = taker[choice]
            .map_or(slot, |position| std::mem::replace(&mut self.placed[position].0, slot));
        self.placed.push((slot, choice));
        (slot, choice)
    }
}
