//! A site's folder meets another organiser, or its own after a loss.

use std::fs;

use crate::harness::*;

/// A site that has finished a study, whose coordinator is gone.
fn finished() -> Lab {
    let lab = Lab::new("agents = 1\nrounds = 2");
    let (_server, _) = lab.secure_server(&["a"], "");
    lab.agent("a", "", BOWL).json();
    lab
}

#[test]
fn another_organiser_gets_nothing_until_the_records_are_to_carry_over() {
    let lab = finished();
    let before = lab.records("a");
    fs::remove_dir_all(lab.path("hub")).unwrap();
    let (server, _) = lab.secure_server(&["a"], "");
    // Twice, since a refusal must not make the new organiser a known one.
    for _ in 0..2 {
        lab.ask("a", "").fails(2, "add --carry-over");
        lab.agent("a", "", BOWL).fails(2, "add --carry-over");
    }
    let metrics = http_get(&server.page_address(), "/metrics", "localhost");
    assert_contains(&metrics, "cokg_reports_total 0\n");
    lab.agent("a", "--carry-over", BOWL).json();
    assert!(lab.records("a").starts_with(&before) && lab.records("a").len() == before.len() + 2);
    lab.agent("a", "", BOWL).json();
}

#[test]
fn an_old_answer_is_not_given_for_an_organiser_who_is_out_of_reach() {
    let lab = finished();
    // A port that was freed could go to another test.
    let nobody = "--server 127.0.0.1:1";
    assert_eq!(lab.ask("a", nobody).json()["status"], "done");
    fs::remove_dir_all(lab.path("hub")).unwrap();
    drop(lab.secure_server(&["a"], ""));
    let mut agent = lab.agent("a", nobody, BOWL);
    agent.logged("waiting for the coordinator at ");
    // The stored answer would come after ten seconds.
    std::thread::sleep(std::time::Duration::from_secs(16));
    assert!(agent.is_running() && agent.output().is_empty());
    drop(agent);
    lab.ask("a", nobody).fails(1, "cannot reach the coordinator");
}

#[test]
fn a_lost_database_or_a_lost_authority_needs_no_consent() {
    let lab = finished();
    fs::remove_file(lab.path("hub/coordinator.db")).unwrap();
    let (server, address) = lab.server("");
    lab.agent("a", &format!("--server {address}"), BOWL).json();
    drop(server);

    fs::remove_file(lab.path("hub/authority.json")).unwrap();
    lab.set_study("agents = 1\nrounds = 3");
    let (_server, _) = lab.secure_server(&[], "");
    lab.start("cokg-server invite hub a --replace").text();
    assert_eq!(lab.agent("a", "", BOWL).json()["rounds"], 3);
    assert_eq!(lab.records("a").len(), 10);
}
