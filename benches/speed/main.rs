//! cokg's side of the speed benchmark. benches/peers/speed.py runs it beside the peers.
//!
//! `cargo bench --bench speed -- [SECTION] [ARGUMENT...]` prints one JSON object per measurement.
//! Time is attributed to stages by the product's own tracing spans, which is why this is not a
//! criterion or divan benchmark.

mod barycenter;
mod differing;
mod kernel;
mod outcomes;
mod plates;
mod rounds;
mod stages;

use std::time::Instant;

use cokg::Study;
use cokg::problems::Function;
use cokg::simulation::{Conditions, Problem, Trial};
use cokg_server::planner::Round;

// As in cokg-server.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const STRATEGIES: [&str; 2] = ["co-kg", "fused"];
/// With five warm-up points, four sites then hold 80 records.
const MEASURED_ROUND: u32 = 16;

fn setting(function: &str, settings: &str) -> (Study, Problem) {
    let function = Function::named(function).expect("a built-in function");
    let study = format!("{settings}\n{}", function.study_file()).parse().expect("valid settings");
    (study, Problem::built_in(function))
}

/// The rounds with these numbers, from one study.
fn rounds_of(function: &str, settings: &str, numbers: &[u32]) -> Vec<Round> {
    let (study, problem) = setting(function, settings);
    let mut trial = Trial::new(study, &problem, Conditions::default()).expect("a trial");
    let mut kept = Vec::new();
    while kept.len() < numbers.len() {
        let round = trial.gather().expect("a report from each site").expect("enough rounds");
        trial.adopt(round.plan());
        kept.extend(numbers.contains(&round.number).then_some(round));
    }
    kept
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn median_seconds<T>(repeats: usize, mut work: impl FnMut() -> T) -> f64 {
    let once = |_| {
        let start = Instant::now();
        std::hint::black_box(work());
        start.elapsed().as_secs_f64()
    };
    median((0..repeats).map(once).collect())
}

fn main() {
    let words: Vec<String> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    let words: Vec<&str> = words.iter().map(String::as_str).collect();
    match words[..] {
        [] => STRATEGIES
            .iter()
            .for_each(|name| rounds::time("f1", name, "candidates = { grid = 20 }")),
        ["round", function, strategy, settings] => rounds::time(function, strategy, settings),
        ["plates", function] => plates::time(function),
        ["outcomes", function] => outcomes::time(function),
        ["differing"] => differing::time(),
        ["tolerances"] => rounds::tolerances(),
        ["kernel"] => kernel::time(),
        ["covariances", path] => barycenter::write_input(path),
        ["barycenter", reference] => barycenter::time(reference),
        _ => eprintln!(
            "sections: round FUNCTION STRATEGY SETTINGS, plates FUNCTION, outcomes FUNCTION, differing, tolerances, kernel, covariances FILE, barycenter FILE"
        ),
    }
}
