//! Work on a Rust thread, and the evaluations that it asks Python for.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::Duration;

use cokg::{EvaluationError, NamedResults, Objective, Outcome, Values, Wanted};
use cokg_host::program::Failure;
use pyo3::prelude::*;
use serde_json::Value;
use tokio::runtime::Runtime;
use tokio_util::sync::CancellationToken;

use crate::convert::{raise, to_python};

/// How long a wait lasts before the waiter looks up, for Ctrl-C or a stop.
const GLANCE: Duration = Duration::from_millis(50);
/// Each evaluation under way holds a thread, and a study's own work must still get one.
const MOST_THREADS: usize = 4 * cokg_common::study::MAX_BATCH;

/// What an objective returned.
#[derive(FromPyObject)]
enum Results {
    Number(f64),
    Named(Vec<(String, f64)>),
}

/// A point that Python is to evaluate.
#[pyclass(frozen, module = "cokg._native")]
pub struct Evaluation {
    point: Value,
    /// The position of the site that asks.
    #[pyo3(get)]
    site: usize,
    reply: Sender<Result<Results, EvaluationError>>,
}

#[pymethods]
impl Evaluation {
    fn point<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        to_python(py, &self.point)
    }

    fn finish(&self, results: Results) {
        let _ = self.reply.send(Ok(results));
    }

    fn fail(&self, cause: String) {
        let _ = self.reply.send(Err(EvaluationError::Failed(cause)));
    }
}

enum Event {
    Evaluate(Evaluation),
    Ended,
}

/// The objective that Python has.
#[derive(Clone)]
pub struct PythonObjective {
    events: Sender<Event>,
    site: usize,
}

impl PythonObjective {
    /// The same, for the site at this position.
    pub fn at_site(&self, site: usize) -> Self {
        Self { site, ..self.clone() }
    }
}

impl Objective for PythonObjective {
    fn evaluate(&mut self, at: &Values, stop: &CancellationToken) -> Result<f64, EvaluationError> {
        Ok(self.evaluate_outcomes(at, &Wanted::default(), stop)?.get(0).unwrap_or(f64::NAN))
    }

    fn evaluate_outcomes(
        &mut self,
        point: &Values,
        wanted: &Wanted,
        stop: &CancellationToken,
    ) -> Result<Outcome, EvaluationError> {
        let (reply, replies) = channel();
        let evaluation = Evaluation { point: point.clone().into(), site: self.site, reply };
        let _ = self.events.send(Event::Evaluate(evaluation));
        let results = loop {
            match replies.recv_timeout(GLANCE) {
                Ok(reply) => break reply?,
                Err(RecvTimeoutError::Timeout) if !stop.is_cancelled() => {}
                Err(_) => return Err(EvaluationError::Stopped),
            }
        };
        match results {
            Results::Number(_) if wanted.outcomes.len() > 1 => {
                Err(EvaluationError::Unusable(format!(
                    "the study has several outcomes, and the objective gives one number; return a \
                     dict with `{}`",
                    wanted.outcomes.join("`, `")
                )))
            }
            Results::Number(value) => Ok(Outcome::value(value)),
            Results::Named(named) => {
                let mut named = NamedResults(move |_: &Values| named.clone());
                match named.evaluate_outcomes(point, wanted, stop)? {
                    outcome if outcome.has_failed() => Err(EvaluationError::Failed(format!(
                        "returned no finite number for `{}`",
                        wanted.outcomes.join("` or `")
                    ))),
                    outcome => Ok(outcome),
                }
            }
        }
    }
}

/// Readies this process for a job. The threads that plan rounds are made once, and a fork has none
/// of them, so it would wait for ever.
pub fn runtime() -> PyResult<Runtime> {
    static FIRST_PROCESS: OnceLock<u32> = OnceLock::new();
    if *FIRST_PROCESS.get_or_init(std::process::id) != std::process::id() {
        return Err(raise(Failure::other(
            "this process is a fork of one that has used cokg; start it with \
             multiprocessing.get_context(\"spawn\")",
        )));
    }
    crate::logs::start();
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder.enable_all().max_blocking_threads(MOST_THREADS).build().map_err(raise)
}

/// Work that is under way. Dropping it stops it.
#[pyclass(frozen, weakref, module = "cokg._native")]
pub struct Job {
    events: Mutex<Receiver<Event>>,
    ending: Arc<OnceLock<Result<Value, Failure>>>,
    stop: CancellationToken,
}

impl Job {
    /// Starts `work`, which must end soon after its token is cancelled.
    pub fn start<Work: Future<Output = Result<Value, Failure>>>(
        runtime: Runtime,
        work: impl FnOnce(PythonObjective, CancellationToken) -> Work + Send + 'static,
    ) -> PyResult<Self> {
        let (sender, events) = channel();
        let job =
            Self { events: events.into(), ending: Default::default(), stop: Default::default() };
        let (ending, stop) = (job.ending.clone(), job.stop.clone());
        let run = move || {
            let objective = PythonObjective { events: sender.clone(), site: 0 };
            // The runtime ends first, and with it whatever holds a state folder.
            let run = AssertUnwindSafe(move || runtime.block_on(work(objective, stop)));
            let panicked =
                |_| Err(Failure::other("cokg has met a bug of its own; please report it"));
            let _ = ending.set(catch_unwind(run).unwrap_or_else(panicked));
            let _ = sender.send(Event::Ended);
        };
        std::thread::Builder::new().name("cokg".into()).spawn(run).map_err(raise)?;
        Ok(job)
    }

    /// Starts work that needs no objective, and may be abandoned at any of its waits.
    pub fn errand(
        work: impl Future<Output = Result<Value, Failure>> + Send + 'static,
    ) -> PyResult<Self> {
        Self::start(runtime()?, async |_, stop| {
            stop.run_until_cancelled(work).await.unwrap_or(Err(Failure::other("stopped")))
        })
    }
}

#[pymethods]
impl Job {
    /// Waits a moment for a point to evaluate, or for the end.
    fn poll(&self, py: Python<'_>) -> Option<Evaluation> {
        let events = || self.events.lock().unwrap_or_else(PoisonError::into_inner);
        match py.detach(|| events().recv_timeout(GLANCE)) {
            Ok(Event::Evaluate(evaluation)) => Some(evaluation),
            _ => None,
        }
    }

    fn has_ended(&self) -> bool {
        self.ending.get().is_some()
    }

    fn stop(&self) {
        self.stop.cancel();
    }

    /// `None` until it has ended.
    fn result<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        match self.ending.get() {
            Some(Ok(value)) => to_python(py, value),
            Some(Err(failure)) => Err(raise(failure.clone())),
            None => to_python(py, &Value::Null),
        }
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.stop.cancel();
    }
}
