//! Where sites differ, they are planned for in cohorts. The sites of a cohort have the same objective.

use std::collections::HashSet;

use rayon::prelude::*;

use crate::history::{History, State};
use crate::model::OutcomeModel;
use crate::round::Round;

/// A site whose objective is its own in some outcome, or else all sites that have the common one.
pub(crate) struct Cohort {
    /// In increasing order.
    pub sites: Vec<usize>,
    /// Each outcome's model, as these sites see it.
    pub models: Vec<OutcomeModel>,
    /// Their own evaluations, and every site's failures. Another site's result at a point does not
    /// make that point known here.
    pub history: History,
}

impl Cohort {
    /// Every site that takes part is in one of these, unless all are equal. Then there is none.
    pub fn all(round: &Round, models: &[OutcomeModel]) -> Vec<Self> {
        let taking_part = (0..round.sites.len()).filter(|site| !models[0].sites[*site].lends);
        let (differing, common): (Vec<usize>, Vec<usize>) =
            taking_part.partition(|site| models.iter().any(|at| at.differs_at(*site)));
        let mut members = Vec::from_iter(differing.into_iter().map(|site| vec![site]));
        if members.is_empty() {
            return Vec::new();
        } else if !common.is_empty() {
            members.insert(0, common);
        }
        let beliefs = Vec::from_iter(models.iter().map(|model| model.at_candidates(round)));
        let cohort = |sites: Vec<usize>| {
            let each = models.iter().zip(&beliefs);
            let own = each.map(|(model, beliefs)| model.seen_by(round, Some(sites[0]), &**beliefs));
            Self::new(round, own.collect(), sites)
        };
        members.into_par_iter().map(cohort).collect()
    }

    fn new(round: &Round, models: Vec<OutcomeModel>, sites: Vec<usize>) -> Self {
        let names: HashSet<&String> = sites.iter().map(|site| &round.sites[*site].name).collect();
        let own = round.history.evaluations.iter().filter(|at| {
            at.state == State::Failed || at.site.iter().all(|name| names.contains(name))
        });
        Self {
            models,
            history: History {
                evaluations: own.cloned().collect(),
                dropped: round.history.dropped.clone(),
            },
            sites,
        }
    }
}
