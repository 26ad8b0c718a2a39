//! Where sites reach the coordinator.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::ServerError;

/// A name or address at which sites reach the coordinator, and perhaps a port.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Host {
    pub(super) name: String,
    port: Option<u16>,
}

impl std::str::FromStr for Host {
    type Err = ServerError;

    fn from_str(text: &str) -> Result<Self, ServerError> {
        let split = text.rsplit_once(':').filter(|_| text.parse::<IpAddr>().is_err());
        let split = split.and_then(|(name, port)| Some((name, Some(port.parse().ok()?))));
        let (name, port) = split.unwrap_or((text, None));
        let name = name.trim_matches(['[', ']']).to_lowercase();
        let label = |part: &str| {
            !part.is_empty() && part.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
        };
        let valid = name
            .parse()
            .map_or(name.split('.').all(label), |address: IpAddr| !address.is_unspecified());
        let remedy =
            "give the name or IP address that sites dial, as in example.org or 192.0.2.7:7700";
        valid.then_some(Self { name, port }).ok_or(ServerError::Usage(remedy.into()))
    }
}

impl Host {
    pub(super) fn url(&self, port: u16) -> String {
        let name =
            if self.name.contains(':') { format!("[{}]", self.name) } else { self.name.clone() };
        format!("https://{name}:{}", self.port.unwrap_or(port))
    }
}
