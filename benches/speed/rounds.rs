//! Whole rounds: their time by stage, and what the default tolerances cost.

use std::collections::BTreeMap;
use std::time::Instant;

use cokg::simulation::{Conditions, Trial};
use cokg_server::Tolerances;
use cokg_server::planning::Round;
use serde_json::json;

use crate::{MEASURED_ROUND, STRATEGIES, median, rounds_of, setting, stages};

/// The median of the seven rounds about the measured one, with every site's work done in turn.
pub fn time(function: &str, strategy: &str, settings: &str) {
    let (study, problem) = setting(function, &format!("strategy = '{strategy}'\n{settings}"));
    let mut trial = Trial::new(study, &problem, Conditions::default()).expect("a trial");
    let mut samples: BTreeMap<&str, Vec<f64>> = BTreeMap::new();
    for number in 1..=MEASURED_ROUND + 3 {
        stages::take();
        let start = Instant::now();
        let round = trial.gather().expect("a report from each site").expect("enough rounds");
        let gathered = start.elapsed().as_secs_f64();
        trial.adopt(round.plan());
        drop(round);
        let (whole, mut stages) = (start.elapsed().as_secs_f64(), stages::take());
        let coordinator = whole - gathered + stages["validation"];
        stages.extend([("whole", whole), ("coordinator", coordinator)]);
        if number + 3 >= MEASURED_ROUND {
            stages
                .into_iter()
                .for_each(|(stage, seconds)| samples.entry(stage).or_default().push(seconds));
        }
    }
    let seconds: BTreeMap<_, _> =
        samples.into_iter().map(|(stage, all)| (stage, median(all))).collect();
    println!(
        "{}",
        json!({ "strategy": strategy, "seconds": seconds, "report_bytes": trial.largest_report() })
    );
}

/// The default batch's acquisition value as a share of the tight one's, early and late.
pub fn tolerances() {
    for (function, candidates) in
        [("f1", "grid = 20"), ("rosenbrock", "grid = 20"), ("hartmann6", "adaptive = 256")]
    {
        for strategy in STRATEGIES {
            let share = |round: Round| {
                let tight = Round { tolerances: Tolerances::TIGHT, ..round.clone() };
                let worth = tight.worth(&[round.plan().points, tight.plan().points]);
                worth[0] / worth[1]
            };
            let study = |seed| {
                format!("seed = {seed}\nstrategy = '{strategy}'\ncandidates = {{ {candidates} }}")
            };
            let rounds = (1..=3).flat_map(|seed| rounds_of(function, &study(seed), &[2, 28]));
            let shares: Vec<f64> = rounds.map(share).collect();
            let (early, late): (Vec<f64>, Vec<f64>) =
                shares.chunks(2).map(|pair| (pair[0], pair[1])).unzip();
            println!(
                "{}",
                json!({ "function": function, "strategy": strategy, "early": early, "late": late })
            );
        }
    }
}
