//! Where one site stands in the open round, and what moves it on.

use std::time::Duration;

use cokg_common::protocol::Progress;
use serde::{Deserialize, Serialize};

use super::seat::{Presence, Seat};

/// How long a round that has its quorum waits for the posterior of a site that was in the last one.
const MOMENT: Duration = Duration::from_secs(2);
/// How long it waits for a site whose last posterior came too late. One with a long history or a
/// slow line would otherwise miss every round.
const SECOND_CHANCE: Duration = Duration::from_secs(30);

/// Whether a report that its site sent at the progress `sent` need not be replaced at `now`. A busy site is
/// asked again once a quarter of its points have ended, and not after each one.
pub(super) fn will_do(sent: &Progress, now: &Progress) -> bool {
    let is_busy = |progress: &Progress| progress.bench.as_ref().is_some_and(|bench| bench.busy);
    let has_little_news = 3 * in_hand(sent) < 4 * in_hand(now) && in_hand(now) < in_hand(sent);
    sent == now || is_busy(sent) && is_busy(now) && has_little_news
}

/// How many assigned points a site that takes batches has in hand.
pub(super) fn in_hand(progress: &Progress) -> usize {
    progress.bench.iter().flat_map(|bench| &bench.batches).map(|batch| batch.in_hand.len()).sum()
}

/// A site's state in the open round. A `Duration` is how long a round that has its quorum still
/// waits for that site's posterior.
#[derive(Clone, Debug)]
pub(super) enum Turn {
    /// It has never had a point, and the round lacks its posterior.
    WarmingUp(Duration),
    /// It has work in hand, and the round lacks its posterior.
    Evaluating(Duration),
    /// It has work in hand, and the round has its posterior so far.
    Informing(Box<Progress>),
    /// Its work is done, and its posterior is due.
    Reporting(Duration),
    /// The round has its posterior, and it can take points.
    Ready(Box<Progress>),
    /// The round has closed with its posterior, and is being planned.
    Planning {
        is_busy: bool,
    },
    /// Its last report was invalid, so rounds go on without it until it sends a valid one.
    Excused,
    Left,
    /// It left with the final answer, so it is expected back if the study goes on.
    Finished,
}

/// What can happen to a site.
pub(super) enum Event<'a> {
    Joined,
    /// It said where it stands.
    Heard(&'a Progress),
    /// It sent a valid report for the open round.
    Reported(Box<Progress>),
    /// It sent one for a round that had closed.
    ReportedLate,
    ReportedBadly,
    Left {
        with_answer: bool,
    },
    RoundClosed,
    RoundPlanned,
}

impl Turn {
    /// The state of a site when the coordinator starts.
    pub fn resumed(seat: &Seat) -> Self {
        match seat.presence {
            Presence::Present => Self::unheard(seat, seat.pending().next().is_some(), MOMENT),
            Presence::Excused => Self::Excused,
            Presence::Left => Self::Left,
            Presence::Finished => Self::Finished,
        }
    }

    fn unheard(seat: &Seat, is_busy: bool, patience: Duration) -> Self {
        match seat.has_taken_part() {
            false => Self::WarmingUp(patience),
            true if is_busy => Self::Evaluating(patience),
            true => Self::Reporting(patience),
        }
    }

    /// The state after an event, which `seat` has already taken in.
    pub fn after(self, event: Event<'_>, seat: &Seat) -> Self {
        let afresh = |patience| Self::unheard(seat, seat.pending().next().is_some(), patience);
        match (self, event) {
            (Self::Excused | Self::Left | Self::Finished, Event::Joined) => afresh(Duration::ZERO),
            (Self::Left | Self::Excused, Event::Left { .. }) => Self::Left,
            (_, Event::Left { with_answer: true }) => Self::Finished,
            (_, Event::Left { with_answer: false }) => Self::Left,

            (Self::Evaluating(patience) | Self::Reporting(patience), Event::Heard(progress)) => {
                Self::unheard(seat, seat.is_busy(progress), patience)
            }
            (Self::Informing(_), Event::Heard(progress)) if !seat.is_busy(progress) => {
                Self::Reporting(MOMENT)
            }
            (_, Event::Reported(sent)) if seat.is_busy(&sent) => Self::Informing(sent),
            (_, Event::Reported(sent)) => Self::Ready(sent),
            (Self::Excused, Event::ReportedLate) => afresh(SECOND_CHANCE),
            (turn, Event::ReportedLate) => turn.with_patience(SECOND_CHANCE),
            (_, Event::ReportedBadly) => Self::Excused,

            (Self::Informing(_), Event::RoundClosed) => Self::Planning { is_busy: true },
            (Self::Ready(_), Event::RoundClosed) => Self::Planning { is_busy: false },
            (turn, Event::RoundClosed) => turn.with_patience(Duration::ZERO),
            (Self::Planning { .. }, Event::RoundPlanned) => afresh(MOMENT),
            (turn, Event::Joined | Event::Heard(_) | Event::RoundPlanned) => turn,
        }
    }

    fn with_patience(self, patience: Duration) -> Self {
        match self {
            Self::WarmingUp(_) => Self::WarmingUp(patience),
            Self::Evaluating(_) => Self::Evaluating(patience),
            Self::Reporting(_) => Self::Reporting(patience),
            other => other,
        }
    }

    /// How long a round that has its quorum still waits for this site's posterior.
    pub fn patience(&self) -> Duration {
        match self {
            Self::WarmingUp(wait) | Self::Evaluating(wait) | Self::Reporting(wait) => *wait,
            _ => Duration::ZERO,
        }
    }

    /// Where it stood when it sent the open round its report.
    pub fn sent(&self) -> Option<&Progress> {
        match self {
            Self::Informing(sent) | Self::Ready(sent) => Some(sent),
            _ => None,
        }
    }

    /// How many points it can take from this round.
    pub fn room(&self) -> usize {
        match self {
            Self::Ready(sent) if !sent.budget_spent && !sent.lends => {
                sent.bench.as_ref().map_or(1, |bench| bench.room as usize)
            }
            _ => 0,
        }
    }

    pub fn presence(&self) -> Presence {
        match self {
            Self::Excused => Presence::Excused,
            Self::Left => Presence::Left,
            Self::Finished => Presence::Finished,
            _ => Presence::Present,
        }
    }

    /// What people are shown.
    pub fn state(&self) -> SiteState {
        match self {
            Self::WarmingUp(_) => SiteState::WarmingUp,
            Self::Evaluating(_) | Self::Informing(_) | Self::Planning { is_busy: true } => {
                SiteState::Evaluating
            }
            Self::Reporting(_) => SiteState::Reporting,
            Self::Ready(_) | Self::Planning { is_busy: false } => SiteState::Ready,
            Self::Excused => SiteState::Excused,
            Self::Left | Self::Finished => SiteState::Left,
        }
    }
}

/// Where one site stands, as the status shows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SiteState {
    /// It has joined, and not yet reported.
    WarmingUp,
    /// It has points in hand.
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
