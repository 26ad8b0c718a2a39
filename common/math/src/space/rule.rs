//! Constraints that are not linear: forbidden combinations, and a limit on how many are non-zero.

use super::condition::Test;
use super::{Condition, Parameter};

/// A constraint that is not linear.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Rule {
    /// No point meets all of these conditions.
    Forbid(Vec<Condition>),
    /// At most this many of the named numbers are other than zero.
    NonZero(Vec<String>, usize),
}

/// A rule in terms of positions.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Checked {
    Forbid(Vec<Test>),
    NonZero(Vec<usize>, usize),
}

impl Rule {
    pub(super) fn check(&self, parameters: &[Parameter]) -> Result<Checked, String> {
        match self {
            Self::Forbid(all) if all.is_empty() || all.iter().any(|one| one.values.is_empty()) => {
                Err("`forbid` needs choices, each with one value or more".into())
            }
            Self::Forbid(all) => {
                let tests = all.iter().map(|condition| condition.test(parameters));
                Ok(Checked::Forbid(tests.collect::<Result<_, _>>()?))
            }
            Self::NonZero(names, most) => {
                let mut axes = Vec::new();
                for name in names {
                    let axis = parameters.iter().position(|parameter| parameter.name() == name);
                    let axis = axis.ok_or_else(|| format!("no parameter is called `{name}`"))?;
                    if parameters[axis].is_choice() || !parameters[axis].admits(0.0) {
                        return Err(format!("`{name}` must be a float or an int that can be 0"));
                    } else if axes.contains(&axis) {
                        return Err(format!("`{name}` is listed twice; remove one"));
                    }
                    axes.push(axis);
                }
                let checked =
                    (1..=axes.len()).contains(most).then_some(Checked::NonZero(axes, *most));
                checked.ok_or("`at_most` must be from 1 to the number of names in `nonzero`".into())
            }
        }
    }

    /// The rule in words. Stored state holds them, so the wording must not change.
    pub fn describe(&self) -> String {
        match self {
            Self::Forbid(all) => format!("never {}", Condition::describe(all)),
            Self::NonZero(names, most) => {
                format!("at most {most} of {} non-zero", names.join(", "))
            }
        }
    }

    /// Whether every point that meets it surely meets `other`.
    pub(super) fn implies(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::NonZero(names, most), Self::NonZero(others, allowed)) => {
                most <= allowed && others.iter().all(|name| names.contains(name))
            }
            (Self::Forbid(own), Self::Forbid(others)) => own.iter().all(|wide| {
                let mut on_same = others.iter().filter(|narrow| narrow.choice == wide.choice);
                on_same.any(|narrow| narrow.values.iter().all(|value| wide.lists(value)))
            }),
            _ => false,
        }
    }
}

impl Checked {
    pub fn is_met(&self, point: &[f64], active: &[bool]) -> bool {
        match self {
            Self::Forbid(tests) => !tests.iter().all(|test| test.passes(point, active)),
            Self::NonZero(axes, most) => {
                axes.iter().filter(|axis| active[**axis] && point[**axis] != 0.0).count() <= *most
            }
        }
    }

    /// The numbers of which only some may be non-zero, and how many.
    pub fn sparse(&self) -> Option<(&[usize], usize)> {
        if let Self::NonZero(axes, most) = self { Some((axes, *most)) } else { None }
    }
}
