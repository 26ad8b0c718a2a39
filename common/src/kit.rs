//! The one file that a site needs in order to join a study.

use serde::{Deserialize, Serialize};

use crate::protocol::SiteName;

const VERSION: i64 = 1;

/// A site's credentials and where to use them. It holds a private key, so it has no `Debug`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Kit {
    /// The name in the certificate.
    pub site: SiteName,
    /// The coordinator's addresses, tried in turn.
    pub servers: Vec<String>,
    /// When the certificate expires, in seconds since 1970.
    pub expires: i64,
    /// The study's certificate authority, as PEM.
    pub authority: String,
    /// The site's certificate, as PEM.
    pub certificate: String,
    /// The site's private key, as PEM.
    pub key: String,
}

/// Why a kit was refused. The text never quotes the file.
#[derive(Debug, thiserror::Error)]
pub enum KitError {
    /// Get the file again.
    #[error("this is not a whole kit file; use the one that `cokg-server invite` made")]
    Damaged,
    /// Upgrade.
    #[error("this kit has format version {0}; upgrade cokg-agent to read it")]
    Newer(i64),
}

impl Kit {
    /// Reads a kit, even after a mail program or an editor has changed its encoding.
    pub fn parse(bytes: &[u8]) -> Result<Self, KitError> {
        let table: toml::Table =
            crate::text::decode(bytes).parse().map_err(|_| KitError::Damaged)?;
        match table.get("version").and_then(toml::Value::as_integer) {
            Some(VERSION) => table.try_into().map_err(|_| KitError::Damaged),
            Some(version) if version > VERSION => Err(KitError::Newer(version)),
            _ => Err(KitError::Damaged),
        }
    }

    /// The text of the file.
    pub fn to_text(&self) -> String {
        let body = toml::to_string(self).expect("a kit is strings and an integer");
        format!(
            "# A cokg kit. Keep it secret: it holds a private key.\nversion = {VERSION}\n{body}"
        )
    }
}
