//! Backups of state folders that are in use.

use std::os::unix::fs::PermissionsExt;

use crate::harness::*;

#[test]
fn thirty_backups_of_a_fast_study_each_restore() {
    let settings = "agents = 1\nwarmup = 2\ncandidates = { grid = 4 }";
    let lab = Lab::new(&format!("{settings}\nrounds = 100000"));
    let (server, _) = lab.secure_server(&["a"], "");
    lab.write("noisy.sh", "echo $(($$ % 97))");
    let agent = lab.agent("a", "", "sh noisy.sh");
    let round = |state: &str| {
        let status = lab.start(&format!("cokg-server status --state {state} --json")).json();
        status["round"].as_u64().unwrap()
    };
    lab.status_when(|status| status["round"].as_u64() > Some(1));
    for copy in 0..30 {
        lab.start(&format!("cokg-server backup --state hub --out hub-{copy}")).text();
        lab.start(&format!("cokg-agent backup --state a --out a-{copy}")).text();
    }
    let all = lab.records("a");
    assert!(round("hub-29") > round("hub-0"), "the study stood still");
    drop((server, agent));

    for copy in 0..30 {
        let (hub, site) = (format!("hub-{copy}"), format!("a-{copy}"));
        let kept = lab.records(&site);
        assert!(all.starts_with(&kept));
        // Each pair goes on a little.
        let rounds = kept.len().max(round(&hub) as usize);
        lab.set_study(&format!("{settings}\nrounds = {rounds}"));
        let run =
            format!("cokg-server run study.toml --state {hub} --listen 127.0.0.1:0 --no-page");
        let server = lab.start(&run);
        let address = server.logged("listening on ");
        let run = format!("cokg-agent run --state {site} --server {address} --json -- sh noisy.sh");
        assert_eq!(lab.start(&run).json()["rounds"], rounds);
        assert!(lab.records(&site).starts_with(&kept));
    }
    for folder in ["hub-0", "hub-0/sites", "a-0"] {
        let files = lab.path(folder).read_dir().unwrap().map(|entry| entry.unwrap().path());
        for path in files.chain([lab.path(folder)]) {
            assert_eq!(path.metadata().unwrap().permissions().mode() & 0o077, 0, "{path:?}");
        }
    }
    assert!(lab.path("a-0/sent.jsonl").exists() && !lab.path("hub-0/a.kit").exists());
}

#[test]
fn a_backup_overwrites_nothing_and_a_failed_one_leaves_nothing() {
    let lab = Lab::new("");
    lab.start("cokg-server init hub --host localhost").text();
    lab.start("cokg-server backup --state hub --out study.toml").fails(2, "exists already");
    lab.start("cokg-agent backup --state hub --out copy").fails(2, "check --state");
    assert!(!lab.path("copy").exists() && lab.read("study.toml").contains("minimize"));
    lab.start("cokg-server backup --state hub --out copy").text();
    assert_eq!(lab.read("copy/authority.json"), lab.read("hub/authority.json"));
}
