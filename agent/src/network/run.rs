//! A site that stays running: one loop evaluates while another talks to the coordinator.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use cokg_common::protocol::Answer;
use cokg_common::space::Space;
use cokg_common::wire::LONGEST_WAIT;
use cokg_common::wire::v1::next_response::Instruction;
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::Connection;
use super::diagnosis::Fault;
use super::link::{Link, SharedSite, blocking};
use crate::{AgentError, EvaluationError, Objective, Outcome, Site, Step};

/// This many failures in a row mean that the objective is broken, not that its points are bad.
const MAX_FAILURES: u32 = 12;
/// How long a site that has the answer looks for a coordinator that may have raised `rounds`.
const PATIENCE_WHEN_DONE: Duration = Duration::from_secs(10);

/// Takes part in a study until it is done, and gives its answer and the space that it lies in.
///
/// It waits for the coordinator for as long as it takes. Cancelling `stop` ends it with
/// [`AgentError::Stopped`]; a later run on the same state goes on from there.
pub async fn run(
    site: Site,
    connection: Connection,
    objective: impl Objective,
    stop: CancellationToken,
) -> Result<(Answer, Space), AgentError> {
    let site = SharedSite::new(site);
    let mut link = Link::new(site.clone(), connection)?;
    let run = Run {
        site: site.clone(),
        has_task: Notify::new(),
        has_result: Notify::new(),
        stop: stop.child_token(),
        talk_ended: CancellationToken::new(),
    };
    let _stops_the_objective = run.stop.drop_guard_ref();
    let (answer, work) = tokio::join!(
        async {
            let _ends_the_work = run.talk_ended.drop_guard_ref();
            run.stop
                .run_until_cancelled(run.talk(&mut link))
                .await
                .unwrap_or(Err(AgentError::Stopped))
        },
        async { run.work(objective).await.inspect_err(|_| run.stop.cancel()) },
    );
    let answer = match (answer, work) {
        (Ok(answer), Err(AgentError::Stopped)) => Ok(answer),
        (answer, work) => work.and(answer),
    };
    // A site that will not be back soon says so, and a finished one confirms that it has the answer.
    if !matches!(answer, Err(AgentError::Stopped | AgentError::Refused(_) | AgentError::State(_))) {
        let _ = link.leave().await;
    }
    Ok((answer?, site.with(|site| Ok(site.brief()?.space.clone())).await?))
}

struct Run {
    site: SharedSite,
    has_task: Notify,
    has_result: Notify,
    stop: CancellationToken,
    talk_ended: CancellationToken,
}

impl Run {
    /// Reconnects with jittered back-off until the study is done.
    async fn talk(&self, link: &mut Link) -> Result<Answer, AgentError> {
        let backoff = ExponentialBuilder::new()
            .with_min_delay(Duration::from_millis(100))
            .with_max_delay(Duration::from_secs(5))
            .with_jitter()
            .without_max_times();
        let (started, mut delays, mut complaint) = (Instant::now(), backoff.build(), None);
        loop {
            let fault = match link.join().await {
                Ok(()) => {
                    info!("joined the study");
                    let joined = Instant::now();
                    let fault = match self.converse(link).await {
                        Ok(answer) => return Ok(answer),
                        Err(fault) => fault,
                    };
                    if joined.elapsed() > Duration::from_secs(1) {
                        (delays, complaint) = (backoff.build(), None);
                    }
                    fault
                }
                Err(fault) => fault,
            };
            match fault {
                Fault::Final(error) => return Err(error),
                Fault::Passing(cause) if complaint.as_ref() != Some(&cause) => {
                    warn!("waiting for the coordinator at {}", complaint.insert(cause));
                }
                Fault::Passing(_) | Fault::NotJoined => {}
            }
            let stored = self.site.with(|site| Ok(site.standing.answer.clone())).await?;
            if let Some(answer) = stored.filter(|_| started.elapsed() > PATIENCE_WHEN_DONE) {
                return Ok(answer);
            }
            tokio::time::sleep(delays.next().unwrap_or_default()).await;
        }
    }

    async fn converse(&self, link: &mut Link) -> Result<Answer, Fault> {
        self.has_task.notify_one();
        while self.site.with(|site| Ok(site.is_warming_up())).await? {
            // A site that joins late should not warm up for a study that has ended.
            let response = link.poll(Duration::ZERO).await?;
            if matches!(response.instruction, Some(Instruction::Done(_)))
                && let Some(Step::Done(answer)) = link.follow(response).await?
            {
                return Ok(answer);
            }
            self.has_result.notified().await;
        }
        let mut last_wait = None;
        loop {
            let response = tokio::select! {
                biased;
                () = self.has_result.notified() => continue,
                response = link.poll(LONGEST_WAIT) => response?,
            };
            match link.follow(response).await? {
                Some(Step::Offered(assignment)) => {
                    let take = |site: &mut Site| site.take(assignment).map(|()| site.progress());
                    let taken = self.site.with(take).await?.evaluating_round > 0;
                    self.has_task.notify_one();
                    if !taken {
                        // A point from no round is in hand, and the offer would come straight back.
                        let _ =
                            tokio::time::timeout(LONGEST_WAIT, self.has_result.notified()).await;
                    }
                }
                Some(Step::Wait { round, missing_sites }) => {
                    if last_wait.replace((round, missing_sites)) != last_wait {
                        info!("round {round} is waiting for {missing_sites} site(s)");
                    }
                }
                Some(Step::Done(answer)) => return Ok(answer),
                Some(Step::Report(_)) | None => {}
            }
        }
    }

    /// Evaluates each point in hand. One under way when the talk ends is still finished and kept.
    async fn work(&self, mut objective: impl Objective) -> Result<(), AgentError> {
        let (mut failures, mut has_succeeded) = (Vec::new(), false);
        while self.talk_ended.run_until_cancelled(self.has_task.notified()).await.is_some() {
            while !self.talk_ended.is_cancelled() {
                let (site, stop) = (self.site.clone(), self.stop.clone());
                let step =
                    move || evaluate(&site, &mut objective, &stop).map(|end| (objective, end));
                let end;
                (objective, end) = blocking(step).await?;
                match end {
                    None => break,
                    Some(Ok(())) => (failures, has_succeeded) = (Vec::new(), true),
                    Some(Err(cause)) => failures.push(cause),
                }
                if failures.len() as u32 == MAX_FAILURES {
                    return Err(AgentError::AlwaysFails(
                        MAX_FAILURES,
                        failures.pop().unwrap_or_default(),
                    ));
                }
                self.has_result.notify_one();
            }
        }
        let has_results =
            self.site.with(|site| Ok(site.records.iter().any(|r| r.released.is_some())));
        match failures.last() {
            Some(cause) if !has_succeeded && !self.stop.is_cancelled() && !has_results.await? => {
                Err(AgentError::AlwaysFails(failures.len() as u32, cause.clone()))
            }
            _ => Ok(()),
        }
    }
}

/// Evaluates the point in hand, if any, and stores its outcome. A failure comes with its cause.
fn evaluate(
    site: &SharedSite,
    objective: &mut impl Objective,
    stop: &CancellationToken,
) -> Result<Option<Result<(), String>>, AgentError> {
    let Some(task) = site.with_blocking(Site::task)? else { return Ok(None) };
    let values =
        site.with_blocking(|site| site.brief().map(|brief| brief.space.json(&task.point)))?;
    let result = match objective.evaluate(&values, stop) {
        Ok(value) if value.is_finite() => Ok(Outcome::value(value)),
        Ok(_) => Err("gave no finite number".to_owned()),
        Err(EvaluationError::Failed(cause)) => Err(cause),
        Err(EvaluationError::Unusable(cause)) => return Err(AgentError::Usage(cause)),
        Err(EvaluationError::Stopped) => return Err(AgentError::Stopped),
    };
    site.with_blocking(|site| site.finish(*result.as_ref().unwrap_or(&Outcome::FAILED), &[]))?;
    let stage = task.round.map_or("warm-up".into(), |round| format!("round {round}"));
    match &result {
        Ok(_) => info!("{stage}: stored a result"),
        Err(cause) => warn!("{stage}: the evaluation failed: it {cause}"),
    }
    Ok(Some(result.map(|_| ())))
}
