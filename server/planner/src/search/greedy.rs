//! Maximising an acquisition over one candidate for each slot.

use cokg_math::linalg::{argmax, top};

use crate::acquisition::{Batch, Effort, Instrument};

/// The greedy start values a point as if up to this many of the empty slots would repeat it.
/// Under noise, a few results together can be worth far more than that many times one.
const IMAGINED_REPEATS: usize = 4;
/// A sweep chooses at most this many points again. In a larger batch each point matters too little.
const SWEEP_LENGTH: usize = 16;
/// This share of a candidate's standard deviation is added to its gain. Once nothing is expected to
/// help, the least known point is then chosen.
const TIE_BREAK: f64 = 1e-9;

/// One evaluation to be placed.
#[derive(Clone, Debug)]
pub struct Slot {
    /// The site that will make it.
    pub site: usize,
    /// Slots have the same number here if their sites have the same objective.
    pub cohort: usize,
    /// How the acquisition sees that site's results.
    pub instrument: Instrument,
    /// The value of each candidate to this site, whatever the rest of the batch is. It is minus
    /// infinity where the site may not go.
    pub fixed_values: Vec<f64>,
    /// What each candidate's whole value is multiplied by, because it may fail. These are positive.
    pub discounts: Vec<f64>,
}

impl Slot {
    /// A slot that may have any of `count` candidates, and favours none.
    pub fn new(site: usize, instrument: Instrument, count: usize) -> Self {
        let (fixed_values, discounts) = (vec![0.0; count], vec![1.0; count]);
        Self { site, cohort: 0, instrument, fixed_values, discounts }
    }
}

/// How often one candidate may stand in a batch.
#[derive(Clone, Copy, Debug)]
pub enum Repeats {
    /// Only once for each cohort.
    Never,
    /// This often among one site's slots, or more often if the site has too few candidates for that.
    AtOneSite(usize),
}

/// A candidate for each slot, as far as candidates are left. `batch` holds the pending evaluations,
/// and `effort` counts both those and the slots.
///
/// The batch is built greedily. Then each slot is chosen again given the others, until nothing
/// improves.
pub fn choose_batch(
    batch: &mut dyn Batch,
    slots: &[Slot],
    repeats: Repeats,
    effort: Effort,
) -> Vec<Option<usize>> {
    let mut search = Search { batch, slots, repeats, effort, placed: Vec::new() };
    for slot in 0..slots.len() {
        search.place(slot, None);
    }
    // The last evaluation placed is already as good as it can be.
    let mut settled = 1;
    for _ in 0..effort.tolerances.sweeps * slots.len().min(SWEEP_LENGTH) {
        let oldest = effort.evaluations - slots.len();
        if settled >= search.placed.len() || !search.batch.remove(oldest) {
            break;
        }
        let (slot, candidate) = search.placed.remove(0);
        let stays = search.place(slot, Some(candidate)) == Some((slot, candidate));
        settled = if stays { settled + 1 } else { 1 };
    }
    let mut chosen = vec![None; slots.len()];
    search.placed.into_iter().for_each(|(slot, candidate)| chosen[slot] = Some(candidate));
    chosen
}

struct Search<'a> {
    batch: &'a mut dyn Batch,
    slots: &'a [Slot],
    repeats: Repeats,
    effort: Effort,
    /// Each slot and its candidate, in the order of the evaluations in `batch`.
    placed: Vec<(usize, usize)>,
}

impl Search<'_> {
    /// The fixed value of each candidate to an empty slot, and which placed slot should take the
    /// candidate instead, handing its own over. The acquisition does not care which of two equal
    /// instruments evaluates a point, so trying such an exchange is free.
    fn best_takers(&self, slot: &Slot) -> (Vec<f64>, Vec<Option<usize>>) {
        let (mut values, mut takers) =
            (slot.fixed_values.clone(), vec![None; slot.fixed_values.len()]);
        for (position, &(other, held)) in self.placed.iter().enumerate() {
            let other = &self.slots[other];
            let handover = slot.fixed_values[held] - other.fixed_values[held];
            let is_alike = other.instrument == slot.instrument && other.cohort == slot.cohort;
            for (at, value) in other.fixed_values.iter().enumerate().filter(|_| is_alike) {
                if value + handover > values[at] * (1.0 + 1e-12) {
                    (values[at], takers[at]) = (value + handover, Some(position));
                }
            }
        }
        (values, takers)
    }

    /// The candidates that an empty slot with these fixed `values` may have, given those placed.
    fn open(&self, empty: &Slot, values: &[f64]) -> Vec<usize> {
        let open: Vec<usize> = (0..values.len()).filter(|at| values[*at].is_finite()).collect();
        let mut uses = vec![0; values.len()];
        for (slot, held) in &self.placed {
            uses[*held] += usize::from(match self.repeats {
                Repeats::Never => self.slots[*slot].cohort == empty.cohort,
                Repeats::AtOneSite(_) => self.slots[*slot].site == empty.site,
            });
        }
        let most = match self.repeats {
            Repeats::Never => 1,
            Repeats::AtOneSite(most) => {
                most.max(1 + open.iter().map(|at| uses[*at]).min().unwrap_or(0))
            }
        };
        open.into_iter().filter(|at| uses[*at] < most).collect()
    }

    /// Adds the best candidate for an empty slot, and gives that candidate with the slot that takes it.
    /// `previous` is the candidate that the slot had, which is always a finalist.
    fn place(&mut self, slot: usize, previous: Option<usize>) -> Option<(usize, usize)> {
        let Slot { instrument, discounts, .. } = &self.slots[slot];
        let (values, takers) = self.best_takers(&self.slots[slot]);
        let open = self.open(&self.slots[slot], &values);
        let empty_slots = self.slots.len() - self.placed.len();
        let repeated = instrument.averaged(empty_slots.min(IMAGINED_REPEATS) as f64);
        let mut totals = |candidates: &[usize], rough: bool| -> Vec<f64> {
            let gains = self.batch.gains(candidates, &repeated, rough);
            let total = |(at, gain): (&usize, f64)| {
                discounts[*at] * (gain + values[*at] + TIE_BREAK * self.batch.variance(*at).sqrt())
            };
            candidates.iter().zip(gains).map(total).collect()
        };
        let best = top(&totals(&open, true), self.effort.tolerances.finalists);
        let finalists: Vec<usize> =
            previous.into_iter().chain(best.into_iter().map(|at| open[at])).collect();
        let choice = *finalists.get(argmax(totals(&finalists, false)))?;

        self.batch.push(choice, instrument);
        let taker =
            takers[choice].map_or(slot, |at| std::mem::replace(&mut self.placed[at].0, slot));
        self.placed.push((taker, choice));
        Some((taker, choice))
    }
}
