//! Accepting connections, so that strangers cannot use up the files that sites need.
//!
//! A connection is a stranger's until the gate admits a call on it. Strangers get little time, and
//! the oldest makes way when there are too many.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use cokg_common::protocol::SiteName;
use cokg_common::study::MAX_SITES;
use cokg_host::program::file_limit;
use prometheus_client::metrics::counter::Counter;
use tokio::net::TcpListener;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::line::Line;
use super::lock;

/// Long enough for a handshake and a first call over a slow line.
const TIME_FOR_STRANGERS: Duration = Duration::from_secs(30);
/// Every site of the largest study can arrive at once, and as many others.
const MOST_STRANGERS: usize = 2 * MAX_SITES;
/// An agent has one, and some that it has given up on may linger.
const MOST_LINES_OF_A_SITE: usize = 16;
/// How often the log repeats that connections are being turned away.
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(60);
/// The pause after `accept` fails, which it would otherwise do again at once.
const PAUSE: Duration = Duration::from_millis(100);

struct Caller {
    arrived: Instant,
    cut: CancellationToken,
    /// A stranger's place among the strangers, or else its site.
    standing: Result<SiteName, OwnedSemaphorePermit>,
}

pub(super) struct Door {
    callers: Mutex<HashMap<SocketAddr, Caller>>,
    places: Arc<Semaphore>,
    turned_away: Counter,
    complained: Mutex<Option<Instant>>,
}

impl Door {
    pub fn new(turned_away: Counter) -> Arc<Self> {
        let half_the_files = file_limit().map_or(usize::MAX, |limit| limit as usize / 2);
        let places = Arc::new(Semaphore::new(half_the_files.clamp(1, MOST_STRANGERS)));
        Arc::new(Self {
            callers: Mutex::default(),
            places,
            turned_away,
            complained: Mutex::default(),
        })
    }

    /// Passes on connections until nobody takes them.
    pub async fn accept(self: Arc<Self>, listener: TcpListener, lines: mpsc::Sender<Line>) {
        loop {
            let accepted = tokio::select! {
                accepted = listener.accept() => accepted,
                () = lines.closed() => return,
            };
            let (stream, address) = match accepted {
                Ok(accepted) => accepted,
                Err(error) => {
                    self.complain(&format!("cannot accept a connection: {error}; see `ulimit -n`"));
                    self.cut_oldest(None);
                    tokio::time::sleep(PAUSE).await;
                    continue;
                }
            };
            if self.places.available_permits() == 0 {
                self.complain("too many connections are no site's, so the oldest are being closed");
                self.cut_oldest(None);
            }
            let Ok(place) = self.places.clone().acquire_owned().await else { return };
            let cut = CancellationToken::new();
            let caller = Caller { arrived: Instant::now(), cut: cut.clone(), standing: Err(place) };
            lock(&self.callers).insert(address, caller);
            let _ = stream.set_nodelay(true);
            let _ = lines.send(Line::new(stream, address, cut, self.clone())).await;
        }
    }

    /// Notes that the gate has admitted a site's call from this address.
    pub fn recognise(&self, address: SocketAddr, site: &SiteName) {
        let mut callers = lock(&self.callers);
        let Some(caller) = callers.get_mut(&address).filter(|at| at.standing.is_err()) else {
            return;
        };
        caller.standing = Ok(site.clone());
        let lines = callers.values().filter(|caller| caller.is_of(Some(site))).count();
        drop(callers);
        if lines > MOST_LINES_OF_A_SITE {
            self.cut_oldest(Some(site));
        }
    }

    pub(super) fn forget(&self, address: SocketAddr) {
        lock(&self.callers).remove(&address);
    }

    /// Closes the connections of strangers whose time is up.
    pub fn sweep(&self) {
        let callers = lock(&self.callers);
        let strangers = callers.values().filter(|caller| caller.is_of(None));
        strangers
            .filter(|at| at.arrived.elapsed() > TIME_FOR_STRANGERS)
            .for_each(|at| self.cut(at));
    }

    fn cut_oldest(&self, site: Option<&SiteName>) {
        let callers = lock(&self.callers);
        let own = callers.values().filter(|caller| caller.is_of(site));
        own.min_by_key(|caller| caller.arrived).into_iter().for_each(|caller| self.cut(caller));
    }

    fn cut(&self, caller: &Caller) {
        caller.cut.cancel();
        self.turned_away.inc();
    }

    fn complain(&self, words: &str) {
        let mut last = lock(&self.complained);
        if last.is_none_or(|last| last.elapsed() > COMPLAINT_INTERVAL) {
            *last = Some(Instant::now());
            tracing::warn!("{words}");
        }
    }
}

impl Caller {
    /// Whether it is still open, and this site's, or for `None` a stranger's.
    fn is_of(&self, site: Option<&SiteName>) -> bool {
        self.standing.as_ref().ok() == site && !self.cut.is_cancelled()
    }
}
