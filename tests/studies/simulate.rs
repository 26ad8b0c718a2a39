//! `cokg simulate`.

use crate::harness::*;

#[test]
fn it_compares_strategies_on_a_function_and_writes_its_files() {
    let lab = Lab::new("");
    let flags =
        "--function f1 --seeds 3 --set rounds=3 --vary 'candidates={grid=5}' --vary agents=2";
    let results = lab.start(&format!("cokg simulate {flags} --json")).json();
    assert_eq!(results["arms"].as_array().unwrap().len(), 8);
    assert_eq!(results["arms"][7]["label"], "shared-data, agents=2");
    // No point of a 5 × 5 grid comes closer to the optimum than this.
    assert!((0.039..1.0).contains(&results["arms"][4]["regret"][3]["mean"].as_f64().unwrap()));
    assert_eq!(lab.read("simulation/runs.csv").lines().count(), 1 + 8 * 3 * 4);
    assert_eq!(lab.read("simulation/regret.svg").matches("<polygon").count(), 8);
    assert_contains(&lab.read("simulation/summary.txt"), "round 3");
}

#[test]
fn a_tables_replicates_are_scored_by_their_mean() {
    let lab = Lab::new("");
    lab.write("made.csv", "t,strength\n1,1\n1,2\n2,7\n2,8\n3,3\n3,9\n4,0\n");
    lab.start("cokg simulate --table made.csv").fails(2, "--goal");
    let results = lab
        .start("cokg simulate --table made.csv --goal maximize --strategies fused --seeds 2 --json")
        .json();
    assert!(
        results["optimum"] == 7.5 && results["arms"][0]["regret"][30]["mean"] == 0.0,
        "{results}"
    );
}

#[test]
fn a_cached_command_runs_once_per_point() {
    let lab = Lab::new("agents = 2\nrounds = 3\ncandidates = { grid = 4 }");
    let objective = lab.script("counted.sh", "echo >> tried");
    let command = format!(
        "cokg simulate --study study.toml --seeds 2 --cache results.jsonl --json -- {objective}"
    );
    let (first, runs) = (lab.start(&command).json(), lab.read("tried").len());
    assert_eq!((first, runs), (lab.start(&command).json(), lab.read("tried").len()));
    assert!(runs >= 20);
}
