//! Noticing a report over the size limit, which tonic refuses before any handler sees it.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use cokg_common::protocol::SiteName;
use tonic::body::Body;
use tonic::codegen::http::{Request, Response};
use tonic::codegen::{BoxFuture, Service};
use tonic::server::NamedService;
use tonic::{Code, Status};

use super::hub::Hub;

/// Excuses the site of such a report, so that the round goes on without it.
#[derive(Clone)]
pub(super) struct ExcuseOversize<S> {
    pub calls: S,
    pub hub: Arc<Hub>,
}

impl<S: NamedService> NamedService for ExcuseOversize<S> {
    const NAME: &'static str = S::NAME;
}

impl<S> Service<Request<Body>> for ExcuseOversize<S>
where
    S: Service<Request<Body>, Response = Response<Body>, Error = Infallible>,
    S::Future: Send + 'static,
{
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<Response<Body>, Infallible>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.calls.poll_ready(context)
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let is_report = request.uri().path().ends_with("/Report");
        let site = request.extensions().get::<SiteName>().filter(|_| is_report).cloned();
        let (reply, hub) = (self.calls.call(request), self.hub.clone());
        Box::pin(async move {
            let response = reply.await?;
            let status = Status::from_header_map(response.headers());
            if let Some((site, status)) =
                site.zip(status.filter(|at| at.code() == Code::OutOfRange))
            {
                let cause = hub.metrics.refuse(status).message().to_owned();
                tracing::warn!(%site, "its report is too large, so rounds go on without it. {cause}");
                hub.apply(move |coordinator| coordinator.excuse(&site)).await;
            }
            Ok(response)
        })
    }
}
