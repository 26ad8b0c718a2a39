//! Single calls to the coordinator, each logged before it is made.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use cokg_common::protocol::Answer;
use cokg_common::wire::v1::coordinator_client::CoordinatorClient;
use cokg_common::wire::{
    ABILITIES, ABILITIES_METADATA, LONGEST_WAIT, MAX_REPLY_BYTES, SITE_METADATA, v1,
};
use tonic::metadata::MetadataValue;
use tonic::transport::Channel;
use tonic::{Request, Response, Status};

use super::Connection;
use super::diagnosis::{Call, Fault};
use super::route::Route;
use crate::sent::Message;
use crate::{AgentError, Site, Step};

/// A site that is used off the async workers, since it fits models and waits for the disk.
#[derive(Clone)]
pub(crate) struct SharedSite(Arc<Mutex<Site>>);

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
    routes: Vec<Route>,
    client: CoordinatorClient<Channel>,
    has_worked: bool,
    /// Where the site stood at its last poll.
    polled_at: Option<v1::Progress>,
}

/// What becomes of a site's last report when the site leaves.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Departure {
    /// It goes on counting.
    ForNow,
    /// The coordinator drops it.
    Withdrawing,
}

fn dial(route: &Route) -> CoordinatorClient<Channel> {
    CoordinatorClient::new(route.dial()).max_decoding_message_size(MAX_REPLY_BYTES)
}

impl Link {
    pub async fn new(site: SharedSite, connection: Connection) -> Result<Self, AgentError> {
        let routes = Route::all(connection.endpoints()?);
        let last = site.with(|site| Ok(site.store.last_joined()?)).await?;
        let has_worked = last == Some(connection.identity());
        Ok(Self { site, connection, client: dial(&routes[0]), routes, has_worked, polled_at: None })
    }

    /// The stored answer, if it can be from the organiser that this link leads to.
    pub async fn stored_answer(&self) -> Result<Option<Answer>, AgentError> {
        let connection = self.connection.clone();
        let stored = move |site: &mut Site| {
            let is_familiar = site.knows_organiser(&connection)?;
            Ok(site.standing.answer.clone().filter(|_| is_familiar))
        };
        self.site.with(stored).await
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
            let (connection, server) = (&self.connection, self.routes[0].to_string());
            let (has_worked, has_proxy) = (self.has_worked, self.routes[0].has_proxy());
            let fault = Call { connection, server, has_worked, has_proxy }.diagnose(&status);
            if !matches!(fault, Fault::NotJoined) {
                self.routes.rotate_left(1);
                self.client = dial(&self.routes[0]);
            }
            fault
        })
    }

    /// The reply to `Join` on the first route that gives one.
    async fn first_reply(&mut self) -> Result<v1::JoinResponse, Fault> {
        let (mut causes, mut refusal) = (Vec::new(), None);
        for _ in 0..self.routes.len() {
            let has_proxy = self.routes[0].has_proxy();
            let mut request = self.request(v1::JoinRequest {}, 3 * LONGEST_WAIT);
            request
                .metadata_mut()
                .insert(ABILITIES_METADATA, MetadataValue::from_static(ABILITIES));
            let reply = self.client.join(request).await;
            match self.settle(reply) {
                Err(Fault::Passing(cause)) => causes.push(cause),
                // A proxy may have answered in the coordinator's place.
                Err(fault @ Fault::Final(_)) if has_proxy => refusal = Some(fault),
                other => return other,
            }
        }
        causes.sort_unstable();
        Err(refusal.unwrap_or_else(|| Fault::Passing(causes.join("; "))))
    }

    /// Joins, and remembers the connection for later commands.
    pub async fn join(&mut self) -> Result<(), Fault> {
        self.site.with(|site| site.note(&Message::Join {})).await?;
        let (response, connection) = (self.first_reply().await?, self.connection.clone());
        self.has_worked = true;
        let accept = move |site: &mut Site| {
            site.check_organiser(&connection, &response.study_id)?;
            site.joined(response)?;
            site.store.set_last_joined(&connection.identity())?;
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
        self.polled_at.clone_from(&request.progress);
        let reply = self.client.next(self.request(request, wait + 3 * LONGEST_WAIT)).await;
        self.settle(reply)
    }

    /// Whether the site has moved on since its last poll.
    pub async fn has_news(&self) -> Result<bool, AgentError> {
        let progress = self.site.with(|site| Ok(site.progress())).await?;
        Ok(self.polled_at.as_ref().is_some_and(|polled| *polled != progress))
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

    pub async fn leave(&mut self, departure: Departure) -> Result<(), Fault> {
        let request = v1::LeaveRequest { withdraw: departure == Departure::Withdrawing };
        self.site.with(move |site| site.note(&Message::Leave(request))).await?;
        let reply = self.client.leave(self.request(request, Duration::from_secs(5))).await;
        self.settle(reply).map(|_| ())
    }
}
