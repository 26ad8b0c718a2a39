//! The state machine with its disk and its clock. Nothing is said before it is stored.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use cokg_common::study::Study;
use cokg_host::state::StateError;
use cokg_planner::Round;
use tokio::sync::{oneshot, watch};
use tokio_util::sync::CancellationToken;

use super::attendance::Attendance;
use super::lock;
use super::metrics::Metrics;
use crate::ServerError;
use crate::page::views_of;
use crate::rounds::{Coordinator, Ledger, Status};
use crate::store::{Snapshot, Store};

/// A fast study redraws the page's model no more often than this.
const VIEW_INTERVAL: Duration = Duration::from_millis(700);

struct Inner {
    coordinator: Coordinator,
    store: Store,
    stored_status: Option<Status>,
    viewed: Option<Instant>,
    /// Memory is ahead of the disk once storing has failed, so nothing more may be said from it.
    has_failed: bool,
}

/// An event, which gives what to do once its effects are stored.
type Event = Box<dyn FnOnce(&mut Coordinator) -> Box<dyn FnOnce()> + Send>;

pub(crate) struct Hub {
    pub(super) study: Arc<Study>,
    inner: Mutex<Inner>,
    /// The events that have come since the last write. One thread applies them all, and writes once.
    queue: Mutex<Vec<Event>>,
    writer: tokio::sync::Mutex<()>,
    pub(super) attendance: Mutex<Attendance>,
    started: Instant,
    /// Changes when a round has been planned and stored.
    pub(super) planned: watch::Sender<Option<Status>>,
    /// Cancelled when the service is to end.
    pub(super) closing: CancellationToken,
    failure: Mutex<Option<StateError>>,
    pub metrics: Metrics,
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
            store.save_views(Vec::new())?;
        }
        let attendance =
            Attendance::new(store.status()?.map(|at| at.last_heard).unwrap_or_default());
        store.save(coordinator.ledger(), &attendance.add_to(coordinator.status()))?;
        let inner =
            Inner { coordinator, store, stored_status: None, viewed: None, has_failed: false };
        Ok(Arc::new(Self {
            study,
            inner: Mutex::new(inner),
            queue: Mutex::default(),
            writer: tokio::sync::Mutex::default(),
            attendance: Mutex::new(attendance),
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
        let (sender, mut reply) = oneshot::channel();
        lock(&self.queue).push(Box::new(|coordinator| {
            let result = event(coordinator);
            Box::new(|| drop(sender.send(result)))
        }));
        tokio::select! {
            biased;
            result = &mut reply => result.ok(),
            _turn = self.writer.lock() => {
                let hub = self.clone();
                tokio::task::spawn_blocking(move || hub.apply_queue()).await.ok()?;
                reply.await.ok()
            }
        }
    }

    fn apply_queue(self: &Arc<Self>) {
        let events = std::mem::take(&mut *lock(&self.queue));
        let replies = self.step(|inner| {
            Ok(events.into_iter().map(|event| event(&mut inner.coordinator)).collect::<Vec<_>>())
        });
        replies.into_iter().flatten().for_each(|reply| reply());
    }

    fn status(&self, inner: &Inner) -> Status {
        lock(&self.attendance).add_to(inner.coordinator.status())
    }

    fn step<T>(
        self: &Arc<Self>,
        event: impl FnOnce(&mut Inner) -> Result<T, StateError>,
    ) -> Option<T> {
        let mut inner = lock(&self.inner);
        if inner.has_failed {
            return None;
        }
        let result = event(&mut inner).and_then(|result| {
            let effects = inner.coordinator.advance(self.started.elapsed());
            if effects.store {
                let status = self.status(&inner);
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
            inner.has_failed = true;
            *lock(&self.failure) = Some(error);
            self.closing.cancel();
        };
        result.map_err(fail).ok()
    }

    fn plan(self: Arc<Self>, round: Round) {
        let _span = tracing::info_span!("round", number = round.number, sites = round.sites.len())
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
        let views = (stale || round.slots.is_empty()).then(|| views_of(&plan, &self.study.brief));
        plan.findings.iter_mut().for_each(|finding| finding.surrogate = None);
        drop(round);
        let status = self.step(|inner| {
            if let Some(views) = views {
                inner.store.save_views(views)?;
                inner.viewed = Some(Instant::now());
            }
            let Status { answer: known, done: was_done, .. } = inner.coordinator.status();
            let known = known.map(|answer| answer.warnings);
            inner.coordinator.planned(plan);
            let status = inner.coordinator.status();
            if let Some(answer) = status.answer.as_ref().filter(|_| was_done) {
                let (predictions, best) =
                    (answer.predictions().join(", "), self.study.brief.space.label(&answer.point));
                tracing::warn!(
                    "late results have come in, and the answer is now {predictions} at {best}"
                );
            }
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
    pub(super) async fn tick(self: &Arc<Self>, silence: Duration) {
        let hub = self.clone();
        let refresh = move || {
            hub.step(|inner| {
                let status = hub.status(inner);
                hub.metrics.show(&status);
                lock(&hub.attendance).warn_of_silence(&status, silence);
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
        lock(&self.failure).take()
    }

    /// It blocks on the disk.
    pub fn snapshot(&self) -> Result<Snapshot, StateError> {
        lock(&self.inner).store.snapshot()
    }
}
