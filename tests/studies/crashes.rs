//! Real processes, killed without warning.

use std::collections::BTreeSet;
use std::time::Duration;

use cokg_common::random::generator;
use rand::RngExt;

use crate::harness::*;

#[test]
fn an_agent_killed_mid_evaluation_gets_the_same_point_and_counts_it_once() {
    let lab = Lab::new("agents = 1\nrounds = 2\nwarmup = 1");
    let (server, address) = lab.server("--insecure --exit-when-done");
    let hold = "echo $1 $2 >> tried; if [ $(wc -l < tried) = 2 ]; then while [ -e tried -a ! -e go ]; do sleep 0.05; done; fi";
    let objective = lab.script("held.sh", hold);
    let agent = lab.insecure_agent("a", &address, "", &objective);
    lab.wait_for_lines("tried", 2);
    drop(agent);
    let agent = lab.insecure_agent("a", &address, "", &objective);
    lab.write("go", "");
    assert_eq!(for_the_study(agent.json()), server.json());
    let tried = lab.read("tried");
    let tried: Vec<&str> = tried.lines().collect();
    assert!(tried.len() == 4 && tried[1] == tried[2] && lab.records("a").len() == 3, "{tried:?}");
}

#[test]
#[ignore = "slow: run with --ignored"]
fn a_hundred_kills_lose_no_stored_result_and_repeat_only_what_was_in_flight() {
    const ROUNDS: usize = 160;
    const SETTINGS: &str = "agents = 2\nrounds = 160\nwarmup = 2\ncandidates = { grid = 6 }";
    let (lab, sites, at_once) = (Lab::new(SETTINGS), ["a", "b"], [1, 3]);
    let (server, address) = lab.secure_server(&sites, "");
    // Each evaluation's result is its serial number, so the records show which were kept.
    // A process id can come round again, but not while its process runs.
    let count = "echo $$ >> begun; n=$(grep -nx $$ begun | tail -n 1 | cut -d : -f 1)
        sleep 0.02; echo $1 $2 $n >> tried-$COKG_SITE; sleep 0.02; echo $n";
    lab.write("count.sh", count);
    let agent = |site: usize| {
        let flags = format!("--parallel {} --accept-changes", at_once[site]);
        lab.agent(sites[site], &flags, "sh count.sh {x} {y}")
    };
    let mut processes = [Some(agent(0)), Some(agent(1)), Some(server)];
    let (mut rng, mut kills, mut stored) =
        (generator(1, "kills", 0), [0; 3], [Vec::new(), Vec::new()]);
    lab.status_when(|status| status["round"].as_u64() > Some(1));
    for kill in 0..100 {
        if kill == 30 {
            lab.write("study.toml", lab.read("study.toml").replace("high = 1", "high = 2"));
        }
        std::thread::sleep(Duration::from_millis(rng.random_range(0..150)));
        let victim = rng.random_range(0..3);
        assert!(
            processes[victim].take().unwrap().is_running(),
            "the study ended before the kills did"
        );
        kills[victim] += 1;
        processes[victim] = Some(if victim == 2 {
            lab.server_at(&address, "").0
        } else {
            let records = lab.records(sites[victim]);
            assert!(records.starts_with(&stored[victim]), "a stored result was lost");
            stored[victim] = records;
            agent(victim)
        });
    }
    for (index, site) in sites.iter().enumerate() {
        assert_eq!(processes[index].take().unwrap().json()["rounds"], ROUNDS);
        let (records, tried) = (lab.records(site), lab.read(&format!("tried-{site}")));
        let tried: Vec<Vec<f64>> = tried
            .lines()
            .map(|line| line.split(' ').map(|n| n.parse().unwrap()).collect())
            .collect();
        let due = 2 + ROUNDS * at_once[index];
        assert!(records.len() == due && records.starts_with(&stored[index]));
        let serial_numbers: BTreeSet<u64> = records.iter().map(|row| row[2] as u64).collect();
        assert_eq!(serial_numbers.len(), due, "a result was stored twice");
        assert!(records.iter().all(|row| tried.contains(row)));
        assert!(records.iter().any(|row| row[0] > 1.0), "the wider space was never used");
        assert!(
            tried.len() - records.len() <= kills[index] * at_once[index],
            "{} runs for {} kills",
            tried.len(),
            kills[index]
        );
    }
}
