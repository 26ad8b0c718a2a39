//! The coordinator's rules, as a synchronous state machine with no socket, disk or clock.
//!
//! Feed it the sites' calls. After each, call [`Coordinator::advance`] with the time, and do what
//! the [`Effects`] say before replying to anyone.

mod answer;
mod close;
mod ledger;
mod pace;
mod report;
mod resume;
mod seat;
mod status;
mod survey;
mod turn;
mod warnings;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cokg_common::candidates::Candidates;
use cokg_common::protocol::{Answer, Instruction, Progress, SiteName};
use cokg_common::study::{MAX_SITES, Study};
use cokg_common::warp::Warp;
use cokg_common::wire::v1;
use cokg_planner::{Request, Round, Site};

pub use self::answer::answer_of;
use self::close::Roster;
pub use self::ledger::Ledger;
use self::report::{Checked, Unchecked};
use self::seat::{Presence, Seat};
pub use self::status::Status;
pub use self::turn::SiteState;
use self::turn::{Event, Turn, in_hand, will_do};
use crate::ServerError;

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

/// One study at the coordinator.
#[derive(Debug)]
pub struct Coordinator {
    study: Arc<Study>,
    ledger: Ledger,
    unsaved: bool,
    /// The common candidates of the open round.
    candidates: Arc<Candidates>,
    /// What each site has been asked in that round, so that it is worked out once.
    requests: BTreeMap<SiteName, Request>,
    /// Where each site of the ledger stands.
    turns: BTreeMap<SiteName, Turn>,
    /// What each site last sent. It counts while the site is away, and is never written to disk.
    last_reports: BTreeMap<SiteName, Site>,
    /// Each site's own answer, if the study's is not that. They are never written to disk either.
    own_answers: BTreeMap<SiteName, Answer>,
    /// The warps that each site applies beside the common ones, by outcome. Nor are these.
    own_warps: BTreeMap<SiteName, Vec<Vec<Warp>>>,
    /// The open round was planned before a restart, so sites may have been sent warps that are now unknown.
    has_lost_warps: bool,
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
            has_lost_warps: ledger.round > 1,
            study,
            ledger,
            unsaved: true,
            requests: BTreeMap::new(),
            last_reports: BTreeMap::new(),
            own_answers: BTreeMap::new(),
            own_warps: BTreeMap::new(),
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

    /// The latest answer for one site's own objective. Only that site may be told it. There is none if
    /// sites differ and the last plan lacked this one, or if the coordinator has restarted since. A site
    /// that only lends its results has none either.
    pub fn own_answer(&self, site: &SiteName) -> Option<&Answer> {
        match self.ledger.has_own_answers {
            _ if self.ledger.seats.get(site).is_some_and(|seat| seat.lends) => None,
            true => self.own_answers.get(site),
            false => self.ledger.answer.as_ref(),
        }
    }

    /// The latest answer with every site's own, for a caller that runs all the sites itself.
    pub fn answer_with_sites(&self) -> Option<Answer> {
        let mut answer = self.ledger.answer.clone()?;
        let own = |site: &SiteName| Some((site.to_string(), self.own_answer(site)?.clone()));
        answer.sites = self.ledger.seats.keys().filter_map(own).collect();
        Some(answer)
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
        let (site, takes_lenders) = (site.to_string(), self.study.takes_lenders());
        Ok(v1::JoinResponse { site, study_id, brief, space_revision, takes_lenders })
    }

    /// A site leaves for now. Rounds stop waiting for it, even if it never took its seat, and its last
    /// report goes on counting.
    pub fn leave(&mut self, site: &SiteName) {
        if self.has_room_for(site) {
            self.apply(site, Event::Left { with_answer: self.ledger.done });
        }
    }

    /// A site leaves and takes its last report back, or is revoked.
    pub fn withdraw(&mut self, site: &SiteName) {
        if self.has_room_for(site) {
            self.apply(site, Event::Left { with_answer: false });
        }
        self.last_reports.remove(site);
        self.own_answers.remove(site);
        self.own_warps.remove(site);
        if let Some(seat) = self.ledger.seats.get_mut(site).filter(|seat| !seat.has_withdrawn) {
            // The answers so far rest on the results that are withdrawn. Only a final one stands.
            if std::mem::take(&mut seat.has_contributed) {
                self.ledger.earlier_answer = None;
                self.ledger.common_percent.clear();
                self.ledger.answer.take_if(|_| !self.ledger.done);
            }
            (seat.has_withdrawn, self.unsaved) = (true, true);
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
        let Ledger { seats, history, .. } = &mut self.ledger;
        let seat = seats.get_mut(site).ok_or(Refusal::NotJoined)?;
        seat.hear(site, progress, history, self.study.brief.noise);
        self.apply(site, Event::Heard(progress));
        Ok(())
    }

    /// What a site is to do now.
    pub fn next(&mut self, site: &SiteName, progress: Progress) -> Result<Instruction, Refusal> {
        if let Some(answer) = self.answer().cloned()
            && let Some(instruction) = self.after_the_end(site, &progress, answer)?
        {
            return Ok(instruction);
        }
        let progress = self.with_last_points_awaited(progress);
        self.hear(site, &progress)?;
        let (seat, round) = (&self.ledger.seats[site], self.ledger.round);
        if let Some(batch) = seat.offer(&progress) {
            return Ok(Instruction::Evaluate(batch));
        }
        // A busy site's posterior is of use only if rounds can close without it.
        let is_wanted =
            self.is_open_to(site, round) && (!seat.is_busy(&progress) || self.is_impatient());
        let is_current = self.turns[site].sent().is_some_and(|sent| will_do(sent, &progress));
        Ok(match is_wanted && !is_current {
            true => Instruction::Survey(self.survey_to_send(site)),
            false => Instruction::Wait { round, missing_sites: self.awaited().count as u32 },
        })
    }

    /// What a site is to do once the study has its `answer`; `None` if the site takes the study up again.
    fn after_the_end(
        &mut self,
        site: &SiteName,
        progress: &Progress,
        mut answer: Answer,
    ) -> Result<Option<Instruction>, Refusal> {
        let round = self.ledger.round;
        if self.seat(site, progress)?.presence == Presence::Present {
            self.hear(site, progress)?;
            let (seat, ledger) = (&self.ledger.seats[site], &self.ledger);
            let has_room =
                !progress.budget_spent && progress.bench.iter().all(|bench| bench.room > 0);
            if self.closed.is_some() || self.turns.values().any(|turn| turn.sent().is_some()) {
                // Late results are being taken in.
                return Ok(Some(Instruction::Wait { round, missing_sites: 0 }));
            } else if round <= ledger.rounds
                && !ledger.is_exhausted
                && seat.has_contributed
                && has_room
            {
                // The study had ended for want of budget, and this site has more now.
                (self.ledger.done, self.unsaved) = (false, true);
                return Ok(None);
            } else if self.takes_late_results_from(site) && seat.successes_since(progress) == 0 {
                // A site that was restored from a backup may have lost a result, and cannot report it.
                return Ok(Some(Instruction::Survey(self.survey_to_send(site))));
            }
        }
        let was_told = std::mem::replace(&mut self.seat(site, progress)?.told, true);
        self.unsaved |= !was_told;
        answer.own = self.own_answer(site).cloned().map(Box::new);
        Ok(Some(Instruction::Done(answer)))
    }

    /// Whether a site has late results that a finished study can work into its answer. After a restart
    /// the other sites' reports are gone, and the new answer would rest on less than the old.
    fn takes_late_results_from(&self, site: &SiteName) -> bool {
        let is_at_hand = |(other, seat): (&SiteName, &Seat)| {
            let counts = self.last_reports.get(other).is_some_and(|old| self.can_stand_in(old));
            other == site || !seat.has_contributed || counts
        };
        self.ledger.seats.get(site).is_some_and(|seat| seat.unreported > 0 && !seat.lends)
            && self.ledger.seats.iter().all(is_at_hand)
    }

    /// Whether a site's report for this round would be used.
    fn is_open_to(&self, site: &SiteName, round: u32) -> bool {
        let is_wanted = !self.ledger.done || self.takes_late_results_from(site);
        round == self.ledger.round && self.closed.is_none() && is_wanted
    }

    /// The first half of taking a report. It is `None` if its round has closed.
    pub(crate) fn receive(
        &mut self,
        site: &SiteName,
        mut request: v1::ReportRequest,
    ) -> Result<Option<Unchecked>, Refusal> {
        request.progress = request.progress.map(|own| self.with_last_points_awaited(own));
        self.hear(site, &request.progress.clone().unwrap_or_default())?;
        if !self.is_open_to(site, request.round) {
            self.apply(site, Event::ReportedLate);
            return Ok(None);
        }
        let survey = self.survey(site);
        if self.has_lost_warps {
            report::drop_further_warps(&mut request, &survey);
        }
        Ok(Some(Unchecked { study: self.study.clone(), survey, request }))
    }

    /// The second half.
    pub(crate) fn accept(&mut self, site: &SiteName, report: Checked) -> Result<(), Refusal> {
        let Checked { round, progress, contents } = report;
        self.hear(site, &progress)?;
        let contents = contents.inspect_err(|_| self.apply(site, Event::ReportedBadly));
        let contents = contents.map_err(Refusal::Invalid)?;
        if !self.is_open_to(site, round) {
            self.apply(site, Event::ReportedLate);
            return Ok(());
        }
        if contents.is_dense() {
            self.unsaved |= !std::mem::replace(&mut self.seat(site, &progress)?.sends_dense, true);
            // The site is then surveyed again, on the common candidates.
            if self.has_own_candidates(&contents.request) {
                self.apply(site, Event::ReportedLate);
                return Ok(());
            }
        }
        if self.has_own_candidates(&contents.request) {
            // Validation leaves about a megabyte there, which no other site's report can use.
            contents.request.candidates.forget_correlations();
        }
        self.ledger.history.confirm(site.as_str(), |point| contents.held_at(point));
        let doubts = contents.doubts.clone();
        let sent = contents.into_site(site, &progress, &self.study.weights);
        let seat = self.seat(site, &progress)?;
        seat.doubts = doubts;
        seat.has_contributed = sent.reports.iter().any(|report| report.posterior.records > 0);
        (seat.has_withdrawn, seat.unreported) = (false, seat.successes_since(&progress));
        self.last_reports.insert(site.clone(), sent);
        self.apply(site, Event::Reported(Box::new(progress)));
        Ok(())
    }

    /// Both halves at once.
    pub fn report(&mut self, site: &SiteName, request: v1::ReportRequest) -> Result<(), Refusal> {
        self.receive(site, request)?.map_or(Ok(()), |report| self.accept(site, report.check()))
    }

    /// Closes the round if it is due. `now` is the time since any fixed moment.
    pub fn advance(&mut self, now: Duration) -> Effects {
        let due = self.closed.is_none() && self.is_due(now);
        Effects { plan: due.then(|| self.close()), store: std::mem::take(&mut self.unsaved) }
    }
}
