//! The one file that a site needs in order to join a study.

use serde::{Deserialize, Serialize};

use crate::protocol::SiteName;

/// A kit without a key has the later version, so that an agent which needs one asks to be upgraded.
const WITH_KEY: i64 = 1;
const WITHOUT_KEY: i64 = 2;

/// A short name for a public key, by which a site and its organiser can tell that they mean the same.
pub fn fingerprint(public_key: &[u8]) -> String {
    let digest = ring::digest::digest(&ring::digest::SHA256, public_key);
    let groups =
        digest.as_ref().chunks(2).take(8).map(|two| format!("{:02x}{:02x}", two[0], two[1]));
    groups.collect::<Vec<_>>().join("-")
}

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
    /// The site's private key, as PEM; empty if the site made its own.
    #[serde(default, skip_serializing_if = "String::is_empty")]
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
            Some(WITH_KEY) if !table.contains_key("key") => Err(KitError::Damaged),
            Some(WITH_KEY | WITHOUT_KEY) => table.try_into().map_err(|_| KitError::Damaged),
            Some(version) if version > WITHOUT_KEY => Err(KitError::Newer(version)),
            _ => Err(KitError::Damaged),
        }
    }

    /// The text of the file.
    pub fn to_text(&self) -> String {
        let body = toml::to_string(self).expect("a kit is strings and an integer");
        let (remark, version) = match self.key.is_empty() {
            true => ("It works only with the key that its site made.", WITHOUT_KEY),
            false => ("Keep it secret: it holds a private key.", WITH_KEY),
        };
        format!("# A cokg kit. {remark}\nversion = {version}\n{body}")
    }
}
