//! A study whose file changes on the way.

use serde_json::{Value, json};

use crate::harness::*;

const DYES: &str = "{ name = 'dye', type = 'choice', values = ['red', 'green', 'blue'] },\n]";

/// One site in mid-study, and the coordinator's address.
fn begun(edit: impl Fn(String) -> String, flags: &str) -> (Lab, String) {
    let lab = Lab::new("agents = 1\nrounds = 6\nbatch = 6");
    lab.write("study.toml", edit(lab.read("study.toml")));
    let (_server, address) = lab.secure_server(&["a"], "");
    (0..2).for_each(|_| drop(lab.work_a_batch("a", flags)));
    lab.ask("a", "--wait").json();
    (lab, address)
}

fn with_dyes(study: String) -> String {
    study.replace("\n]", &format!("\n{DYES}"))
}

fn edit(lab: &Lab, old: &str, new: &str) {
    assert_contains(&lab.read("study.toml"), old);
    lab.write("study.toml", lab.read("study.toml").replacen(old, new, 1));
}

fn export(lab: &Lab) -> String {
    lab.start("cokg-agent export --state a").text()
}

/// One part of the released form of each of the first records, as JSON.
fn released(lab: &Lab, part: &str) -> Vec<String> {
    let database = rusqlite::Connection::open(lab.path("a/agent.db")).unwrap();
    let mut query = database.prepare("SELECT released -> ? FROM records LIMIT 12").unwrap();
    query.query_map([part], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
}

fn xs(points: &[Value]) -> impl Iterator<Item = f64> {
    points.iter().map(|entry| entry["point"]["x"].as_f64().unwrap())
}

#[test]
fn pace_weights_batch_and_rounds_change_without_a_word_from_the_sites() {
    let (lab, address) = begun(|study| study, "");
    edit(
        &lab,
        "rounds = 6\nbatch = 6",
        "rounds = 3\nbatch = 2\ndeadline = '1h'\nweights = 'evidence'",
    );
    let (server, _) = lab.server_at(&address, "");
    assert_contains(&server.log(), "deadline was none and is now 1h");
    assert_eq!([(); 2].map(|()| lab.work_a_batch("a", "").len()), [6, 2]);
    assert_eq!(lab.ask("a", "--wait").json()["rounds"], 3);
}

#[test]
fn a_wider_space_waits_for_the_sites_consent_and_keeps_its_points() {
    let (lab, address) = begun(|study| study, "");
    let (before, in_hand) = (export(&lab), lab.ask("a", "").json());
    edit(&lab, "high = 1", "high = 40");
    let _server = lab.server_at(&address, "");
    let asked = lab.ask("a", "").exits_with(0);
    assert_contains(&asked.log(), "`x` was a number from 0 to 1, and is now a number from 0 to 40");
    assert_eq!(asked.json(), in_hand);
    lab.work_a_batch("a", "");
    lab.ask("a", "").fails(2, "add --accept-changes");
    lab.agent("a", "", BOWL).fails(2, "add --accept-changes");
    assert_contains(
        &lab.start("cokg-server status --state hub").text(),
        "yet to accept the changes",
    );
    assert_contains(
        &lab.start("cokg-agent status --state a").text(),
        "is now a number from 0 to 40",
    );

    let answer = lab.agent("a", "--accept-changes", BOWL).json();
    lab.assert_answer_rests_on(&answer, &["a"]);
    assert!(export(&lab).starts_with(&before) && lab.records("a").iter().any(|row| row[0] > 1.0));
}

#[test]
fn a_narrower_space_is_taken_up_at_once_and_its_records_all_stay() {
    let (lab, address) = begun(with_dyes, "");
    // The warm-up is random, and may never have tried the dye that goes.
    lab.write("red.csv", "x,y,dye,value\n0.5,0.5,red,1.05\n");
    lab.start("cokg-agent import red.csv --state a").text();
    let (before, in_hand) = (export(&lab), lab.ask("a", "").json());
    edit(&lab, "low = 0", "low = 0.9");
    edit(&lab, "'red', 'green', 'blue'", "'blue', 'green'");
    let _server = lab.server_at(&address, "");
    for _ in 0..2 {
        let points = lab.work_a_batch("a", "");
        assert!(
            xs(&points).all(|x| x >= 0.9) && points.iter().all(|at| at["point"]["dye"] != "red")
        );
    }
    assert!(before.contains("red") && export(&lab).starts_with(&before));
    // A point that was already on the bench still counts.
    let outside = in_hand["points"]
        .as_array()
        .unwrap()
        .iter()
        .find(|at| at["point"]["x"].as_f64() < Some(0.9));
    let told = lab.tell("a", &format!("1.1 --id {}", outside.unwrap()["id"])).json();
    assert_eq!(told["stored"][0]["point"], outside.unwrap()["point"]);
    lab.write("all.csv", export(&lab));
    assert_eq!(lab.start("cokg-agent import all.csv --state a --json").json()["imported"], 0);
    lab.start("cokg-agent report --state a --out a.html").text();
    assert!(
        lab.start("cokg-agent audit --state a --json").json()["earlier_reports"].as_u64() > Some(0)
    );
}

#[test]
fn a_new_parameter_takes_its_previous_value_and_no_result_is_released_again() {
    let (lab, address) = begun(|study| study, "--epsilon 4 --range 1,2");
    let (before, noised) = (lab.records("a"), released(&lab, "value"));
    edit(
        &lab,
        "parameter = [",
        "parameter = [{ name = 'stir', type = 'int', low = 0, high = 900 },",
    );
    lab.start("cokg-server run study.toml --state hub --listen 127.0.0.1:0")
        .fails(2, "give it the value that it had so far");
    edit(&lab, "high = 900", "high = 900, previously = 300");
    drop(lab.server_at(&address, ""));
    edit(&lab, "previously = 300", "previously = 400");
    lab.start("cokg-server run study.toml --state hub --listen 127.0.0.1:0")
        .fails(2, "must stay until a has accepted");
    edit(&lab, "previously = 400", "previously = 300");
    let _server = lab.server_at(&address, "");
    let in_hand = lab.work_a_batch("a", "--accept-changes");
    assert!(in_hand.iter().all(|entry| entry["point"]["stir"] == 300 && entry["round"] == 2));
    assert!(lab.work_a_batch("a", "").iter().any(|entry| entry["point"]["stir"] != 300));
    for (old, new) in before.iter().zip(lab.records("a")) {
        assert_eq!(json!([new[0], new[1..]]), json!([300.0, old]));
    }
    assert_eq!(released(&lab, "value"), noised);
}

#[test]
fn a_new_constraint_binds_the_next_points() {
    let (lab, address) = begun(|study| study, "");
    lab.write(
        "study.toml",
        lab.read("study.toml") + "\n[[constraint]]\nterms = { x = 1 }\nat_least = 0.8",
    );
    let _server = lab.server_at(&address, "");
    (0..2).for_each(|_| assert!(xs(&lab.work_a_batch("a", "")).all(|x| x >= 0.8 - 1e-9)));
}

#[test]
fn what_cannot_change_is_refused_with_the_way_forward_and_harms_nothing() {
    let (lab, address) = begun(|study| study, "");
    let original = lab.read("study.toml");
    for (old, new, words) in [
        ("minimize", "maximize", "goal was minimize and is now maximize"),
        ("name = 'y'", "name = 'Y'", "to stop varying it, give it `low` = `high`"),
        ("'float', low = 0, high = 1", "'choice', values = [0, 1]", "keep its type"),
    ] {
        edit(&lab, old, new);
        lab.start("cokg-server run study.toml --state hub --listen 127.0.0.1:0").fails(2, words);
        lab.write("study.toml", &original);
    }
    let _server = lab.server_at(&address, "");
    assert_eq!(lab.agent("a", "", BOWL).json()["rounds"], 6);
}

#[test]
fn a_correction_after_a_change_does_not_place_a_private_point_in_a_second_cell() {
    let (lab, address) = begun(|study| study, "--epsilon 4 --range 1,2 --cell 0.25");
    let before: String = released(&lab, "point").remove(0);
    edit(&lab, "high = 1", "high = 1.9");
    let _server = lab.server_at(&address, "");
    lab.ask("a", "--accept-changes").json();
    lab.tell("a", "1.5 --correct --record 1").json();
    assert_eq!(released(&lab, "point")[0], before);
}
