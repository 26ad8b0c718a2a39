//! Rounds in which four sites each get a 96-well plate.

use std::time::Instant;

use cokg::simulation::{Conditions, Trial};
use cokg_common::space::distinct;
use serde_json::json;

use crate::{setting, stages};

/// Each round's time by stage, with every site's work done in turn, and how many points differ.
pub fn time(function: &str) {
    let (study, problem) = setting(function, "batch = 96\nrounds = 4");
    let mut trial = Trial::new(study, &problem, Conditions::default()).expect("a trial");
    loop {
        stages::take();
        let start = Instant::now();
        let Some(round) = trial.gather().expect("a report from each site") else { return };
        let plan = round.plan();
        let points: Vec<_> = plan.points.iter().flatten().cloned().collect();
        trial.adopt(plan);
        let (whole, mut seconds) = (start.elapsed().as_secs_f64(), stages::take());
        seconds.insert("whole", whole);
        let records: u32 = round.sites.iter().map(|site| site.reports[0].posterior.records).sum();
        let found = json!({
            "round": round.number,
            "records": records,
            "points": points.len(),
            "distinct": distinct(points).len(),
            "seconds": seconds,
        });
        println!("{found}");
    }
}
