//! Results that are mistakes, results that only look like mistakes, and instruments that drift.

use std::sync::atomic::{AtomicUsize, Ordering};

use cokg::simulation::{Conditions, Problem, Trial};
use cokg::solo::Solo;
use cokg::{Answer, Study};
use cokg_agent::{NoiseFlags, Outcome, Settings};
use cokg_common::random::generator;
use rand::RngExt;
use rayon::prelude::*;
use serde_json::json;

use crate::campaign::Campaign;
use crate::harness::*;

const LEFT_OUT: &str = "This answer leaves out some results of";

/// Least at x = 0.3, y = 0.6, where it is 10.
fn bowl(x: &[f64]) -> f64 {
    10.0 + 20.0 * ((x[0] - 0.3).powi(2) + (x[1] - 0.6).powi(2))
}

/// Greatest where every setting is 0.4, where it is 90.
fn hill(x: &[f64]) -> f64 {
    90.0 * (-3.0 * x.iter().map(|at| (at - 0.4).powi(2)).sum::<f64>()).exp()
}

fn noise(seed: u64, site: usize, count: usize) -> f64 {
    generator(seed, "noise", (1000 * site + count) as u64).sample(rand_distr::StandardNormal)
}

#[test]
fn a_sentinel_at_each_site_is_named_and_is_not_the_answer() {
    let cases =
        ["noise = 'none'", ""].into_iter().flat_map(|noise| [1, 2, 3].map(|seed| (noise, seed)));
    Vec::from_iter(cases).into_par_iter().for_each(|(noise, seed)| {
        let study = format!("goal = 'minimize'\nrounds = 12\nseed = {seed}\n{noise}\n{SQUARE}");
        // One is in the warm-up, and one is in the last round.
        let wild_records = [2, 7, 11, 17];
        let read = |site: usize, number: usize, point: &[f64]| {
            Outcome::value(if number == wild_records[site] { -999.0 } else { bowl(point) })
        };
        let mut campaign = Campaign::new(&study);
        let answer = campaign.finish_by_record(read);
        assert!(
            bowl(&answer.point) < 10.01 && (answer.predicted - 10.0).abs() < 0.01,
            "{answer:?}"
        );
        let [warning] = &answer.warnings[..] else { panic!("{answer:?}") };
        assert_contains(warning, &format!("{LEFT_OUT} `site-1`, `site-2`, `site-3`, `site-4`"));
        assert!((0..4).all(|site| campaign.call(site).is_some()));
        for (site, number) in campaign.sites.iter().zip(wild_records) {
            assert_eq!(site.questioned(), [number]);
            let own = site.status().answer.unwrap().own.unwrap().warnings.concat();
            assert_contains(&own, &format!("record {number} lies far"));
            assert!(!own.contains("999") && site.status().best.unwrap().value >= 10.0);
        }
    });
}

#[test]
fn a_sentinel_that_comes_several_times_does_not_pass_for_a_long_tail() {
    let branin = cokg::problems::Function::named("branin").unwrap();
    (1..=3).into_par_iter().for_each(|seed| {
        let mut campaign =
            Campaign::new(&format!("seed = {seed}\nrounds = 20\n{}", branin.study_file()));
        let wild_records = [2, 9, 16];
        campaign.finish_by_record(|site, number, point| {
            let is_wild = site == 0 && wild_records.contains(&number);
            let reading = (branin.value)(point) + 0.1 * noise(seed, site, number);
            Outcome::value(if is_wild { 999.0 } else { reading })
        });
        assert_eq!(campaign.sites[0].questioned(), wild_records, "seed {seed}");
    });
}

#[test]
fn a_lone_sites_result_that_is_ten_times_too_large_does_not_lead_it_astray() {
    (1..=6).into_par_iter().for_each(|seed| {
        let study = format!("goal = 'maximize'\nagents = 1\nrounds = 25\nseed = {seed}\n{SQUARE}");
        let read = |_, number: usize, point: &[f64]| {
            let factor = if number == 12 { 10.0 } else { 1.0 };
            Outcome::value(factor * (10.0 + hill(point) * 8.0 / 9.0 + noise(seed, 0, number)))
        };
        let mut campaign = Campaign::new(&study);
        let answer = campaign.finish_by_record(read);
        assert!(hill(&answer.point) > 87.0 && (answer.predicted - 90.0).abs() < 3.0, "{answer:?}");
        assert!(campaign.sites[0].status().best.unwrap().value < 95.0, "seed {seed}");
    });
}

#[test]
fn a_believable_mistake_among_exact_results_is_evaluated_again_and_is_not_the_answer() {
    let rough = |x: &[f64]| 50.0 + 50.0 * (370.0 * x[0] + 530.0 * x[0] * x[1] + 90.0 * x[1]).sin();
    // One is in the warm-up, and one comes after three repeats have ruled out noise.
    let cases = [2, 18].into_iter().flat_map(|record| [1, 2, 3].map(|seed| (record, seed)));
    Vec::from_iter(cases).into_par_iter().for_each(|(record, seed)| {
        let settings = "goal = 'maximize'\nrounds = 24\ncandidates = { grid = 15 }";
        let mut campaign = Campaign::new(&format!("{settings}\nseed = {seed}\n{SQUARE}"));
        let answer = campaign.finish_by_record(|site, number, point| {
            Outcome::value(if (site, number) == (0, record) { 190.0 } else { rough(point) })
        });
        let error = (answer.predicted - rough(&answer.point)).abs();
        assert!(error <= answer.margin(), "record {record}, seed {seed}: {answer:?}");
    });
}

#[test]
fn a_purity_of_950_does_not_make_a_point_feasible() {
    let outcomes =
        "outcome = [{ name = 'yield', goal = 'maximize' }, { name = 'purity', at_least = 90 }]";
    let purity = |x: &[f64]| 100.0 - 30.0 * x[0];
    (1..=4).into_par_iter().for_each(|seed| {
        let study = format!("agents = 1\nrounds = 20\nseed = {seed}\n{outcomes}\n{SQUARE}");
        let has_erred = AtomicUsize::new(0);
        let read = |_, number: usize, point: &[f64]| {
            let errs = number > 3
                && purity(point) < 90.0
                && has_erred.fetch_add(1, Ordering::Relaxed) == 0;
            Outcome::values([
                50.0 * point[0] - (point[1] - 0.5).powi(2),
                if errs { 950.0 } else { purity(point) },
            ])
        };
        let answer = Campaign::new(&study).finish_by_record(read);
        assert!((90.0..91.0).contains(&purity(&answer.point)), "{answer:?}");
        assert_contains(&answer.warnings.concat(), LEFT_OUT);
    });
}

#[test]
fn a_narrow_peak_that_one_warm_up_point_hit_is_checked_and_then_found() {
    (1..=4).into_par_iter().for_each(|seed| {
        let mut campaign = Campaign::new(&format!(
            "goal = 'minimize'\nrounds = 20\nseed = {seed}\nwarmup = 10\n{SQUARE}"
        ));
        let hit = campaign.sites[0].task().unwrap().unwrap().point;
        let well = |x: &[f64]| {
            let square = (x[0] - hit[0] - 0.004).powi(2) + (x[1] - hit[1]).powi(2);
            bowl(x) - 500.0 * (-square / 0.015f64.powi(2)).exp()
        };
        let answer = campaign.finish(|_, point| Outcome::value(well(point)));
        assert_eq!(campaign.sites[0].record(11).unwrap().0, &hit, "the first round repeats it");
        assert!(well(&answer.point) <= well(&hit), "seed {seed}: {answer:?}");
        assert!(!answer.warnings.concat().contains(LEFT_OUT), "{answer:?}");
    });
}

#[test]
fn a_poor_wild_result_is_repeated_unless_it_was_imported() {
    let mut campaign =
        Campaign::new(&format!("goal = 'minimize'\nagents = 2\nrounds = 12\n{SQUARE}"));
    let past = |at: u32| {
        let point = vec![f64::from(at % 4) / 3.0, f64::from(at / 4) / 3.0];
        let value = if at == 5 { 9999.0 } else { bowl(&point) };
        (point, Outcome::value(value))
    };
    campaign.sites[1].add_new_results((0..16).map(past).collect()).unwrap();
    campaign.finish_by_record(|site, number, point| {
        Outcome::value(if (site, number) == (0, 12) { 9999.0 } else { bowl(point) })
    });
    for (site, number, is_repeated) in [(0, 12, true), (1, 6, false)] {
        let own = &campaign.sites[site];
        let mut later = (number + 1..).map_while(|later| own.record(later));
        assert_eq!(later.any(|(point, _)| point == own.record(number).unwrap().0), is_repeated);
        assert_eq!(own.questioned(), [number]);
    }
}

#[test]
fn the_samplers_model_repeats_a_wild_result_once_and_then_looks_elsewhere() {
    let study: Study = format!("goal = 'minimize'\n{SQUARE}").parse().unwrap();
    let (mut solo, mut rng) = (Solo::new(study.clone()).unwrap(), generator(1, "test", 0));
    let points = [(); 10].map(|()| study.brief.space.random_point(&mut rng));
    for (index, point) in points.iter().enumerate() {
        solo.tell(point.clone(), Outcome::value(if index == 4 { -999.0 } else { bowl(point) }));
    }
    assert_eq!(solo.plan(1, 1, &[]).unwrap().1, [points[4].clone()]);
    assert_ne!(solo.plan(1, 1, &points[4..5]).unwrap().1, [points[4].clone()]);
    solo.tell(points[4].clone(), Outcome::FAILED);
    let (answer, next) = solo.plan(2, 1, &[]).unwrap();
    assert!(answer.predicted > 9.0 && next != [points[4].clone()], "{answer:?}");
}

#[test]
fn a_drift_at_every_site_is_warned_of_and_steady_instruments_are_not() {
    let cases = [15.0, -15.0, 0.0].into_iter().flat_map(|drift| [1, 2].map(|seed| (drift, seed)));
    Vec::from_iter(cases).into_par_iter().for_each(|(drift, seed)| {
        let read = |site: usize, number: usize, point: &[f64]| {
            Outcome::value(
                hill(point) + 2.0 * noise(seed, site, number) + drift * number as f64 / 35.0,
            )
        };
        let answer = Campaign::new(&format!("goal = 'maximize'\nseed = {seed}\n{}", cube(3, 1.0)))
            .finish_by_record(read);
        let is_warned = answer.warnings.concat().contains("follow their order in time");
        assert_eq!(is_warned, drift != 0.0, "{answer:?}");
    });
}

#[test]
#[ignore = "slow"]
fn few_studies_with_clean_results_name_a_record() {
    let names_one = |(name, seed): (&str, u64)| {
        let function = cokg::problems::Function::named(name).unwrap();
        let study =
            format!("seed = {seed}\nrounds = 15\n{}", function.study_file()).parse().unwrap();
        let problem = Problem::formula(function.value, function.noise_variance);
        let mut trial = Trial::new(study, &problem, Conditions::default()).unwrap();
        trial.run().unwrap();
        !trial.questioned().is_empty()
    };
    let names = ["rosenbrock", "branin", "hartmann6", "ackley10", "mixed"];
    let cases =
        Vec::from_iter(names.into_iter().flat_map(|name| (1..=12).map(move |seed| (name, seed))));
    assert!(cases.into_par_iter().filter(|case| names_one(*case)).count() <= 3);
}

/// A site by hand with seven yields, and one point in hand.
fn lab_with_yields(settings: &str) -> (Lab, Process) {
    let lab = Lab::new("");
    lab.write("study.toml", format!("goal = 'maximize'\nagents = 1\n{settings}\n{SQUARE}"));
    let places =
        [[0.1, 0.2], [0.9, 0.3], [0.5, 0.5], [0.2, 0.8], [0.7, 0.9], [0.4, 0.1], [0.3, 0.45]];
    let row = |[x, y]: [f64; 2]| format!("{x},{y},{:.1}\n", 40.0 + hill(&[x, y]) / 4.0);
    lab.write("past.csv", format!("x,y,value\n{}", places.map(row).concat()));
    lab.start("cokg-agent import past.csv --study study.toml --state a").text();
    let (server, _) = lab.secure_server(&["a"], "");
    lab.ask("a", "--wait").json();
    (lab, server)
}

#[test]
fn tell_questions_a_wild_result_at_once_and_names_the_command_that_corrects_it() {
    let (lab, _server) = lab_with_yields("");
    let command = "cokg-agent tell VALUE --correct --record 8";
    assert_contains(&lab.start("cokg-agent tell 412 --state a").text(), command);
    let status = lab.start("cokg-agent status --state a --json").json();
    assert_eq!((&status["questioned"], &status["best"]["record"]), (&json!([8]), &json!(7)));
    let asked = lab.start("cokg-agent ask --state a --wait").text();
    assert_contains(&asked, "repeats record 8, to check its result");
    assert_contains(
        &lab.start("cokg-agent ask --state a --out plate.csv").text(),
        "repeats record 8",
    );
    // No report rests on record 8, and the audit knows that even once the record is corrected.
    let check_audit = || {
        let audit = lab.start("cokg-agent audit --state a --json").json();
        assert_eq!(audit["private_results"]["recovered"], 7);
        assert!(audit["assigned_results"].is_null(), "{audit}");
    };
    check_audit();

    let corrected =
        lab.start(&format!("{} --state a --json", command.replace("VALUE", "61.2"))).json();
    assert_eq!(corrected["questioned"], json!([]));
    check_audit();
}

#[test]
fn a_site_still_names_its_record_once_the_study_is_done() {
    let (lab, _server) = lab_with_yields("rounds = 1");
    lab.tell("a", "412").json();
    for command in ["ask --wait", "status"] {
        let text = lab.start(&format!("cokg-agent {command} --state a")).text();
        assert_contains(&text, "The study is done");
        assert_eq!(text.matches("record 8 lies far").count(), 1, "{text}");
    }
}

#[test]
fn a_wild_result_that_is_nearest_the_target_is_repeated_although_it_was_imported() {
    let outcome = "outcome = [{ name = 'size', target = 400 }]";
    let mut campaign = Campaign::new(&format!("agents = 1\n{outcome}\n{SQUARE}"));
    let past = |at: u32| {
        let point = vec![f64::from(at % 4) / 3.0, f64::from(at / 4) / 3.0];
        let value = if at == 5 { 400.0 } else { bowl(&point) };
        (point, Outcome::value(value))
    };
    campaign.sites[0].add_new_results((0..16).map(past).collect()).unwrap();
    campaign.run(&[0], 2, |_, point| Outcome::value(bowl(point)));
    assert_eq!(campaign.sites[0].record(17).unwrap().0, &past(5).0);
}

#[test]
fn a_result_that_is_not_plausible_is_refused_wherever_a_person_gives_it() {
    let (lab, _server) = lab_with_yields("plausible = [0, 100]");
    let fault = "`value` is not plausible: the study says that it is from 0 to 100";
    let log = lab.tell("a", "412").exits_with(2).log();
    assert!(log.contains(fault) && !log.contains("412"), "{log}");
    lab.tell("a", "-1 --correct --record 2").fails(2, fault);
    lab.write("more.csv", "x,y,value\n0.6,0.6,50\n0.6,0.2,412\n");
    lab.tell("a", "--from more.csv").fails(2, &format!("row 3: {fault}"));
    lab.start("cokg-agent import more.csv --state a").fails(2, &format!("row 3: {fault}"));
    assert_eq!(lab.records("a").len(), 7);
    let imported = lab.start("cokg-agent import more.csv --state a --skip-bad-rows --json").json();
    assert_eq!(imported["imported"], 1);
    assert_eq!(lab.tell("a", "100").json()["record"], 9);
}

#[test]
fn a_private_site_skips_no_row_for_its_result() {
    let lab = Lab::new("plausible = [0, 100]");
    lab.write("past.csv", "x,y,value\n0.6,0.6,50\n0.6,0.2,412\n");
    let import =
        "cokg-agent import past.csv --study study.toml --state a --epsilon 4 --expect 0,100";
    lab.start(import).fails(2, "row 3: `value` is not plausible");
    let text = lab.start(&format!("{import} --skip-bad-rows")).text();
    assert_contains(&text, "record 2 is not one that the study calls plausible");
    assert_contains(&text, "Imported 2 records");
}

#[test]
fn a_commands_result_that_is_not_plausible_is_a_failed_evaluation() {
    let lab = Lab::new("agents = 1\nrounds = 3\nplausible = [0, inf]");
    let objective = lab.script("once.sh", "[ -e seen ] || { touch seen; echo -999; exit; }");
    let (_server, _) = lab.secure_server(&["a"], "");
    let agent = lab.agent("a", "", &objective).exits_with(0);
    assert_contains(&agent.log(), "`value` is not plausible: the study says that it is at least 0");
    assert_eq!(lab.start("cokg-agent status --state a --json").json()["failed"], 1);
}

#[test]
fn a_private_site_sends_the_same_whether_or_not_it_questions_a_result() {
    #[derive(clap::Parser)]
    struct Flags {
        #[command(flatten)]
        privacy: NoiseFlags,
    }
    let run = |plausible: &str, seventh: f64| -> (Vec<_>, Vec<usize>, Answer) {
        let flags: Flags = clap::Parser::parse_from(["", "--epsilon=8", "--range=9,25"]);
        let settings = Settings::default().privacy(flags.privacy.privacy().unwrap().unwrap());
        let study = format!(
            "goal = 'minimize'\nagents = 1\nrounds = 10\nnoise = 'none'\n{plausible}\n{SQUARE}"
        );
        let mut campaign = Campaign::with(&study, |_| settings.clone());
        campaign.finish_by_record(|_, number, point| {
            Outcome::value(if number == 7 { seventh } else { bowl(point) })
        });
        let own = campaign.call(0).unwrap().own.unwrap();
        (campaign.reports, campaign.sites[0].questioned(), *own)
    };
    // Both are released as the end of the range.
    let (reports, questioned, _) = run("", 9.0);
    assert!(questioned.is_empty());
    for plausible in ["", "plausible = [0, 100]"] {
        let (with_wild, questioned, own) = run(plausible, -999.0);
        assert!(with_wild == reports && questioned == [7] && own.predicted > 0.0, "{own:?}");
        assert_contains(&own.warnings.concat(), "record 7");
    }
}
