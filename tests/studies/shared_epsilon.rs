//! One result's ε, shared among its outcomes.

use std::sync::Arc;

use cokg::Study;
use cokg_agent::{Outcome, Privacy, Settings, Site, Step, Store, Surprise};
use cokg_common::candidates::{Candidates, grid};
use cokg_common::protocol::{Instruction, Survey};
use serde_json::{Value, json};

use crate::harness::*;

const OUTCOMES: &str =
    "outcome = [{ name = 'a', goal = 'maximize' }, { name = 'b', goal = 'minimize' },
                                   { name = 'c', at_most = 5 }]";

fn lab() -> Lab {
    let lab = Lab::new("");
    lab.write("study.toml", format!("agents = 2\nrounds = 2\n{OUTCOMES}\n{SQUARE}"));
    lab
}

fn import(lab: &Lab, rows: &str, flags: &str) -> Process {
    lab.write("past.csv", format!("x,y,a,b,c\n{rows}"));
    lab.start(&format!("cokg-agent import past.csv --study study.toml --state s {flags}"))
}

fn spent(lab: &Lab) -> Value {
    lab.start("cokg-agent status --state s --json").json()["spent"][0]["epsilon"].clone()
}

/// The released forms of the outcome at a position after the first.
fn released(lab: &Lab, outcome: u32) -> Vec<Value> {
    let database = rusqlite::Connection::open(lab.path("s/agent.db")).unwrap();
    let query = "SELECT coalesce(released, 'null') FROM further_results WHERE outcome = ?";
    let mut query = database.prepare(query).unwrap();
    let rows = query.query_map([outcome], |row| row.get::<_, String>(0)).unwrap();
    rows.map(|json| serde_json::from_str(&json.unwrap()).unwrap()).collect()
}

#[test]
fn a_whole_result_spends_epsilon_once_however_it_is_told() {
    let lab = lab();
    import(&lab, "0.5,0.5,1,2,\n", "--epsilon 4 --expect 0,9 --max-epsilon 6").text();
    let first = released(&lab, 1);
    lab.tell("s", "c=3 --correct --record 1").json();
    assert_eq!((spent(&lab), released(&lab, 1)), (json!(4.0), first.clone()));
    lab.tell("s", "a=1.5 --correct --record 1").json();
    assert!((spent(&lab).as_f64().unwrap() - 16.0 / 3.0).abs() < 1e-9);
    assert_contains(&lab.tell("s", "c=4 --correct --record 1").exits_with(0).log(), "withheld");
    assert_eq!(released(&lab, 2), [Value::Null]);

    // A higher cap releases what was withheld, and nothing again.
    import(&lab, "0.5,0.5,1.5,2,4\n", "--max-epsilon 7 --allow-privacy-change").text();
    assert!((spent(&lab).as_f64().unwrap() - 20.0 / 3.0).abs() < 1e-9);
    assert!(released(&lab, 1) == first && released(&lab, 2) != [Value::Null]);
}

#[test]
fn each_outcome_gets_the_noise_of_its_share_and_of_its_own_range() {
    let lab = lab();
    let rows: String =
        (0..2000).map(|row| format!("{},0.5,0,0,0\n", f64::from(row) / 2000.0)).collect();
    import(&lab, &rows, "--epsilon 6 --range=-1,1 --range c=-10,10").text();
    // The mean size of Laplace noise is its scale: the range over a third of ε, give or take 2.2%.
    for (outcome, scale) in [(1, 1.0), (2, 10.0)] {
        let sizes =
            released(&lab, outcome).into_iter().map(|form| form["value"].as_f64().unwrap().abs());
        assert!((sizes.sum::<f64>() / 2000.0 / scale - 1.0).abs() < 0.12);
    }
}

#[test]
fn an_outcome_without_a_range_stays_at_the_site_and_takes_no_share() {
    let lab = lab();
    import(&lab, "0.5,0.5,1,2,3\n", "--epsilon 4 --expect A=0,9 --expect d=0,9")
        .fails(2, "no such outcome");
    import(&lab, "0.5,0.5,1,2,3\n", "--epsilon 4 --expect A=0,8 --expect c=0,9").text();
    import(&lab, "0.5,0.5,1,2,3\n", "--epsilon 4 --expect c=0,9 --expect a=0,8").text();
    assert_eq!((spent(&lab), released(&lab, 1)), (json!(4.0), vec![Value::Null]));
    assert_contains(
        &lab.start("cokg-agent status --state s").text(),
        "no other outcome is released",
    );
    import(&lab, "0.5,0.5,1,2,3\n", "--epsilon 4 --expect 0,9").fails(2, "--allow-privacy-change");
}

#[test]
fn messages_do_not_change_when_results_move_within_their_bins() {
    let study: Study = format!("{OUTCOMES}\n{SQUARE}").parse().unwrap();
    let message = |shift: [f64; 3]| {
        let privacy = Privacy::Surprise(Surprise::new(9.0, 0.0, 1.0, 0.1).unwrap());
        let settings = Settings::default().privacy(privacy).range_of("c", 0.0, 10.0).predictable(1);
        let mut site = Site::open(Store::in_memory().unwrap(), settings).unwrap();
        site.accept(study.brief.clone()).unwrap();
        let row = |point: Vec<f64>| {
            let values = [
                point[0] + 0.013 + shift[0],
                point[1] + 0.017 + shift[1],
                3.1 + point[0] + shift[2],
            ];
            (point, Outcome::values(values))
        };
        site.import_outcomes(grid(&study.brief.space, 4).into_iter().map(row).collect()).unwrap();
        let candidates = Arc::new(Candidates::new(&study.brief.space, grid(&study.brief.space, 5)));
        let survey =
            Survey { round: 1, candidates, priors: study.first_priors(), warnings: Vec::new() };
        let Step::Report(report) =
            site.follow(Instruction::Survey(survey).to_wire(&study.brief)).unwrap()
        else {
            panic!("a survey gets a report");
        };
        report
    };
    let exact = message([0.0; 3]);
    assert!(exact == message([1e-9; 3]));
    for outcome in 0..3 {
        let moved = message(std::array::from_fn(|at| if at == outcome { 3.0 } else { 0.0 }));
        assert!(moved.posteriors[outcome] != exact.posteriors[outcome]);
    }
}

#[test]
fn private_sites_finish_a_study_and_the_audit_covers_each_outcome() {
    let lab = lab();
    let objective = r#"awk 'BEGIN { print "a=" {x}, "b=" {x} + {y}, "c=" 9 * {y} }'"#;
    let answer = lab.run("--state s --epsilon 12 --expect 0,2 --expect c=0,9", objective).json();
    assert_eq!(answer["outcomes"].as_object().unwrap().len(), 3);
    let audit = lab.start("cokg-agent audit --state s/site-1 --json").json();
    let preview = lab.start("cokg-agent audit --state s/site-1 --study study.toml --json").json();
    for name in ["a", "b", "c"] {
        assert_eq!(audit["outcomes"][name]["readings"]["count"], 7);
        // A third of ε = 12 gives the eight bins of ε = 4.
        let own = &preview["outcomes"][name]["trade"][5];
        assert_eq!((&own["epsilon"], &own["bins"]), (&json!(12.0), &json!(8)));
    }
}
