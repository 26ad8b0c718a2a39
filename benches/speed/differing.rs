//! How the time to plan a round grows with the number of sites, when every site's objective differs.

use cokg::problems::Function;
use cokg::simulation::{Conditions, Problem, Trial};
use cokg_common::random::generator;
use serde_json::json;

use crate::median_seconds;

const SITES: [usize; 2] = [25, 250];
/// By this round the sites are known to differ.
const MEASURED_ROUND: u32 = 4;

/// Hartmann's function, moved by up to a tenth along each axis and scaled by a half to two.
fn task(function: &'static Function, site: usize) -> (String, Problem) {
    let value =
        move |point: &[f64]| vec![function.altered(generator(1, "task", site as u64), point)];
    (site.to_string(), Problem::formulas(value))
}

pub fn time() {
    let function = Function::named("hartmann6").expect("it is built in");
    for sites in SITES {
        let study = format!("agents = {sites}\n{}", function.study_file());
        let problem = Problem::with_tasks((0..sites).map(|site| task(function, site)));
        let study = study.parse().expect("a valid study");
        let mut trial = Trial::new(study, &problem, Conditions::default()).expect("a trial");
        while let Some(round) = trial.gather().expect("a report from each site") {
            let plan = round.plan();
            if round.number == MEASURED_ROUND {
                let (seconds, answers) =
                    (median_seconds(3, || round.plan()), plan.own_answers.len());
                println!(
                    "{}",
                    json!({ "sites": sites, "seconds": seconds, "own_answers": answers })
                );
                break;
            }
            trial.adopt(plan);
        }
    }
}
