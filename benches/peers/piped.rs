//! Simulated studies whose objective is another process, which starts this one. A study then costs
//! no more than its arithmetic. piped.py is the other end.
//!
//! It reads a study file's text as JSON; prints each point as JSON, and reads its values with
//! spaces between them; and prints the answer. Then it reads the next study. It takes the privacy flags of `cokg simulate`.

use std::error::Error;
use std::io::stdin;

use clap::Parser;
use cokg::Study;
use cokg::simulation::{Conditions, Problem, Trial};
use cokg_agent::NoiseFlags;
use serde_json::json;

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    privacy: NoiseFlags,
}

fn read_line() -> Option<String> {
    stdin().lines().next()?.ok()
}

fn main() -> Result<(), Box<dyn Error>> {
    let ask = |point: &[f64]| {
        println!("{}", json!(point));
        let line = read_line().unwrap_or_default();
        line.split_whitespace().map(|value| value.parse().unwrap_or(f64::NAN)).collect()
    };
    let (privacy, mut conditions) = (Flags::parse().privacy.privacy()?, Conditions::default());
    conditions.privacy = privacy.unwrap_or_default();
    let problem = Problem::formulas(ask);
    while let Some(line) = read_line() {
        let study: Study = serde_json::from_str::<String>(&line)?.parse()?;
        let mut trial = Trial::new(study, &problem, conditions)?;
        let mut answer = json!(trial.run()?.last());
        if privacy.is_some() {
            answer["readings"] = json!(trial.disclosure()?);
        }
        println!("{answer}");
    }
    Ok(())
}
