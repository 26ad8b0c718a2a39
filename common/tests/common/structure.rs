//! Ordered choices, conditional parameters, rules and named outcomes, as a study file gives them.

use cokg_common::candidates::{grid, spread};
use cokg_common::random::generator;
use cokg_common::space::{Change, Space};
use cokg_common::study::{Brief, Goal, Study};
use cokg_common::wire::v1;
use prost::Message;
use serde_json::{Value, json};

use crate::{assert_refused, parse};

const WIDTHS: &str = "{ name = 'a', type = 'choice', values = [16, 32, 64, 128], ordered = true },
                      { name = 'b', type = 'choice', values = [16, 32, 64, 128], ordered = true }";
const BRANCHES: &str = "
    { name = 'nesterov', type = 'choice', values = [false, true], when = { kind = 'heavy' } },
    { name = 'optimizer', type = 'choice', values = ['sgd', 'adam'] },
    { name = 'kind', type = 'choice', values = ['plain', 'heavy'], when = { optimizer = ['sgd'] } },
    { name = 'beta', type = 'int', low = 1, high = 5, when = { optimizer = ['adam'] } }";

fn space(settings: &str, parameters: &str) -> Space {
    parse(settings, parameters).unwrap().brief.space
}

/// Points of the space, made in each way that there is.
fn samples(space: &Space) -> Vec<Vec<f64>> {
    let mut rng = generator(1, "test", 0);
    let random: Vec<_> = (0..300).map(|_| space.random_point(&mut rng)).collect();
    let rounded = random.iter().map(|point| space.settable(point.clone(), 0)).collect();
    [random, rounded, spread(space, 300, 1)].concat()
}

#[test]
fn an_ordered_choice_is_evenly_spaced_and_adds_up_as_its_number() {
    let space = space("constraint = [{ terms = { a = 1, b = 1 }, equals = 96 }]", WIDTHS);
    assert_eq!(space.features(&[[1.0, 3.0]]).as_slice(), [1.0 / 3.0, 1.0]);
    assert_eq!(grid(&space, 9), [[1.0, 2.0], [2.0, 1.0]]);
    assert!(
        samples(&space)
            .iter()
            .all(|point| point[0] + point[1] == 3.0 && point[0] * point[1] == 2.0)
    );
    let unordered = WIDTHS.replace(", ordered = true", "");
    assert_refused(
        parse("constraint = [{ terms = { a = 1 }, at_most = 50 }]", &unordered),
        "`ordered = true`",
    );
    let retired = [8, 48, 192].map(|value| space.parameters()[0].feature_of_retired(&value.into()));
    assert_eq!(retired, [Some(-0.5 / 3.0), Some(1.5 / 3.0), Some(4.0 / 3.0)]);
}

#[test]
fn points_that_differ_only_in_an_inactive_parameter_are_the_same() {
    let space = space("", BRANCHES);
    assert_eq!(
        (space.size(), grid(&space, 9).len(), spread(&space, 99, 1).len()),
        (Some(8.0), 8, 8)
    );
    assert!(samples(&space).iter().all(|point| grid(&space, 9).contains(point)));
    let twins = [vec![1.0, 1.0, 1.0, 3.0], vec![0.0, 1.0, 0.0, 3.0]];
    assert_eq!(space.features(&twins[..1]), space.features(&twins[1..]));
    assert_eq!(space.canonical(twins[0].clone()), twins[1]);
    assert_eq!(Value::from(space.json(&twins[0])), json!({ "optimizer": "adam", "beta": 3 }));
}

#[test]
fn an_inactive_parameter_adds_nothing_to_a_sum() {
    let layers = "{ name = 'layers', type = 'choice', values = [1, 2] },
                  { name = 'first', type = 'int', low = 10, high = 100 },
                  { name = 'second', type = 'int', low = 60, high = 100, when = { layers = 2 } }";
    let space =
        space("constraint = [{ terms = { first = 1, second = 1 }, at_most = 100 }]", layers);
    let points = samples(&space);
    assert!(points.iter().all(|point| point[1] + point[0] * point[2] <= 100.0));
    assert!(
        points.iter().any(|point| point[1] > 90.0) && points.iter().any(|point| point[0] == 1.0)
    );
}

#[test]
fn a_sparse_mixture_adds_up_and_reaches_every_pair() {
    let parts = ["a", "b", "c", "d"]
        .map(|name| format!("{{ name = '{name}', type = 'float', low = 0, high = 1 }}"));
    let rules = "constraint = [{ nonzero = ['a', 'b', 'c', 'd'], at_most = 2 },
                               { terms = { a = 1, b = 1, c = 1, d = 1 }, equals = 1 }]";
    let space = space(rules, &parts.join(","));
    let mut supports = std::collections::BTreeSet::new();
    for point in samples(&space) {
        let support = Vec::from_iter((0..4).filter(|axis| point[*axis] != 0.0));
        assert!(support.len() <= 2 && (point.iter().sum::<f64>() - 1.0).abs() < 1e-9, "{point:?}");
        supports.insert(support);
    }
    assert_eq!(supports.iter().filter(|support| support.len() == 2).count(), 6);
    assert!(space.objection(&[0.5, 0.25, 0.25, 0.0]).unwrap().contains("at most 2 of a, b, c, d"));
}

#[test]
fn a_forbidden_combination_is_never_made() {
    let space = space("constraint = [{ forbid = { a = [64, 128], b = 128 } }]", WIDTHS);
    assert_eq!(grid(&space, 9).len(), 14);
    assert!(samples(&space).iter().all(|point| point[0] < 2.0 || point[1] < 3.0));
}

#[test]
fn faults_in_conditions_and_rules_name_the_place_and_the_remedy() {
    for (old, new, words) in [
        (
            "{ kind = 'heavy' }",
            "{ kin = 'heavy' }",
            "`nesterov`: in `when`, no parameter is called `kin`",
        ),
        ("'heavy' }", "'Heavy' }", "`kind` has no value \"Heavy\""),
        ("{ kind = 'heavy' }", "{ beta = 2 }", "`beta` must be a choice"),
        ("{ optimizer = ['sgd'] }", "{ nesterov = true }", "go round in a circle"),
        ("{ kind = 'heavy' }", "'heavy'", "`when` must be choices with their values"),
        ("high = 5", "high = 5, ordered = true", "takes no `ordered`"),
    ] {
        assert_refused(parse("", &BRANCHES.replacen(old, new, 1)), words);
    }
    for (rule, words) in [
        ("forbid = { optimizer = [] }", "constraint 1: `forbid` needs choices"),
        ("forbid = { optimizer = ['sgd', 'adam'] }", "no point meets every constraint"),
        ("forbid = { kind = 'plain' }, at_most = 1", "`forbid` excludes `at_most`"),
        (
            "nonzero = ['beta'], at_most = 1",
            "constraint 1: `beta` must be a float or an int that can be 0",
        ),
        ("nonzero = ['beta']", "`at_most` is missing"),
    ] {
        let rules =
            format!("constraint = [{{ {rule} }}, {{ terms = {{ beta = 1 }}, at_most = 4 }}]");
        assert_refused(parse(&rules, BRANCHES), words);
    }
}

#[test]
fn a_study_can_gain_or_lose_a_branch_but_not_change_what_was_active() {
    let old = space("", BRANCHES);
    let grown = BRANCHES
        .replace("['sgd', 'adam']", "['lion', 'sgd', 'adam']")
        .replace("['adam']", "['adam', 'lion']");
    let decay =
        "{ name = 'decay', type = 'float', low = 2, high = 3, when = { optimizer = 'lion' } }";
    let new = space("", &format!("{grown}, {decay}"));
    let change = Change::between(&old, &new).unwrap();
    assert!(grid(&old, 9).iter().all(|at| new.json(&change.carry(at).unwrap()) == old.json(at)));
    assert!(!new.is_within(&old));

    let narrower =
        space("", &BRANCHES.replace("['sgd', 'adam']", "['sgd']").replace("['adam']", "[]"));
    let covering = narrower.covering(&old).unwrap();
    let change = Change::between(&old, &covering).unwrap();
    assert!(narrower.is_within(&old));
    assert!(
        grid(&old, 9).iter().all(|at| covering.json(&change.carry(at).unwrap()) == old.json(at))
    );

    let moved = space("", &BRANCHES.replace("['adam']", "['adam', 'sgd']"));
    assert_refused(Change::between(&old, &moved), "`when` of `beta` cannot change");
}

fn with_outcomes(outcomes: &str) -> Result<Study, String> {
    format!("outcome = [{outcomes}]\nparameter = [{WIDTHS}]")
        .parse()
        .map_err(|error| format!("{error}"))
}

#[test]
fn faults_in_outcomes_name_the_outcome_and_the_remedy() {
    for (outcomes, words) in [
        ("{ name = 'y' }", "outcome `y`: give it a `goal`, a `target`"),
        ("{ goal = 'minimize' }", "outcome 1: `name` is missing"),
        ("{ name = 'y', goal = 'minimize', target = 1 }", "`goal` excludes `target`"),
        ("{ name = 'y', at_least = 2, at_most = 2 }", "use `target`"),
        ("{ name = 'y', target = 3, at_most = 2 }", "lies outside its limits"),
        ("{ name = 'A', at_most = 2 }", "has that name; rename one"),
        ("{ name = 'y', at_leest = 2 }", "did you mean `at_least`?"),
        ("{ name = 'y', at_least = 2, rounds = 3 }", "move `rounds` above"),
        (&"{ name = 'y', at_most = 2 },".repeat(9), "at most 8 outcomes"),
        ("", "`goal` is missing"),
    ] {
        assert_refused(with_outcomes(outcomes), words);
    }
    assert_refused(
        parse("outcome = [{ name = 'y', at_most = 2 }]", WIDTHS),
        "remove the `goal` at the top",
    );
}

#[test]
fn outcomes_conditions_and_rules_survive_the_wire_and_no_damage_panics() {
    let outcomes = "{ name = 'ph', target = 7.4, at_most = 8 }, { name = 'purity', at_least = 95 },
                    { name = 'yield', goal = 'maximize' }";
    let mut brief = with_outcomes(outcomes).unwrap().brief;
    let rules =
        "constraint = [{ forbid = { a = 16, kind = 'plain' } }, { nonzero = ['x'], at_most = 1 },
                               { terms = { a = 1, beta = 1 }, at_most = 70 }]";
    brief.space = space(
        rules,
        &format!("{WIDTHS}, {BRANCHES}, {{ name = 'x', type = 'float', low = 0, high = 1 }}"),
    );
    let bytes = v1::Brief::from(&brief).encode_to_vec();
    let decode = |bytes: &[u8]| Brief::try_from(v1::Brief::decode(bytes).ok()?).ok();
    assert_eq!((brief.goal, decode(&bytes)), (Goal::Maximize, Some(brief)));
    for (position, flip) in (0..bytes.len()).flat_map(|position| [(position, 1), (position, 0x40)])
    {
        let mut damaged = bytes.clone();
        damaged[position] ^= flip;
        if let Some(Brief { space, .. }) = decode(&damaged) {
            assert!(space.objection(&space.random_point(&mut generator(1, "test", 0))).is_none());
        }
    }
}
