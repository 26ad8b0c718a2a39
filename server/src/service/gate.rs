//! Who is calling, and whether they may. It runs before a message is read.

use std::num::NonZeroU32;
use std::sync::Arc;

use cokg_common::protocol::SiteName;
use cokg_common::wire::SITE_METADATA;
use governor::{DefaultKeyedRateLimiter, Quota, RateLimiter};
use tonic::{Request, Status};

use super::door::Door;
use crate::authority::{Authority, Unwelcome};

pub(super) struct Gate {
    /// `None` for plaintext.
    pub authority: Option<Arc<Authority>>,
    pub limiter: DefaultKeyedRateLimiter<SiteName>,
    pub door: Arc<Door>,
    rate: NonZeroU32,
}

impl Gate {
    pub fn new(authority: Option<Arc<Authority>>, door: Arc<Door>, rate: NonZeroU32) -> Self {
        Self { authority, limiter: RateLimiter::keyed(Quota::per_second(rate)), door, rate }
    }

    pub fn identify<T>(&self, request: &Request<T>) -> Result<SiteName, Status> {
        let claimed =
            request.metadata().get(SITE_METADATA).map(|name| name.to_str().unwrap_or_default());
        let Some(authority) = &self.authority else {
            let unnamed =
                || Status::unauthenticated("name the site in the `cokg-site` metadata entry");
            return claimed
                .ok_or_else(unnamed)?
                .parse()
                .map_err(|why| Status::invalid_argument(format!("{why}")));
        };
        let certificates = request.peer_certs().unwrap_or_default();
        let certificate = certificates.first().ok_or_else(|| {
            Status::unauthenticated(
                "no client certificate was given; join with a kit from the study's organiser",
            )
        })?;
        let site = authority.identify(certificate).map_err(|why| match why {
            Unwelcome::Certificate(_) => Status::permission_denied(why.to_string()),
            Unwelcome::RosterUnreadable => Status::unavailable(why.to_string()),
        })?;
        if claimed.is_some_and(|claimed| claimed != site.as_str()) {
            let remedy = "a site cannot act under another name; use its own kit, unedited";
            return Err(Status::permission_denied(format!(
                "this certificate belongs to `{site}`, and {remedy}"
            )));
        }
        Ok(site)
    }

    /// Lets a call in, with its caller's name among its extensions.
    pub fn admit(&self, mut request: Request<()>) -> Result<Request<()>, Status> {
        let site = self.identify(&request)?;
        if let Some(address) = request.remote_addr() {
            self.door.recognise(address, &site);
        }
        if self.limiter.check_key(&site).is_err() {
            let rate = self.rate;
            return Err(Status::resource_exhausted(format!(
                "over {rate} calls a second; slow down"
            )));
        }
        request.extensions_mut().insert(site);
        Ok(request)
    }
}
