//! Where the coordinator is, and who this site is to it.

use std::path::Path;
use std::time::{Duration, SystemTime};

use cokg_common::kit::Kit;
use cokg_common::protocol::SiteName;
use cokg_common::wire::{KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT};
use cokg_common::wording::SERVER;
use serde::{Deserialize, Serialize};
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity};

use super::diagnosis::causes;
use super::key::read_key;
use crate::AgentError;

/// How to reach the coordinator. It can hold a private key, so it has no `Debug`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Connection {
    servers: Vec<String>,
    site: SiteName,
    /// `None` for plaintext.
    kit: Option<Kit>,
}

fn read_kit(path: &Path) -> Result<Kit, AgentError> {
    let fault = |cause: String| AgentError::Usage(format!("{}: {cause}", path.display()));
    let bytes = cokg_common::table::read_file(path).map_err(|error| fault(error.to_string()))?;
    Kit::parse(&bytes).map_err(|error| fault(error.to_string()))
}

impl Connection {
    /// Mutual TLS with a kit. `server` replaces the addresses in it.
    pub fn from_kit(kit: Kit, server: Option<&str>) -> Result<Self, AgentError> {
        if kit.key.is_empty() {
            return Err(AgentError::Usage(
                "this kit holds no key; use it with the state folder that made its request".into(),
            ));
        }
        let servers = server.map_or_else(|| kit.servers.clone(), |server| vec![server.into()]);
        Self { servers, site: kit.site.clone(), kit: Some(kit) }.checked()
    }

    /// Mutual TLS with the kit in a file. `server` replaces the addresses in it.
    pub fn from_kit_file(path: &Path, server: Option<&str>) -> Result<Self, AgentError> {
        Self::from_kit(read_kit(path)?, server)
    }

    /// The same, where a kit without a key takes the one that `cokg-agent request` left in `state`.
    pub fn with_own_key(
        kit: &Path,
        state: &Path,
        server: Option<&str>,
    ) -> Result<Self, AgentError> {
        let mut kit = read_kit(kit)?;
        if kit.key.is_empty() {
            kit.key = read_key(state)?.unwrap_or_default();
        }
        Self::from_kit(kit, server)
    }

    /// Plaintext, with nothing to prove either end's name.
    pub fn insecure(server: &str, site: SiteName) -> Result<Self, AgentError> {
        Self { servers: vec![server.into()], site, kit: None }.checked()
    }

    /// The same identity, at another address.
    pub fn moved_to(self, server: &str) -> Result<Self, AgentError> {
        Self { servers: vec![server.into()], ..self }.checked()
    }

    /// The site's name.
    pub fn site(&self) -> &SiteName {
        &self.site
    }

    fn checked(self) -> Result<Self, AgentError> {
        self.endpoints()?;
        Ok(self)
    }

    /// Whether both trust one authority. In plaintext, an address is all there is to go by.
    pub(crate) fn has_organiser_of(&self, other: &Self) -> bool {
        match (&self.kit, &other.kit) {
            (Some(own), Some(other)) => {
                own.authority.split_whitespace().eq(other.authority.split_whitespace())
            }
            (None, None) => self.servers == other.servers,
            _ => false,
        }
    }

    /// Its addresses, and its certificate if it has one.
    pub(super) fn identity(&self) -> Vec<String> {
        self.servers.iter().chain(self.kit.as_ref().map(|kit| &kit.certificate)).cloned().collect()
    }

    pub(super) fn is_secure(&self) -> bool {
        self.kit.is_some()
    }

    pub(super) fn has_expired(&self) -> bool {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as i64;
        self.kit.as_ref().is_some_and(|kit| kit.expires < now)
    }

    /// At least one.
    pub(super) fn endpoints(&self) -> Result<Vec<Endpoint>, AgentError> {
        if self.servers.is_empty() {
            return Err(AgentError::Usage(format!("the kit names no coordinator; give {SERVER}")));
        }
        self.servers.iter().map(|server| self.endpoint(server)).collect()
    }

    fn endpoint(&self, server: &str) -> Result<Endpoint, AgentError> {
        let (scheme, other) = match self.is_secure() {
            true => ("https", "a kit needs an https:// address"),
            false => ("http", "--insecure needs an http:// address; use --kit for TLS"),
        };
        let fault =
            |cause: &str| AgentError::Usage(format!("cannot use the server `{server}`: {cause}"));
        let url = match server.split_once("://") {
            Some((given, _)) if given != scheme => return Err(fault(other)),
            Some(_) => server.to_owned(),
            None => format!("{scheme}://{server}"),
        };
        let endpoint =
            Endpoint::from_shared(url).ok().filter(|endpoint| endpoint.uri().host().is_some());
        let endpoint = endpoint
            .ok_or_else(|| fault("write it as HOST:PORT"))?
            .connect_timeout(Duration::from_secs(10))
            .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
            .keep_alive_timeout(KEEPALIVE_TIMEOUT)
            .keep_alive_while_idle(true);
        let Some(kit) = &self.kit else { return Ok(endpoint) };
        let host = endpoint.uri().host().unwrap_or_default().trim_matches(['[', ']']).to_owned();
        let tls = ClientTlsConfig::new()
            .domain_name(host)
            .timeout(Duration::from_secs(30))
            .ca_certificate(Certificate::from_pem(&kit.authority))
            .identity(Identity::from_pem(&kit.certificate, &kit.key));
        let damaged = |error| fault(&format!("{}; check it, or ask for a new kit", causes(&error)));
        endpoint.tls_config(tls).map_err(damaged)
    }
}
