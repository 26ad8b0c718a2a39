//! Study files, search spaces, tables and messages, through the public interface.

mod spaces;
mod structure;
mod studies;
mod tables;
mod wire;

use cokg_common::study::Study;
use proptest::test_runner::{Config, RngSeed};

fn seeded() -> Config {
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// A study with these top-level lines, and these inline tables as its parameters.
fn parse(settings: &str, parameters: &str) -> Result<Study, String> {
    let text = format!("goal = 'minimize'\n{settings}\nparameter = [{parameters}]");
    text.parse().map_err(|error| format!("{error}"))
}

#[track_caller]
fn assert_refused<T>(result: Result<T, String>, words: &str) {
    let message = result.err().unwrap_or_else(|| panic!("accepted, where `{words}` was expected"));
    assert!(message.contains(words), "expected `{words}` in: {message}");
}
