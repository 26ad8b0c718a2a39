//! The paper's collaborative acquisition: a central term, plus β times each site's own term.

use cokg_math::linalg::add_scaled;

use super::batch::{Batch, Instrument};

/// One batch, as the central belief and the sites' own beliefs value it. Every term is conditioned on
/// the whole batch.
pub struct Collaborative<'a> {
    /// An empty batch on the central belief.
    pub central: Box<dyn Batch + 'a>,
    /// An empty batch on each belief that an [`Instrument::own_term`] refers to.
    pub own: Vec<Box<dyn Batch + 'a>>,
    /// The weight of an own term beside the central one.
    pub beta: f64,
}

impl Batch for Collaborative<'_> {
    fn push(&mut self, candidate: usize, instrument: &Instrument) {
        self.central.push(candidate, instrument);
        self.own.iter_mut().for_each(|term| term.push(candidate, instrument));
    }

    fn remove(&mut self, position: usize) -> bool {
        self.central.remove(position) && self.own.iter_mut().all(|term| term.remove(position))
    }

    fn gains(&mut self, candidates: &[usize], instrument: &Instrument, rough: bool) -> Vec<f64> {
        let mut gains = self.central.gains(candidates, instrument, rough);
        if let Some(term) = instrument.own_term {
            add_scaled(&mut gains, self.beta, &self.own[term].gains(candidates, instrument, rough));
        }
        gains
    }

    fn variance(&self, candidate: usize) -> f64 {
        self.central.variance(candidate)
    }
}
