//! How a list with an entry for each outcome is stored: `null` if it is empty, and a single entry
//! without brackets. That is what a study with one outcome has always stored.
//!
//! Use it as `#[serde(with = "per_outcome")]`.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

#[derive(Deserialize)]
#[serde(untagged)]
enum Stored<T> {
    Several(Vec<T>),
    One(T),
}

/// Writes the list.
pub fn serialize<T: Serialize, S: Serializer>(list: &[T], out: S) -> Result<S::Ok, S::Error> {
    match list {
        [] => out.serialize_none(),
        [only] => only.serialize(out),
        several => several.serialize(out),
    }
}

/// Reads it.
pub fn deserialize<'a, T: Deserialize<'a>, D: Deserializer<'a>>(
    input: D,
) -> Result<Vec<T>, D::Error> {
    Ok(match Option::<Stored<T>>::deserialize(input)? {
        None => Vec::new(),
        Some(Stored::One(only)) => vec![only],
        Some(Stored::Several(all)) => all,
    })
}

/// Such a list on its own.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(transparent, bound(serialize = "T: Serialize", deserialize = "T: Deserialize<'de>"))]
pub struct PerOutcome<T>(#[serde(with = "self")] pub Vec<T>);
