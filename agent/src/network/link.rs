//! Single calls to the coordinator, each logged before it is made.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use cokg_common::wire::v1::coordinator_client::CoordinatorClient;
use cokg_common::wire::{LONGEST_WAIT, MAX_REPLY_BYTES, SITE_METADATA, v1};
use tonic::transport::{Channel, Endpoint};
use tonic::{Request, Response, Status};

use super::Connection;
use super::diagnosis::{Fault, diagnose};
use crate::sent::Message;
use crate::{AgentError, Site, Step};

/// A site that is used off the async workers, since it fits models and waits for the disk.
#[derive(Clone)]
pub(super) struct SharedSite(Arc<Mutex<Site>>);

impl SharedSite {
    pub fn new(site: Site) -> Self {
        Self(Arc::new(Mutex::new(site)))
    }

    pub async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Site) -> Result<T, AgentError> + Send + 'static,
    ) -> Result<T, AgentError> {
        let site = self.clone();
        blocking(move || site.with_blocking(work)).await
    }

    pub fn with_blocking<T>(&self, work: impl FnOnce(&mut Site) -> T) -> T {
        work(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

pub(super) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, AgentError> + Send + 'static,
) -> Result<T, AgentError> {
    let span = tracing::Span::current();
    match tokio::task::spawn_blocking(move || span.in_scope(work))
        .await
        .map_err(|error| error.try_into_panic())
    {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        Err(Err(_)) => Err(AgentError::Stopped),
    }
}

pub(super) struct Link {
    site: SharedSite,
    connection: Connection,
    /// The first is in use; a failure moves it to the back.
    endpoints: Vec<Endpoint>,
    client: CoordinatorClient<Channel>,
}

fn dial(endpoint: &Endpoint) -> CoordinatorClient<Channel> {
    CoordinatorClient::new(endpoint.connect_lazy()).max_decoding_message_size(MAX_REPLY_BYTES)
}

impl Link {
    pub fn new(site: SharedSite, connection: Connection) -> Result<Self, AgentError> {
        let endpoints = connection.endpoints()?;
        Ok(Self { site, connection, client: dial(&endpoints[0]), endpoints })
    }

    fn request<T>(&self, message: T, limit: Duration) -> Request<T> {
        let mut request = Request::new(message);
        request.set_timeout(limit);
        if let Ok(name) = self.connection.site().as_str().parse() {
            request.metadata_mut().insert(SITE_METADATA, name);
        }
        request
    }

    fn settle<T>(&mut self, reply: Result<Response<T>, Status>) -> Result<T, Fault> {
        reply.map(Response::into_inner).map_err(|status| {
            let server = self.endpoints[0].uri().to_string();
            let fault = diagnose(&status, &self.connection, server.trim_end_matches('/'));
            if matches!(fault, Fault::Passing(_)) {
                self.endpoints.rotate_left(1);
                self.client = dial(&self.endpoints[0]);
            }
            fault
        })
    }

    /// Joins at the first address that answers, and remembers the connection for later commands.
    pub async fn join(&mut self) -> Result<(), Fault> {
        self.site.with(|site| site.note(&Message::Join {})).await?;
        let mut untried = self.endpoints.len();
        let response = loop {
            let reply = self.client.join(self.request(v1::JoinRequest {}, 3 * LONGEST_WAIT)).await;
            untried -= 1;
            match self.settle(reply) {
                Err(Fault::Passing(_)) if untried > 0 => {}
                other => break other?,
            }
        };
        let connection = self.connection.clone();
        let accept = move |site: &mut Site| {
            site.joined(response)?;
            site.remember(&connection)
        };
        Ok(self.site.with(accept).await?)
    }

    /// Asks what to do, letting the coordinator hold the call for `wait`.
    pub async fn poll(&mut self, wait: Duration) -> Result<v1::NextResponse, Fault> {
        let wait_milliseconds = wait.as_millis() as u32;
        let poll = move |site: &mut Site| {
            let request = v1::NextRequest { progress: Some(site.progress()), wait_milliseconds };
            site.note(&Message::Next(request.clone())).map(|()| request)
        };
        let request = self.site.with(poll).await?;
        let reply = self.client.next(self.request(request, wait + 3 * LONGEST_WAIT)).await;
        self.settle(reply)
    }

    /// Follows an instruction. `None` if it was a survey, which is then answered.
    pub async fn follow(&mut self, response: v1::NextResponse) -> Result<Option<Step>, Fault> {
        match self.site.with(|site| site.follow(response)).await? {
            Step::Report(report) => {
                let reply =
                    self.client.report(self.request(*report, Duration::from_secs(600))).await;
                self.settle(reply).map(|_| None)
            }
            other => Ok(Some(other)),
        }
    }

    pub async fn leave(&mut self) -> Result<(), Fault> {
        self.site.with(|site| site.note(&Message::Leave {})).await?;
        let reply =
            self.client.leave(self.request(v1::LeaveRequest {}, Duration::from_secs(5))).await;
        self.settle(reply).map(|_| ())
    }
}
