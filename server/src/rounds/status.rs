//! Where a study stands, for people and their scripts.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use cokg_common::protocol::{Answer, SiteName};
use serde::{Deserialize, Serialize};

use super::seat::Presence;
use super::{Coordinator, SiteState};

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
    /// Those that have not been heard from since the search space changed.
    #[serde(default)]
    pub yet_to_accept: Vec<SiteName>,
    /// When each site last called, in seconds since 1970. The rules have no clock, and leave it empty.
    #[serde(default)]
    pub last_heard: BTreeMap<SiteName, u64>,
    /// The latest answer.
    pub answer: Option<Answer>,
    /// For each outcome in which sites differ: the percentage of their variation that they have in common.
    #[serde(default)]
    pub common_percent: BTreeMap<String, u32>,
}

impl Status {
    /// Where one site stands, for people.
    pub fn words_for(&self, site: &SiteName) -> &'static str {
        match self.sites.get(site) {
            _ if self.done => "finished",
            _ if self.yet_to_accept.contains(site) => "yet to accept the changes",
            state => state.map_or("", |state| state.words()),
        }
    }

    /// When a site that the round waits for was last heard from, to follow other words.
    pub fn heard(&self, site: &SiteName) -> String {
        /// The end of the year 9999, which is as far as a date can be written.
        const LATEST: u64 = 253_402_300_799;
        let seconds = self.last_heard.get(site).filter(|_| self.waiting_for.contains(site));
        let Some(seconds) = seconds.filter(|seconds| **seconds <= LATEST) else {
            return String::new();
        };
        let time = SystemTime::UNIX_EPOCH + Duration::from_secs(*seconds);
        format!(", last heard at {}", humantime::format_rfc3339_seconds(time))
    }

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
    /// Where the study stands.
    pub fn status(&self) -> Status {
        let (awaited, ledger) = (self.awaited(), &self.ledger);
        let behind = ledger.seats.iter().filter(|(_, seat)| {
            seat.presence == Presence::Present && seat.accepted != ledger.space_revision
        });
        Status {
            round: ledger.round,
            rounds: ledger.rounds,
            done: ledger.done,
            sites: self.turns.iter().map(|(site, turn)| (site.clone(), turn.state())).collect(),
            waiting_for: awaited.sites.into_iter().cloned().collect(),
            not_joined: awaited.not_joined,
            yet_to_accept: behind.map(|(site, _)| site.clone()).collect(),
            last_heard: BTreeMap::new(),
            answer: ledger.answer.clone(),
            common_percent: ledger.common_percent.clone(),
        }
    }
}
