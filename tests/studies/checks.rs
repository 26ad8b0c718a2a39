//! Repeats stay rare when not every site is ready, or not every agent counts them.

use std::collections::HashSet;
use std::sync::Arc;

use cokg::problems::Function;
use cokg::simulation::{Conditions, Problem, Trial};
use cokg_common::candidates::key;
use cokg_common::posterior::Covariance;
use cokg_server::planner::Round;

/// The share of repeats among the points of a noisy study, each of whose rounds is first altered.
fn share_of_repeats(seed: u64, alter: fn(&mut Round)) -> f64 {
    let function = Function::named("branin").unwrap();
    let study = format!("seed = {seed}\n{}", function.study_file()).parse().unwrap();
    let problem = Problem::built_in(function);
    let mut trial = Trial::new(study, &problem, Conditions::default()).unwrap();
    let mut assigned = Vec::new();
    while let Some(mut round) = trial.gather().unwrap() {
        alter(&mut round);
        let plan = round.plan();
        assigned.extend(plan.points.iter().flatten().map(|point| key(point)));
        trial.adopt(plan);
    }
    assert!(assigned.len() >= 30);
    1.0 - assigned.iter().collect::<HashSet<_>>().len() as f64 / assigned.len() as f64
}

#[test]
fn repeats_stay_rare_when_one_site_of_four_is_ready() {
    let share = share_of_repeats(1, |round| round.slots.truncate(1));
    assert!(0.0 < share && share < 0.11, "{share}");
}

#[test]
fn repeats_stay_rare_when_only_one_agent_counts_them() {
    for seed in 1..=2 {
        let share = share_of_repeats(seed, |round| {
            for site in &mut round.sites[1..] {
                let posterior = Arc::make_mut(&mut site.reports[0].posterior);
                if let Covariance::Update(update) = &mut posterior.covariance {
                    update.refit = None;
                }
            }
        });
        assert!(0.0 < share && share < 0.11, "{share}");
    }
}
