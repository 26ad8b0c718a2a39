//! What each site is asked to report on.

use std::collections::HashMap;
use std::sync::Arc;

use cokg_common::candidates::{Candidates, key};
use cokg_common::protocol::{SiteName, Survey};
use cokg_common::study::{CandidateRule, Strategy};
use cokg_planner::{Request, own_candidates};

use super::ledger::Ledger;
use super::seat::Seat;
use super::{Coordinator, warnings};

impl Ledger {
    /// Notes which of a new round's common candidates each site has evaluated. The history goes on
    /// changing during the round, and a site's survey must not.
    pub(super) fn note_kept_points(&mut self) {
        let candidates = self.candidates.iter().flatten().enumerate();
        let positions: HashMap<_, usize> = candidates.map(|(at, point)| (key(point), at)).collect();
        let newest_first = self.history.succeeded().rev();
        let kept = Vec::from_iter(
            newest_first.filter_map(|at| Some((at, *positions.get(&key(&at.point))?))),
        );
        for (site, seat) in &mut self.seats {
            let own = kept.iter().filter(|(evaluation, _)| evaluation.is_by(site.as_str()));
            seat.kept = own.map(|(_, position)| *position).collect();
        }
        self.asks_sites_apart = true;
    }
}

impl Coordinator {
    /// A site's survey for the open round. It stays the same until the round ends, so that the report can
    /// be read against it. A restart loses only the site's own warps, which come last.
    pub(super) fn survey(&mut self, site: &SiteName) -> Survey {
        if !self.requests.contains_key(site) {
            let request = self.request_for(site);
            self.requests.insert(site.clone(), request);
        }
        let Request { candidates, priors } = self.requests[site].clone();
        let warning = |seat: &Seat| warnings::disagreement(site, &seat.disagreements, &self.study);
        let warnings = self.ledger.seats.get(site).and_then(warning).into_iter().collect();
        Survey { round: self.ledger.round, candidates, priors, warnings }
    }

    fn request_for(&self, site: &SiteName) -> Request {
        let seat = &self.ledger.seats[site];
        let priors = if seat.priors.is_empty() { &self.ledger.priors } else { &seat.priors };
        let candidates = match &seat.candidates {
            Some(own) => Arc::new(Candidates::new(&self.study.brief.space, own.clone())),
            None if self.shares_candidates_with(site) => self.candidates.clone(),
            None => {
                let kept = seat.kept.iter().filter_map(|at| self.candidates.points().get(*at));
                let assigned = seat.batch_points().rev().chain(kept).cloned().collect();
                own_candidates(&self.study.method(), self.ledger.round, &self.candidates, assigned)
            }
        };
        let mut priors = priors.clone();
        for (prior, own) in priors.iter_mut().zip(self.own_warps.get(site).into_iter().flatten()) {
            prior.pooling.iter_mut().for_each(|pooling| pooling.warps.extend(own));
        }
        Request { candidates, priors }
    }

    /// The survey to send a site now. One that has sent a dense posterior gets the common candidates from
    /// here on. Until now, a repeat of that report had to be read against the site's own.
    pub(super) fn survey_to_send(&mut self, site: &SiteName) -> Survey {
        let is_own = self.requests.get(site).is_some_and(|at| self.has_own_candidates(at));
        if is_own && self.ledger.seats[site].sends_dense {
            self.requests.remove(site);
        }
        self.survey(site)
    }

    /// Whether a request has one site's own candidates, in a study that pools through the common ones.
    pub(super) fn has_own_candidates(&self, request: &Request) -> bool {
        self.study.strategy != Strategy::Independent && request.candidates != self.candidates
    }

    /// Whether a site is shown the common candidates, which if adaptive hold all sites' assigned points.
    /// The paper's method needs that, since it averages the posteriors as they were sent.
    fn shares_candidates_with(&self, site: &SiteName) -> bool {
        let mut others = self.ledger.seats.iter().filter(|(other, _)| *other != site);
        let is_pooled = self.ledger.asks_sites_apart
            && matches!(self.study.candidates, CandidateRule::Adaptive(_))
            && self.study.strategy != Strategy::Independent
            && !self.ledger.priors.is_empty()
            && self.study.method().answers_from_surrogate();
        !is_pooled
            || self.ledger.seats[site].sends_dense
            || !others.any(|(_, seat)| seat.has_had_points())
    }
}
