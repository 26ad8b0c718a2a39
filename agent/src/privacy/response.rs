//! Randomised response (Warner 1965) over bins, sampled exactly in integers.

use cokg_model::Response;

/// The tickets that name each bin whatever the reading is. e^ε is rounded down to a multiple of one
/// over this, which leaves something of even the least ε.
const TICKETS_PER_BIN: u64 = 1 << 10;

/// Equally likely tickets. Each bin has the same number, and the rest stand for the true bin.
pub(super) struct Lottery<'a> {
    edges: &'a [f64],
    truthful: u64,
}

impl<'a> Lottery<'a> {
    pub fn new(epsilon: f64, edges: &'a [f64]) -> Self {
        // A little under, so that the rounding of the exponential cannot exceed e^ε.
        let odds = Response::odds(epsilon) * (1.0 - 1e-12);
        let of_true_bin = (odds * TICKETS_PER_BIN as f64) as u64;
        Self { edges, truthful: of_true_bin.saturating_sub(TICKETS_PER_BIN) }
    }

    pub fn tickets(&self) -> u64 {
        self.truthful + TICKETS_PER_BIN * (self.edges.len() as u64 + 1)
    }

    /// The position of the bin that a ticket releases.
    pub fn bin(&self, reading: f64, ticket: u64) -> usize {
        let true_bin = self.edges.partition_point(|edge| *edge <= reading);
        ticket.checked_sub(self.truthful).map_or(true_bin, |rest| (rest / TICKETS_PER_BIN) as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every ticket is drawn once, so these are the probabilities themselves.
    fn counts(lottery: &Lottery, reading: f64) -> Vec<u64> {
        let mut counts = vec![0; lottery.edges.len() + 1];
        (0..lottery.tickets()).for_each(|ticket| counts[lottery.bin(reading, ticket)] += 1);
        counts
    }

    #[test]
    fn no_bin_is_more_than_e_to_the_epsilon_times_as_likely_for_one_reading_as_for_another() {
        let readings = [f64::MIN, -1e60, -1.0, -0.0, 5e-324, 0.25, 7.0, f64::MAX];
        for (epsilon, edges) in [
            (0.001, &[0.0][..]),
            (0.5, &[]),
            (1.0, &[0.25]),
            (4.0, &[-1.0, 0.0, 0.25, 1e60]),
            (8.0, &[-1e60, -1e-300, 1.0]),
        ] {
            let lottery = Lottery::new(epsilon, edges);
            let counts = readings.map(|reading| counts(&lottery, reading));
            for bin in 0..=edges.len() {
                let of_bin = counts.iter().map(|counts| counts[bin]);
                let (most, least) = (of_bin.clone().max().unwrap(), of_bin.min().unwrap());
                let ratio = most as f64 / least as f64;
                assert!(ratio <= epsilon.exp(), "bin {bin} at {epsilon}: {ratio}");
                let is_tight = ratio > epsilon.exp() - 1e-3;
                assert!(is_tight || edges.is_empty(), "bin {bin} at {epsilon}: {ratio}");
            }
        }
    }

    #[test]
    fn the_greatest_epsilon_still_leaves_every_bin_its_tickets() {
        let lottery = Lottery::new(1e6, &[0.0, 1.0]);
        let last = lottery.tickets() - 1;
        let bins = [0, 1, 2].map(|back| lottery.bin(0.5, last - back * TICKETS_PER_BIN));
        assert_eq!((bins, lottery.bin(0.5, lottery.truthful - 1)), ([2, 1, 0], 1));
    }
}
