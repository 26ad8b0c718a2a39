//! Maximising the central acquisition plus each site's own, over one point per site.

use cokg_common::linalg::{argmax, top};

use super::Batch;
use crate::Tolerances;

/// One evaluation to be placed.
#[derive(Clone, Debug)]
pub struct Slot {
    /// The variance of its noise, as the central acquisition sees it.
    pub noise: f64,
    /// What each candidate is worth to this site's own model, already weighted.
    pub own_worth: Vec<f64>,
}

/// A candidate for each slot. `pending` lists evaluations under way, with their noise.
///
/// The batch is built greedily. Then each slot is chosen again given the others, and sites trade
/// points, until nothing improves.
pub fn choose_batch(
    central: &mut dyn Batch,
    slots: &[Slot],
    pending: &[(usize, f64)],
    tolerances: &Tolerances,
) -> Vec<usize> {
    pending.iter().for_each(|(candidate, noise)| central.push(*candidate, *noise));
    let mut chosen = Vec::with_capacity(slots.len());
    for slot in slots {
        chosen.push(place(central, slot, None, tolerances));
    }
    // The slots in the order of their evaluations in `central`; the last is as good as it can be.
    let mut order: Vec<usize> = (0..slots.len()).collect();
    let mut settled = 1;
    for _ in 0..tolerances.sweeps * slots.len() {
        if settled >= slots.len() {
            if !trade(slots, &mut chosen, &mut order) {
                break;
            }
            settled = 0;
        }
        let slot = order[0];
        order.rotate_left(1);
        central.remove(pending.len());
        let choice = place(central, &slots[slot], Some(chosen[slot]), tolerances);
        settled = if choice == chosen[slot] { settled + 1 } else { 1 };
        chosen[slot] = choice;
    }
    trade(slots, &mut chosen, &mut order);
    chosen
}

/// Adds the best candidate for a slot to the batch.
fn place(
    central: &mut dyn Batch,
    slot: &Slot,
    incumbent: Option<usize>,
    tolerances: &Tolerances,
) -> usize {
    let worth = |candidates: &[usize], rough: bool| -> Vec<f64> {
        let gains = central.gains(candidates, slot.noise, rough);
        // Once nothing is expected to help, the least known point is the best use of a slot.
        let tie_break = |candidate: usize| 1e-9 * central.variance(candidate).sqrt();
        candidates
            .iter()
            .zip(gains)
            .map(|(at, gain)| gain + slot.own_worth[*at] + tie_break(*at))
            .collect()
    };
    let all: Vec<usize> = (0..slot.own_worth.len()).collect();
    let mut finalists: Vec<usize> = incumbent.into_iter().collect();
    finalists.extend(top(&worth(&all, true), tolerances.finalists));
    let choice = finalists[argmax(worth(&finalists, false))];
    central.push(choice, slot.noise);
    choice
}

/// Swaps points between sites that would each rather have the other's. The central acquisition
/// does not change, as it does not care which of two equally noisy sites evaluates a point.
fn trade(slots: &[Slot], chosen: &mut [usize], order: &mut [usize]) -> bool {
    let mut traded = false;
    for first in 0..order.len() {
        for second in 0..first {
            let (a, b) = (order[first], order[second]);
            let worth =
                |for_a: usize, for_b: usize| slots[a].own_worth[for_a] + slots[b].own_worth[for_b];
            if slots[a].noise == slots[b].noise
                && worth(chosen[b], chosen[a]) > worth(chosen[a], chosen[b])
            {
                chosen.swap(a, b);
                order.swap(first, second);
                traded = true;
            }
        }
    }
    traded
}
