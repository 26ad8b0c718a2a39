//! How an evaluation's processes end, and what a service manager is told.

use rustix::process::Signal;

use crate::harness::*;

/// Cleans up on SIGTERM, after a moment. The loop keeps the shell from waiting out a long sleep.
/// Its point arrives only once the agent is ready to end it.
const CAREFUL: &str = "trap 'echo ending; sleep 0.5; echo cleaned >> log; exit 1' TERM
    read -r point; echo started >> log; while [ ! -e go ]; do sleep 0.05; done";

fn status(lab: &Lab, key: &str) -> u64 {
    lab.start("cokg-agent status --state a --json").json()[key].as_u64().unwrap()
}

/// What makes a command heed a signal, though the tests may have been started with it ignored.
fn heeding(lab: &Lab, signal: &str) -> String {
    let prefix = format!("env --default-signal={signal}");
    if lab.start(&format!("{prefix} true")).succeeds() { prefix } else { "env".into() }
}

#[test]
fn a_stop_and_a_time_out_leave_time_to_clean_up() {
    let lab = Lab::new("agents = 1\nrounds = 1");
    let (_server, address) = lab.server("--insecure");
    let careful = lab.script("careful.sh", CAREFUL);
    let agent = lab.insecure_agent("a", &address, "--kill-after 100s", &careful);
    lab.wait_for_lines("log", 1);
    agent.signal(Signal::INT);
    agent.fails(1, "stopped before");
    assert_eq!((lab.read("log"), status(&lab, "failed")), ("started\ncleaned\n".into(), 0));

    let agent = lab.insecure_agent("a", &address, "--timeout 8s --kill-after 100s", &careful);
    agent.logged("passed its time-out of ");
    assert!(lab.read("log").starts_with("started\ncleaned\nstarted\ncleaned\n"));
}

#[test]
fn what_ignores_sigterm_is_killed_after_the_grace_period() {
    let lab = Lab::new("agents = 1");
    let deaf = lab.script("deaf.sh", "sh -c 'trap \"\" TERM; echo $$ >> pids; sleep 600' & wait");
    let run = lab.run("--kill-after 0.3", &deaf);
    lab.wait_for_lines("pids", 1);
    run.signal(Signal::TERM);
    run.fails(1, "stopped before");
    let state = format!("sh -c 'ps -o stat= -p {}; true'", lab.read("pids").trim());
    let is_gone = || matches!(lab.start(&state).text().trim().chars().next(), None | Some('Z'));
    eventually(String::new, || is_gone().then_some(()));
}

#[test]
fn an_evaluation_ends_with_its_agent_and_before_the_next_agent_starts_it_again() {
    for signal in [Signal::KILL, Signal::HUP] {
        let lab = Lab::new("agents = 1\nrounds = 1");
        let (_server, address) = lab.server("--insecure");
        let careful = lab.script("careful.sh", CAREFUL);
        let agent = || {
            let identity = format!("--server {address} --name a --insecure --state a --json");
            let run = format!("cokg-agent run {identity} --kill-after 100s -- {careful}");
            lab.start(&format!("{} {run}", heeding(&lab, "HUP")))
        };
        let mut first = agent();
        lab.wait_for_lines("log", 1);
        first.signal(signal);
        eventually(String::new, || (!first.is_running()).then_some(()));
        let second = agent();
        lab.wait_for_lines("log", 3);
        assert_eq!(lab.read("log"), "started\ncleaned\nstarted\n");
        lab.write("go", "");
        second.json();
    }
}

/// The kernel sends this signal to a group that reads a terminal which is another group's.
#[test]
fn an_objective_that_waits_for_the_terminal_stops_the_agent_with_the_reason() {
    let lab = Lab::new("agents = 1");
    let reader = format!("{} sh -c 'kill -s TTIN 0'", heeding(&lab, "TTIN"));
    lab.run("--state kept", &reader).fails(2, "tried to use the terminal");
    assert_eq!(lab.start("cokg-agent status --state kept/site-1 --json").json()["failed"], 0);
}

#[test]
fn an_interrupted_evaluation_is_tried_again_and_counts_as_no_failure() {
    let lab = Lab::new("agents = 1\nrounds = 1\nwarmup = 1");
    let (_server, address) = lab.server("--insecure");
    let before = "echo $1 $2 >> tried; case $(wc -l < tried) in *1) exit 75;; *3) exit 143;; esac";
    lab.insecure_agent("a", &address, "--retry-on 143", &lab.script("once.sh", before)).json();
    let tried = lab.read("tried");
    let tried: Vec<&str> = tried.lines().collect();
    assert!(tried.len() == 4 && tried[0] == tried[1] && tried[2] == tried[3], "{tried:?}");
    assert_eq!((status(&lab, "failed"), lab.records("a").len()), (0, 2));
}

#[test]
fn a_service_exits_with_0_when_stopped_and_with_2_when_a_restart_cannot_help() {
    let lab = Lab::new("agents = 2");
    let (server, address) = lab.server("--insecure --service");
    lab.insecure_agent("a", &address, "--service", "false").fails(2, "all failed");
    let agent = lab.insecure_agent("b", &address, "--service", BOWL);
    agent.logged("joined");
    for process in [agent, server] {
        process.signal(Signal::TERM);
        process.fails(0, "stopped before");
    }
}
