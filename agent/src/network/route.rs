//! The ways to the coordinator: each of its addresses, through a proxy or directly.

use std::fmt;
use std::net::IpAddr;

use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use tonic::transport::{Channel, Endpoint};

pub(super) struct Route {
    endpoint: Endpoint,
    proxy: Option<Intercept>,
}

fn is_loopback(endpoint: &Endpoint) -> bool {
    let host = endpoint.uri().host().unwrap_or_default().trim_matches(['[', ']']);
    host.parse().map_or(host.eq_ignore_ascii_case("localhost"), |ip: IpAddr| ip.is_loopback())
}

/// The proxy that `HTTPS_PROXY`, `NO_PROXY` and their like give for an address.
fn proxy_for(endpoint: &Endpoint) -> Option<Intercept> {
    let proxy = Matcher::from_env().intercept(endpoint.uri()).filter(|_| !is_loopback(endpoint))?;
    if proxy.uri().scheme_str() != Some("http") {
        tracing::warn!("the proxy {} is not used: only http:// proxies are supported", proxy.uri());
        return None;
    }
    Some(proxy)
}

impl Route {
    /// Those through a proxy come first. The direct ones stay, since a proxy that is set for other
    /// programs may not lead to the coordinator.
    pub fn all(endpoints: Vec<Endpoint>) -> Vec<Self> {
        let proxied = |endpoint: &Endpoint| {
            Some(Self { proxy: Some(proxy_for(endpoint)?), endpoint: endpoint.clone() })
        };
        let mut routes: Vec<Self> = endpoints.iter().filter_map(proxied).collect();
        routes.extend(endpoints.into_iter().map(|endpoint| Self { endpoint, proxy: None }));
        routes
    }

    pub fn has_proxy(&self) -> bool {
        self.proxy.is_some()
    }

    /// A channel that connects at its first call. TLS runs through the tunnel, end to end.
    pub fn dial(&self) -> Channel {
        let Some(proxy) = &self.proxy else { return self.endpoint.connect_lazy() };
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        let tunnel = Tunnel::new(proxy.uri().clone(), connector);
        let tunnel = proxy.basic_auth().cloned().into_iter().fold(tunnel, Tunnel::with_auth);
        self.endpoint.connect_with_connector_lazy(tunnel)
    }
}

impl fmt::Display for Route {
    /// A proxy's address has had its login taken off.
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.endpoint.uri().to_string().trim_end_matches('/'))?;
        let proxy = self.proxy.as_ref().and_then(|proxy| proxy.uri().authority());
        proxy.map_or(Ok(()), |proxy| write!(out, " through the proxy {proxy}"))
    }
}
