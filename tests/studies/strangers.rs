//! Callers that are no site, sites that fall silent, and messages that are too large.

use std::io::Read;
use std::net::TcpStream;
use std::time::Duration;

use tonic::Code;

use crate::client::{Client, dense, kit};
use crate::harness::*;

/// Whether the other end has closed the connection, or does so within `patience`.
fn is_closed(mut stream: &TcpStream, patience: Duration) -> bool {
    stream.set_read_timeout(Some(patience)).unwrap();
    match stream.read_to_end(&mut Vec::new()) {
        Ok(_) => true,
        Err(error) => error.kind() == std::io::ErrorKind::ConnectionReset,
    }
}

#[test]
fn silent_connections_are_capped_and_sites_get_through() {
    let lab = Lab::new("agents = 1\nrounds = 2");
    lab.start("cokg-server init hub --host 127.0.0.1").text();
    let run = "cokg-server run study.toml --state hub --listen 127.0.0.1:0 --page 127.0.0.1:0";
    let server = lab.start(&format!("sh -c 'ulimit -n 256; exec {run}'"));
    let address = server.logged("listening on ");
    lab.start("cokg-server invite hub a").text();

    // Half finish TLS and HTTP/2, and the rest say nothing at all.
    let (runtime, authority) = (tokio::runtime::Runtime::new().unwrap(), kit(&lab, "a").authority);
    let (mut refused, mut silent) = (Vec::new(), Vec::new());
    for _ in 0..150 {
        refused.push(runtime.block_on(async {
            let mut client = Client::secure(&address, &authority, None, "a");
            assert_eq!(client.join().await.unwrap_err().code(), Code::Unauthenticated);
            client
        }));
        silent.push(TcpStream::connect(&address).unwrap());
    }
    assert_eq!(lab.agent("a", "", BOWL).json()["rounds"], 2);
    assert!(is_closed(&silent[0], Duration::from_secs(60)));
    assert_contains(&server.log(), "too many connections are no site's");
    let metrics = http_get(&server.page_address(), "/metrics", "localhost");
    assert!(!metrics.contains("cokg_connections_closed_total 0\n"), "{metrics}");
}

#[tokio::test]
async fn a_site_whose_report_is_too_large_is_excused_and_it_shows() {
    let lab = Lab::new("agents = 2\nrounds = 2\ncandidates = { grid = 3 }");
    let (server, address) = lab.server("--insecure");
    let mut client = Client::plain(&address, "large");
    client.join().await.unwrap();
    let refusal = client.report(1, dense(vec![0.0; 200])).await.unwrap_err();
    assert_eq!(refusal.code(), Code::OutOfRange);
    lab.status_when(|status| status["sites"]["large"] == "excused");
    assert_contains(&server.log(), "its report is too large");
    let metrics = http_get(&server.page_address(), "/metrics", "localhost");
    assert_contains(&metrics, "cokg_refusals_total{code=\"OutOfRange\"} 1");
    assert_eq!(lab.insecure_agent("good", &address, "", BOWL).json()["rounds"], 2);
}

#[test]
fn a_study_too_large_for_a_site_to_receive_is_refused_before_it_starts() {
    let lab = Lab::new("");
    let values: Vec<String> = (0..17).map(|at| format!("'{at}{}'", "x".repeat(1 << 20))).collect();
    let choice = format!("name = 'dye'\ntype = 'choice'\nvalues = [{}]", values.join(","));
    lab.write("study.toml", format!("goal = 'minimize'\n[[parameter]]\n{choice}"));
    lab.start("cokg check study.toml").fails(2, "a site accepts 16 MiB");
    lab.start("cokg-server run study.toml --state hub --listen 127.0.0.1:0 --insecure")
        .fails(2, "a site accepts 16 MiB");
}

#[test]
fn the_status_and_the_log_say_when_a_dead_site_was_last_heard() {
    let lab = Lab::new("agents = 1\nwarmup = 1");
    let (server, address) = lab.server("--insecure --warn-after 1s");
    let stuck = lab.script("stuck.sh", "echo >> tried; [ $(wc -l < tried) = 1 ] || sleep 600");
    let agent = lab.insecure_agent("a", &address, "", &stuck);
    lab.wait_for_lines("tried", 2);
    drop(agent);
    let time = server.logged("round 2 waits for a, last heard at ");
    let heard =
        lab.status_when(|status| status["sites"]["a"] == "evaluating")["last_heard"]["a"].clone();
    assert!(humantime::parse_rfc3339(time.trim_end_matches('.')).is_ok() && heard.is_u64());
    drop(server);
    let (_server, _) = lab.server("--insecure");
    assert_eq!(lab.status_when(|_| true)["last_heard"]["a"], heard);
    assert_contains(
        &lab.start("cokg-server status --state hub").text(),
        "evaluating, last heard at",
    );
}
