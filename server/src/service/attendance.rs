//! When each site was last heard from.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant, SystemTime};

use cokg_common::protocol::SiteName;
use cokg_common::study::MAX_SITES;

use crate::rounds::Status;

/// Times are rounded down to this many seconds, so that not every call changes the stored status.
const GRAIN: u64 = 5;

pub(super) struct Attendance {
    /// In seconds since 1970.
    last_heard: BTreeMap<SiteName, u64>,
    /// The sites whose silence the log has told of.
    missed: BTreeSet<SiteName>,
    started: Instant,
}

fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

impl Attendance {
    pub fn new(last_heard: BTreeMap<SiteName, u64>) -> Self {
        Self { last_heard, missed: BTreeSet::new(), started: Instant::now() }
    }

    pub fn hear(&mut self, site: &SiteName) {
        if self.missed.remove(site) {
            tracing::info!(%site, "heard from again");
        }
        // In plaintext a caller can make up any number of names.
        if self.last_heard.len() < 2 * MAX_SITES || self.last_heard.contains_key(site) {
            self.last_heard.insert(site.clone(), now() / GRAIN * GRAIN);
        }
    }

    pub fn add_to(&self, mut status: Status) -> Status {
        let heard = |site: &SiteName| Some((site.clone(), *self.last_heard.get(site)?));
        status.last_heard = status.sites.keys().filter_map(heard).collect();
        status
    }

    /// Logs, once, each site that the round waits for and that has been silent for `patience`.
    pub fn warn_of_silence(&mut self, status: &Status, patience: Duration) {
        if self.started.elapsed() < patience {
            return;
        }
        let is_long_ago = |heard: &u64| now().saturating_sub(heard + GRAIN) >= patience.as_secs();
        for site in &status.waiting_for {
            if self.last_heard.get(site).is_some_and(is_long_ago)
                && self.missed.insert(site.clone())
            {
                tracing::warn!(
                    "round {} waits for {site}{}. If it is gone for good, `cokg-server revoke` it",
                    status.round,
                    status.heard(site)
                );
            }
        }
    }
}
