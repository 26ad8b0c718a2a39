//! The audit, the `noised` mode, and a site's own limits.

use std::sync::Arc;

use cokg::{CancellationToken, SiteName, Study, Values};
use cokg_agent::{Connection, Noise, Privacy, Settings, Site, Store};
use cokg_common::candidates::Candidates;
use cokg_common::protocol::{Assignment, Instruction, Survey};
use cokg_common::random::generator;
use rand::RngExt;
use serde_json::Value;

use crate::harness::*;

/// The paper's f₁, with noise of variance 0.02 that is the same in every run.
const F1: &str = r#"sh -c 'echo >> $COKG_SITE.count; awk "BEGIN { srand($(wc -l < $COKG_SITE.count) + int(1e6 * {x})); t = 6.283185307; printf \"%.12f\", {x}^2 + {y}^2 + sin(t*{x}) + cos(t*{y}) + 0.49*(rand() - 0.5) }"'"#;
const NOISED: &str = "--epsilon 2 --range -1.5,3.5 --cell 0.25";

fn number(audit: &Value, finding: &str, field: &str) -> f64 {
    audit[finding][field].as_f64().unwrap_or_else(|| panic!("{audit}"))
}

#[test]
fn in_model_mode_the_audit_recovers_every_record_to_a_thousandth() {
    for settings in ["candidates = { grid = 20 }", "preset = 'paper'", "strategy = 'fused'"] {
        let lab = Lab::new(settings);
        lab.run("--state kept", F1).json();
        let audit = lab.start("cokg-agent audit --state kept/site-1 --json").json();
        for (finding, count) in
            [("assigned_results", 30.0), ("private_locations", 5.0), ("private_results", 5.0)]
        {
            let field = |field| number(&audit, finding, field);
            assert!(field("count") == count && field("worst_error") <= 1e-3, "{settings}: {audit}");
            assert!(field("guessing_error") > 0.05, "{audit}");
        }
        assert_contains(
            &lab.start("cokg-agent audit --state kept/site-1").text(),
            "Private locations: fully exposed",
        );
    }
}

#[test]
fn only_a_site_that_sends_exact_results_is_told_that_it_trusts_the_coordinator() {
    let lab = Lab::new("agents = 2\nrounds = 2");
    let (_server, _) = lab.secure_server(&["open", "noised"], "");
    let [open, noised] =
        [("open", ""), ("noised", NOISED)].map(|(site, flags)| lab.agent(site, flags, BOWL));
    let [open, noised] = [open, noised].map(|agent| agent.exits_with(0).log());
    assert_eq!(
        (open.matches("the coordinator is trusted").count(), noised.matches("trusted").count()),
        (1, 0)
    );
}

/// The site runs in this process, since only the library lets a seed draw its noise.
#[tokio::test]
async fn in_noised_mode_the_audit_does_no_better_than_the_noise_allows() {
    let lab = Lab::new("agents = 1\ncandidates = { grid = 12 }\nrounds = 30");
    let (_server, address) = lab.server("--insecure");
    let privacy = Privacy::Noised(Noise::new(2.0, -1.5, 3.5, 0.25).unwrap());
    let settings = Settings::default().privacy(privacy).predictable(1);
    let site = Site::open(Store::open(&lab.path("noised")).unwrap(), settings).unwrap();
    let connection = Connection::insecure(&address, SiteName::numbered(1)).unwrap();
    // Results that no surface explains, so that only the messages can reveal them.
    let mut rng = generator(1, "test", 0);
    let objective = move |_: &Values| rng.random_range(-1.5..3.5);
    cokg_agent::run(site, connection, objective, CancellationToken::new()).await.unwrap();
    let audit = lab.start("cokg-agent audit --state noised --json").json();
    // The best estimate of a uniform result under this noise is off by 0.26 of the range.
    assert!(number(&audit, "assigned_results", "error") > 0.15, "{audit}");
    assert!(number(&audit, "private_locations", "error") > 0.02, "{audit}");
}

#[test]
fn the_audit_works_before_joining() {
    let lab = Lab::new("");
    lab.write("past.csv", "x,y,value\n0.11,0.83,1.5\n0.47,0.21,0.2\n0.93,0.64,2.9\n0.3,0.55,1.1\n");
    let preview = |flags: &str| {
        lab.start(&format!("cokg-agent audit --study study.toml --history past.csv --json {flags}"))
            .json()
    };
    let (exact, noised) = (preview(""), preview(NOISED));
    assert_eq!(
        (
            number(&exact, "private_results", "recovered"),
            number(&exact, "private_locations", "recovered")
        ),
        (4.0, 4.0)
    );
    assert_eq!(number(&noised, "private_locations", "recovered"), 0.0);
}

fn study() -> Study {
    format!("goal = 'minimize'\n{SQUARE}").parse().unwrap()
}

fn joined(settings: Settings) -> Site {
    let mut site = Site::open(Store::in_memory().unwrap(), settings).unwrap();
    site.accept(study().brief).unwrap();
    site
}

/// The sites' operating system draws their noise, so the test gives one site the other's.
#[test]
fn data_sets_with_the_same_sanitised_records_send_the_same_bytes() {
    let tables = ["0.1,0.1,0.3\n0.6,0.9,2\n0.8,0.3,9", "0.2,0.05,1.1\n0.7,0.8,-1\n0.99,0.49,3"];
    let labs = tables.map(|rows| {
        let lab = Lab::new("agents = 2\ncandidates = { adaptive = 32 }");
        lab.write("past.csv", format!("x,y,value\n{rows}"));
        lab.start(&format!("cokg-agent import past.csv --study study.toml --state a {NOISED}"))
            .text();
        lab
    });
    let sent = |lab: &Lab| {
        let (_server, address) = lab.server("--insecure");
        lab.start(&format!("cokg-agent ask --state a --server {address} --name a --insecure"))
            .text();
        let log = lab.read("a/sent.jsonl");
        let report = log.lines().rfind(|line| line.contains("\"report\"")).unwrap();
        serde_json::from_str::<Value>(report).unwrap()["message"].to_string()
    };
    let first = sent(&labs[0]);
    assert_eq!(first, sent(&labs[0]), "a restart must not draw fresh noise");
    assert_ne!(first, sent(&labs[1]));
    let database = rusqlite::Connection::open(labs[1].path("a/agent.db")).unwrap();
    database.execute("ATTACH ? AS other", [labs[0].path("a/agent.db").to_str()]).unwrap();
    let copy = "UPDATE records SET released = (SELECT released FROM other.records o WHERE o.number = records.number)";
    assert_eq!(database.execute(copy, []).unwrap(), 3);
    assert_eq!(first, sent(&labs[1]));
    assert_ne!(labs[0].records("a"), labs[1].records("a"));
}

/// The greatest log ratio, less four standard errors, of how often the ends of the range fall in a bin.
fn observed_epsilon(noise: Noise) -> f64 {
    let mut rng = generator(1, "test", 0);
    let [low, high] = [-7.0, 1.0].map(|value| {
        let mut counts = [0.0f64; 12];
        for _ in 0..100_000 {
            counts[(4.0 * (noise.sanitise(value, &mut rng) + 1.0)).clamp(0.0, 11.0) as usize] +=
                1.0;
        }
        counts
    });
    low.iter()
        .zip(high)
        .map(|(a, b)| (a / b).ln().abs() - 4.0 * (1.0 / a + 1.0 / b).sqrt())
        .fold(0.0, f64::max)
}

#[test]
fn the_sampler_respects_epsilon_and_half_the_noise_does_not() {
    let [honest, halved] =
        [1.0, 2.0].map(|epsilon| observed_epsilon(Noise::new(epsilon, 0.0, 1.0, 0.1).unwrap()));
    assert!((0.9..=1.0).contains(&honest) && halved > 1.0, "{honest} {halved}");
}

#[test]
fn the_studys_seed_gives_neither_warm_up_points_nor_noise() {
    let [first, second] = [(); 2].map(|()| {
        let lab = Lab::new("agents = 1\nrounds = 1\nseed = 7");
        let (_server, address) = lab.server("--insecure");
        // One cell and one result, so that only the noise can tell what was released apart.
        lab.insecure_agent("a", &address, "--epsilon 1 --range 0,1 --cell 1", "echo 0.5").json();
        (lab.records("a"), lab.released("a"))
    });
    assert!(first.0[..5].iter().all(|row| !second.0.contains(row)));
    assert_ne!(first.1[..5], second.1[..5]);
}

#[test]
fn the_noised_mode_cannot_be_weakened_by_accident() {
    let lab = Lab::new("agents = 1\nrounds = 1");
    let (_server, address) = lab.server("--insecure");
    let agent = |flags| lab.insecure_agent("a", &address, flags, BOWL);
    let mode = || lab.start("cokg-agent status --state a --json").json()["privacy"].clone();
    agent(NOISED).json();
    agent("").json();
    for weaker in [
        "--privacy model",
        "--epsilon 9 --range -1.5,3.5 --cell 0.25",
        "--epsilon 2 --range -1.5,3.5",
    ] {
        agent(weaker).fails(2, "would give away more");
    }
    assert_eq!(mode()["epsilon"], 2.0);
    agent("--privacy model --allow-privacy-change").json();
    assert_eq!(mode()["mode"], "model");
}

#[test]
fn a_site_refuses_what_lies_outside_its_study() {
    let mut site = joined(Settings::default());
    for point in [vec![0.5, 1.5], vec![0.5], vec![f64::NAN, 0.5]] {
        let refusal = site
            .follow(
                Instruction::Evaluate(Assignment { round: 1, point }.into())
                    .to_wire(&study().brief),
            )
            .unwrap_err();
        assert_contains(&refusal.to_string(), "outside the study");
    }
    let candidates = Arc::new(Candidates::new(&study().brief.space, vec![vec![2.0, 0.0]]));
    assert!(
        site.follow(
            Instruction::Survey(Survey {
                round: 1,
                candidates,
                priors: Vec::new(),
                warnings: Vec::new()
            })
            .to_wire(&study().brief)
        )
        .is_err()
    );

    site.import(vec![(vec![0.5, 0.5], 1.0)]).unwrap();
    let wider: Study =
        format!("goal = 'minimize'\n{}", SQUARE.replace("high = 1", "high = 9")).parse().unwrap();
    assert_contains(
        &site.accept(wider.brief).unwrap_err().to_string(),
        "from 0 to 1 and is now `x`, a number from 0 to 9",
    );
}

#[test]
fn a_site_stops_at_its_budget_and_the_study_goes_on() {
    let refusal =
        joined(Settings::default().budget(0)).take(Assignment { round: 1, point: vec![0.5, 0.5] });
    assert_contains(&refusal.unwrap_err().to_string(), "beyond the budget");

    let lab = Lab::new("agents = 2\nrounds = 5");
    let (_server, address) = lab.server("--insecure");
    let [poor, rich] = [("poor", "--budget 7"), ("rich", "")]
        .map(|(site, flags)| lab.insecure_agent(site, &address, flags, BOWL));
    assert_eq!(poor.json(), rich.json());
    assert_eq!((lab.records("poor").len(), lab.records("rich").len()), (7, 10));
}
