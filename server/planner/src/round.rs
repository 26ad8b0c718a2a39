//! What a round starts from: the sites' reports, their history, and the points to choose.

use std::collections::HashSet;
use std::sync::Arc;

use cokg_math::candidates::Candidates;
use cokg_math::method::{Method, Strategy};
use cokg_math::posterior::{Posterior, Refit};
use cokg_math::prior::SharedPrior;

use crate::history::{History, OutcomeSet};
use crate::tolerances::Tolerances;

/// What sites are asked to report on.
#[derive(Clone, Debug)]
pub struct Request {
    /// The points at which they give their posteriors.
    pub candidates: Arc<Candidates>,
    /// The prior to use for each outcome; empty if each site fits its own.
    pub priors: Vec<SharedPrior>,
}

/// How a site's results are at odds with the other sites'.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Disagreement {
    /// Nothing is known against them. Only state from earlier versions has this.
    Suspected,
    /// They are in other units, have the wrong sign, or follow another function altogether.
    Shape,
    /// They are off by a constant that is large beside the objective's variation.
    Offset,
    /// They are mostly noise.
    Noise,
    /// They are all the same, while the others' vary.
    Stuck,
}

/// One site's posterior of one outcome.
#[derive(Clone, Debug)]
pub struct Report {
    /// What the site sent.
    pub posterior: Arc<Posterior>,
    /// The site's weight in the barycenter and in the study's objective, on any scale. It is 0 for a
    /// site that only lends its results.
    pub weight: f64,
}

impl Report {
    /// Whether it holds results from a similar objective, which inform the model and count in no answer.
    pub(crate) fn is_lent(&self) -> bool {
        self.weight == 0.0
    }

    /// What lets the coordinator fit this site's noise and warp. The oldest agents send none.
    pub(crate) fn refit(&self) -> Option<&Refit> {
        self.posterior.covariance.update()?.refit.as_ref()
    }
}

/// A site, with the last reports that it sent.
#[derive(Clone, Debug)]
pub struct Site {
    /// Its name in the [`History`].
    pub name: String,
    /// Whether a person sets its points, so that they should have few digits.
    pub by_hand: bool,
    /// The outcomes in which the last plan took it to have a function of its own.
    pub differed: OutcomeSet,
    /// What the reports answer. For a site that is away, that is an earlier round's request.
    pub request: Request,
    /// One for each outcome.
    pub reports: Vec<Report>,
}

/// All that a round's plan depends on.
#[derive(Clone, Debug)]
pub struct Round {
    /// What is optimised, and how.
    pub method: Arc<Method>,
    /// From 1.
    pub number: u32,
    /// What this round asked, unless sites work alone and each has its own request.
    pub request: Request,
    /// At least one that does not only lend its results. The rest of the crate names a site by its position here.
    pub sites: Vec<Site>,
    /// The site of each point to choose. It is empty when only the answer is wanted.
    pub slots: Vec<usize>,
    /// What each site has evaluated, is evaluating and has failed at.
    pub history: History,
    /// How much work each approximation is given.
    pub tolerances: Tolerances,
}

impl Round {
    /// The study's seed. Sites that work alone each have their own, or all would take the same points.
    pub(crate) fn seed(&self) -> u64 {
        let is_alone = self.method.strategy == Strategy::Independent;
        let name = self.sites[0].name.bytes().filter(|_| is_alone);
        name.fold(self.method.seed, |sum, byte| sum.wrapping_mul(31).wrapping_add(byte.into()))
    }

    /// Whether some site is to get a point beside another of its own.
    pub(crate) fn has_batches(&self) -> bool {
        let names: HashSet<&str> = self.slots.iter().map(|at| &*self.sites[*at].name).collect();
        let mut holders = self.history.pending().flat_map(|pending| pending.site.as_deref());
        names.len() < self.slots.len() || holders.any(|name| names.contains(name))
    }
}
