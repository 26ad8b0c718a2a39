//! Proxies and balancers between a site and the coordinator, all on loopback.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;

use crate::harness::*;

/// A name that only the proxy can find. Addresses on loopback never go through one.
const HIDDEN: &str = "coordinator.invalid";

/// Serves each connection on a thread of its own, and gives the address.
fn serve(handle: impl Fn(TcpStream) -> std::io::Result<()> + Send + Sync + 'static) -> String {
    let (listener, handle) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(handle));
    let address = listener.local_addr().unwrap().to_string();
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let handle = handle.clone();
            thread::spawn(move || handle(stream));
        }
    });
    address
}

fn relay(caller: TcpStream, target: TcpStream) -> std::io::Result<()> {
    let pour = |mut from: TcpStream, mut to: TcpStream| {
        let _ = to.set_nodelay(true).and_then(|()| std::io::copy(&mut from, &mut to));
        to.shutdown(Shutdown::Both)
    };
    let (from, to) = (caller.try_clone()?, target.try_clone()?);
    thread::spawn(move || pour(from, to));
    pour(target, caller)
}

/// Tunnels to `target` for the login `lab:p@ss`, and counts the requests.
fn proxy(target: String, requests: Arc<AtomicUsize>) -> String {
    serve(move |mut caller| {
        let lines = BufReader::new(caller.try_clone()?).lines().map_while(Result::ok);
        let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
        requests.fetch_add(1, SeqCst);
        if !head.iter().any(|line| line == "Proxy-Authorization: Basic bGFiOnBAc3M=") {
            return caller.write_all(b"HTTP/1.1 407 Proxy Authentication Required\r\n\r\n");
        }
        assert!(head[0].starts_with(&format!("CONNECT {HIDDEN}:")));
        caller.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?;
        relay(caller, TcpStream::connect(&target)?)
    })
}

fn with_variables(lab: &Lab, variables: &str, command: &str) -> Process {
    let unset = "-u NO_PROXY -u no_proxy -u ALL_PROXY -u all_proxy";
    lab.start(&format!("env {unset} {variables} cokg-agent {command}"))
}

#[test]
fn a_site_reaches_the_coordinator_through_a_proxy_that_wants_a_login() {
    let lab = Lab::new("agents = 1\nrounds = 2");
    lab.start(&format!("cokg-server init hub --host {HIDDEN}")).text();
    let (_server, address) = lab.server("");
    lab.start("cokg-server invite hub a").text();
    let requests = Arc::new(AtomicUsize::new(0));
    let proxy = proxy(address, requests.clone());
    let (ask, login) = ("ask --kit hub/a.kit --state a", format!("HTTPS_PROXY=lab:p%40ss@{proxy}"));

    with_variables(&lab, &format!("{login} NO_PROXY=.invalid"), ask).fails(1, "cannot reach");
    assert_eq!(requests.load(SeqCst), 0);
    let wrong = with_variables(&lab, &format!("HTTPS_PROXY=http://lab:secret@{proxy}"), ask);
    let log = wrong.exits_with(1).log();
    assert_contains(&log, &format!("through the proxy {proxy}: tunnel error: proxy authorization"));
    assert!(!log.contains("secret"));
    let run = format!("run --kit hub/a.kit --state a --json -- {BOWL}");
    assert_eq!(with_variables(&lab, &login, &run).json()["rounds"], 2);
}

#[test]
fn a_coordinator_on_loopback_is_dialled_directly() {
    let (lab, requests) = (Lab::new("agents = 1"), Arc::new(AtomicUsize::new(0)));
    let (_server, address) = lab.secure_server(&["a"], "");
    let variable = format!("HTTPS_PROXY=http://{}", proxy(address, requests.clone()));
    with_variables(&lab, &variable, "ask --kit hub/a.kit --state a").text();
    assert_eq!(requests.load(SeqCst), 0);
}

#[test]
fn a_proxy_that_does_not_lead_to_the_coordinator_is_passed_by() {
    let (lab, requests) = (Lab::new("agents = 1\nrounds = 2"), Arc::new(AtomicUsize::new(0)));
    let (_server, address) = lab.server("--insecure");
    let variable = format!("HTTP_PROXY=http://{}", proxy(address.clone(), requests.clone()));
    // This reaches loopback too, but does not look it.
    let server = address.replace("127.0.0.1", "0.0.0.0");
    let run =
        format!("run --server http://{server} --name a --insecure --state a --json -- {BOWL}");
    assert_eq!(with_variables(&lab, &variable, &run).json()["rounds"], 2);
    assert!(requests.load(SeqCst) > 0);
}

#[test]
fn a_balancers_plain_503_in_mid_study_is_waited_out() {
    for is_secure in [true, false] {
        let lab = Lab::new("agents = 1\nrounds = 3");
        let flags = if is_secure { "" } else { "--insecure" };
        let (server, address) = lab.secure_server(&["a"], flags);
        let (is_down, refusals) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicUsize::new(0)));
        let (down, count, target) = (is_down.clone(), refusals.clone(), address.clone());
        let balancer = serve(move |mut caller| {
            if !down.load(SeqCst) {
                return relay(caller, TcpStream::connect(&target)?);
            }
            count.fetch_add(1, SeqCst);
            caller.write_all(b"HTTP/1.1 503 Service Unavailable\r\nContent-Length: 0\r\n\r\n")?;
            caller.read_to_end(&mut Vec::new()).map(drop)
        });
        let held = lab.script("held.sh", "echo >> tried; while [ ! -e go ]; do sleep 0.05; done");
        let agent = match is_secure {
            true => lab.agent("a", &format!("--server {balancer}"), &held),
            false => lab.insecure_agent("a", &balancer, "", &held),
        };
        lab.wait_for_lines("tried", 1);
        is_down.store(true, SeqCst);
        drop(server);
        lab.write("go", "");
        eventually(|| agent.log(), || (refusals.load(SeqCst) >= 3).then_some(()));
        let _server = lab.server_at(&address, flags);
        is_down.store(false, SeqCst);
        assert!(!agent.log().contains("--insecure"), "{}", agent.log());
        assert_eq!(agent.json()["rounds"], 3);
    }
}
