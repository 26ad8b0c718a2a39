//! `cokg-server`: the coordinator of a study.

use std::ffi::OsString;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::authority::{Authority, DEFAULT_PORT, Host, SigningRequest};
use crate::service::{Options, Server, check_health};
use crate::store::{Snapshot, Store};
use clap::{Parser, Subcommand};
use cokg_common::kit::Kit;
use cokg_common::protocol::SiteName;
use cokg_common::wording::REPLACE;
use cokg_host::console::{self, Logging, Shell};
use cokg_host::input::{load_study, read_input};
use cokg_host::program::{Failure, Service, exit, run_until_stopped};
use cokg_host::state::{is_in_use, write_private};
use serde_json::{Value, json};

/// The coordinator of a cokg study: it gets posteriors, and gives each site its next point
#[derive(Parser)]
#[command(name = "cokg-server", version)]
struct Cli {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    logging: Logging,
}

#[derive(Subcommand)]
enum Action {
    /// Make the study's certificate authority, or add names to the coordinator's certificate
    Init {
        /// The state folder
        dir: PathBuf,
        /// A name or IP address that sites dial, with :PORT unless it is 7700; can be repeated
        #[arg(long, value_name = "NAME", required = true, num_args = 1..)]
        host: Vec<Host>,
    },
    /// Make one site's kit, and print its path
    Invite(Invite),
    /// Shut a site out, also while the coordinator runs
    Revoke {
        /// The state folder
        dir: PathBuf,
        /// The site's name
        site: SiteName,
    },
    /// Run a study
    Run(Run),
    /// Say where the study stands, and whom the round is waiting for
    Status {
        /// The state folder
        #[arg(long, value_name = "DIR")]
        state: PathBuf,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Print the study's page as one HTML file
    Report {
        /// The state folder
        #[arg(long, value_name = "DIR")]
        state: PathBuf,
    },
    /// Copy the state to a new folder, also while the coordinator runs
    Backup {
        /// The state folder
        #[arg(long, value_name = "DIR")]
        state: PathBuf,
        /// The folder to make; to restore, use it as --state
        #[arg(long, value_name = "PATH")]
        out: PathBuf,
    },
    /// Exit with 0 if the coordinator passes a gRPC health check
    Health {
        /// The state folder, for its certificate authority
        #[arg(long, value_name = "DIR", required_unless_present = "insecure")]
        state: Option<PathBuf>,
        /// Where the coordinator listens
        #[arg(long, value_name = "ADDR", default_value_t = format!("127.0.0.1:{DEFAULT_PORT}"))]
        address: String,
        /// Use plaintext
        #[arg(long)]
        insecure: bool,
    },
    /// Print a completion script for a shell
    Completions { shell: Shell },
}

/// How long a kit works, unless the organiser says.
const VALIDITY: &str = "2years";

/// The flags of `invite`.
#[derive(clap::Args)]
pub struct Invite {
    /// The state folder
    dir: PathBuf,
    /// The site's name
    site: SiteName,
    /// Where to write the kit [default: DIR/SITE.kit]
    #[arg(long, value_name = "FILE")]
    pub out: Option<PathBuf>,
    /// How long the kit works, up to 10 years
    #[arg(long, value_name = "TIME", default_value = VALIDITY, value_parser = humantime::parse_duration)]
    valid_for: Duration,
    /// Make a new kit for a site that was invited before; its old one stops working
    #[arg(long)]
    pub replace: bool,
    /// Certify the key in this file, from `cokg-agent request`; the kit then holds no secret
    #[arg(long, value_name = "FILE")]
    pub request: Option<PathBuf>,
}

#[derive(clap::Args)]
struct Run {
    /// The study file
    study: PathBuf,
    /// The state folder: the one given to `init`, unless --insecure
    #[arg(long, value_name = "DIR")]
    state: PathBuf,
    /// The address to listen on, such as 0.0.0.0:7700
    #[arg(long, value_name = "ADDR", value_parser = address)]
    listen: SocketAddr,
    /// Use plaintext, and take each site's word for its name
    #[arg(long)]
    insecure: bool,
    /// Print the answer as one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    service: Service,
    #[command(flatten)]
    options: Options,
}

/// Reads an address to listen on.
pub fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let found = text.to_socket_addrs().into_iter().flatten().min_by_key(SocketAddr::is_ipv6);
    found.ok_or("give an address and a port, such as 0.0.0.0:7700")
}

/// Runs the program, whose name is the first argument, and gives its exit status.
pub fn main(arguments: Vec<OsString>) -> u8 {
    let cli = Cli::parse_from(arguments);
    cli.logging.start("info");
    exit(execute(cli.action))
}

fn execute(action: Action) -> Result<(), Failure> {
    let output = match action {
        Action::Init { dir, host } => {
            let servers = Authority::init(&dir, host)?.servers().join(", ");
            format!(
                "Kits will name {servers}.\nNext, for each site: cokg-server invite {} SITE",
                dir.display()
            )
        }
        Action::Invite(invite) => invite.execute()?.display().to_string(),
        Action::Revoke { dir, site } => {
            Authority::open(&dir)?.revoke(&site)?;
            format!("{site} is shut out, and rounds no longer wait for it.")
        }
        Action::Run(run) => return run.service.outcome(run.execute()),
        Action::Backup { state, out } => {
            Store::back_up(&state, &out)?;
            format!("Wrote {}. Keep it private: it holds any keys of the study.", out.display())
        }
        Action::Status { state, json } => {
            let (for_scripts, for_people) = describe(&Store::inspect(&state)?.snapshot()?, &state);
            if json { for_scripts.to_string() } else { for_people }
        }
        Action::Report { state } => {
            crate::page::render(&Store::inspect(&state)?.snapshot()?, false)
        }
        Action::Health { state, address, insecure } => {
            let authority =
                state.filter(|_| !insecure).map(|dir| Authority::open(&dir)).transpose()?;
            run_until_stopped(async |_| Ok(check_health(&address, authority.as_ref()).await?))?;
            "serving".into()
        }
        Action::Completions { shell } => return Ok(console::print_completions::<Cli>(shell)?),
    };
    Ok(console::print(output)?)
}

impl Invite {
    /// For the study in a state folder, with every default.
    pub fn new(dir: PathBuf, site: SiteName) -> Self {
        let valid_for = humantime::parse_duration(VALIDITY).expect("the default is a duration");
        Self { dir, site, out: None, valid_for, replace: false, request: None }
    }

    /// Makes the kit, and gives its path.
    pub fn execute(self) -> Result<PathBuf, Failure> {
        let Self { dir, site, out, valid_for, replace, request } = self;
        let authority = Authority::open(&dir)?;
        if authority.has_invited(&site) && !replace {
            let remedy = format!("add {REPLACE} to make a new kit, which ends the old one");
            return Err(Failure::bad_input(format!("`{site}` was invited before; {remedy}")));
        }
        let path = out.unwrap_or_else(|| dir.join(format!("{site}.kit")));
        let parse = |path: PathBuf| {
            SigningRequest::parse(&read_input(&path)?, &site)
                .map_err(|error| Failure::in_file(&path, error))
        };
        let request = request.map(parse).transpose()?;
        let deliver = |kit: Kit| write_private(&path, kit.to_text().as_bytes());
        authority.invite(&site, request.as_ref(), valid_for, deliver)?;
        match request.map(|request| request.fingerprint()) {
            Some(key) => {
                tracing::info!("check with {site} that its key's fingerprint is {key}")
            }
            None => {
                tracing::info!("send this file to {site} privately: it holds the site's key")
            }
        }
        Ok(path)
    }
}

impl Run {
    fn execute(self) -> Result<(), Failure> {
        let study = load_study(&self.study)?;
        let space = study.brief.space.clone();
        let authority = (!self.insecure).then(|| Authority::open(&self.state)).transpose()?;
        let store = Store::open(&self.state)?;
        if self.insecure && !self.listen.ip().is_loopback() {
            tracing::warn!(
                "--insecure: anyone who reaches {} can listen in, or pose as a site",
                self.listen
            );
        }
        run_until_stopped(async |stop| {
            let server = Server::bind(study, store, self.listen, authority).await?;
            tracing::info!("listening on {}", server.address());
            let mut printed = Ok(());
            let print = |answer: &cokg_common::protocol::Answer| {
                printed = console::print(answer.report(&space, self.json))
            };
            server.run(self.options, stop, print).await?;
            Ok(printed?)
        })
    }
}

/// Where the study in a state folder stands, for scripts and for people.
pub fn describe(snapshot: &Snapshot, folder: &Path) -> (Value, String) {
    let (status, space, running) = (&snapshot.status, &snapshot.brief.space, is_in_use(folder));
    let mut json = json!(status);
    json["answer"] = json!(status.answer.as_ref().map(|answer| answer.json(space)));
    (json["study"], json["running"]) = (json!(snapshot.brief.name), json!(running));
    json["warnings"] =
        json!(status.answer.iter().flat_map(|answer| &answer.warnings).collect::<Vec<_>>());
    let mut lines = vec![format!("{}: {}", snapshot.brief.name, status.summary())];
    if !status.done {
        lines.extend((!running).then(|| "The coordinator is not running.".to_owned()));
        lines.extend(
            status.sites.keys().map(|site| {
                format!("  {site:<20} {}{}", status.words_for(site), status.heard(site))
            }),
        );
    }
    lines.extend(status.answer.as_ref().map(|answer| match status.done {
        true => format!("\n{}", answer.report(space, false)),
        false => format!(
            "\nThe answer so far, from {}:\n{}{}",
            answer.evidence(),
            answer.headline(space),
            answer.remarks()
        ),
    }));
    (json, lines.join("\n"))
}
