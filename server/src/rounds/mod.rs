//! The coordinator's rules, as a synchronous state machine with no socket, disk or clock.
//!
//! Feed it the sites' calls. After each, call [`Coordinator::advance`] with the time, and do what
//! the [`Effects`] say before replying to anyone.

mod adopt;
mod ledger;
mod pace;
mod warnings;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use cokg_common::candidates::Candidates;
use cokg_common::posterior::Posterior;
use cokg_common::protocol::{Answer, Assignment, Instruction, Progress, SiteName, Survey};
use cokg_common::study::{MAX_SITES, Strategy, Study, Weights};
use cokg_common::wire::{WireError, decode_posterior, v1};

pub use self::ledger::Ledger;
use self::ledger::{Presence, Seat};
pub use self::pace::{SiteState, Status};
use crate::planning::{Report, Round};
use crate::{ServerError, Tolerances};

/// Why a site's call was turned down.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// Call `Join` first.
    #[error("this site is not in the study; call Join first")]
    NotJoined,
    /// The study is full.
    #[error("the study already has {MAX_SITES} sites, which is the limit")]
    Full,
    /// Send a valid report.
    #[error("invalid report: {0}")]
    Invalid(String),
}

/// What the adapter must do now, in this order.
#[derive(Debug)]
#[must_use]
pub struct Effects {
    /// Store [`Coordinator::ledger`] before any reply.
    pub store: bool,
    /// Plan this round, and hand the result to [`Coordinator::planned`].
    pub plan: Option<Round>,
}

/// A report on its way through validation, which is slow and needs no lock.
#[derive(Debug)]
pub(crate) struct Unchecked {
    study: Arc<Study>,
    survey: Survey,
    request: v1::ReportRequest,
}

/// A report after validation.
#[derive(Debug)]
pub(crate) struct Checked {
    survey: Survey,
    progress: Progress,
    posterior: Result<Posterior, String>,
}

impl Unchecked {
    /// Validates the report.
    pub fn check(self) -> Checked {
        let Self { study, survey, request } = self;
        let posterior =
            decode_posterior(request.posterior.unwrap_or_default(), &study.brief, &survey);
        let posterior =
            posterior.map_err(|error: WireError| error.to_string()).and_then(|posterior| {
                let fits =
                    study.strategy != Strategy::Fused || posterior.covariance.update().is_some();
                fits.then_some(posterior).ok_or("the fused strategy needs the `update` form".into())
            });
        Checked { survey, progress: request.progress.unwrap_or_default(), posterior }
    }
}

/// One study at the coordinator.
#[derive(Debug)]
pub struct Coordinator {
    study: Arc<Study>,
    ledger: Ledger,
    unsaved: bool,
    candidates: Arc<Candidates>,
    /// This round's reports, each with where its site stood.
    reports: BTreeMap<SiteName, (Progress, Report)>,
    /// The sites in the last round, whose posteriors are worth a moment's wait even while busy.
    regulars: BTreeSet<SiteName>,
    opened: Option<Duration>,
    quorum_since: Option<Duration>,
    /// While a plan is being made: the sites that get a point from it.
    planning: Option<Vec<SiteName>>,
    /// The sites whose last posterior came too late, and which this round therefore waits for.
    latecomers: BTreeSet<SiteName>,
    /// The study's last untried points are being evaluated, so a quorum is not enough.
    awaits_last_points: bool,
}

impl Coordinator {
    /// Takes up a study where its ledger left off.
    pub fn new(study: Arc<Study>, mut ledger: Ledger) -> Result<Self, ServerError> {
        ledger.resume(&study)?;
        let points = ledger.candidates.clone().unwrap_or_else(|| study.first_candidates());
        Ok(Self {
            candidates: Arc::new(Candidates::new(&study.brief.space, points)),
            regulars: ledger.seats.keys().cloned().collect(),
            study,
            ledger,
            unsaved: true,
            reports: BTreeMap::new(),
            opened: None,
            quorum_since: None,
            planning: None,
            latecomers: BTreeSet::new(),
            awaits_last_points: false,
        })
    }

    /// The study.
    pub fn study(&self) -> &Arc<Study> {
        &self.study
    }

    /// The state to store.
    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    /// The final answer, once the study is done.
    pub fn answer(&self) -> Option<&Answer> {
        self.ledger.answer.as_ref().filter(|_| self.ledger.done)
    }

    fn set_presence(&mut self, site: &SiteName, presence: Presence) {
        self.unsaved |= self.ledger.seats.get(site).map(|seat| seat.presence) != Some(presence);
        self.ledger.seats.entry(site.clone()).or_default().presence = presence;
    }

    /// A site enters the study, or returns to it.
    pub fn join(&mut self, site: &SiteName) -> Result<v1::JoinResponse, Refusal> {
        if self.ledger.seats.len() >= MAX_SITES && !self.ledger.seats.contains_key(site) {
            return Err(Refusal::Full);
        }
        self.set_presence(site, Presence::Present);
        let (study_id, brief) = (self.ledger.study_id.clone(), Some((&self.study.brief).into()));
        Ok(v1::JoinResponse { site: site.to_string(), study_id, brief })
    }

    /// A site leaves. Its seat no longer counts, even if it never took it.
    pub fn leave(&mut self, site: &SiteName) {
        match self.ledger.seats.get(site).map(|seat| seat.presence) {
            Some(Presence::Present | Presence::Finished) if self.ledger.done => {
                self.set_presence(site, Presence::Finished)
            }
            None if self.ledger.seats.len() >= MAX_SITES => {}
            _ => self.set_presence(site, Presence::Left),
        }
        if self.planning.is_none() {
            self.reports.remove(site);
        }
    }

    /// Takes note of where a site stands, and gives its assignment if that is unfinished.
    fn hear(&mut self, site: &SiteName, progress: Progress) -> Result<Option<Assignment>, Refusal> {
        let seat = self.ledger.seats.get_mut(site).filter(|seat| seat.presence != Presence::Left);
        let seat = seat.ok_or(Refusal::NotJoined)?;
        let Some(assignment) = &seat.assignment else { return Ok(None) };
        if progress.finished_round == assignment.round {
            let earlier = seat.failed.replace(progress.failed);
            if earlier != seat.failed {
                earlier.inspect(|failed| self.ledger.outcomes.forget(&assignment.point, *failed));
                let noise = self.study.brief.noise;
                self.ledger.outcomes.note(assignment.point.clone(), progress.failed, noise);
            }
        }
        let unfinished = seat.unfinished(progress).cloned();
        seat.evaluating &= unfinished.is_some();
        Ok(unfinished)
    }

    fn survey(&self, site: &SiteName) -> Survey {
        let seat = self.ledger.seats.get(site);
        let own = seat.and_then(|seat| seat.candidates.clone());
        let own = own.map(|points| Arc::new(Candidates::new(&self.study.brief.space, points)));
        let disagreement = seat.and_then(|seat| seat.disagreement);
        Survey {
            round: self.ledger.round,
            candidates: own.unwrap_or_else(|| self.candidates.clone()),
            prior: seat.and_then(|seat| seat.prior.clone()).or_else(|| self.ledger.prior.clone()),
            warnings: disagreement
                .into_iter()
                .filter_map(|kind| warnings::disagreement(site, kind))
                .collect(),
        }
    }

    /// What a site is to do now.
    pub fn next(&mut self, site: &SiteName, progress: Progress) -> Result<Instruction, Refusal> {
        if let Some((answer, seat)) = self.answer().cloned().zip(self.ledger.seats.get_mut(site)) {
            self.unsaved |= !std::mem::replace(&mut seat.told, true);
            return Ok(Instruction::Done(answer));
        }
        let unfinished = self.hear(site, progress)?;
        // A busy site's posterior is of use only if rounds can close without it.
        let wanted = self.planning.is_none() && (unfinished.is_none() || self.is_impatient());
        let same = |sent: &Progress| {
            Progress { evaluating_round: progress.evaluating_round, ..*sent } == progress
        };
        let current = self.reports.get(site).is_some_and(|(sent, _)| same(sent));
        Ok(match unfinished {
            Some(assignment) if progress.evaluating_round == 0 => Instruction::Evaluate(assignment),
            _ if wanted && !current => Instruction::Survey(self.survey(site)),
            _ => {
                Instruction::Wait { round: self.ledger.round, missing_sites: self.missing() as u32 }
            }
        })
    }

    fn is_open(&self, round: u32) -> bool {
        round == self.ledger.round && self.planning.is_none() && !self.ledger.done
    }

    /// The first half of taking a report; `None` if its round has closed.
    pub(crate) fn receive(
        &mut self,
        site: &SiteName,
        request: v1::ReportRequest,
    ) -> Result<Option<Unchecked>, Refusal> {
        self.hear(site, request.progress.unwrap_or_default())?;
        if !self.is_open(request.round) {
            self.latecomers.insert(site.clone());
        }
        let (study, survey) = (self.study.clone(), self.survey(site));
        Ok(self.is_open(request.round).then_some(Unchecked { study, survey, request }))
    }

    /// The second half.
    pub(crate) fn accept(&mut self, site: &SiteName, report: Checked) -> Result<(), Refusal> {
        let Checked { survey, progress, posterior } = report;
        self.hear(site, progress)?;
        self.set_presence(
            site,
            if posterior.is_ok() { Presence::Present } else { Presence::Excused },
        );
        let posterior = Arc::new(posterior.map_err(Refusal::Invalid)?);
        if self.is_open(survey.round) {
            let weight = match &self.study.weights {
                Weights::Set(listed) => listed.get(site).copied().unwrap_or(1.0),
                _ => f64::from(posterior.records.max(1)),
            };
            let Survey { candidates, prior, .. } = survey;
            let disagreement = self.ledger.seats[site].disagreement;
            let report = Report {
                site: site.to_string(),
                weight,
                disagreement,
                candidates,
                prior,
                posterior,
            };
            self.reports.insert(site.clone(), (progress, report));
        }
        Ok(())
    }

    /// Both halves at once.
    pub fn report(&mut self, site: &SiteName, request: v1::ReportRequest) -> Result<(), Refusal> {
        self.receive(site, request)?.map_or(Ok(()), |report| self.accept(site, report.check()))
    }

    /// Closes the round if it is due. `now` is the time since any fixed moment.
    pub fn advance(&mut self, now: Duration) -> Effects {
        let due = self.is_open(self.ledger.round) && self.is_due(now);
        Effects { plan: due.then(|| self.close()), store: std::mem::take(&mut self.unsaved) }
    }

    fn close(&mut self) -> Round {
        let is_last = self.ledger.round > self.ledger.rounds;
        let takers =
            self.reports.keys().enumerate().filter(|(_, site)| !is_last && self.is_ready(site));
        let (ready, sites) = takers.map(|(position, site)| (position, site.clone())).unzip();
        self.planning = Some(sites);
        self.latecomers.clear();
        let busy = self
            .ledger
            .seats
            .values()
            .filter(|seat| seat.evaluating && seat.presence == Presence::Present);
        Round {
            method: Arc::new(self.study.method()),
            number: self.ledger.round,
            reports: self.reports.values().map(|(_, report)| report.clone()).collect(),
            ready,
            pending: busy
                .flat_map(|seat| &seat.assignment)
                .map(|given| given.point.clone())
                .collect(),
            outcomes: self.ledger.outcomes.clone(),
            tolerances: Tolerances::DEFAULT,
        }
    }
}

impl Seat {
    /// The assignment that a site with this progress has yet to finish.
    fn unfinished(&self, progress: Progress) -> Option<&Assignment> {
        self.assignment
            .as_ref()
            .filter(|given| progress.finished_round < given.round && !progress.budget_spent)
    }
}
