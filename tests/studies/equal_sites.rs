//! Sites with the same objective are seldom said to differ.

use cokg::problems::Function;
use cokg::simulation::{Conditions, Problem, Trial};
use cokg::{Privacy, Surprise};
use rayon::prelude::*;

use crate::harness::*;

/// For each round of a study, whether its answer has a warning.
fn warned(study: &str, seed: u32, problem: &Problem, conditions: Conditions) -> Vec<bool> {
    let study = format!("seed = {seed}\n{study}").parse().unwrap();
    let answers = Trial::new(study, problem, conditions).unwrap().run().unwrap();
    answers.iter().map(|answer| !answer.warnings.is_empty()).collect()
}

fn ends_with_a_warning(name: &str, rounds: u32, seed: u32, conditions: Conditions) -> bool {
    let function = Function::named(name).unwrap();
    let study = format!("rounds = {rounds}\n{}", function.study_file());
    warned(&study, seed, &Problem::built_in(function), conditions).pop().unwrap()
}

#[test]
#[ignore = "slow: run with --ignored"]
fn equal_sites_are_said_to_differ_in_at_most_one_run_of_fifty() {
    let names = ["f1", "branin", "hartmann6", "ackley10", "mixed"];
    let runs =
        Vec::from_iter(names.into_iter().flat_map(|name| (1..=20).map(move |seed| (name, seed))));
    let said_to_differ =
        |(name, seed): &(&str, u32)| ends_with_a_warning(name, 10, *seed, Conditions::default());
    let false_alarms: Vec<_> = runs.into_par_iter().filter(said_to_differ).collect();
    assert!(false_alarms.len() <= 2, "{false_alarms:?}");
}

#[test]
#[ignore = "slow: run with --ignored"]
fn no_round_says_so_while_exact_results_crowd_round_the_optimum() {
    // The steepest warps then ask for a model far rougher than the one that the sites reported under.
    let bowl = Problem::formula(|x| (x[0] - 0.53).powi(2) + (x[1] - 0.7).powi(2), 0.0);
    let study = format!("goal = 'minimize'\nrounds = 22\n{SQUARE}");
    let said_to_differ =
        |seed: &u32| warned(&study, *seed, &bowl, Conditions::default()).contains(&true);
    let false_alarms: Vec<_> = (1..=50).into_par_iter().filter(said_to_differ).collect();
    assert!(false_alarms.len() <= 1, "{false_alarms:?}");
}

#[test]
#[ignore = "slow: run with --ignored"]
fn the_false_bins_of_private_sites_seldom_pass_for_a_difference() {
    let mut conditions = Conditions::default();
    conditions.privacy = Privacy::Surprise(Surprise::new(2.0, -1.5, 3.5, 0.1).unwrap());
    conditions.private_sites = 4;
    let said_to_differ = |seed: &u32| ends_with_a_warning("f1", 12, *seed, conditions);
    let false_alarms: Vec<_> = (1..=50).into_par_iter().filter(said_to_differ).collect();
    assert!(false_alarms.len() <= 1, "{false_alarms:?}");
}
