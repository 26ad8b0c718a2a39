//! A site that stays running: it talks to the coordinator while its workers evaluate.

use std::sync::Arc;
use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use cokg_common::protocol::Answer;
use cokg_common::space::Space;
use cokg_common::wire::LONGEST_WAIT;
use cokg_common::wire::v1::next_response::Instruction;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::Connection;
use super::diagnosis::Fault;
use super::link::{Departure, Link, SharedSite};
use super::workers::Workers;
use crate::{AgentError, Command, Objective, Site, Step};

/// The most evaluations at once. Each takes one of the 512 threads that Tokio lets block.
pub const MAX_PARALLEL: usize = 500;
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
    run_pooled(site, connection, vec![objective], stop).await
}

/// The same, with the study's `batch` shared among these objectives.
pub async fn run_pooled(
    site: Site,
    connection: Connection,
    objectives: Vec<impl Objective>,
    stop: CancellationToken,
) -> Result<(Answer, Space), AgentError> {
    take_part(SharedSite::new(site), connection, objectives, None, stop).await
}

/// Like [`run`], with an evaluation at a time for each objective. The site takes that many points in a
/// round, in place of the study's `batch`.
pub async fn run_parallel(
    site: Site,
    connection: Connection,
    objectives: Vec<impl Objective>,
    stop: CancellationToken,
) -> Result<(Answer, Space), AgentError> {
    if !(1..=MAX_PARALLEL).contains(&objectives.len()) {
        return Err(AgentError::Usage(format!(
            "a site runs 1 to {MAX_PARALLEL} evaluations at once"
        )));
    }
    let capacity = objectives.len() as u32;
    take_part(SharedSite::new(site), connection, objectives, Some(capacity), stop).await
}

/// Lends a site's records to a study until it is done, as results from a similar objective. They inform
/// the model, but the site evaluates nothing and counts in no answer.
pub async fn lend(
    site: Site,
    connection: Connection,
    stop: CancellationToken,
) -> Result<(Answer, Space), AgentError> {
    lend_shared(SharedSite::new(site), connection, stop).await
}

pub(crate) async fn lend_shared(
    site: SharedSite,
    connection: Connection,
    stop: CancellationToken,
) -> Result<(Answer, Space), AgentError> {
    site.with(Site::start_lending).await?;
    let answer = take_part(site.clone(), connection, Vec::<Command>::new(), None, stop).await;
    // If no coordinator has agreed, the site is free to take part after all.
    site.with(|site| {
        site.lends = site.standing.lends;
        Ok(())
    })
    .await?;
    answer
}

pub(crate) async fn take_part(
    site: SharedSite,
    connection: Connection,
    objectives: Vec<impl Objective>,
    capacity: Option<u32>,
    stop: CancellationToken,
) -> Result<(Answer, Space), AgentError> {
    let stop = stop.child_token();
    let _stops_the_objectives = stop.drop_guard_ref();
    if !objectives.is_empty() {
        site.with(move |site| site.work_unattended(capacity)).await?;
    }
    let mut link = Link::new(site.clone(), connection).await?;
    let workers = Arc::new(Workers::new(site.clone(), stop.clone()));
    let run = Run { site: site.clone(), workers: &workers };
    let work = workers.run(objectives);
    let (answer, work) = tokio::join!(
        async {
            let _ends_the_work = workers.closing.drop_guard_ref();
            stop.run_until_cancelled(run.talk(&mut link)).await.unwrap_or(Err(AgentError::Stopped))
        },
        work,
    );
    let mut answer = match (answer, work) {
        (Ok(answer), Err(AgentError::Stopped)) => Ok(answer),
        (answer, work) => work.and(answer),
    };
    // Evaluations that were under way when the study ended may still change its answer.
    if answer.is_ok() && link.has_news().await? {
        let late = tokio::time::timeout(LONGEST_WAIT, run.converse(&mut link));
        if let Some(Ok(Ok(later))) = stop.run_until_cancelled(late).await {
            answer = Ok(later);
        }
    }
    // A site that will not be back soon says so, and a finished one confirms that it has the answer.
    use AgentError::{Changed, Refused, State, Stopped};
    if !matches!(answer, Err(Stopped | Refused(_) | State(_) | Changed(_))) {
        let _ = link.leave(Departure::ForNow).await;
    }
    Ok((answer?, site.with(|site| Ok(site.brief()?.space.clone())).await?))
}

struct Run<'a> {
    site: SharedSite,
    workers: &'a Workers,
}

impl Run<'_> {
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
            let stored = link.stored_answer().await?;
            if let Some(answer) = stored.filter(|_| started.elapsed() > PATIENCE_WHEN_DONE) {
                return Ok(answer);
            }
            tokio::time::sleep(delays.next().unwrap_or_default()).await;
        }
    }

    async fn converse(&self, link: &mut Link) -> Result<Answer, Fault> {
        let has_result = &self.workers.has_result;
        self.workers.wake();
        while self.site.with(|site| Ok(site.is_warming_up())).await? {
            // A site that joins late should not warm up for a study that has ended.
            let response = link.poll(Duration::ZERO).await?;
            if matches!(response.instruction, Some(Instruction::Done(_)))
                && let Some(Step::Done(answer)) = link.follow(response).await?
            {
                return Ok(answer);
            }
            // The coordinator takes a long silence for a site that is gone.
            let _ = tokio::time::timeout(LONGEST_WAIT, has_result.notified()).await;
        }
        let mut last_wait = None;
        loop {
            let response = tokio::select! {
                biased;
                () = has_result.notified() => continue,
                response = link.poll(LONGEST_WAIT) => response?,
            };
            match link.follow(response).await? {
                Some(Step::Offered(batch)) => {
                    let round = batch.round;
                    let take = |site: &mut Site| {
                        site.take(batch).map(|()| site.standing.bench.taken_round)
                    };
                    let is_taken = self.site.with(take).await? == round;
                    self.workers.wake();
                    if !is_taken {
                        // Other points are still in hand, and the offer would come straight back.
                        let _ = tokio::time::timeout(LONGEST_WAIT, has_result.notified()).await;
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
}
