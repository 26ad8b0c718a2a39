//! Whom a round waits for, and when it stops waiting.

use std::time::Duration;

use cokg_common::protocol::SiteName;

use super::seat::{Presence, Seat};
use super::turn::Turn;
use super::{Coordinator, SiteState};

/// Whom the open round waits for.
#[derive(Default)]
pub(super) struct Awaited<'a> {
    pub sites: Vec<&'a SiteName>,
    /// How many more it expects to join.
    pub not_joined: usize,
    /// How many it needs to hear from. More sites may be warming up than there are seats for.
    pub count: usize,
}

impl Coordinator {
    pub(super) fn is_impatient(&self) -> bool {
        self.study.pace.quorum.is_some() || self.study.pace.deadline.is_some()
    }

    /// A site beyond the study's seats is waited for only once it has taken part, so that a stray
    /// join stalls nothing.
    pub(super) fn awaited(&self) -> Awaited<'_> {
        if self.ledger.done || self.closed.is_some() {
            return Awaited::default();
        }
        let in_state = |wanted: fn(SiteState) -> bool| -> Vec<&SiteName> {
            let found = self.turns.iter().filter(|(_, turn)| wanted(turn.state()));
            found.map(|(site, _)| site).collect()
        };
        let warming_up = in_state(|state| state == SiteState::WarmingUp);
        let vacancies = self.study.agents.saturating_sub(self.turns.len() - warming_up.len());
        let mut sites =
            in_state(|state| matches!(state, SiteState::Evaluating | SiteState::Reporting));
        sites.extend(self.needed_back());
        let count = sites.len() + vacancies;
        if vacancies > 0 {
            sites.extend(&warming_up);
            sites.sort_unstable();
        }
        Awaited { sites, not_joined: vacancies.saturating_sub(warming_up.len()), count }
    }

    /// The sites that are away for now, once no other can take a point. The study would otherwise end
    /// with rounds to spare. Only a deadline ends that wait.
    fn needed_back(&self) -> Vec<&SiteName> {
        let has_no_room = |turn: &Turn| match turn {
            Turn::Ready(_) => turn.room() == 0,
            _ => turn.presence() != Presence::Present,
        };
        if self.ledger.round > self.ledger.rounds || !self.turns.values().all(has_no_room) {
            return Vec::new();
        }
        let may_return = |seat: &Seat| {
            matches!(seat.presence, Presence::Left | Presence::Excused)
                && seat.has_contributed
                && !seat.is_spent
        };
        self.ledger
            .seats
            .iter()
            .filter(|(_, seat)| may_return(seat))
            .map(|(site, _)| site)
            .collect()
    }

    pub(super) fn is_due(&mut self, now: Duration) -> bool {
        // Late results are taken in as soon as they come.
        if self.ledger.done {
            return self.turns.values().any(|turn| turn.sent().is_some());
        }
        let (pace, opened) = (self.study.pace, *self.opened.get_or_insert(now));
        // Lent results alone give no answer, since they count in none.
        let is_own = |turn: &&Turn| turn.sent().is_some_and(|sent| !sent.lends);
        let has_report = self.turns.values().any(|turn| is_own(&turn));
        if self.awaited().count == 0 {
            return has_report;
        }
        let is_last = self.ledger.round > self.ledger.rounds;
        let counts = |turn: &&Turn| turn.room() > 0 || is_last && matches!(turn, Turn::Ready(_));
        let ready = self.turns.values().filter(is_own).filter(counts).count();
        let overdue = pace.deadline.is_some_and(|deadline| now >= opened + deadline);
        let grace = match pace.quorum {
            _ if overdue && has_report && !self.needed_back().is_empty() => Duration::ZERO,
            _ if overdue && ready > 0 => Duration::ZERO,
            Some(quorum) if ready >= quorum && !self.awaits_last_points => pace.grace,
            _ => {
                self.quorum_since = None;
                return false;
            }
        };
        let wait = self.turns.values().map(Turn::patience).fold(grace, Duration::max);
        now >= *self.quorum_since.get_or_insert(now) + wait
    }

    /// Whether every site has confirmed that it has the final answer.
    pub(crate) fn all_have_left(&self) -> bool {
        self.ledger.done && self.turns.values().all(|turn| turn.presence() != Presence::Present)
    }

    /// Whether every site that the study would wait for has been given the final answer.
    pub(crate) fn all_were_told(&self) -> bool {
        let told =
            |seat: &Seat| seat.presence != Presence::Present || !seat.has_taken_part() || seat.told;
        self.ledger.done && (self.is_impatient() || self.ledger.seats.values().all(told))
    }
}
