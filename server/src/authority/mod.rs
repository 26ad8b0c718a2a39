//! The study's certificate authority, and the roster of sites that it has invited.

mod host;
mod request;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use cokg_common::kit::Kit;
use cokg_common::protocol::SiteName;
use cokg_host::state::{StateError, create_private_folder, file_error, write_private};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, PublicKeyData,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use time::OffsetDateTime;

pub use self::host::Host;
pub use self::request::SigningRequest;
use crate::ServerError;

/// The port that kits name and health checks dial, unless told otherwise.
pub const DEFAULT_PORT: u16 = 7700;
const VERSION: u32 = 1;
const FILE: &str = "authority.json";
/// All that an authority keeps in a state folder.
pub(crate) const FILES: [&str; 3] = [FILE, "ca.pem", "sites"];
const DAY: Duration = Duration::from_secs(86_400);
const TEN_YEARS: Duration = Duration::from_secs(3653 * 86_400);

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    content: T,
}

fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, StateError> {
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
        other => other.map_err(file_error(path))?,
    };
    match serde_json::from_slice::<Versioned<serde_json::Value>>(&bytes)? {
        Versioned { version: VERSION, content } => Ok(Some(serde_json::from_value(content)?)),
        Versioned { version, .. } => Err(StateError::Newer(version)),
    }
}

fn write(path: &Path, content: &impl Serialize) -> Result<(), StateError> {
    write_private(path, &serde_json::to_vec_pretty(&Versioned { version: VERSION, content })?)
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Credentials {
    pub certificate: String,
    pub key: String,
}

#[derive(Serialize, Deserialize)]
struct Keys {
    hosts: Vec<Host>,
    /// The port for hosts without their own: the last that the coordinator listened on.
    port: u16,
    authority: Credentials,
    server: Credentials,
}

#[derive(Serialize, Deserialize)]
struct Invitation {
    /// That of the site's one valid certificate, in hexadecimal.
    serial: String,
    revoked: bool,
}

/// A study's keys and roster, in its state folder.
pub struct Authority {
    folder: PathBuf,
    keys: Keys,
}

fn parameters(
    names: Vec<String>,
    common_name: &str,
    lifetime: Duration,
) -> Result<CertificateParams, rcgen::Error> {
    let mut parameters = CertificateParams::new(names)?;
    parameters.distinguished_name.push(DnType::CommonName, common_name);
    // A day's allowance for clocks that are behind.
    parameters.not_before = OffsetDateTime::now_utc() - DAY;
    parameters.not_after = OffsetDateTime::now_utc() + lifetime.min(TEN_YEARS);
    Ok(parameters)
}

fn hexadecimal(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

impl Credentials {
    fn new_authority() -> Result<Self, rcgen::Error> {
        // The random name is what makes another study's certificates fail as "unknown issuer".
        let name = format!("cokg study {:016x}", rand::random::<u64>());
        let mut parameters = parameters(Vec::new(), &name, TEN_YEARS)?;
        parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let key = KeyPair::generate()?;
        Ok(Self { certificate: parameters.self_signed(&key)?.pem(), key: key.serialize_pem() })
    }

    /// A certificate for `key`. Each has one purpose, so that a site cannot pose as the coordinator.
    fn certify(
        &self,
        key: &impl PublicKeyData,
        mut parameters: CertificateParams,
        purpose: ExtendedKeyUsagePurpose,
    ) -> Result<String, rcgen::Error> {
        parameters.extended_key_usages = vec![purpose];
        parameters.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        parameters.use_authority_key_identifier_extension = true;
        let issuer = Issuer::from_ca_cert_pem(&self.certificate, KeyPair::from_pem(&self.key)?)?;
        Ok(parameters.signed_by(key, &issuer)?.pem())
    }

    /// The same for a new key.
    fn issue(
        &self,
        parameters: CertificateParams,
        purpose: ExtendedKeyUsagePurpose,
    ) -> Result<Self, rcgen::Error> {
        let key = KeyPair::generate()?;
        Ok(Self { certificate: self.certify(&key, parameters, purpose)?, key: key.serialize_pem() })
    }
}

impl Authority {
    /// Makes the authority, and the coordinator's certificate for `hosts`.
    ///
    /// On a folder that has one already it adds the hosts, and every kit stays valid.
    pub fn init(folder: &Path, mut hosts: Vec<Host>) -> Result<Self, ServerError> {
        create_private_folder(&folder.join("sites"))?;
        let (authority, port) = match read::<Keys>(&folder.join(FILE))? {
            Some(old) => {
                let kept = old
                    .hosts
                    .into_iter()
                    .filter(|old| hosts.iter().all(|new| new.name != old.name));
                hosts.extend(kept.collect::<Vec<_>>());
                (old.authority, old.port)
            }
            None => (Credentials::new_authority()?, DEFAULT_PORT),
        };
        let names = hosts.iter().map(|host| host.name.clone()).collect();
        let server = parameters(names, "cokg coordinator", TEN_YEARS)?;
        let server = authority.issue(server, ExtendedKeyUsagePurpose::ServerAuth)?;
        let keys = Keys { hosts, port, authority, server };
        write(&folder.join(FILE), &keys)?;
        write_private(&folder.join("ca.pem"), keys.authority.certificate.as_bytes())?;
        Ok(Self { folder: folder.into(), keys })
    }

    /// Opens the authority that [`Self::init`] made.
    pub fn open(folder: &Path) -> Result<Self, ServerError> {
        let keys = read(&folder.join(FILE))?.ok_or_else(|| {
            let folder = folder.display();
            ServerError::Usage(format!(
                "{folder} has no certificates; run `cokg-server init {folder} --host NAME` first \
                 (or run the study with --insecure)"
            ))
        })?;
        Ok(Self { folder: folder.into(), keys })
    }

    /// The addresses that new kits name.
    pub fn servers(&self) -> Vec<String> {
        self.keys.hosts.iter().map(|host| host.url(self.keys.port)).collect()
    }

    /// The authority's certificate, as PEM.
    pub fn certificate(&self) -> &str {
        &self.keys.authority.certificate
    }

    pub(crate) fn first_host(&self) -> &str {
        self.keys.hosts.first().map_or("", |host| &host.name)
    }

    pub(crate) fn server_credentials(&self) -> &Credentials {
        &self.keys.server
    }

    /// Makes later kits name this port, and says whether earlier ones name another.
    pub(crate) fn listen_on(&mut self, port: u16) -> Result<bool, StateError> {
        let before = self.servers();
        if std::mem::replace(&mut self.keys.port, port) != port {
            write(&self.folder.join(FILE), &self.keys)?;
        }
        let has_kits =
            fs::read_dir(self.folder.join("sites")).is_ok_and(|mut all| all.next().is_some());
        Ok(has_kits && before != self.servers())
    }

    fn entry(&self, site: &SiteName) -> PathBuf {
        self.folder.join("sites").join(format!("{site}.json"))
    }

    /// Whether the site has ever been invited.
    pub fn has_invited(&self, site: &SiteName) -> bool {
        self.entry(site).exists()
    }

    /// Makes a site's kit, which takes the place of any earlier one once `deliver` has succeeded.
    /// With a `request` the kit is for that key, and holds none.
    pub fn invite<T>(
        &self,
        site: &SiteName,
        request: Option<&SigningRequest>,
        lifetime: Duration,
        deliver: impl FnOnce(Kit) -> Result<T, StateError>,
    ) -> Result<T, ServerError> {
        let mut serial: [u8; 16] = rand::random();
        // Positive and with no leading zero, so that DER keeps it byte for byte.
        serial[0] = 1;
        let mut parameters = parameters(Vec::new(), site.as_str(), lifetime)?;
        parameters.serial_number = Some(serial.to_vec().into());
        let expires = parameters.not_after.unix_timestamp();
        let (issuer, purpose) = (&self.keys.authority, ExtendedKeyUsagePurpose::ClientAuth);
        let Credentials { certificate, key } = match request {
            Some(request) => {
                let certificate = issuer.certify(request.key(), parameters, purpose)?;
                Credentials { certificate, key: String::new() }
            }
            None => issuer.issue(parameters, purpose)?,
        };
        let (servers, authority) = (self.servers(), self.certificate().into());
        let delivered =
            deliver(Kit { site: site.clone(), servers, expires, authority, certificate, key })?;
        write(&self.entry(site), &Invitation { serial: hexadecimal(&serial), revoked: false })?;
        Ok(delivered)
    }

    /// Shuts a site out. A running coordinator refuses its next call.
    pub fn revoke(&self, site: &SiteName) -> Result<(), ServerError> {
        let unknown =
            || ServerError::Usage(format!("no site called `{site}` was invited; check the name"));
        let invitation: Invitation = read(&self.entry(site))?.ok_or_else(unknown)?;
        Ok(write(&self.entry(site), &Invitation { revoked: true, ..invitation })?)
    }

    /// The sites that are shut out.
    pub(crate) fn revoked(&self) -> Vec<SiteName> {
        let entries = fs::read_dir(self.folder.join("sites")).into_iter().flatten().flatten();
        let revoked = |entry: fs::DirEntry| {
            let site = entry.file_name().to_str()?.strip_suffix(".json")?.parse().ok()?;
            read::<Invitation>(&entry.path()).ok()??.revoked.then_some(site)
        };
        entries.filter_map(revoked).collect()
    }

    /// The site behind a certificate that TLS has verified.
    ///
    /// This is asked on every call, since a connection can outlast a certificate.
    pub(crate) fn identify(&self, der: &[u8]) -> Result<SiteName, Unwelcome> {
        let certificate = x509_parser::parse_x509_certificate(der).ok().map(|(_, found)| found);
        let certificate = certificate.ok_or(Unwelcome::Certificate("is malformed"))?;
        let name =
            certificate.subject().iter_common_name().next().and_then(|name| name.as_str().ok());
        let site: SiteName = name
            .and_then(|name| name.parse().ok())
            .ok_or(Unwelcome::Certificate("names no site"))?;
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as i64;
        let entry =
            read::<Invitation>(&self.entry(&site)).map_err(|_| Unwelcome::RosterUnreadable)?;
        Err(Unwelcome::Certificate(match entry {
            _ if certificate.validity().not_after.timestamp() < now => "has expired",
            Some(entry) if entry.revoked => "was revoked",
            Some(entry) if entry.serial == hexadecimal(certificate.raw_serial()) => {
                return Ok(site);
            }
            Some(_) => "was replaced by a later one",
            None => "is not on the roster",
        }))
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Unwelcome {
    #[error("this site's certificate {0}; ask the study's organiser for a new kit")]
    Certificate(&'static str),
    #[error("the coordinator cannot read its roster just now")]
    RosterUnreadable,
}
