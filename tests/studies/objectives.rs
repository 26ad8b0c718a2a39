//! Objectives and search spaces that have broken other optimisers.

use std::sync::atomic::{AtomicU32, Ordering};

use cokg::simulation::{Arm, Conditions, Problem, Trial};
use cokg::{Answer, Study};

use crate::harness::*;

fn simulate(
    settings: &str,
    seed: u64,
    objective: impl Fn(&[f64]) -> f64 + Send + Sync + 'static,
) -> Answer {
    let parameters = if settings.contains("parameter") { "" } else { SQUARE };
    let study: Study =
        format!("goal = 'minimize'\nseed = {seed}\n{settings}\n{parameters}").parse().unwrap();
    let problem = Problem::formula(objective, 0.0);
    Trial::new(study, &problem, Conditions::default()).unwrap().run().unwrap().pop().unwrap()
}

fn bowl(x: &[f64]) -> f64 {
    (x[0] - 0.3).powi(2) + (x[1] - 0.6).powi(2)
}

#[test]
fn each_kind_of_failure_is_shown_at_the_site_and_its_point_is_not_chosen_again() {
    for (how, cause) in [
        ("echo nan", "printed `nan` last"),
        ("echo inf", "printed `inf` last"),
        ("echo 1; echo done", "printed `done` last"),
        ("true", "printed nothing"),
        ("echo 1; exit 1", "ended with exit status: 1"),
        ("sleep 600 & echo $! > sleeper; wait", "passed its time-out of 3s"),
    ] {
        let lab = Lab::new("agents = 1\nrounds = 8\nwarmup = 0\ncandidates = { grid = 3 }");
        let fault = format!(
            "echo $1 $2 >> tried; [ $(wc -l < tried) = 2 ] && {{ echo oops >&2; {how}; exit 0; }}"
        );
        let run = lab.run("--timeout 3s", &lab.script("flaky.sh", &fault)).exits_with(0);
        assert_contains(&run.log(), cause);
        assert_contains(&run.log(), "Its standard error:\noops");
        let tried = lab.read("tried");
        let tried: Vec<&str> = tried.lines().collect();
        assert!(tried.len() == 8 && !tried[2..].contains(&tried[1]), "{how}: {tried:?}");
        if let Some(pid) = lab.read("sleeper").lines().next() {
            lab.start(&format!("sh -c '! ps -o stat= -p {pid} | grep -v Z'")).exits_with(0);
        }
    }
}

#[test]
fn the_search_leaves_a_failing_region_that_the_slope_points_into() {
    for seed in 1..=4 {
        let failures = std::sync::Arc::new(AtomicU32::new(0));
        let count = failures.clone();
        let answer = simulate("rounds = 15", seed, move |x| {
            if x[0] >= 0.45 {
                return bowl(x);
            }
            count.fetch_add(1, Ordering::Relaxed);
            f64::NAN
        });
        assert!(answer.point[0] >= 0.45 && bowl(&answer.point) < 0.025, "{answer:?}");
        assert!(failures.load(Ordering::Relaxed) < 45, "{failures:?} of 80");
    }
}

#[test]
fn the_papers_answers_keep_out_of_a_failing_region_too() {
    for answer in ["best-site", "precision-weighted"] {
        let settings = format!("rounds = 8\nprior = 'own'\nanswer = '{answer}'");
        let answer = simulate(&settings, 1, |x| if x[0] >= 0.45 { x[0] + x[1] } else { f64::NAN });
        assert!(answer.point[0] >= 0.45, "{answer:?}");
    }
}

#[test]
fn a_hopeless_objective_stops_the_agent_early() {
    let lab = Lab::new("agents = 1");
    lab.run("", &lab.script("bad.sh", "echo >> tried; echo no licence >&2; exit 3"))
        .fails(1, "all failed");
    assert_eq!(lab.read("tried").lines().count(), 12);
    lab.run("", "./absent").fails(2, "cannot run `./absent`");
    lab.set_study("agents = 1\nwarmup = 0\nrounds = 2");
    lab.run("", "false").fails(1, "all failed");
}

#[test]
fn flat_objectives_and_tiny_warm_ups_give_finite_numbers() {
    for strategy in ["co-kg", "co-ei", "co-es", "fused", "independent"] {
        for warmup in [0, 1, 5] {
            let settings =
                format!("rounds = 4\nagents = 2\nwarmup = {warmup}\nstrategy = '{strategy}'");
            let flat = simulate(&settings, 1, |_| 2.0);
            assert!(
                (flat.predicted - 2.0).abs() < 0.01 && flat.predicted_sd.is_finite(),
                "{settings}: {flat:?}"
            );
            let curved = simulate(&settings, 1, bowl);
            assert!(curved.predicted.is_finite() && curved.predicted_sd.is_finite(), "{settings}");
        }
    }
}

#[test]
fn the_objectives_units_do_not_matter() {
    for (scale, shift) in [(1.0, 0.0), (1e6, 0.0), (1.0, 1e9), (1e-12, 0.0), (1e40, 0.0)] {
        let answer = simulate("rounds = 8", 1, move |x| scale * bowl(x) + shift);
        assert!(bowl(&answer.point) < 1e-4, "× {scale} + {shift}: {answer:?}");
        assert!(
            ((answer.predicted - shift) / scale).abs() < 1e-3,
            "× {scale} + {shift}: {answer:?}"
        );
    }
}

#[test]
fn a_noiseless_line_reaches_its_bound_in_100_rounds() {
    // The grid runs out of points long before.
    for (candidates, rounds) in [("adaptive = 64", 100..=100), ("grid = 20", 1..=12)] {
        let line = "parameter = [{ name = 'x', type = 'float', low = 0, high = 1 }]";
        let answer = simulate(
            &format!("rounds = 100\nagents = 2\ncandidates = {{ {candidates} }}\n{line}"),
            1,
            |x| x[0],
        );
        assert!(
            answer.point == [0.0]
                && answer.predicted.abs() < 1e-3
                && rounds.contains(&answer.rounds),
            "{answer:?}"
        );
    }
}

#[test]
fn a_few_huge_results_do_not_hide_the_optimum() {
    let spiky =
        |x: &[f64]| if (x[0] * 1e5 + x[1] * 1e7).fract() < 0.07 { 50.0 } else { 0.5 + bowl(x) };
    let diverging = |x: &[f64]| bowl(x) + (60.0 * (x[0] - 0.6)).exp();
    for seed in 1..=4 {
        let answers = [spiky, diverging].map(|objective| simulate("rounds = 15", seed, objective));
        assert!(
            answers.iter().all(|answer| bowl(&answer.point) < 0.005),
            "seed {seed}: {answers:?}"
        );
    }
}

#[test]
fn megabytes_of_output_and_unread_input_cause_no_deadlock() {
    let lab = Lab::new("agents = 1\nrounds = 1\nwarmup = 2");
    let flood = "head -c 20000000 /dev/zero; echo; head -c 5000000 /dev/zero >&2; trap 'yes \"\" | head -n 99999' EXIT";
    lab.run("--state kept", &lab.script("loud.sh", flood)).json();
    assert!(lab.records("kept/site-1").iter().all(|row| (row[2] - 1.0 - bowl(row)).abs() < 1e-9));
    assert_eq!(lab.records("kept/site-1").len(), 3);
}

#[test]
fn values_arrive_in_their_own_types_and_the_answer_in_the_users_sign() {
    let lab = Lab::new("");
    lab.write(
        "study.toml",
        r#"goal = "maximize"
           agents = 2
           rounds = 6
           parameter = [
               { name = "n", type = "int", low = 5, high = 1000 },
               { name = "fixed", type = "float", low = 2.5, high = 2.5 },
               { name = "word", type = "choice", values = ["$(touch hacked) {n}"] },
           ]"#,
    );
    lab.write("echo.sh", "echo \"$1|$2|$3|$(cat)\" >> seen; echo $1");
    let answer = lab.run("", "sh echo.sh {n} {word} '{other}{{fixed}}'").json();
    assert!(
        answer["best"]["n"] == 1000 && (answer["predicted"].as_f64().unwrap() - 1000.0).abs() < 5.0,
        "{answer}"
    );
    for line in lab.read("seen").lines() {
        let n: u32 = line.split('|').next().unwrap().parse().unwrap();
        let word = "$(touch hacked) {n}";
        assert_eq!(
            line,
            format!(r#"{n}|{word}|{{other}}{{2.5}}|{{"n":{n},"fixed":2.5,"word":"{word}"}}"#)
        );
    }
    assert!(lab.read("seen").lines().count() == 22 && !lab.path("hacked").exists());
}

#[test]
fn a_space_of_12_points_runs_30_rounds_if_there_is_noise() {
    let tiny = "parameter = [{ name = 'a', type = 'int', low = 1, high = 4 }, { name = 'b', type = 'choice', values = [1, 2, 3] }]";
    for candidates in ["", "candidates = { adaptive = 64 }", "candidates = { sobol = 64 }"] {
        let answer = simulate(&format!("{candidates}\n{tiny}"), 1, |x| {
            static READINGS: AtomicU32 = AtomicU32::new(0);
            let noise = 0.1 * f64::from(READINGS.fetch_add(1, Ordering::Relaxed)).powi(2).sin();
            (x[0] - 3.0).abs() + (x[1] - 1.0).abs() + noise
        });
        assert_eq!((answer.point, answer.rounds), (vec![3.0, 1.0], 30));
    }
}

#[test]
fn twenty_mixed_parameters_make_progress() {
    let kinds =
        ["'float', low = 0, high = 4", "'int', low = 0, high = 4", "'choice', values = [0, 1]"];
    let all: Vec<_> =
        (0..20).map(|at| format!("{{ name = 'p{at}', type = {} }}", kinds[at % 3])).collect();
    let study = format!("goal = 'minimize'\nrounds = 20\nparameter = [{}]", all.join(", "))
        .parse()
        .unwrap();
    let problem = Problem::formula(|x| x.iter().map(|x| (x - 1.0).powi(2)).sum(), 0.0);
    let scores = Arm { label: String::new(), study, shares_data: false }
        .run(&problem, Conditions::default(), 1)
        .unwrap();
    assert!(scores[20].value.unwrap() < 0.4 * scores[0].value.unwrap(), "{scores:?}");
}

#[test]
fn a_mixture_is_only_ever_evaluated_where_it_sums_to_one() {
    for step in ["", ", step = 0.01"] {
        let part = |name| format!("{{ name = '{name}', type = 'float', low = 0, high = 1{step} }}");
        let constraints = "constraint = [{ terms = { a = 1, b = 1, c = 1 }, equals = 1 }, { terms = { a = 1, b = -1 }, at_most = 0.5 }]";
        let settings = format!(
            "rounds = 8\n{constraints}\nparameter = [{}]",
            ["a", "b", "c"].map(part).join(", ")
        );
        let answer = simulate(&settings, 1, |x| {
            assert!(
                (x.iter().sum::<f64>() - 1.0).abs() < 1e-9 && x[0] - x[1] <= 0.5 + 1e-9,
                "{x:?}"
            );
            bowl(x)
        });
        assert!(
            bowl(&answer.point) < 1e-3 && (answer.point.iter().sum::<f64>() - 1.0).abs() < 1e-9,
            "{answer:?}"
        );
    }
}

#[test]
fn hundreds_of_sites_each_get_a_point_of_their_own_and_find_the_optimum() {
    use cokg::simulation::{Conditions, Problem, Trial};
    let study = format!("goal = 'minimize'\nagents = 300\nwarmup = 2\nrounds = 2\n{SQUARE}");
    let bowl =
        Problem::formula(|x| (x[0] - 0.3).powi(2) + (x[1] - 0.6).powi(2), 0.0).with_noise(1e-4);
    let mut trial = Trial::new(study.parse().unwrap(), &bowl, Conditions::default()).unwrap();
    let mut best = Vec::new();
    while let Some(round) = trial.gather().unwrap() {
        let plan = round.plan();
        let points = cokg_common::space::distinct(plan.points.iter().flatten().cloned());
        assert_eq!(points.len(), if round.number <= 2 { 300 } else { 0 });
        assert!(round.request.candidates.count() <= 384);
        best.clone_from(&plan.answer.point);
        trial.adopt(plan);
    }
    assert!((best[0] - 0.3).hypot(best[1] - 0.6) < 0.03, "{best:?}");
}
