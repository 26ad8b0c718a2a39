//! Sites whose objectives differ: each one's own answer, and the study's for all of them.

use std::sync::{Arc, Mutex};

use cokg::simulation::{Conditions, Problem, Trial};
use cokg::{Answer, FrontPoint, Prediction, Privacy, Surprise};
use cokg_agent::{Settings, Site, Store};
use rayon::prelude::*;
use serde_json::Value;

use crate::harness::*;

const DIFFER: &str = "The sites differ";

/// A study on the unit square, in which `objective` is also told the site's position.
fn run(
    settings: &str,
    objective: impl Fn(usize, &[f64]) -> Vec<f64> + Send + Sync + Clone + 'static,
) -> Answer {
    run_under(Conditions::default(), settings, objective)
}

fn run_under(
    conditions: Conditions,
    settings: &str,
    objective: impl Fn(usize, &[f64]) -> Vec<f64> + Send + Sync + Clone + 'static,
) -> Answer {
    let study: cokg::Study = format!("{settings}\n{SQUARE}").parse().unwrap();
    let task = |site: usize| {
        let objective = objective.clone();
        (site.to_string(), Problem::formulas(move |point| objective(site, point)))
    };
    let problem = Problem::with_tasks((0..study.agents).map(task));
    Trial::new(study, &problem, conditions).unwrap().run().unwrap().pop().unwrap()
}

fn own(answer: &Answer, site: usize) -> &Answer {
    &answer.sites[&format!("site-{}", site + 1)]
}

fn holds(answer: &Answer, truth: f64) -> bool {
    (answer.predicted - truth).abs() <= answer.margin()
}

/// Each lab has its own best yield, at its own place.
const LABS: [(f64, [f64; 2]); 4] =
    [(77.0, [0.3, 0.6]), (68.0, [0.45, 0.5]), (98.0, [0.6, 0.7]), (30.0, [0.25, 0.35])];

fn yield_at(lab: usize, x: &[f64]) -> f64 {
    let (best, place) = LABS[lab];
    best * (-4.0 * ((x[0] - place[0]).powi(2) + (x[1] - place[1]).powi(2))).exp()
}

#[test]
fn each_lab_gets_its_own_best_and_the_study_gets_that_of_their_mean() {
    let cases = ["rounds = 10", "rounds = 10\nstrategy = 'fused'", "rounds = 3\nbatch = 12"];
    cases.into_par_iter().for_each(|settings| {
        let answer =
            run(&format!("goal = 'maximize'\n{settings}"), |lab, x| vec![yield_at(lab, x)]);
        let mean = |x: &[f64]| (0..4).map(|lab| yield_at(lab, x)).sum::<f64>() / 4.0;
        assert!(mean(&answer.point) > 59.0 && holds(&answer, mean(&answer.point)), "{answer:?}");
        assert_eq!(answer.warnings.len(), 1, "{answer:?}");
        assert_contains(&answer.warnings[0], DIFFER);
        for (lab, (best, _)) in LABS.into_iter().enumerate().filter(|_| !settings.contains("fused"))
        {
            let (own, truth) = (own(&answer, lab), yield_at(lab, &own(&answer, lab).point));
            assert!(truth > 0.99 * best && holds(own, truth), "{settings}, {lab}: {own:?}");
            assert_eq!(own.warnings, [""; 0]);
        }
    });
}

#[test]
fn optima_that_are_equally_good_are_each_found_and_not_taken_for_one_functions_peaks() {
    const PLACES: [f64; 3] = [0.1, 0.5, 0.9];
    (1..=20).into_par_iter().for_each(|seed| {
        let settings = format!("goal = 'minimize'\nagents = 3\nrounds = 10\nseed = {seed}");
        let answer = run(&settings, |site, x| vec![(x[0] - PLACES[site]).powi(2) + x[1].powi(2)]);
        for (site, place) in PLACES.into_iter().enumerate() {
            assert!((own(&answer, site).point[0] - place).abs() < 0.04, "{seed}: {answer:?}");
        }
        assert_contains(&answer.warnings.concat(), DIFFER);
    });
}

#[test]
fn sites_keep_their_precision_when_no_one_warp_suits_all() {
    // Its results span ten orders of magnitude, and so need a warp.
    let steep = |shift: f64, x: &[f64]| {
        (30.0 * ((x[0] - 0.3 - shift).powi(2) + (x[1] - 0.6).powi(2))).exp()
    };
    // Each site has a level of its own; or else the last one alone has, and is named.
    let cases =
        [([0.0, 1e3, 1e6, 1e9], 0.02, "objectives = 'related'"), ([0.0, 0.0, 0.0, 1e9], 0.0, "")];
    cases.into_par_iter().for_each(|(levels, shift, settings)| {
        let answer = run(&format!("goal = 'minimize'\nrounds = 12\n{settings}"), move |site, x| {
            vec![levels[site] + steep(shift * site as f64, x)]
        });
        for (site, level) in levels.into_iter().enumerate().take(3) {
            let (own, truth) =
                (own(&answer, site), steep(shift * site as f64, &own(&answer, site).point));
            assert!(truth < 1.02 && holds(own, level + truth), "{site}: {own:?}");
        }
        assert_eq!(answer.warnings.concat().contains(DIFFER), shift > 0.0, "{answer:?}");
    });
}

fn first_site_private() -> Conditions {
    let mut conditions = Conditions::default();
    conditions.privacy = Privacy::Surprise(Surprise::new(1.0, 0.0, 100.0, 0.1).unwrap());
    conditions.private_sites = 1;
    conditions
}

#[test]
fn a_private_sites_own_answer_is_no_worse_than_its_best_exact_record() {
    for (settings, slack) in [("noise = 'none'", 0.0), ("", 1.0)] {
        let best = Arc::new(Mutex::new(0.0_f64));
        let (noted, settings) =
            (best.clone(), format!("goal = 'maximize'\nrounds = 12\n{settings}"));
        let answer = run_under(first_site_private(), &settings, move |lab, x| {
            let mut best = noted.lock().unwrap();
            *best = best.max(if lab == 0 { yield_at(0, x) } else { 0.0 });
            vec![yield_at(lab, x)]
        });
        let (own, truth) = (own(&answer, 0), yield_at(0, &own(&answer, 0).point));
        assert!(truth >= *best.lock().unwrap() - slack, "{own:?}");
        assert!(holds(own, truth) && own.margin() < 1.0, "{truth}: {own:?}");
    }
}

#[test]
fn a_private_sites_front_and_limits_are_judged_by_its_exact_records() {
    let outcomes =
        "outcome = [{ name = 'a', goal = 'maximize' }, { name = 'b', goal = 'minimize' },
                               { name = 'c', at_most = 50 }]";
    let results = |x: &[f64]| vec![100.0 * x[0], 100.0 * x[0] * x[0], 100.0 * x[1]];
    let settings = format!("agents = 2\nrounds = 8\nnoise = 'none'\n{outcomes}");
    let answer = run_under(first_site_private(), &settings, move |_, x| results(x));
    let front = own(&answer, 0).front.as_ref().unwrap();
    assert!(
        own(&answer, 0).is_feasible() && front.iter().all(|at| at.point[1] <= 0.5),
        "{front:?}"
    );
    let is_exact =
        |at: &&FrontPoint| at.outcomes.iter().map(|own| own.predicted).eq(results(&at.point));
    assert!(front.iter().filter(is_exact).count() >= 2, "{front:?}");
}

#[test]
fn a_private_site_does_not_overrule_a_doubt_about_a_point_that_it_has_not_tried() {
    let study = format!(
        "outcome = [{{ name = 'a', goal = 'maximize' }}, {{ name = 'c', at_most = 50 }}]\n{SQUARE}"
    );
    let settings = Settings::default().privacy(first_site_private().privacy);
    let mut site = Site::open(Store::in_memory().unwrap(), settings).unwrap();
    site.accept(study.parse::<cokg::Study>().unwrap().brief).unwrap();
    let mut sent = Answer::new(vec![0.5, 0.5], 7.0, 0.1, 3);
    sent.outcomes = vec![Prediction::new("a", 7.0, 0.1), Prediction::new("c", 10.0, 0.1)];
    sent.chance = Some(0.5);
    let own = site.own_answer(sent).unwrap();
    assert!(own.chance.unwrap() <= 0.5 && own.warnings[0].contains("No point is known"), "{own:?}");
}

#[test]
fn a_private_sites_own_answer_is_printed_and_kept_but_never_sent() {
    let lab = Lab::new("agents = 2\nrounds = 3\nnoise = 'none'");
    let flags = "--state kept --epsilon 1 --expect 0,2";
    let first = lab.run(flags, BOWL).json();
    assert_eq!(lab.run(flags, BOWL).json(), first);
    let own = lab.start("cokg-agent status --json --state kept/site-1").json()["own"].take();
    assert_eq!(own, first["sites"]["site-1"]);
    // Either it is the best record, or the coordinator's point was expected to beat that.
    let best = lab.records("kept/site-1").iter().map(|row| row[2]).fold(f64::MAX, f64::min);
    assert!(own["predicted"].as_f64().unwrap() <= best, "{best}: {own}");
    let sent = lab.read("kept/site-1/sent.jsonl");
    assert!(!sent.is_empty() && !sent.contains(&best.to_string()));
}

#[test]
fn weights_move_the_studys_answer_towards_a_site() {
    let answer = run("goal = 'maximize'\nrounds = 8\nweights = { site-4 = 100 }", |lab, x| {
        vec![yield_at(lab, x)]
    });
    assert!(yield_at(3, &answer.point) > 29.0 && answer.predicted < 33.0, "{answer:?}");
}

#[test]
fn the_studys_chance_is_that_of_meeting_the_limits_at_every_site() {
    let latency = |site: usize, x: &[f64]| (40.0 + 20.0 * site as f64) * x[0] + 10.0 * x[1];
    let outcomes =
        "outcome = [{ name = 'score', goal = 'maximize' }, { name = 'latency', at_most = 40 }]";
    let answer = run(&format!("agents = 3\nrounds = 12\n{outcomes}"), move |site, x| {
        vec![x[0] - (x[1] - 0.2).powi(2), latency(site, x)]
    });
    let slowest = latency(2, &answer.point);
    assert!(answer.is_feasible() && (36.0..=40.0).contains(&slowest), "{slowest}: {answer:?}");
    assert_contains(&answer.warnings[0], "at all of them");
    for site in 0..3 {
        let (own, latency) = (own(&answer, site), latency(site, &own(&answer, site).point));
        assert!(own.is_feasible() && (36.0..=40.0).contains(&latency), "{site}: {own:?}");
    }
}

#[test]
fn a_site_with_the_wrong_sign_has_its_own_answer_and_counts_only_if_objectives_are_related() {
    let objective =
        |site: usize, x: &[f64]| vec![if site == 1 { -1.0 } else { 1.0 } * yield_at(0, x)];
    for (settings, expected) in
        [("", 77.0), ("objectives = 'same'", 77.0), ("objectives = 'related'", 38.5)]
    {
        let answer = run(&format!("goal = 'maximize'\nrounds = 10\n{settings}"), objective);
        assert!((answer.predicted - expected).abs() < 1.5, "{settings}: {answer:?}");
        assert_contains(&answer.warnings[0], "`site-2` disagrees");
        assert!(own(&answer, 1).predicted > -5.0 && own(&answer, 0).predicted > 76.0, "{answer:?}");
        assert_eq!(own(&answer, 1).warnings, answer.warnings[..1]);
    }
}

#[test]
fn a_site_whose_outcome_never_varies_is_told_that_value() {
    let outcomes =
        "outcome = [{ name = 'yield', goal = 'maximize' }, { name = 'defects', at_most = 3 }]";
    for (constant, settings) in [(9.0, ""), (9.0, "objectives = 'related'"), (0.0, "")] {
        let answer = run(&format!("rounds = 8\n{settings}\n{outcomes}"), move |site, x| {
            vec![yield_at(0, x), if site == 3 { constant } else { 5.0 * x[0] }]
        });
        let defects = own(&answer, 3).outcome("defects").unwrap();
        assert!((defects.predicted - constant).abs() < 0.01, "{answer:?}");
        assert_eq!(own(&answer, 3).is_feasible(), constant == 0.0);
        assert_contains(&answer.warnings[0], "its results are all the same");
        assert_eq!(answer.is_feasible(), settings.is_empty(), "{answer:?}");
    }
}

#[test]
fn a_third_of_many_sites_may_differ_from_the_rest_and_none_is_blamed() {
    let lab = |site: usize| if site.is_multiple_of(3) { 2 } else { 0 };
    // Under the seeds, the two kinds pass for one rough objective until a site that doubts the answer tries it.
    for case in ["rounds = 3", "rounds = 4", "rounds = 5\nseed = 8", "rounds = 5\nseed = 13"] {
        let settings =
            format!("goal = 'maximize'\nagents = 24\n{case}\ncandidates = {{ grid = 9 }}");
        let answer = run(&settings, move |site, x| vec![yield_at(lab(site), x)]);
        let mean = (0..24).map(|site| yield_at(lab(site), &answer.point)).sum::<f64>() / 24.0;
        assert!((answer.predicted - mean).abs() < 1.0, "{mean}: {}", answer.predicted);
        assert!(
            answer.warnings.len() == 1 && answer.warnings[0].starts_with(DIFFER),
            "{:?}",
            answer.warnings
        );
    }
}

#[test]
fn one_site_in_other_units_is_named_among_forty_whichever_group_it_is_in() {
    for rounds in [2, 3, 4] {
        let settings = format!(
            "goal = 'maximize'\nagents = 40\nrounds = {rounds}\ncandidates = {{ grid = 9 }}"
        );
        let answer =
            run(&settings, |site, x| vec![if site == 6 { 1000.0 } else { 1.0 } * yield_at(0, x)]);
        assert!(holds(&answer, yield_at(0, &answer.point)), "{}", answer.predicted);
        let blamed = Vec::from_iter(
            answer.warnings.iter().filter(|at| at.contains("differ") || at.contains("disagrees")),
        );
        assert!(blamed.len() == 1 && blamed[0].contains("`site-7`"), "{blamed:?}");
    }
}

#[test]
fn objectives_that_are_said_to_be_the_same_may_still_have_offsets() {
    let answer = run("goal = 'maximize'\nrounds = 10\nobjectives = 'same'", |site, x| {
        vec![yield_at(0, x) + 3.0 * site as f64]
    });
    assert!((answer.predicted - 81.5).abs() < 0.2, "{answer:?}");
    assert!((own(&answer, 3).predicted - 86.0).abs() < 0.2, "{answer:?}");
}

#[test]
fn no_site_is_given_a_point_twice_without_noise_nor_one_that_has_failed_anywhere() {
    let evaluated = Arc::new(Mutex::new(Vec::new()));
    let log = evaluated.clone();
    let fails = |x: &[f64]| (x[0] - 0.6).abs() < 0.05 && x[1] > 0.55;
    let settings =
        "goal = 'maximize'\nrounds = 12\nwarmup = 0\nnoise = 'none'\ncandidates = { grid = 11 }";
    run(settings, move |lab, x| {
        log.lock().unwrap().push((lab, x.to_vec()));
        vec![if fails(x) { f64::NAN } else { yield_at(lab, x) }]
    });
    let all = evaluated.lock().unwrap();
    assert!(all.iter().any(|(_, x)| fails(x)));
    let mut shared = 0;
    for (at, (lab, x)) in all.iter().enumerate() {
        assert!(!all[..at].contains(&(*lab, x.clone())), "{lab} {x:?}");
        let is_repeat = all[..at / 4 * 4].iter().any(|(_, earlier)| earlier == x);
        assert!(!(is_repeat && fails(x)), "{x:?}");
        shared += usize::from(is_repeat);
    }
    assert!(shared > 0);
}

#[test]
fn a_sites_own_answer_reaches_that_site_alone_and_outlasts_the_coordinator() {
    let (lab, sites) = (Lab::new("agents = 3\nrounds = 8"), ["a", "b", "c"]);
    let (server, address) = lab.server("--insecure");
    // Each least value has digits that nothing else would have by chance.
    let objectives = [("0.1", "1.1357913 +"), ("0.5", "1.2468024 +"), ("0.9", "1.3579135 +")]
        .map(|(place, least)| BOWL.replace("0.3", place).replace("1 +", least));
    let run = |address: &str| {
        let each = sites.iter().zip(&objectives);
        let agents =
            Vec::from_iter(each.map(|(site, own)| lab.insecure_agent(site, address, "", own)));
        Vec::from_iter(agents.into_iter().map(Process::json))
    };
    let answers = run(&address);
    let status = lab.status_when(|status| status["done"] == true);
    assert_contains(&status["warnings"].to_string(), DIFFER);
    let page = http_get(&server.page_address(), "/", "localhost");
    assert_contains(&page, "is common to all sites");

    let on_disk =
        lab.path("hub").read_dir().unwrap().flat_map(|file| std::fs::read(file.unwrap().path()));
    let on_disk = String::from_utf8_lossy(&on_disk.flatten().collect::<Vec<u8>>()).into_owned();
    assert!(on_disk.contains(&status["answer"]["predicted"].to_string()));
    for ((site, answer), place) in sites.iter().zip(&answers).zip([0.1, 0.5, 0.9]) {
        assert!((answer["own"]["best"]["x"].as_f64().unwrap() - place).abs() < 0.1, "{answer}");
        assert_eq!(for_the_study(answer.clone()), status["answer"]);
        assert_eq!(
            lab.start(&format!("cokg-agent status --json --state {site}")).json()["own"],
            answer["own"]
        );
        let prediction = answer["own"]["predicted"].to_string();
        let others = answers.iter().filter(|other| *other != answer).map(Value::to_string);
        for place in others.chain([on_disk.clone(), page.clone(), status.to_string(), server.log()])
        {
            assert!(prediction.len() > 6 && !place.contains(&prediction), "{prediction}");
        }
    }
    lab.start("cokg-agent report --state a --out a.html").text();
    let page = lab.read("a.html");
    assert!(page.find(DIFFER) < page.find("This site's answer") && page.contains(DIFFER));
    assert!(page.find("This site's answer") < page.find("The study's answer"));

    drop(server);
    let (_server, address) = lab.server("--insecure");
    assert_eq!(run(&address), answers);
}

#[test]
fn run_prints_each_sites_answer_also_when_the_study_had_ended_before() {
    let lab = Lab::new("agents = 2\nrounds = 8");
    let objective = lab.script(
        "own.sh",
        "[ $COKG_SITE = site-2 ] && exec awk \"BEGIN { print ($1 - 0.9)^2 + ($2 - 0.1)^2 }\"",
    );
    let first = lab.run("--state kept", &objective).json();
    let x = |site: &str| first["sites"][site]["best"]["x"].as_f64().unwrap();
    assert!((x("site-1") - 0.3).abs() < 0.1 && (x("site-2") - 0.9).abs() < 0.1, "{first}");
    assert_eq!(lab.run("--state kept", &objective).json(), first);
}

#[test]
fn a_simulation_gives_each_site_another_value_of_a_column() {
    let lab = Lab::new("");
    let row = |at: usize| {
        let (site, x) = (at / 81, [(at % 9) as f64 / 8.0, (at / 9 % 9) as f64 / 8.0]);
        format!("=lab {site},{},{},{}\n", x[0], x[1], yield_at(site, &x))
    };
    lab.write(
        "labs.csv",
        format!("substrate,x,y,yield\n{}", (0..4 * 81).map(row).collect::<String>()),
    );
    let simulate = |flags: &str| {
        lab.start(&format!(
            "cokg simulate --table labs.csv --goal maximize --strategies independent,co-kg --seeds 40 \
             --set warmup=2 --set rounds=4 --set noise=none --json {flags}"
        ))
    };
    let arms = simulate("--site-column substrate").json()["arms"].take();
    let [alone, together] =
        [0, 1].map(|arm| arms[arm]["own"]["regret"][4]["mean"].as_f64().unwrap());
    assert!(together < 0.8 * alone, "{together} {alone}");
    assert_eq!(arms[1]["sites"].as_object().unwrap().len(), 4);
    assert_contains(&lab.read("simulation/runs.csv"), ",'=lab 3\n");
    simulate("--site-column substrat").fails(2, "the nearest is `substrate`");
    simulate("--site-column substrate --set agents=5").fails(2, "one for each site");
    lab.write("labs.csv", lab.read("labs.csv").replacen("lab 3", "Lab 3", 1));
    let log = simulate("--site-column substrate --set agents=6").exits_with(2).log();
    assert_contains(&log, "`=Lab 3` has results for only 1 of the 81 designs");
}
