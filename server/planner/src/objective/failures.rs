//! Where results are not to be had. No model sees a failure, so the planner keeps away by distance.

use std::collections::HashMap;

use cokg_math::geometry::{distances, nearest};
use cokg_math::linalg::{Matrix, top};
use cokg_math::prior::typical_length_scale;

use crate::history::{Evaluation, State};
use crate::round::Round;

/// An answer is in doubt when a failure is among this many of the nearest evaluations.
const NEIGHBOURS: usize = 8;
/// Where every point is likelier to fail than not, their gains still rank them.
const LEAST_DISCOUNT: f64 = 1e-6;

/// The evaluations that have ended, as failures and successes. One that lacks an outcome which its site
/// does measure counts as a failure.
pub(crate) struct Failures {
    /// The features of the failures, and then those of the successes.
    ended: Matrix,
    count: usize,
}

impl Failures {
    pub fn new(round: &Round) -> Self {
        let (sites, outcomes) = (round.sites.iter(), 0..round.method.outcomes.len());
        let sites: HashMap<_, _> = sites.map(|site| (Some(site.name.as_str()), site)).collect();
        let lacks = |own: &Evaluation, outcome: usize| {
            let Some(site) = sites.get(&own.site.as_deref()) else { return false };
            let is_measured_since = |at: &Evaluation| {
                at.site == own.site && at.round >= own.round && at.measured(outcome)
            };
            // At a bench, an outcome is often told days after the others.
            !own.measured(outcome)
                && site.reports[outcome].posterior.records > 0
                && (!site.by_hand || round.history.succeeded().any(is_measured_since))
        };
        let ended = round.history.evaluations.iter().filter(|at| at.state != State::Pending);
        let (failed, succeeded): (Vec<_>, Vec<_>) = ended.partition(|at| match at.state {
            State::Succeeded(held) => held != 0 && outcomes.clone().any(|each| lacks(at, each)),
            _ => true,
        });
        let points: Vec<_> = failed.iter().chain(&succeeded).map(|at| &at.point).collect();
        Self { ended: round.method.space.features(&points), count: failed.len() }
    }

    /// For each row, the chance of a result less the chance of a failure. The border between the nearest
    /// failure and the nearest success is as likely to lie at one place as at another. A failure says nothing
    /// beyond a typical length scale, so a success is taken to be no further away than that.
    fn prospects(&self, features: &Matrix) -> Vec<f64> {
        if self.count == 0 {
            return vec![1.0; features.nrows()];
        }
        let reach = typical_length_scale(features.ncols());
        let [failed, succeeded] =
            [self.ended.rows_range(..self.count), self.ended.rows_range(self.count..)]
                .map(|rows| nearest(features, &rows.into()));
        let prospect = |(bad, good): (&(usize, f64), &(usize, f64))| {
            let (bad, good) = (bad.1.sqrt(), good.1.sqrt().min(reach));
            if bad == good { 0.0 } else { (bad - good) / (bad + good) }
        };
        failed.iter().zip(&succeeded).map(prospect).collect()
    }

    /// For each row, whether a result is at least as likely as a failure. If no row is, the rows that have not
    /// failed themselves are allowed, or else all rows.
    pub fn allowed(&self, features: &Matrix) -> Vec<bool> {
        let prospects = self.prospects(features);
        let safe = Vec::from_iter(prospects.iter().map(|prospect| *prospect >= 0.0));
        let untried = Vec::from_iter(prospects.iter().map(|prospect| *prospect > -1.0));
        let rows = [safe, untried].into_iter().find(|rows| rows.contains(&true));
        rows.unwrap_or_else(|| vec![true; features.nrows()])
    }

    /// For each row, what the gain from evaluating it is multiplied by. A failure leaves the model as unsure
    /// as it was, so the border of a failing region would otherwise look ever more worth exploring.
    pub fn discounts(&self, features: &Matrix) -> Vec<f64> {
        self.prospects(features).into_iter().map(|prospect| prospect.max(LEAST_DISCOUNT)).collect()
    }

    /// Whether a failure is among the evaluations nearest to the point at this row of `features`.
    pub fn are_near(&self, features: &Matrix, row: usize) -> bool {
        let closeness =
            || Vec::from_iter(distances(features, row, &self.ended).iter().map(|at| -at));
        self.count > 0 && top(&closeness(), NEIGHBOURS).iter().any(|at| *at < self.count)
    }
}
