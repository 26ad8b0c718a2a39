//! A site's request to have its own key certified.

use cokg_common::kit::fingerprint;
use cokg_common::protocol::SiteName;
use cokg_common::text::decode;
use rcgen::{CertificateSigningRequestParams, DnType, DnValue, PublicKey, PublicKeyData};

use crate::ServerError;

/// A key whose holder has shown that it has the private half. Nothing else of a request is used.
pub struct SigningRequest(PublicKey);

impl SigningRequest {
    /// Reads a PEM request, which must have been made for `site`.
    pub fn parse(bytes: &[u8], site: &SiteName) -> Result<Self, ServerError> {
        let request = CertificateSigningRequestParams::from_pem(&decode(bytes)).map_err(|_| {
            let remedy = "ask the site for the file that `cokg-agent request` makes";
            ServerError::Usage(format!("this is no whole signing request; {remedy}"))
        })?;
        let name = match request.params.distinguished_name.get(&DnType::CommonName) {
            Some(DnValue::Utf8String(name)) => name.as_str(),
            Some(DnValue::PrintableString(name)) => name.as_str(),
            _ => "",
        };
        if name != site.as_str() {
            let name: String = name.escape_debug().take(80).collect();
            return Err(ServerError::Usage(format!(
                "this request is from `{name}`, not `{site}`; check the file and the name"
            )));
        }
        Ok(Self(request.public_key))
    }

    /// What the site was shown when it made the request.
    pub fn fingerprint(&self) -> String {
        fingerprint(self.0.der_bytes())
    }

    pub(super) fn key(&self) -> &PublicKey {
        &self.0
    }
}
