//! A round with three outcomes, beside one with the first of them alone.

use std::time::Instant;

use cokg::problems::Function;
use cokg::simulation::{Conditions, Problem, Trial};
use serde_json::json;

use crate::{MEASURED_ROUND, median};

const ONE: &str = "outcome = [{ name = 'a', goal = 'minimize' }]";
const KINDS: [(&str, &str); 2] = [
    (
        "three goals",
        "outcome = [{ name = 'a', goal = 'minimize' }, { name = 'b', goal = 'minimize' }, { name = 'c', goal = 'minimize' }]",
    ),
    (
        "a goal and two limits",
        "outcome = [{ name = 'a', goal = 'minimize' }, { name = 'b', at_most = -0.1 }, { name = 'c', at_most = -0.1 }]",
    ),
];
const SEEDS: u64 = 5;

/// The function, and the same with its parameters reversed and with them turned by one.
fn problem(function: &'static Function, outcomes: usize) -> Problem {
    let values = move |point: &[f64]| {
        let (mut reversed, mut turned) = (point.to_vec(), point.to_vec());
        reversed.reverse();
        turned.rotate_left(1);
        [point, &reversed, &turned].into_iter().take(outcomes).map(function.value).collect()
    };
    Problem::formulas(values).with_noise(function.noise_variance)
}

/// The seconds of the seven rounds about the measured one, with every site's work done in turn.
fn rounds(function: &'static Function, outcomes: &str, seed: u64) -> Vec<f64> {
    let parameters = function.study_file().replace("goal = \"minimize\"\n", "");
    let study: cokg::Study =
        format!("seed = {seed}\n{outcomes}\n{parameters}").parse().expect("a valid study");
    let problem = problem(function, study.brief.outcomes.len());
    let mut trial = Trial::new(study, &problem, Conditions::default()).expect("a trial");
    let round = |_| {
        let start = Instant::now();
        let round = trial.gather().expect("a report from each site").expect("enough rounds");
        trial.adopt(round.plan());
        start.elapsed().as_secs_f64()
    };
    (0..MEASURED_ROUND + 3).map(round).collect::<Vec<_>>().split_off(MEASURED_ROUND as usize - 4)
}

/// Each kind takes turns with the single outcome, so that both meet the same load on the machine.
pub fn time(function: &str) {
    let function = Function::named(function).expect("a built-in function");
    for (kind, outcomes) in KINDS {
        let both = |seed| (rounds(function, ONE, seed), rounds(function, outcomes, seed));
        let (one, three): (Vec<_>, Vec<_>) = (1..=SEEDS).map(both).unzip();
        let [one, three] = [one, three].map(|seconds| median(seconds.concat()));
        println!("{}", json!({ "kind": kind, "one": one, "three": three }));
    }
}
