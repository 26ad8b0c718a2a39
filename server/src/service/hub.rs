//! The state machine with its disk and its clock. Nothing is said before it is stored.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use cokg_common::study::Study;
use cokg_host::state::StateError;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::metrics::Metrics;
use crate::ServerError;
use crate::page::view_of;
use crate::planning::Round;
use crate::rounds::{Coordinator, Ledger, Status};
use crate::store::{Snapshot, Store};

/// A fast study redraws the page's model no more often than this.
const VIEW_INTERVAL: Duration = Duration::from_millis(700);

struct Inner {
    coordinator: Coordinator,
    store: Store,
    stored_status: Option<Status>,
    viewed: Option<Instant>,
}

pub(crate) struct Hub {
    pub(super) study: Arc<Study>,
    inner: Mutex<Inner>,
    started: Instant,
    /// Changes when a round has been planned and stored.
    pub(super) planned: watch::Sender<Option<Status>>,
    /// Cancelled when the service is to end.
    pub(super) closing: CancellationToken,
    failure: Mutex<Option<StateError>>,
    pub metrics: Metrics,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Hub {
    pub(super) fn new(study: Arc<Study>, store: Store) -> Result<Arc<Self>, ServerError> {
        let fresh = || Ledger::new(&study, format!("{:032x}", rand::random::<u128>()));
        let ledger = store.ledger()?.unwrap_or_else(fresh);
        let stored_brief = ledger.brief.clone();
        let coordinator = Coordinator::new(study.clone(), ledger)?;
        for change in coordinator.changes() {
            tracing::info!("the study has changed: {change}");
        }
        if coordinator.ledger().brief != stored_brief {
            store.save_view(None)?;
        }
        store.save(coordinator.ledger(), &coordinator.status())?;
        Ok(Arc::new(Self {
            study,
            inner: Mutex::new(Inner { coordinator, store, stored_status: None, viewed: None }),
            started: Instant::now(),
            planned: watch::Sender::new(None),
            closing: CancellationToken::new(),
            failure: Mutex::new(None),
            metrics: Metrics::new(),
        }))
    }

    /// Applies an event and its effects, off the async workers. `None` once storing has failed.
    pub(super) async fn apply<T: Send + 'static>(
        self: &Arc<Self>,
        event: impl FnOnce(&mut Coordinator) -> T + Send + 'static,
    ) -> Option<T> {
        let hub = self.clone();
        let work = move || hub.step(|inner| Ok(event(&mut inner.coordinator)));
        tokio::task::spawn_blocking(work).await.ok()?
    }

    fn step<T>(
        self: &Arc<Self>,
        event: impl FnOnce(&mut Inner) -> Result<T, StateError>,
    ) -> Option<T> {
        let mut inner = lock(&self.inner);
        // Memory is ahead of the disk after a failure, so nothing more may be said from it.
        if lock(&self.failure).is_some() {
            return None;
        }
        let result = event(&mut inner).and_then(|result| {
            let effects = inner.coordinator.advance(self.started.elapsed());
            if effects.store {
                let status = inner.coordinator.status();
                inner.store.save(inner.coordinator.ledger(), &status)?;
                inner.stored_status = Some(status);
            }
            if let Some(round) = effects.plan {
                let hub = self.clone();
                tokio::task::spawn_blocking(move || hub.plan(round));
            }
            Ok(result)
        });
        let fail = |error| {
            *lock(&self.failure) = Some(error);
            self.closing.cancel();
        };
        result.map_err(fail).ok()
    }

    fn plan(self: Arc<Self>, round: Round) {
        let _span =
            tracing::info_span!("round", number = round.number, sites = round.reports.len())
                .entered();
        // A round that panics must end the process, not leave it looking healthy.
        let unless_planned = self.closing.drop_guard_ref();
        let started = Instant::now();
        let mut plan = round.plan();
        self.metrics.planning.observe(started.elapsed().as_secs_f64());
        tracing::debug!(
            seconds = started.elapsed().as_secs_f64(),
            points = plan.points.len(),
            "planned"
        );

        let stale = lock(&self.inner).viewed.is_none_or(|viewed| viewed.elapsed() > VIEW_INTERVAL);
        let view = (stale || round.ready.is_empty()).then(|| view_of(&plan, &self.study.brief));
        plan.surface = None;
        drop(round);
        let status = self.step(|inner| {
            if let Some(view) = view {
                inner.store.save_view(view.as_ref())?;
                inner.viewed = Some(Instant::now());
            }
            let known = inner.coordinator.status().answer.map(|answer| answer.warnings);
            inner.coordinator.planned(plan);
            let status = inner.coordinator.status();
            for warning in status.answer.iter().flat_map(|answer| &answer.warnings) {
                if !known.iter().flatten().any(|old| old == warning) {
                    tracing::warn!("{warning}");
                }
            }
            Ok(status)
        });
        self.planned.send_replace(status);
        unless_planned.disarm();
    }

    /// Lets time pass, and stores the status for `cokg-server status` if it has changed.
    pub(super) async fn tick(self: &Arc<Self>) {
        let hub = self.clone();
        let refresh = move || {
            hub.step(|inner| {
                let status = inner.coordinator.status();
                hub.metrics.show(&status);
                if inner.stored_status.as_ref() != Some(&status) {
                    inner.store.save_status(&status)?;
                    inner.stored_status = Some(status);
                }
                Ok(())
            })
        };
        let _ = tokio::task::spawn_blocking(refresh).await;
    }

    pub(super) fn take_failure(&self) -> Option<StateError> {
        // One is left in its place, so that calls still under way stay refused.
        lock(&self.failure).as_mut().map(|failure| std::mem::replace(failure, StateError::DiskFull))
    }

    /// It blocks on the disk.
    pub fn snapshot(&self) -> Result<Snapshot, StateError> {
        lock(&self.inner).store.snapshot()
    }
}
