//! Answers that must not claim too much, and batches that must not be wasted.

use std::collections::{BTreeMap, HashSet};

use cokg::Outcome;
use cokg_common::random::generator;
use cokg_common::space::key;
use rand::RngExt;
use rand_distr::StandardNormal;
use rayon::prelude::*;

use crate::campaign::Campaign;
use crate::harness::*;

const TEN_SETTINGS: &str = "goal = 'maximize'\nagents = 1\nwarmup = 2\nrounds = 1
    parameter = [{ name = 't', type = 'int', low = 1, high = 10 }]";

#[test]
fn a_point_that_was_run_with_other_settings_is_not_called_evaluated() {
    for (sd, is_corrected_later) in [(None, false), (Some(0.1), false), (Some(0.1), true)] {
        let result = |value: f64| sd.into_iter().fold(Outcome::value(value), Outcome::with_sd);
        let study = TEN_SETTINGS
            .replace("rounds = 1", if is_corrected_later { "rounds = 4" } else { "rounds = 1" });
        let mut campaign = Campaign::new(&study);
        campaign.run(&[0], 1, |_, at| result(at[0] % 3.0));
        campaign.call(0);
        let asked = campaign.sites[0].task().unwrap().unwrap().point;
        let is_new = |t: &f64| campaign.evaluations.iter().all(|(.., at)| at[0] != *t);
        let nearby = [1.0, -1.0, 2.0, -2.0, 3.0].map(|step| asked[0] + step).into_iter();
        let actual = [(0, nearby.filter(|t| (1.0..=10.0).contains(t)).find(is_new).unwrap())];
        if is_corrected_later {
            let number = campaign.sites[0].finish(result(9.0), &[]).unwrap();
            let answer = campaign.run(&[0], 3, |_, _| Outcome::FAILED);
            assert_eq!((&answer.point, answer.evaluated), (&asked, Some(true)));
            campaign.sites[0].correct(Some(number), result(9.0), &actual).unwrap();
        } else {
            campaign.sites[0].finish(result(9.0), &actual).unwrap();
        }
        let answer = campaign.finish(|_, _| Outcome::FAILED);
        assert_eq!(answer.evaluated, Some(false), "{asked:?}");
        // The failures since the correction may have ruled the actual setting out.
        assert!(is_corrected_later || answer.point[0] == actual[0].1, "{answer:?}");
    }
}

#[test]
fn goals_that_agree_have_no_trade_off_although_one_ignores_a_parameter() {
    let outcomes = "outcome = [{ name = 'rate', goal = 'maximize' }, { name = 'strength', goal = 'maximize' }]";
    let measure = |at: &[f64]| [3.0 * at[0] + at[0].powi(3), 0.5 * at[0] + at[1].powf(1.5)];
    (1..=6).into_par_iter().for_each(|seed| {
        let mut campaign = Campaign::new(&format!(
            "seed = {seed}\nagents = 2\nbatch = 6\nrounds = 4\n{outcomes}\n{SQUARE}"
        ));
        let answer = campaign.finish(|_, at| Outcome::values(measure(at)));
        for member in answer.front.unwrap() {
            let [rate, strength] = measure(&member.point);
            assert!(rate > 3.99 && strength > 1.49, "{seed}: {member:?}");
        }
    });
}

#[test]
fn a_front_has_the_best_end_of_each_goal() {
    let study = "agents = 2\nrounds = 25
        outcome = [{ name = 'accuracy', goal = 'maximize' }, { name = 'size', goal = 'minimize' }]
        parameter = [{ name = 'rate', type = 'float', low = 0, high = 1 }, { name = 'layers', type = 'int', low = 1, high = 4 }]";
    (1..=6).into_par_iter().for_each(|seed| {
        let measure = |_, at: &[f64]| {
            Outcome::values([1.0 - (at[0] - 0.4).powi(2) - 0.3 / at[1], 100.0 * at[1]])
        };
        let front =
            Campaign::new(&format!("seed = {seed}\n{study}")).finish(measure).front.unwrap();
        let mut layers: Vec<f64> = front.iter().map(|member| member.point[1]).collect();
        layers.dedup();
        assert_eq!(layers, [4.0, 3.0, 2.0, 1.0], "{seed}");
        assert!(
            front.iter().all(|member| (member.point[0] - 0.4).abs() < 0.02),
            "{seed}: {front:?}"
        );
    });
}

#[test]
fn a_front_reaches_both_ends_when_one_site_of_three_lacks_an_outcome() {
    let outcomes =
        "outcome = [{ name = 'yield', goal = 'maximize' }, { name = 'cost', goal = 'minimize' },
                               { name = 'purity', at_least = 95 }]";
    (1..=12).into_par_iter().for_each(|seed| {
        let mut campaign =
            Campaign::new(&format!("seed = {seed}\nagents = 3\nrounds = 8\n{outcomes}\n{SQUARE}"));
        let answer = campaign.finish(|site, at| {
            let purity = if site == 2 { f64::NAN } else { 100.0 - 10.0 * at[1] };
            Outcome::values([50.0 * at[0] + 20.0 * at[1], at[0] * at[0] + 0.1, purity])
        });
        let front = answer.front.unwrap();
        let ends = [front[0].point[0], front[front.len() - 1].point[0]];
        assert!(ends[0] > 0.97 && ends[1] < 0.05 && front.len() >= 10, "{seed}: {ends:?}");
    });
}

const OUTPUT_AND_PURITY: &str =
    "outcome = [{ name = 'output', goal = 'maximize' }, { name = 'purity', at_least = 95 }]";

#[test]
fn the_answer_is_where_the_limit_could_be_measured_and_the_study_learns_to_stay_there() {
    let lacking: usize = (1..=6)
        .into_par_iter()
        .map(|seed| {
            let mut campaign = Campaign::new(&format!(
                "seed = {seed}\nagents = 2\nrounds = 15\n{OUTPUT_AND_PURITY}\n{SQUARE}"
            ));
            let answer = campaign.finish(|_, at| {
                let output = at[0] + at[1];
                Outcome::values([output, if output <= 1.3 { 99.0 - 2.0 * at[0] } else { f64::NAN }])
            });
            let output = answer.point[0] + answer.point[1];
            assert!(answer.is_feasible() && (1.2..=1.3).contains(&output), "{seed}: {answer:?}");
            campaign.evaluations.iter().filter(|(.., at)| at[0] + at[1] > 1.3).count()
        })
        .sum();
    // The best lies on the region's edge, so a search that closes in on it lands beyond about half the time.
    assert!(lacking <= 6 * 40 * 11 / 20, "{lacking}");
}

#[test]
fn an_outcome_that_a_bench_tells_a_plate_late_does_not_drive_the_study_away() {
    let measure = |at: &[f64]| [-(at[0] - 0.3).powi(2) - (at[1] - 0.6).powi(2), 99.0 - 2.0 * at[0]];
    let mut campaign =
        Campaign::new(&format!("agents = 1\nrounds = 5\nbatch = 8\n{OUTPUT_AND_PURITY}\n{SQUARE}"));
    campaign.sites[0].work_by_hand(None).unwrap();
    campaign.run(&[0], 1, |_, at| Outcome::values(measure(at)));
    for plate in 1..=5 {
        for (number, (.., point)) in (1..).zip(campaign.evaluations.clone()) {
            campaign.sites[0].correct(Some(number), Outcome::values(measure(&point)), &[]).unwrap();
        }
        let answer = campaign.run(&[0], 1, |_, at| Outcome::value(measure(at)[0]));
        assert!(
            plate < 3 || answer.is_feasible() && measure(&answer.point)[0] > -1e-3,
            "{plate}: {answer:?}"
        );
    }
}

#[test]
fn a_plate_has_two_replicates_at_most_unless_the_study_asks_for_more() {
    let most_replicates = |settings: &str, seed: u64| {
        let mut campaign = Campaign::new(&format!(
            "goal = 'maximize'\nseed = {seed}\nagents = 2\nbatch = 12\nrounds = 6\n{settings}
             parameter = [{{ name = 'a', type = 'int', low = 1, high = 6 }}, {{ name = 'b', type = 'int', low = 1, high = 6 }}]"
        ));
        let mut rng = generator(seed, "noise", 0);
        campaign.finish(|_, at| {
            Outcome::value(
                rng.sample::<f64, _>(StandardNormal)
                    - (at[0] - 4.0).powi(2)
                    - (at[1] - 2.0).powi(2),
            )
        });
        let mut wells = BTreeMap::new();
        for (site, round, point) in &campaign.evaluations {
            *wells.entry((site, round, key(point))).or_insert(0) += 1;
        }
        assert_eq!(wells.keys().map(|well| (well.0, well.1)).collect::<HashSet<_>>().len(), 2 * 7);
        wells.into_values().max().unwrap()
    };
    for seed in 1..=2 {
        assert_eq!(["replicates = 1", ""].map(|settings| most_replicates(settings, seed)), [1, 2]);
        assert!(most_replicates("replicates = 12", seed) > 2);
    }
    let lab = Lab::new("replicates = 0");
    lab.start("cokg check study.toml").fails(2, "`replicates`");
}
