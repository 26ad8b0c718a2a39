//! Simulated studies whose objective is another process, which starts this one. A study then costs
//! no more than its arithmetic. piped.py is the other end.
//!
//! Each line is JSON. It reads a study file's text; prints each point, and reads its value; and
//! prints the answer. Then it reads the next study.

use std::error::Error;
use std::io::stdin;

use cokg::Study;
use cokg::simulation::{Conditions, Problem, Trial};
use serde_json::json;

fn read_line() -> Option<String> {
    stdin().lines().next()?.ok()
}

fn main() -> Result<(), Box<dyn Error>> {
    let ask = |point: &[f64]| {
        println!("{}", json!(point));
        read_line().and_then(|line| line.trim().parse().ok()).unwrap_or(f64::NAN)
    };
    let problem = Problem::formula(ask, f64::NAN);
    while let Some(line) = read_line() {
        let study: Study = serde_json::from_str::<String>(&line)?.parse()?;
        let answers = Trial::new(study, &problem, Conditions::default())?.run()?;
        println!("{}", json!(answers.last()));
    }
    Ok(())
}
