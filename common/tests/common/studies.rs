use cokg_common::study::{Beta, CandidateRule, Strategy, Study};
use cokg_common::text::decode;
use proptest::prelude::*;

use crate::{assert_refused, parse, seeded};

const X: &str = "{ name = 'x', type = 'float', low = 0, high = 1 }";
const FULL: &str = include_str!("../../../docs/study-file.md");

fn documented() -> &'static str {
    FULL.split("```toml\n").nth(1).unwrap().split("```").next().unwrap()
}

#[test]
fn only_the_goal_and_parameters_are_required() {
    let study = parse("", X).unwrap();
    assert_eq!((study.agents, study.brief.rounds, study.brief.warmup, study.seed), (4, 30, 5, 1));
    assert_eq!((study.strategy, study.candidates), (Strategy::CoKg, CandidateRule::Adaptive(256)));
    assert_refused(
        format!("parameter = [{X}]").parse::<Study>().map_err(|e| e.to_string()),
        "`goal` is missing",
    );
}

#[test]
fn bad_settings_name_the_key_and_the_remedy() {
    for (setting, words) in [
        ("warm_up = 3", "unknown key `warm_up`; did you mean `warmup`?"),
        ("candidates = { gird = 3 }", "did you mean `grid`?"),
        ("rounds = 0", "`rounds` must be a whole number from 1"),
        ("rounds = '3'", "`rounds` must be a whole number"),
        ("quorum = 5", "`quorum` must be a whole number from 1 to 4"),
        ("grace = 30", "such as \"30s\""),
        ("strategy = 'kg'", "one of \"co-kg\""),
        ("strategy = 'fused'\nprior = 'own'", "needs a shared prior"),
        ("weights = { a = 0 }", "`weights` must be"),
        ("version = 2\nnew_key = 1", "a newer cokg"),
        ("name = “curly”", "straight quotes"),
        ("candidates = { table = 'absent.csv' }", "cannot read absent.csv"),
    ] {
        assert_refused(parse(setting, X), words);
    }
}

#[test]
fn the_schedules_are_the_papers() {
    assert_eq!(
        [Beta::Log.at(3), Beta::Decay.at(3), Beta::Constant(1.0).at(3)],
        [7f64.ln(), (-1.5f64).exp(), 1.0]
    );
}

#[test]
fn a_study_saved_on_windows_is_the_same_study() {
    let text = documented().replace("\"mlp\"", "\"café\"");
    let windows = text.replace('\n', "\r\n");
    let utf16: Vec<u8> =
        format!("\u{feff}{windows}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let ansi = encoding_rs::WINDOWS_1252.encode(&windows).0.into_owned();
    for bytes in [format!("\u{feff}{windows}").into_bytes(), utf16[2..].to_vec(), utf16, ansi] {
        assert_eq!(decode(&bytes).parse::<Study>().unwrap(), text.parse().unwrap());
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn settings_are_read_as_written(rounds in 1u32..9999, seed in 0..i64::MAX, low in -1e9..1e9f64, width in 0.0..1e9f64) {
        let parameter = format!("{{ name = 'x', type = 'float', low = {low:e}, high = {} }}", low + width);
        let study = parse(&format!("rounds = {rounds}\nseed = {seed}"), &parameter).unwrap();
        let range = study.brief.space.parameters()[0].range();
        prop_assert_eq!((study.brief.rounds, study.seed as i64, range.low, range.high), (rounds, seed, low, low + width));
    }

    #[test]
    fn no_value_of_any_key_causes_a_panic(
        line: prop::sample::Index,
        value in prop::sample::select(vec![
            "0", "-1", "1e308", "-1e308", "5e-324", "nan", "inf", "9223372036854775807", "''", "[]", "{}", "[[]]",
            "true", "1979-05-27", "{ grid = 10000 }", "[nan]", "'99999999999years'", "0.5",
        ]),
    ) {
        let mut lines: Vec<String> = documented().lines().map(String::from).collect();
        let line = line.get_mut(&mut lines);
        *line = line.split_once('=').map_or(String::new(), |(key, _)| format!("{key}= {value}"));
        match lines.join("\n").parse::<Study>() {
            Ok(study) => prop_assert!(study.first_candidates().iter().all(|point| study.brief.space.spans(point))),
            Err(error) => prop_assert!(!error.to_string().is_empty()),
        }
    }
}

#[test]
fn the_terms_that_state_folders_hold_keep_their_wording() {
    let terms = documented().parse::<Study>().unwrap().terms();
    let lines: String = terms.iter().map(|(key, value)| format!("{key}: {value}\n")).collect();
    assert_eq!(lines, include_str!("terms.txt"));
}
