//! Whom a round waits for, and when it stops waiting.

use std::collections::BTreeMap;
use std::time::Duration;

use cokg_common::protocol::{Answer, SiteName};
use serde::{Deserialize, Serialize};

use super::Coordinator;
use super::ledger::Presence;

/// How long a round with its quorum waits for the posteriors of sites that are merely busy.
const MOMENT: Duration = Duration::from_secs(2);

/// How long it waits for a site whose last posterior came too late. One with a long history or a
/// slow line would otherwise miss every round.
const SECOND_CHANCE: Duration = Duration::from_secs(30);

/// Where one site stands in the open round.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SiteState {
    /// It has joined, and not yet reported.
    WarmingUp,
    /// It has a point.
    Evaluating,
    /// Its posterior is due.
    Reporting,
    /// The round has its posterior.
    Ready,
    /// Its last report was invalid.
    Excused,
    /// It has left, or was revoked.
    Left,
}

impl SiteState {
    /// For people.
    pub fn words(self) -> &'static str {
        match self {
            Self::WarmingUp => "warming up",
            Self::Evaluating => "evaluating",
            Self::Reporting => "yet to report",
            Self::Ready => "ready",
            Self::Excused => "sent an invalid report",
            Self::Left => "left",
        }
    }
}

/// Where a study stands.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The round that is open; one past `rounds` while the final posteriors come in.
    pub round: u32,
    /// The rounds in the study.
    pub rounds: u32,
    /// Whether the answer is final.
    pub done: bool,
    /// Every site that has joined.
    pub sites: BTreeMap<SiteName, SiteState>,
    /// Those that the round waits for.
    pub waiting_for: Vec<SiteName>,
    /// How many more it expects to join.
    pub not_joined: usize,
    /// The latest answer.
    pub answer: Option<Answer>,
}

impl Status {
    /// The round and whom it waits for, in a sentence.
    pub fn summary(&self) -> String {
        let mut missing: Vec<String> =
            self.waiting_for.iter().take(8).map(SiteName::to_string).collect();
        if self.waiting_for.len() > missing.len() {
            missing.push(format!("{} more", self.waiting_for.len() - missing.len()));
        }
        if self.not_joined > 0 {
            missing.push(format!("{} site(s) yet to join", self.not_joined));
        }
        let stage = match self.round {
            _ if self.done => return format!("Done after {} rounds.", self.round - 1),
            round if round > self.rounds => "The final answer".to_owned(),
            round => format!("Round {round} of {}", self.rounds),
        };
        match self.sites.values().any(|state| *state == SiteState::Ready) {
            _ if !missing.is_empty() => format!("{stage} is waiting for {}.", missing.join(", ")),
            true => format!("{stage} is being worked out."),
            false => format!("{stage} is waiting for a site to come back."),
        }
    }
}

impl Coordinator {
    pub(super) fn is_impatient(&self) -> bool {
        self.study.pace.quorum.is_some() || self.study.pace.deadline.is_some()
    }

    fn state(&self, site: &SiteName) -> SiteState {
        let seat = &self.ledger.seats[site];
        let sent = self.reports.get(site).map(|(progress, _)| *progress);
        match seat.presence {
            Presence::Left | Presence::Finished => SiteState::Left,
            Presence::Excused => SiteState::Excused,
            _ if sent.is_some_and(|sent| seat.unfinished(sent).is_none()) => SiteState::Ready,
            _ if seat.evaluating => SiteState::Evaluating,
            _ if seat.assignment.is_some() => SiteState::Reporting,
            _ => SiteState::WarmingUp,
        }
    }

    fn states(&self) -> impl Iterator<Item = SiteState> {
        self.ledger.seats.keys().map(|site| self.state(site))
    }

    /// Whether the site has reported and can take a point.
    pub(super) fn is_ready(&self, site: &SiteName) -> bool {
        let takes_points = self.reports.get(site).is_some_and(|(sent, _)| !sent.budget_spent);
        takes_points && self.state(site) == SiteState::Ready
    }

    /// The study's seats that no site has filled yet. A site beyond them is waited for only once
    /// it has taken part, so that a stray join stalls nothing.
    fn vacancies(&self) -> usize {
        self.study
            .agents
            .saturating_sub(self.states().filter(|state| *state != SiteState::WarmingUp).count())
    }

    pub(super) fn missing(&self) -> usize {
        let awaited =
            |state: &SiteState| matches!(state, SiteState::Evaluating | SiteState::Reporting);
        if self.planning.is_some() {
            0
        } else {
            self.states().filter(awaited).count() + self.vacancies()
        }
    }

    pub(super) fn is_due(&mut self, now: Duration) -> bool {
        let (pace, opened) = (self.study.pace, *self.opened.get_or_insert(now));
        if self.missing() == 0 {
            return !self.reports.is_empty();
        }
        let is_last = self.ledger.round > self.ledger.rounds;
        let counts = |site: &&SiteName| {
            self.is_ready(site) || is_last && self.state(site) == SiteState::Ready
        };
        let ready = self.reports.keys().filter(counts).count();
        let overdue = pace.deadline.is_some_and(|deadline| now >= opened + deadline);
        let grace = match pace.quorum {
            _ if overdue && ready > 0 => Duration::ZERO,
            Some(quorum) if ready >= quorum && !self.awaits_last_points => pace.grace,
            _ => {
                self.quorum_since = None;
                return false;
            }
        };
        let unheard = |site: &SiteName| {
            self.ledger.seats[site].presence == Presence::Present
                && !self.reports.contains_key(site)
        };
        let waits = [(&self.regulars, MOMENT), (&self.latecomers, SECOND_CHANCE)].into_iter();
        let wait = waits
            .filter(|(sites, _)| sites.iter().any(unheard))
            .fold(grace, |most, (_, wait)| most.max(wait));
        now >= *self.quorum_since.get_or_insert(now) + wait
    }

    /// Whether every site has confirmed that it has the final answer.
    pub(crate) fn all_have_left(&self) -> bool {
        self.ledger.done
            && self.states().all(|state| matches!(state, SiteState::Left | SiteState::Excused))
    }

    /// Whether every site that the study would wait for has been given the final answer.
    pub(crate) fn all_were_told(&self) -> bool {
        let told = |seat: &super::Seat| {
            seat.presence != Presence::Present || seat.assignment.is_none() || seat.told
        };
        self.ledger.done && (self.is_impatient() || self.ledger.seats.values().all(told))
    }

    /// Where the study stands.
    pub fn status(&self) -> Status {
        let sites: BTreeMap<_, _> =
            self.ledger.seats.keys().map(|site| (site.clone(), self.state(site))).collect();
        let open = self.is_open(self.ledger.round);
        let vacancies = if open { self.vacancies() } else { 0 };
        let awaited = |(_, state): &(&SiteName, &SiteState)| match state {
            SiteState::Evaluating | SiteState::Reporting => open,
            SiteState::WarmingUp => vacancies > 0,
            _ => false,
        };
        let warming_up = sites.values().filter(|state| **state == SiteState::WarmingUp).count();
        Status {
            round: self.ledger.round,
            rounds: self.ledger.rounds,
            done: self.ledger.done,
            waiting_for: sites.iter().filter(awaited).map(|(site, _)| site.clone()).collect(),
            not_joined: vacancies.saturating_sub(warming_up),
            answer: self.ledger.answer.clone(),
            sites,
        }
    }
}
