//! The coordinator's rules, as a synchronous state machine with no socket, disk or clock.
//!
//! Feed it the sites' calls. After each, call [`Coordinator::advance`] with the time, and do what
//! the [`Effects`] say before replying to anyone.

mod answer;
mod close;
mod ledger;
mod pace;
mod resume;
mod seat;
mod status;
mod turn;
mod warnings;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cokg_common::candidates::Candidates;
use cokg_common::posterior::Posterior;
use cokg_common::protocol::{Answer, Instruction, Progress, SiteName, Survey};
use cokg_common::study::{MAX_SITES, Strategy, Study, Weights};
use cokg_common::wire::{decode_report, v1};

pub use self::answer::answer_of;
use self::close::Roster;
pub use self::ledger::Ledger;
use self::seat::{Presence, Seat};
pub use self::status::Status;
pub use self::turn::SiteState;
use self::turn::{Event, Sent, Turn, in_hand};
use crate::ServerError;
use crate::planning::{Report, Round};

/// Why a site's call was turned down.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// Call `Join` first.
    #[error("this site is not in the study; call Join first")]
    NotJoined,
    /// Call `Join` again.
    #[error("the study's search space has changed; call Join again")]
    Outdated,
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
    posteriors: Result<Vec<Posterior>, String>,
}

impl Unchecked {
    /// Validates the report.
    pub fn check(self) -> Checked {
        let Self { study, survey, mut request } = self;
        let progress = request.progress.take().unwrap_or_default();
        let fuses = |posterior: &Posterior| posterior.covariance.update().is_some();
        let posteriors = match decode_report(request, &study.brief, &survey) {
            Ok(all) if study.strategy != Strategy::Fused || all.iter().all(fuses) => Ok(all),
            Ok(_) => Err("the fused strategy needs the `update` form".into()),
            Err(error) => Err(error.to_string()),
        };
        Checked { survey, progress, posteriors }
    }
}

/// One study at the coordinator.
#[derive(Debug)]
pub struct Coordinator {
    study: Arc<Study>,
    ledger: Ledger,
    unsaved: bool,
    candidates: Arc<Candidates>,
    /// Where each site of the ledger stands.
    turns: BTreeMap<SiteName, Turn>,
    opened: Option<Duration>,
    quorum_since: Option<Duration>,
    /// While a plan is being made: whom it is for.
    closed: Option<Roster>,
    /// The study's last untried points are being evaluated, so a quorum is not enough.
    awaits_last_points: bool,
    /// How the study differs from the one that the ledger last held.
    changes: Vec<String>,
}

impl Coordinator {
    /// Takes up a study where its ledger left off.
    pub fn new(study: Arc<Study>, mut ledger: Ledger) -> Result<Self, ServerError> {
        let changes = ledger.resume(&study)?;
        let points = ledger.candidates.clone().unwrap_or_else(|| study.first_candidates());
        let turns = ledger.seats.iter().map(|(site, seat)| (site.clone(), Turn::resumed(seat)));
        Ok(Self {
            candidates: Arc::new(Candidates::new(&study.brief.space, points)),
            turns: turns.collect(),
            study,
            ledger,
            unsaved: true,
            opened: None,
            quorum_since: None,
            closed: None,
            awaits_last_points: false,
            changes,
        })
    }

    /// How the study differs from the one that the ledger last held, in words.
    pub fn changes(&self) -> &[String] {
        &self.changes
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

    /// The only way in which a site's turn changes. A site that is new gets a seat.
    fn apply(&mut self, site: &SiteName, event: Event<'_>) {
        let seat = self.ledger.seats.entry(site.clone()).or_default();
        let before = self.turns.remove(site);
        self.unsaved |= before.is_none();
        let turn = before.unwrap_or(Turn::Left).after(event, seat);
        self.unsaved |= std::mem::replace(&mut seat.presence, turn.presence()) != seat.presence;
        self.turns.insert(site.clone(), turn);
    }

    fn has_room_for(&self, site: &SiteName) -> bool {
        self.ledger.seats.len() < MAX_SITES || self.ledger.seats.contains_key(site)
    }

    /// A site enters the study, or returns to it.
    pub fn join(&mut self, site: &SiteName) -> Result<v1::JoinResponse, Refusal> {
        if !self.has_room_for(site) {
            return Err(Refusal::Full);
        }
        let space_revision = self.ledger.space_revision;
        let newcomer = || Seat::accepting(space_revision);
        let seat = self.ledger.seats.entry(site.clone()).or_insert_with(newcomer);
        self.unsaved |= std::mem::replace(&mut seat.briefed, space_revision) != space_revision;
        self.apply(site, Event::Joined);
        let (study_id, brief) = (self.ledger.study_id.clone(), Some((&self.study.brief).into()));
        Ok(v1::JoinResponse { site: site.to_string(), study_id, brief, space_revision })
    }

    /// A site leaves. Its seat no longer counts, even if it never took it.
    pub fn leave(&mut self, site: &SiteName) {
        if self.has_room_for(site) {
            self.apply(site, Event::Left { with_answer: self.ledger.done });
        }
    }

    /// A site sent a report that could not even be read, so rounds go on without it for now.
    pub(crate) fn excuse(&mut self, site: &SiteName) {
        if self.ledger.seats.get(site).is_some_and(|seat| seat.presence == Presence::Present) {
            self.apply(site, Event::ReportedBadly);
        }
    }

    /// The seat of a site that has joined the study as it is now.
    fn seat(&mut self, site: &SiteName, progress: &Progress) -> Result<&mut Seat, Refusal> {
        let seat = self.ledger.seats.get_mut(site).ok_or(Refusal::NotJoined)?;
        let revision = progress.bench.as_ref().map_or(seat.briefed, |bench| bench.space_revision);
        if revision != self.ledger.space_revision {
            return Err(Refusal::Outdated);
        }
        self.unsaved |= std::mem::replace(&mut seat.accepted, revision) != revision;
        Ok(seat)
    }

    /// Once no point is left to give, a site that asks for more must still finish those in hand.
    fn with_last_points_awaited(&self, mut progress: Progress) -> Progress {
        let has_none_to_give = self.awaits_last_points || self.ledger.round > self.ledger.rounds;
        let has_points = in_hand(&progress) > 0;
        if let Some(bench) = &mut progress.bench {
            bench.busy |= has_none_to_give && has_points;
        }
        progress
    }

    /// Takes note of where a site stands.
    fn hear(&mut self, site: &SiteName, progress: &Progress) -> Result<(), Refusal> {
        if self.seat(site, progress)?.presence == Presence::Left {
            return Err(Refusal::NotJoined);
        }
        let Ledger { seats, outcomes, .. } = &mut self.ledger;
        let seat = seats.get_mut(site).ok_or(Refusal::NotJoined)?;
        seat.hear(progress, outcomes, self.study.brief.noise);
        self.apply(site, Event::Heard(progress));
        Ok(())
    }

    fn survey(&self, site: &SiteName) -> Survey {
        let seat = self.ledger.seats.get(site);
        let own = seat.and_then(|seat| seat.candidates.clone());
        let own = own.map(|points| Arc::new(Candidates::new(&self.study.brief.space, points)));
        let priors = seat.map(|seat| &seat.priors).filter(|own| !own.is_empty());
        let warning =
            |seat: &Seat| warnings::disagreement(site, &seat.disagreements, &self.study.brief);
        Survey {
            round: self.ledger.round,
            candidates: own.unwrap_or_else(|| self.candidates.clone()),
            priors: priors.unwrap_or(&self.ledger.priors).clone(),
            warnings: seat.and_then(warning).into_iter().collect(),
        }
    }

    /// What a site is to do now.
    pub fn next(&mut self, site: &SiteName, progress: Progress) -> Result<Instruction, Refusal> {
        if let Some(answer) = self.answer().cloned() {
            let was_told = std::mem::replace(&mut self.seat(site, &progress)?.told, true);
            self.unsaved |= !was_told;
            return Ok(Instruction::Done(answer));
        }
        let progress = self.with_last_points_awaited(progress);
        self.hear(site, &progress)?;
        let (seat, round) = (&self.ledger.seats[site], self.ledger.round);
        if let Some(batch) = seat.offer(&progress) {
            return Ok(Instruction::Evaluate(batch));
        }
        // A busy site's posterior is of use only if rounds can close without it.
        let is_wanted = self.is_open(round) && (!seat.is_busy(&progress) || self.is_impatient());
        let is_current = self.turns[site].sent().is_some_and(|sent| sent.will_do_for(&progress));
        Ok(match is_wanted && !is_current {
            true => Instruction::Survey(self.survey(site)),
            false => Instruction::Wait { round, missing_sites: self.awaited().count as u32 },
        })
    }

    fn is_open(&self, round: u32) -> bool {
        round == self.ledger.round && self.closed.is_none() && !self.ledger.done
    }

    /// The first half of taking a report; `None` if its round has closed.
    pub(crate) fn receive(
        &mut self,
        site: &SiteName,
        mut request: v1::ReportRequest,
    ) -> Result<Option<Unchecked>, Refusal> {
        request.progress = request.progress.map(|own| self.with_last_points_awaited(own));
        self.hear(site, &request.progress.clone().unwrap_or_default())?;
        if !self.is_open(request.round) {
            self.apply(site, Event::ReportedLate);
            return Ok(None);
        }
        Ok(Some(Unchecked { study: self.study.clone(), survey: self.survey(site), request }))
    }

    /// The second half.
    pub(crate) fn accept(&mut self, site: &SiteName, report: Checked) -> Result<(), Refusal> {
        let Checked { survey, progress, posteriors } = report;
        self.hear(site, &progress)?;
        let posteriors = posteriors.inspect_err(|_| self.apply(site, Event::ReportedBadly));
        let posteriors = posteriors.map_err(Refusal::Invalid)?;
        if !self.is_open(survey.round) {
            self.apply(site, Event::ReportedLate);
            return Ok(());
        }
        let seat = &self.ledger.seats[site];
        let report = |(outcome, posterior): (usize, Posterior)| Report {
            site: site.to_string(),
            weight: match &self.study.weights {
                Weights::Set(listed) => listed.get(site).copied().unwrap_or(1.0),
                _ => f64::from(posterior.records.max(1)),
            },
            disagreement: seat.disagreements.get(outcome).copied().flatten(),
            candidates: survey.candidates.clone(),
            prior: survey.priors.get(outcome).cloned(),
            posterior: Arc::new(posterior),
            in_hand: seat.pending().cloned().collect(),
            by_hand: progress.bench.as_ref().is_some_and(|bench| bench.by_hand),
        };
        let reports = posteriors.into_iter().enumerate().map(report).collect();
        self.apply(site, Event::Reported(Box::new(Sent { progress, reports })));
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
}
