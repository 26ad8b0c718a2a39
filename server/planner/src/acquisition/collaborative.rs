//! The paper's collaborative acquisition: a central term, plus β times each site's own term.

use cokg_math::linalg::add_scaled;

use super::batch::{Batch, Instrument, Noise};

/// A result with less than this share of its variance in common with a site's own tells that site
/// nothing worth the arithmetic's rounding.
const LEAST_SQUARED_CORRELATION: f64 = 1e-6;

/// One batch, as the central belief and the sites' own beliefs value it. Every term is conditioned on
/// the whole batch.
pub struct Collaborative<'a> {
    /// An empty batch on the central belief, if there is one.
    pub central: Option<Box<dyn Batch + 'a>>,
    /// The terms that an [`Instrument::own_term`] refers to.
    pub own: Vec<OwnTerm<'a>>,
}

/// What the batch is worth to one site, or to several that are equal.
pub struct OwnTerm<'a> {
    /// An empty batch on their belief.
    pub batch: Box<dyn Batch + 'a>,
    /// The term's weight beside the central one.
    pub weight: f64,
    /// For each outcome, the share of their variance at each candidate that another site's result
    /// could remove.
    pub common_shares: &'a [Vec<f64>],
}

impl OwnTerm<'_> {
    /// Another site's evaluation, as one of this term's own with a poorer instrument. The other site is
    /// taken to have as much in common as this one, so the correlation of their results is that share.
    fn foreign(&self, candidate: usize, instrument: &Instrument) -> Instrument {
        let diluted = |(noise, shares): (&Option<Noise>, &Vec<f64>)| {
            let squared = shares[candidate].powi(2).max(LEAST_SQUARED_CORRELATION);
            noise.map(|Noise { variance, lost_share }| Noise {
                variance: variance / squared,
                lost_share: (1.0 + lost_share) / squared - 1.0,
            })
        };
        Instrument {
            noises: instrument.noises.iter().zip(self.common_shares).map(diluted).collect(),
            own_term: None,
            is_unlike: self.common_shares.iter().any(|shares| shares[candidate].powi(2) < 0.5),
        }
    }
}

impl Batch for Collaborative<'_> {
    fn push(&mut self, candidate: usize, instrument: &Instrument) {
        self.central.iter_mut().for_each(|central| central.push(candidate, instrument));
        for (position, term) in self.own.iter_mut().enumerate() {
            match instrument.own_term == Some(position) {
                true => term.batch.push(candidate, instrument),
                false => term.batch.push(candidate, &term.foreign(candidate, instrument)),
            }
        }
    }

    fn remove(&mut self, position: usize) -> bool {
        let own = self.own.iter_mut().map(|term| &mut term.batch);
        self.central.iter_mut().chain(own).all(|batch| batch.remove(position))
    }

    fn gains(&mut self, candidates: &[usize], instrument: &Instrument, rough: bool) -> Vec<f64> {
        let mut gains = match &mut self.central {
            Some(central) => central.gains(candidates, instrument, rough),
            None => vec![0.0; candidates.len()],
        };
        if let Some(term) = instrument.own_term.map(|term| &mut self.own[term]) {
            add_scaled(&mut gains, term.weight, &term.batch.gains(candidates, instrument, rough));
        }
        gains
    }

    fn variance(&self, candidate: usize) -> f64 {
        self.central.as_ref().unwrap_or_else(|| &self.own[0].batch).variance(candidate)
    }
}
