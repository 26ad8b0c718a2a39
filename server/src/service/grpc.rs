//! The four calls of the protocol.

use std::sync::Arc;
use std::time::Duration;

use cokg_common::protocol::{Instruction, SiteName};
use cokg_common::wire::{ABILITIES_METADATA, LONGEST_WAIT, beyond_abilities, v1};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep_until};
use tonic::{Request, Response, Status};

use super::gate::Gate;
use super::hub::Hub;
use super::lock;
use crate::rounds::{Coordinator, Refusal};

pub(super) struct Calls {
    hub: Arc<Hub>,
    gate: Arc<Gate>,
    /// Hundreds of reports at once would otherwise take as many threads, and starve the rest.
    checking: Semaphore,
}

fn stopping() -> Status {
    Status::unavailable("the coordinator is stopping")
}

impl Calls {
    pub fn new(hub: Arc<Hub>, gate: Arc<Gate>) -> Self {
        Self { hub, gate, checking: Semaphore::new(rayon::current_num_threads()) }
    }

    fn caller<T>(&self, request: &Request<T>) -> Result<SiteName, Status> {
        let unknown = || Status::unauthenticated("the caller is unknown");
        let site: &SiteName = request.extensions().get().ok_or_else(unknown)?;
        lock(&self.hub.attendance).hear(site);
        Ok(site.clone())
    }

    async fn apply<T: Send + 'static>(
        &self,
        site: &SiteName,
        event: impl FnOnce(&mut Coordinator, &SiteName) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Status> {
        let name = site.clone();
        let result = self
            .hub
            .apply(move |coordinator| event(coordinator, &name))
            .await
            .ok_or_else(stopping)?;
        result.map_err(|refusal| {
            let message = refusal.to_string();
            self.hub.metrics.refuse(match refusal {
                Refusal::NotJoined | Refusal::Outdated => Status::failed_precondition(message),
                Refusal::Full => Status::permission_denied(message),
                Refusal::Invalid(_) => {
                    tracing::warn!(%site, "{message}");
                    Status::invalid_argument(message)
                }
            })
        })
    }
}

#[tonic::async_trait]
impl v1::coordinator_server::Coordinator for Calls {
    async fn join(
        &self,
        request: Request<v1::JoinRequest>,
    ) -> Result<Response<v1::JoinResponse>, Status> {
        let site = self.caller(&request)?;
        let abilities = request.metadata().get(ABILITIES_METADATA).and_then(|at| at.to_str().ok());
        if let Some(needed) = beyond_abilities(&self.hub.study.brief, abilities.unwrap_or_default())
        {
            tracing::warn!(%site, "its agent is too old for a study with {needed}, and must be upgraded");
            let words = format!(
                "this study has {needed}, which this agent cannot serve; upgrade cokg-agent"
            );
            return Err(self.hub.metrics.refuse(Status::permission_denied(words)));
        }
        let response = self.apply(&site, Coordinator::join).await?;
        tracing::info!(%site, "joined");
        Ok(Response::new(response))
    }

    async fn next(
        &self,
        request: Request<v1::NextRequest>,
    ) -> Result<Response<v1::NextResponse>, Status> {
        let site = self.caller(&request)?;
        let wait = Duration::from_millis(request.get_ref().wait_milliseconds.into());
        let (until, mut planned) =
            (Instant::now() + wait.min(LONGEST_WAIT), self.hub.planned.subscribe());
        loop {
            let progress = request.get_ref().progress.clone().unwrap_or_default();
            let instruction = self
                .apply(&site, move |coordinator, site| coordinator.next(site, progress))
                .await?;
            if !matches!(instruction, Instruction::Wait { .. }) || Instant::now() >= until {
                return Ok(Response::new(instruction.to_wire(&self.hub.study.brief)));
            }
            tokio::select! {
                _ = planned.changed() => {}
                () = sleep_until(until) => {}
                () = self.hub.closing.cancelled() => return Err(stopping()),
            }
            // It may have been revoked meanwhile.
            self.gate.identify(&request)?;
        }
    }

    async fn report(
        &self,
        request: Request<v1::ReportRequest>,
    ) -> Result<Response<v1::ReportResponse>, Status> {
        let (site, report) = (self.caller(&request)?, request.into_inner());
        if let Some(report) =
            self.apply(&site, |coordinator, site| coordinator.receive(site, report)).await?
        {
            let turn = self.checking.acquire().await.map_err(|_| stopping())?;
            let report =
                tokio::task::spawn_blocking(|| report.check()).await.map_err(|_| stopping())?;
            drop(turn);
            self.apply(&site, |coordinator, site| coordinator.accept(site, report)).await?;
            self.hub.metrics.reports.inc();
        }
        Ok(Response::new(v1::ReportResponse {}))
    }

    async fn leave(
        &self,
        request: Request<v1::LeaveRequest>,
    ) -> Result<Response<v1::LeaveResponse>, Status> {
        let site = self.caller(&request)?;
        let withdraws = request.get_ref().withdraw;
        let leave = move |coordinator: &mut Coordinator, site: &SiteName| {
            if withdraws {
                coordinator.withdraw(site)
            } else {
                coordinator.leave(site)
            }
            Ok(())
        };
        self.apply(&site, leave).await?;
        tracing::info!(%site, "{}", if withdraws { "withdrew" } else { "left" });
        Ok(Response::new(v1::LeaveResponse {}))
    }
}
