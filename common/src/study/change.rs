//! How one form of a study differs from another, in words.

use std::collections::{BTreeMap, BTreeSet};

use crate::space::{Parameter, Space, key};

pub(super) const DESIGNS: &str = "the table of designs";

/// A space's table of designs, if it has one. Stored state holds the words, so they must not change.
pub(super) fn designs(space: &Space) -> Option<String> {
    let mix = |sum: u64, bits: u64| (sum.rotate_left(23) ^ bits).wrapping_mul(0x100_0000_01b3);
    let sum = space.designs().iter().flat_map(|design| key(design)).fold(0, mix);
    let count = space.designs().len();
    (count > 0).then(|| format!("{count} rows with checksum {sum:x}"))
}

/// The differences between two sets of terms, in words; `None` if they agree.
pub fn difference(
    old: &BTreeMap<String, String>,
    new: &BTreeMap<String, String>,
) -> Option<String> {
    let keys: BTreeSet<&String> = old.keys().chain(new.keys()).collect();
    let words = |value: Option<&String>| value.map_or("absent", String::as_str).to_owned();
    let changes: Vec<String> = keys
        .into_iter()
        .filter(|key| old.get(*key) != new.get(*key))
        .map(|key| format!("{key} was {} and is now {}", words(old.get(key)), words(new.get(key))))
        .collect();
    (!changes.is_empty()).then(|| changes.join("; "))
}

/// Each way in which `new` allows other points than `old`.
pub fn space_changes(old: &Space, new: &Space) -> Vec<String> {
    let changed = |parameter: &Parameter| {
        let (name, now) = (parameter.name(), parameter.describe());
        match old.parameters().iter().find(|before| before.name() == name) {
            Some(before) if before.describe() == now => None,
            Some(before) => Some(format!("`{name}` was {}, and is now {now}", before.describe())),
            None => {
                let so_far = parameter.previously().map(|value| parameter.text(value));
                let so_far = so_far.map(|value| format!("; earlier records count as {value}"));
                Some(format!("`{name}` is new, and is {now}{}", so_far.unwrap_or_default()))
            }
        }
    };
    let mut changes: Vec<String> = new.parameters().iter().filter_map(changed).collect();
    let [before, after] = [old, new].map(|space| BTreeSet::from_iter(space.constraints_in_words()));
    changes.extend(before.difference(&after).map(|rule| format!("the constraint {rule} is gone")));
    changes.extend(after.difference(&before).map(|rule| format!("the constraint {rule} is new")));
    let [before, after] = [old, new].map(|space| designs(space).unwrap_or("absent".into()));
    if before != after {
        changes.push(format!("{DESIGNS} was {before}, and is now {after}"));
    }
    changes
}
