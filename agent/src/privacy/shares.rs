//! One result's ε, shared equally among the outcomes that a site releases.

use std::collections::BTreeMap;

use cokg_common::study::Brief;
use cokg_common::text::{fold, nearest};
use serde::{Deserialize, Serialize};

use super::{Noise, Privacy, Surprise, check_terms};
use crate::AgentError;

/// The outcomes that have a range of their own, in place of that of the privacy mode.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Ranges {
    /// By their names in lower case.
    pub(crate) by_name: BTreeMap<String, [f64; 2]>,
    /// Whether the other outcomes are never released. Otherwise the mode's range is theirs.
    pub(crate) keeps_others_back: bool,
}

impl Ranges {
    pub(crate) fn is_empty(&self) -> bool {
        self.by_name.is_empty()
    }

    fn of(&self, name: &str) -> Option<[f64; 2]> {
        self.by_name.get(&fold(name)).copied()
    }

    /// Refuses ranges that make no sense, or that are for no outcome of the study, if it is known.
    pub(crate) fn check(&self, brief: Option<&Brief>) -> Result<(), AgentError> {
        for (name, [low, high]) in &self.by_name {
            check_terms(1.0, (&format!("the range of `{name}`"), *low, *high), 1.0)?;
            let names = brief.map(Brief::outcome_names).unwrap_or(vec![name]);
            if !names.iter().any(|known| fold(known) == *name) {
                return Err(AgentError::Usage(format!(
                    "a range is given for `{name}`, but the study has no such outcome; did you mean `{}`?",
                    nearest(name, &names)
                )));
            }
        }
        Ok(())
    }

    /// For each outcome, the mode in which it is released, if it is.
    pub(crate) fn shares(&self, privacy: Privacy, brief: &Brief) -> Vec<Option<Privacy>> {
        let ranges: Vec<_> = brief.outcome_names().into_iter().map(|name| self.of(name)).collect();
        let is_released = |range: &Option<[f64; 2]>| range.is_some() || !self.keeps_others_back;
        let count = ranges.iter().filter(|range| is_released(range)).count() as f64;
        let share = |range: Option<[f64; 2]>| match privacy {
            Privacy::Model => Privacy::Model,
            Privacy::Noised(Noise { epsilon, low, high, cell }) => {
                let [low, high] = range.unwrap_or([low, high]);
                Privacy::Noised(Noise { epsilon: epsilon / count, low, high, cell })
            }
            Privacy::Surprise(Surprise { epsilon, low, high, cell }) => {
                let [low, high] = range.unwrap_or([low, high]);
                Privacy::Surprise(Surprise { epsilon: epsilon / count, low, high, cell })
            }
        };
        ranges.into_iter().map(|range| is_released(&range).then(|| share(range))).collect()
    }

    /// A mode with these ranges, in words.
    pub(crate) fn describe(&self, privacy: Privacy) -> String {
        let (mode, flag, epsilon, low, high, cell) = match privacy {
            Privacy::Noised(Noise { epsilon, low, high, cell }) if !self.is_empty() => {
                ("noised", "range", epsilon, low, high, cell)
            }
            Privacy::Surprise(Surprise { epsilon, low, high, cell }) if !self.is_empty() => {
                ("surprise", "expect", epsilon, low, high, cell)
            }
            _ => return privacy.to_string(),
        };
        let named =
            self.by_name.iter().map(|(name, [low, high])| format!("{name} {low} to {high}"));
        let others = match self.keeps_others_back {
            true => "no other outcome is released".into(),
            false => format!("others {low} to {high}"),
        };
        let named = named.collect::<Vec<_>>().join(", ");
        format!(
            "{mode} (epsilon {epsilon} for a whole result, {flag} {named}, {others}, cell {cell})"
        )
    }
}
