//! A key that the site makes itself, so that the organiser never holds it.

use std::io::ErrorKind;
use std::path::Path;

use cokg_common::kit::fingerprint;
use cokg_common::protocol::SiteName;
use cokg_host::state::{StateError, create_private_folder, file_error, write_private};
use rcgen::{CertificateParams, DnType, KeyPair};

use crate::AgentError;

/// The key's file in a state folder, as PKCS #8 in PEM.
pub(crate) const KEY_FILE: &str = "site.key";

pub(super) fn read_key(folder: &Path) -> Result<Option<String>, StateError> {
    let path = folder.join(KEY_FILE);
    match std::fs::read_to_string(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some).map_err(file_error(&path)),
    }
}

/// A signing request as PEM, and its key's fingerprint. The folder gets a key unless it has one.
pub(crate) fn signing_request(
    folder: &Path,
    site: &SiteName,
) -> Result<(String, String), AgentError> {
    let unusable = |error| StateError::Damaged(format!("{KEY_FILE} is no usable key: {error}"));
    create_private_folder(folder)?;
    let key = match read_key(folder)? {
        Some(text) => KeyPair::from_pem(&text).map_err(unusable)?,
        None => {
            let key = KeyPair::generate().map_err(unusable)?;
            write_private(&folder.join(KEY_FILE), key.serialize_pem().as_bytes())?;
            key
        }
    };
    let mut parameters = CertificateParams::default();
    parameters.distinguished_name.push(DnType::CommonName, site.as_str());
    let request = parameters.serialize_request(&key).and_then(|request| request.pem());
    Ok((request.map_err(unusable)?, fingerprint(key.public_key_raw())))
}
