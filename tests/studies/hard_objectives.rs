//! Objectives that span magnitudes, have cliffs or plateaus, or run out of points, and sites that
//! disagree. Unless a test says otherwise there are four sites, default settings and no noise.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};

use cokg::problems::Function;
use cokg::simulation::{Conditions, Problem, Trial};
use cokg::{Answer, Study};
use cokg_common::candidates::key;
use rayon::prelude::*;

use crate::harness::*;

/// Four sites with five points each.
const WARMUP: usize = 20;

struct Run {
    answer: Answer,
    /// Every point that was evaluated, in order.
    points: Vec<Vec<f64>>,
}

impl Run {
    /// How many assigned points had been evaluated before.
    fn repeats(&self) -> usize {
        self.repeats_since(0)
    }

    /// The same, ignoring the evaluations before `first`.
    fn repeats_since(&self, first: usize) -> usize {
        let mut seen: HashSet<_> = self.points[first..WARMUP].iter().map(|at| key(at)).collect();
        self.points[WARMUP..].iter().filter(|point| !seen.insert(key(point))).count()
    }

    fn warnings(&self) -> String {
        self.answer.warnings.concat()
    }
}

/// `objective` is also told how many evaluations came before.
fn run(
    study: &str,
    seed: u64,
    objective: impl Fn(&[f64], usize) -> f64 + Send + Sync + 'static,
) -> Run {
    let goal = if study.contains("goal") { "" } else { "goal = 'minimize'" };
    let study: Study = format!("{goal}\nseed = {seed}\n{study}").parse().unwrap();
    let points = Arc::new(Mutex::new(Vec::new()));
    let log = points.clone();
    let logged = move |point: &[f64]| {
        let mut log = log.lock().unwrap();
        log.push(point.to_vec());
        objective(point, log.len() - 1)
    };
    let problem = Problem::formula(logged, 0.0);
    let answer = Trial::new(study, &problem, Conditions::default()).unwrap().run().unwrap().pop();
    Run { answer: answer.unwrap(), points: points.lock().unwrap().clone() }
}

/// Checks each of several seeds.
fn runs(study: &str, seeds: u64, objective: fn(&[f64]) -> f64, check: impl Fn(Run, f64) + Sync) {
    (1..=seeds).into_par_iter().for_each(|seed| {
        let run = run(study, seed, move |point, _| objective(point));
        let value = objective(&run.answer.point);
        check(run, value);
    });
}

fn distance(point: &[f64], other: &[f64]) -> f64 {
    point.iter().zip(other).map(|(a, b)| (a - b).powi(2)).sum::<f64>().sqrt()
}

#[test]
fn two_parameters_that_matter_are_found_among_twenty() {
    let branin = |x: &[f64]| {
        let branin = Function::named("branin").unwrap();
        (branin.value)(&[15.0 * x[3] - 5.0, 15.0 * x[11]]) - (branin.value)(branin.optimum)
    };
    runs(&cube(20, 1.0), 2, branin, |Run { answer, .. }, regret| {
        assert!(regret < 0.01 && (answer.predicted - regret).abs() < 0.01, "{regret}: {answer:?}");
        assert_eq!(answer.evaluated, Some(true));
    });
}

#[test]
fn fourteen_orders_of_magnitude_give_a_positive_prediction_near_the_least() {
    let steep = |x: &[f64]| 10f64.powf(-6.0 + 14.0 * distance(x, &[0.3, 0.7, 0.5]));
    runs(&cube(3, 1.0), 2, steep, |Run { answer, .. }, value| {
        assert!(value < 2e-6 && answer.predicted > 0.0, "{value}: {answer:?}");
        assert!((answer.predicted - value).abs() <= answer.margin(), "{value}: {answer:?}");
    });
}

#[test]
fn a_penalty_value_round_the_optimum_does_not_stall_the_search() {
    let walled = |x: &[f64]| {
        let optimum: Vec<f64> = (0..7).map(|at| 2.0 + 0.7 * f64::from(at)).collect();
        let is_outside = x[0] + x[1] < 3.5 || x[2] > 8.5 || x[5] < 2.0;
        if is_outside { 99.0 } else { 0.4 + distance(x, &optimum).powi(2) / 30.0 }
    };
    runs(&format!("rounds = 70\n{}", cube(7, 10.0)), 2, walled, |run, value| {
        assert!(value <= 0.41 && run.warnings().is_empty(), "{value}: {:?}", run.answer);
    });
}

#[test]
fn a_peak_on_a_plateau_is_found() {
    let peak =
        |x: &[f64]| 90.0 * (1.0 - distance(x, &[0.7, 0.25, 0.6, 0.4]).powi(2) / 0.09).max(0.0);
    runs(&format!("goal = 'maximize'\n{}", cube(4, 1.0)), 4, peak, |run, value| {
        assert!(value > 89.5 && run.warnings().is_empty(), "{value}: {:?}", run.answer);
    });
}

#[test]
fn equal_results_fill_the_space_and_the_answer_says_so() {
    for strategy in ["co-kg", "fused", "independent"] {
        let run =
            run(&format!("rounds = 16\nstrategy = '{strategy}'\n{}", cube(4, 1.0)), 1, |_, _| 3.0);
        let assigned = &run.points[WARMUP..];
        let orthants: HashSet<Vec<bool>> =
            assigned.iter().map(|point| point.iter().map(|x| *x < 0.5).collect()).collect();
        assert_eq!((orthants.len(), run.repeats()), (16, 0), "{strategy}");
        assert!(assigned.iter().flatten().all(|x| 0.0 < *x && *x < 1.0), "{strategy}");
        assert_contains(&run.warnings(), "Every result so far is the same");
    }
}

#[test]
fn one_tie_does_not_rule_out_noise() {
    let study =
        "agents = 1\nwarmup = 0\nparameter = [{ name = 'a', type = 'int', low = 1, high = 3 }]";
    let run = run(study, 1, |_, _| 0.0);
    assert_contains(&run.warnings(), "nothing is left to learn");
    assert_eq!(run.points.len(), 3 + 3);
}

const INTEGERS: &str = "parameter = [
    { name = 'a', type = 'int', low = 1, high = 10 },
    { name = 'b', type = 'int', low = 1, high = 10 },
    { name = 'c', type = 'choice', values = ['p', 'q', 'r'] },
]";

fn rugged(x: &[f64]) -> f64 {
    let bowl = (x[0] - 7.0).powi(2) / 10.0 + (x[1] - 3.0).powi(2) / 10.0;
    bowl + 0.7 * (x[0] * x[1]).sin() + f64::from(x[2] != 1.0)
}

#[test]
fn a_rugged_discrete_objective_is_not_mistaken_for_a_noisy_one() {
    runs(INTEGERS, 5, rugged, |run, _| {
        assert_eq!(run.answer.point, [8.0, 3.0, 1.0]);
        assert!(run.repeats() <= 6, "{} repeats", run.repeats());
    });
}

#[test]
fn without_noise_no_point_is_assigned_twice() {
    for settings in
        ["", "strategy = 'independent'", "prior = 'own'", "candidates = { adaptive = 32 }"]
    {
        let run =
            run(&format!("rounds = 15\nnoise = 'none'\n{settings}\n{INTEGERS}"), 1, |x, _| {
                rugged(x)
            });
        let assigned = &run.points[WARMUP..];
        let distinct: HashSet<_> = assigned.iter().map(|point| key(point)).collect();
        assert!(assigned.len() >= 50 && distinct.len() == assigned.len(), "{settings}");
    }
}

#[test]
fn a_study_stops_and_says_why_once_every_design_is_known() {
    let designs = INTEGERS
        .replace("'b', type = 'int', low = 1, high = 10", "'b', type = 'int', low = 3, high = 3");
    for settings in ["", "noise = 'none'", "candidates = { adaptive = 16 }"] {
        runs(&format!("{settings}\n{designs}"), 3, rugged, |run, _| {
            assert_eq!(run.answer.point, [8.0, 3.0, 1.0], "{settings}");
            assert_eq!(run.points.iter().map(|point| key(point)).collect::<HashSet<_>>().len(), 30);
            // Too few candidates cannot show which designs the sites' warm-ups have read.
            let unseen = if settings.contains("adaptive") { WARMUP } else { 0 };
            let (rounds, repeats) = (run.answer.rounds, run.repeats_since(unseen));
            assert!(rounds <= 8 && repeats <= 6, "{settings}: {repeats}, {:?}", run.answer);
            assert_contains(&run.warnings(), "nothing is left to learn");
        });
    }
}

#[test]
fn a_site_that_disagrees_is_named_and_spoils_nothing() {
    let f1 = Function::named("f1").unwrap();
    let faults: [fn(f64) -> f64; 6] =
        [|y| 1000.0 * y, |y| y / 1000.0, |y| -y, |y| y + 273.0, |_| -2.0, |y| (1e6 * y).sin()];
    let cases = faults.into_iter().flat_map(|fault| ["co-kg", "fused"].map(|name| (fault, name)));
    cases.zip(1..).par_bridge().for_each(|((fault, strategy), seed)| {
        // Simulated sites warm up one after another, and then take turns.
        let is_second = |count: usize| if count < WARMUP { count / 5 == 1 } else { count % 4 == 1 };
        let read = move |x: &[f64], count| {
            if is_second(count) { fault((f1.value)(x)) } else { (f1.value)(x) }
        };
        let Run { answer, .. } =
            run(&format!("rounds = 15\nstrategy = '{strategy}'\n{}", cube(2, 1.0)), seed, read);
        let [value, best] = [&answer.point, f1.optimum].map(f1.value);
        assert!(
            value - best < 0.002 && (answer.predicted - value).abs() < 0.002,
            "{seed}: {answer:?}"
        );
        assert_eq!(answer.warnings.len(), 1, "{seed}: {answer:?}");
        assert_contains(&answer.warnings[0], "`site-2` disagrees");
    });
}

#[test]
fn the_organiser_and_the_site_that_disagrees_are_told_and_no_result_is_quoted() {
    let lab = Lab::new("rounds = 8");
    let (server, address) = lab.server("--insecure");
    let in_other_units =
        BOWL.replace("1 + ({x} - 0.3)^2 + ({y} - 0.6)^2", "1000 * (({x} - 0.3)^2 + ({y} - 0.6)^2)");
    let agents = [("a", BOWL), ("b", BOWL), ("c", BOWL), ("odd", &in_other_units)]
        .map(|(site, objective)| lab.insecure_agent(site, &address, "", objective))
        .map(|agent| agent.exits_with(0));
    let answer: serde_json::Value = serde_json::from_str(&agents[0].output()).unwrap();
    assert_near_the_optimum(&answer);
    let warning = answer["warnings"][0].as_str().unwrap();
    assert!(warning.starts_with("Site `odd` disagrees") && !warning.contains(char::is_numeric));
    for place in [
        server.log(),
        lab.start("cokg-server status --state hub").text(),
        lab.start("cokg-server status --state hub --json").json()["warnings"].to_string(),
        http_get(&server.page_address(), "/", "localhost"),
        agents[3].log(),
        lab.start("cokg-agent status --state odd").text(),
    ] {
        assert_contains(&place, warning);
    }
    assert!(!agents[0].log().contains("`odd`"), "{}", agents[0].log());
}

#[test]
fn a_site_stops_at_its_second_misprinted_result() {
    let lab = Lab::new("agents = 1");
    let run = lab
        .run("", &lab.script("labelled.sh", "echo >> tried; echo 'loss: 0.3'; exit"))
        .exits_with(2);
    assert_contains(&run.log(), "printed `loss: 0.3` last");
    assert_contains(&run.log(), "print the result alone on its last line");
    assert_eq!(lab.read("tried").lines().count(), 2);
}

#[test]
fn the_first_failure_names_a_placeholder_that_is_no_parameter() {
    let lab = Lab::new("agents = 1");
    let log = lab.run("", "awk 'BEGIN { print ({xx} - 0.3)^2 + {y} }'").exits_with(1).log();
    let first = log.lines().find(|line| line.contains("the evaluation failed")).unwrap();
    assert_contains(first, "the study has no parameter `xx`");
    assert_contains(first, "the nearest is `{x}`");
}

#[test]
fn a_long_history_is_not_forgotten_for_the_first_points_that_are_assigned() {
    let lab = Lab::new("agents = 1\nrounds = 3");
    // There are enough rows for neighbours to be merged.
    let row = |at: u32| {
        let (x, y) = (f64::from(at % 52) / 51.0, f64::from(at / 52) / 51.0);
        let noise = (1e3 * f64::from(at * at)).sin() / 100.0;
        format!("{x},{y},{}\n", 1.0 + (x - 0.3).powi(2) + (y - 0.6).powi(2) + noise)
    };
    lab.write("past.csv", format!("x,y,value\n{}", (0..52 * 52).map(row).collect::<String>()));
    lab.start("cokg-agent import past.csv --study study.toml --state a").text();
    let (_server, address) = lab.server("--insecure");
    let output = lab.insecure_agent("a", &address, "", BOWL).exits_with(0).output();
    let best = &serde_json::from_str::<serde_json::Value>(&output).unwrap()["best"];
    let best = ["x", "y"].map(|name| best[name].as_f64().unwrap());
    assert!(distance(&best, &[0.3, 0.6]) < 0.03, "{output}");
}
