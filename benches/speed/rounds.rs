//! Whole rounds: their time by stage, and what the default tolerances cost.

use std::collections::BTreeMap;
use std::time::Instant;

use cokg::simulation::{Conditions, Trial};
use cokg_server::planner::{Round, Tolerances};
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

/// The acquisition values of the default batch and the tight one, early and late in five studies.
pub fn tolerances() {
    // Further passes on 400 candidates would take minutes, and each gains less than the last.
    let mut tolerances = Tolerances::TIGHT;
    (tolerances.barycenter_passes, tolerances.barycenter_tail) = (4, 1e-5);
    for (function, candidates) in
        [("f1", "grid = 20"), ("rosenbrock", "grid = 20"), ("hartmann6", "adaptive = 256")]
    {
        for strategy in STRATEGIES {
            let values = |round: Round| {
                let tight = Round { tolerances, ..round.clone() };
                tight.acquisition_values(
                    &[round.plan(), tight.plan()]
                        .map(|plan| plan.points.into_iter().flatten().collect()),
                )
            };
            let study = |seed| {
                format!("seed = {seed}\nstrategy = '{strategy}'\ncandidates = {{ {candidates} }}")
            };
            let rounds = (1..=5).flat_map(|seed| rounds_of(function, &study(seed), &[3, 29]));
            let values: Vec<Vec<f64>> = rounds.map(values).collect();
            let (early, late): (Vec<_>, Vec<_>) =
                values.chunks(2).map(|pair| (&pair[0], &pair[1])).unzip();
            println!(
                "{}",
                json!({ "function": function, "strategy": strategy, "early": early, "late": late })
            );
        }
    }
}
