//! A study's named outcomes, and what is wanted of each.

use crate::method::{Goal, Named};
use crate::space::Space;
use crate::text::fold;

/// The most outcomes in a study.
pub const MAX_OUTCOMES: usize = 8;
/// The most points in an answer's front.
pub const MAX_FRONT: usize = 100;
/// A point is taken to meet the limits if it does with this chance. With a single limit, the 95%
/// interval of the prediction then lies within that limit.
pub const SURE: f64 = 0.975;
/// A site's model clips results beyond this.
const LARGEST: f64 = 1e60;

/// What makes a result better.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Aim {
    /// Being smaller, or greater.
    Goal(Goal),
    /// Being closer to this value.
    Target(f64),
}

/// One of the things that an evaluation measures.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct NamedOutcome {
    /// Its name.
    pub name: String,
    /// `None` if it only has to meet its limits.
    pub aim: Option<Aim>,
    /// Its lower limit.
    pub at_least: Option<f64>,
    /// Its upper limit.
    pub at_most: Option<f64>,
}

impl Aim {
    /// A result on a scale where greater is better.
    pub fn score(self, result: f64) -> f64 {
        match self {
            Self::Goal(goal) => goal.sign() * result,
            Self::Target(target) => -(result - target).abs(),
        }
    }
}

impl NamedOutcome {
    /// An outcome from its parts, which [`check_outcomes`] checks.
    #[doc(hidden)]
    pub fn new(name: &str, aim: Option<Aim>, at_least: Option<f64>, at_most: Option<f64>) -> Self {
        Self { name: name.into(), aim, at_least, at_most }
    }

    /// The direction in which its models resolve results most finely.
    #[doc(hidden)]
    pub fn direction(&self) -> Goal {
        match (self.aim, self.at_least, self.at_most) {
            (Some(Aim::Goal(goal)), ..) => goal,
            (None, Some(_), None) => Goal::Maximize,
            // A measured amount more often has a long tail of large values than of small ones.
            _ => Goal::Minimize,
        }
    }

    /// Whether it has a limit.
    pub fn has_limits(&self) -> bool {
        self.at_least.or(self.at_most).is_some()
    }

    /// How far a result lies beyond its limits; 0 if it meets them.
    pub fn excess(&self, result: f64) -> f64 {
        let below = self.at_least.map_or(0.0, |limit| limit - result);
        below.max(self.at_most.map_or(0.0, |limit| result - limit)).max(0.0)
    }

    /// What is wanted of it, in words.
    pub fn describe(&self) -> String {
        let aim = self.aim.map(|aim| match aim {
            Aim::Goal(goal) => goal.name().to_owned(),
            Aim::Target(target) => format!("close to {target}"),
        });
        let at_least = self.at_least.map(|limit| format!("at least {limit}"));
        let at_most = self.at_most.map(|limit| format!("at most {limit}"));
        [aim, at_least, at_most].into_iter().flatten().collect::<Vec<_>>().join(", ")
    }

    fn fault(&self) -> Option<&'static str> {
        let target = if let Some(Aim::Target(target)) = self.aim { Some(target) } else { None };
        let mut numbers = [target, self.at_least, self.at_most].into_iter().flatten();
        let name = &self.name;
        Some(if name.trim().is_empty() || name.len() > 200 || name.contains(char::is_control) {
            "a name needs 1 to 200 printable characters"
        } else if name.contains('=') || name.trim() != name {
            "a name cannot hold `=`, or start or end with a space"
        } else if self.aim.is_none() && !self.has_limits() {
            "give it a `goal`, a `target`, `at_least` or `at_most`"
        } else if !numbers.all(|number| number.abs() <= LARGEST) {
            "its target and limits must be numbers within ±1e60"
        } else if self.at_least.zip(self.at_most).is_some_and(|(low, high)| low >= high) {
            "`at_least` must be below `at_most`; for one exact value, use `target`"
        } else if target.is_some_and(|target| self.excess(target) > 0.0) {
            "its `target` lies outside its limits; move one"
        } else {
            return None;
        })
    }
}

/// The position of the outcome that an answer's `predicted` speaks of: the first that has a goal,
/// or else a target, or else the first.
pub fn lead(outcomes: &[NamedOutcome]) -> usize {
    let with_goal = outcomes.iter().position(|outcome| matches!(outcome.aim, Some(Aim::Goal(_))));
    with_goal.or(outcomes.iter().position(|outcome| outcome.aim.is_some())).unwrap_or(0)
}

/// Checks a study's outcomes. An error names the one at fault, and the remedy.
pub fn check_outcomes(outcomes: &[NamedOutcome], space: &Space) -> Result<(), String> {
    if outcomes.len() > MAX_OUTCOMES {
        let count = outcomes.len();
        return Err(format!("a study has at most {MAX_OUTCOMES} outcomes, and this has {count}"));
    }
    let mut names: Vec<String> = space.parameters().iter().map(|p| fold(p.name())).collect();
    for outcome in outcomes {
        let is_taken = names.contains(&fold(&outcome.name));
        let twice = is_taken.then_some("a parameter or another outcome has that name; rename one");
        if let Some(fault) = outcome.fault().or(twice) {
            return Err(format!("outcome `{}`: {fault}", outcome.name.escape_debug()));
        }
        names.push(fold(&outcome.name));
    }
    Ok(())
}
