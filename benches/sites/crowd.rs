//! Many sites in one process, each with its own kit and connection. scale.py runs it.
//!
//! Its arguments are the kits' paths. The objective is a bowl over `x` and `y`, with a little noise.

use std::error::Error;

use cokg::{CancellationToken, Values};
use cokg_agent::{Connection, Settings, Site, Store};
use cokg_host::program::{Failure, exit, run_until_stopped};
use tokio::task::JoinSet;

fn bowl(point: &Values) -> f64 {
    let [x, y] = ["x", "y"].map(|name| point[name].as_f64().unwrap_or(f64::NAN));
    (x - 0.3).powi(2) + (y - 0.6).powi(2) + rand::random_range(-0.02..0.02)
}

async fn take_part(stop: CancellationToken) -> Result<(), Box<dyn Error>> {
    let mut sites = JoinSet::new();
    for kit in std::env::args().skip(1) {
        let site = Site::open(Store::in_memory()?, Settings::default())?;
        let connection = Connection::from_kit_file(kit.as_ref(), None)?;
        sites.spawn(cokg_agent::run(site, connection, bowl, stop.clone()));
    }
    for ended in sites.join_all().await {
        ended?;
    }
    Ok(())
}

fn main() -> std::process::ExitCode {
    exit(run_until_stopped(async |stop| take_part(stop).await.map_err(Failure::other))).into()
}
