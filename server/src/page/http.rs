//! Serving the page and the metrics.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use axum::extract::{Query, Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use cokg_common::wording::PAGE_TOKEN;
use cokg_host::state::file_error;
use tokio::net::TcpListener;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::render;
use crate::ServerError;
use crate::service::Hub;

const DEFAULT_PORT: u16 = 7701;
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; script-src 'self'; \
                      connect-src 'self'; img-src data:; frame-ancestors 'none'";

const TOKEN_VARIABLE: &str = "COKG_PAGE_TOKEN";

/// Where the page is served and saved.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Live page")]
pub struct PageFlags {
    /// Serve the page and /metrics here [default: 127.0.0.1:7701, or any free port]
    #[arg(long, value_name = "ADDR")]
    page: Option<SocketAddr>,
    /// Ask for this token; needed to serve beyond loopback
    #[arg(long, value_name = "TOKEN", env = TOKEN_VARIABLE, hide_env_values = true, value_parser = token)]
    page_token: Option<String>,
    /// Serve no page and no metrics
    #[arg(long, conflicts_with_all = ["page", "keep_page"])]
    no_page: bool,
    /// Go on serving the page after the study, until Ctrl-C
    #[arg(long)]
    keep_page: bool,
    /// Save the page as one HTML file on exit
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
}

fn token(text: &str) -> Result<String, &'static str> {
    let plain = text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    (plain && text.len() >= 8)
        .then(|| text.into())
        .ok_or("use at least 8 letters, digits, `-`, `_` or `.`")
}

impl PageFlags {
    /// No page at all.
    pub fn none() -> Self {
        Self { no_page: true, ..Self::default() }
    }

    /// The page at an address. It asks for the token, if one is given here or in the environment.
    pub fn served_at(address: SocketAddr, given: Option<String>) -> Result<Self, ServerError> {
        let given = given.or_else(|| std::env::var(TOKEN_VARIABLE).ok());
        let page_token = given.as_deref().map(token).transpose();
        let page_token =
            page_token.map_err(|why| ServerError::Usage(format!("{PAGE_TOKEN}: {why}")))?;
        Ok(Self { page: Some(address), page_token, ..Self::default() })
    }

    /// No page but a file, which is written on exit.
    pub fn saved_as(file: PathBuf) -> Self {
        Self { report: Some(file), ..Self::none() }
    }

    /// Starts serving, until the guard is dropped.
    pub(crate) async fn serve(&self, hub: Arc<Hub>) -> Result<DropGuard, ServerError> {
        let ended = CancellationToken::new();
        let folder = self.report.as_ref().and_then(|path| path.parent());
        if folder.is_some_and(|folder| !folder.as_os_str().is_empty() && !folder.is_dir()) {
            return Err(ServerError::Usage(
                "the folder for --report does not exist; create it".into(),
            ));
        } else if self.no_page {
            return Ok(ended.drop_guard());
        }
        let address = self.page.unwrap_or((Ipv4Addr::LOCALHOST, DEFAULT_PORT).into());
        if !address.ip().is_loopback() && self.page_token.is_none() {
            let remedy = format!("set {PAGE_TOKEN} or {TOKEN_VARIABLE}, or use 127.0.0.1");
            return Err(ServerError::Usage(format!(
                "the page at {address} would be open to anyone; {remedy}"
            )));
        }
        let listener = match TcpListener::bind(address).await {
            Err(_) if self.page.is_none() => TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await,
            bound => bound,
        };
        let listener = listener.map_err(|error| ServerError::Listen(address, error))?;
        let query = if self.page_token.is_some() { "?token=…" } else { "" };
        tracing::info!("live page: http://{}/{query}", listener.local_addr().unwrap_or(address));

        let script =
            ([(header::CONTENT_TYPE, "text/javascript")], include_str!("../../templates/live.js"));
        let routes = axum::Router::new()
            .route("/", get(|State(hub)| page(hub, true)))
            .route("/report.html", get(|State(hub)| page(hub, false)))
            .route("/metrics", get(metrics))
            .layer(from_fn_with_state(self.page_token.clone(), guard))
            .route("/live.js", get(script))
            .with_state(hub);
        let serving =
            axum::serve(listener, routes).with_graceful_shutdown(ended.clone().cancelled_owned());
        tokio::spawn(serving.into_future());
        Ok(ended.drop_guard())
    }

    /// Saves the page if asked to, and stops serving it, at once or on `stop`.
    pub(crate) async fn finish(
        &self,
        hub: &Hub,
        _serving: DropGuard,
        done: bool,
        stop: &CancellationToken,
    ) -> Result<(), ServerError> {
        if let Some(path) = &self.report {
            std::fs::write(path, render(&hub.snapshot()?, false)).map_err(file_error(path))?;
        }
        if self.keep_page && done {
            tracing::info!("the page stays up until Ctrl-C");
            stop.cancelled().await;
        }
        Ok(())
    }
}

async fn page(hub: Arc<Hub>, live: bool) -> Response {
    match tokio::task::spawn_blocking(move || {
        hub.snapshot().map(|snapshot| render(&snapshot, live))
    })
    .await
    {
        Ok(Ok(html)) => Html(html).into_response(),
        _ => (StatusCode::SERVICE_UNAVAILABLE, "The study's state cannot be read.").into_response(),
    }
}

async fn metrics(State(hub): State<Arc<Hub>>) -> impl IntoResponse {
    let kind = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    ([(header::CONTENT_TYPE, kind)], hub.metrics.text())
}

fn refusal(token: Option<String>, request: &Request) -> Option<(StatusCode, &'static str)> {
    let text = |name| {
        request.headers().get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
    };
    if let Some(token) = token {
        let query =
            Query::<HashMap<String, String>>::try_from_uri(request.uri()).unwrap_or_default();
        let given = query
            .get("token")
            .map(String::as_str)
            .or(text(header::AUTHORIZATION).strip_prefix("Bearer "));
        if !given.is_some_and(|given| same(given, &token)) {
            return Some((StatusCode::UNAUTHORIZED, "Add ?token=… to the address."));
        }
    } else if !is_loopback(text(header::HOST)) {
        // Any web site could otherwise point its own name at loopback and read the page.
        return Some((StatusCode::FORBIDDEN, "Use localhost, or set --page-token."));
    }
    None
}

async fn guard(State(token): State<Option<String>>, request: Request, next: Next) -> Response {
    if let Some(refusal) = refusal(token, &request) {
        return refusal.into_response();
    }
    let mut response = next.run(request).await;
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::CACHE_CONTROL, "no-store"),
        (header::REFERRER_POLICY, "no-referrer"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

/// Takes as long wherever the first difference lies.
fn same(given: &str, token: &str) -> bool {
    given.len() == token.len()
        && given.bytes().zip(token.bytes()).fold(0, |sum, (a, b)| sum | (a ^ b)) == 0
}

fn is_loopback(host: &str) -> bool {
    let name = host
        .rsplit_once(':')
        .filter(|(_, port)| !port.ends_with(']'))
        .map_or(host, |(name, _)| name);
    name == "localhost"
        || name.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
}
