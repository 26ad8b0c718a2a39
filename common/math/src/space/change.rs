//! A space that changes in mid-study, and carrying points over to its new form.

use serde_json::Value;

use super::choice::choice_text;
use super::{Condition, Constraint, Domain, Parameter, Point, Range, Rule, Space, SpaceError};

/// Where one parameter of the new space gets its value from.
#[derive(Clone, Debug)]
enum Source {
    /// The old parameter at this position.
    Number(usize),
    /// The old choice at this position, and each old value's new index if it still has one.
    Choice(usize, Vec<Option<usize>>),
    /// The value that a new parameter had so far.
    Constant(f64),
}

/// How the points of one space read in another. Parameters and choices are matched by name.
#[derive(Clone, Debug)]
pub struct Change {
    sources: Vec<Source>,
    new: Space,
}

fn position_of(parameter: &Parameter, among: &[Parameter]) -> Option<usize> {
    among.iter().position(|other| other.name() == parameter.name())
}

/// The values that earlier points can have for the choice `name`, as far as it still has them.
fn earlier_values(name: &str, old: &[Parameter], new: &[Parameter]) -> Vec<Value> {
    let now = new.iter().find(|parameter| parameter.name() == name);
    if let Some(added) = now.filter(|now| position_of(now, old).is_none()) {
        return added.previously().map(|value| added.json(value)).into_iter().collect();
    }
    let kept = Condition { choice: name.into(), values: values_of(name, new).to_vec() };
    values_of(name, old).iter().filter(|value| kept.lists(value)).cloned().collect()
}

/// Whether a parameter is active at the same earlier points as it was.
fn keeps_activity(
    before: &Parameter,
    now: &Parameter,
    old: &[Parameter],
    new: &[Parameter],
) -> bool {
    before.when().iter().chain(now.when()).all(|Condition { choice, .. }| {
        let values = earlier_values(choice, old, new);
        values.iter().all(|value| before.allows(choice, value) == now.allows(choice, value))
    })
}

fn source(new: &Parameter, old: &[Parameter], all_new: &[Parameter]) -> Result<Source, String> {
    let name = new.name();
    let Some(axis) = position_of(new, old) else {
        let never_held = |condition: &Condition| {
            let values = earlier_values(&condition.choice, old, all_new);
            !values.iter().any(|value| condition.lists(value))
        };
        let inactive = new.when().iter().any(never_held).then(|| new.range().low);
        return new.previously().or(inactive).map(Source::Constant).ok_or(format!(
            "`{name}` is new; give it the value that it had so far, as in `previously = {}`",
            new.json(new.range().low)
        ));
    };
    match (old[axis].domain(), new.domain()) {
        (Domain::Range(_), Domain::Range(_)) => Ok(Source::Number(axis)),
        (Domain::Choices(before), Domain::Choices(after)) => {
            let after: Vec<String> = after.iter().map(choice_text).collect();
            let index = |value: String| after.iter().position(|kept| *kept == value);
            Ok(Source::Choice(axis, before.iter().map(choice_text).map(index).collect()))
        }
        _ => Err(format!(
            "`{name}` cannot change between a number and a choice; keep its type, and change its \
             bounds, `step` or values"
        )),
    }
}

impl Change {
    /// From `old` to `new`, or why earlier points would lose their meaning, with the way forward.
    pub fn between(old: &Space, new: &Space) -> Result<Self, String> {
        let change = Self::renaming(old, new)?;
        let (old, new) = (old.parameters(), new.parameters());
        let has_moved = |now: &&Parameter| {
            position_of(now, old).is_some_and(|axis| !keeps_activity(&old[axis], now, old, new))
        };
        match new.iter().find(has_moved) {
            Some(moved) => Err(format!(
                "`when` of `{}` cannot change for values that the records may have; it may only \
                 gain values that are new, and lose those that are gone",
                moved.name()
            )),
            None => Ok(change),
        }
    }

    /// As [`Self::between`], but without checking that each parameter is active at the same points as it was.
    pub fn renaming(old: &Space, new: &Space) -> Result<Self, String> {
        let (space, old, new) = (new, old.parameters(), new.parameters());
        if let Some(gone) = old.iter().find(|parameter| position_of(parameter, new).is_none()) {
            return Err(format!(
                "`{}` cannot be removed or renamed, since the records depend on it; to stop \
                 varying it, give it `low` = `high` or a single value",
                gone.name()
            ));
        }
        let sources = new.iter().map(|parameter| source(parameter, old, new));
        Ok(Self { sources: sources.collect::<Result<_, _>>()?, new: space.clone() })
    }

    /// The same settings in the new space, in or out of its bounds. `None` if a choice is gone.
    pub fn carry(&self, point: &[f64]) -> Option<Point> {
        let value = |source: &Source| match source {
            Source::Number(axis) => point.get(*axis).copied(),
            Source::Choice(axis, indices) => {
                indices.get(*point.get(*axis)? as usize)?.map(|index| index as f64)
            }
            Source::Constant(value) => Some(*value),
        };
        let values: Vec<Option<f64>> = self.sources.iter().map(value).collect();
        let carried: Point = values.iter().map(|value| value.unwrap_or_default()).collect();
        // A parameter that is not active loses nothing when its resting value goes.
        let mut settings = values.iter().zip(self.new.active(&carried));
        let is_whole = settings.all(|(value, is_active)| value.is_some() || !is_active);
        is_whole.then(|| self.new.canonical(carried))
    }

    /// A parameter that is active at a point of `old` and not in the new space, or the other way round.
    pub fn switched(&self, old: &Space, point: &[f64]) -> Option<&Parameter> {
        let (before, now) = (old.active(point), self.new.active(&self.carry(point)?));
        let mut axes = self.old_positions().into_iter().enumerate();
        let (axis, _) =
            axes.find(|(axis, was)| was.is_some_and(|was| before[was] != now[*axis]))?;
        Some(&self.new.parameters[axis])
    }

    /// For each new parameter, its position among the old ones.
    pub fn old_positions(&self) -> Vec<Option<usize>> {
        let position = |source: &Source| match source {
            Source::Number(axis) | Source::Choice(axis, _) => Some(*axis),
            Source::Constant(_) => None,
        };
        self.sources.iter().map(position).collect()
    }
}

/// The values of the choice `name`; none if there is no such choice.
fn values_of<'a>(name: &str, among: &'a [Parameter]) -> &'a [Value] {
    match among.iter().find(|parameter| parameter.name() == name).map(Parameter::domain) {
        Some(Domain::Choices(values)) => values,
        _ => &[],
    }
}

impl Parameter {
    /// Whether its conditions on the choice `name` hold at this value.
    fn allows(&self, name: &str, value: &Value) -> bool {
        self.when.iter().filter(|condition| condition.choice == name).all(|at| at.lists(value))
    }

    /// Its conditions, widened to cover earlier points. For a choice's values that `old` had and `new`
    /// lacks, each condition is as it was in the parameter `before`.
    fn when_covering(&self, before: &Self, old: &[Parameter], new: &[Parameter]) -> Vec<Condition> {
        let mut choices: Vec<&String> =
            self.when.iter().chain(&before.when).map(|at| &at.choice).collect();
        choices.sort_unstable();
        choices.dedup();
        let condition = |choice: &String| {
            let present =
                Condition { choice: choice.clone(), values: values_of(choice, new).to_vec() };
            let kept = present.values.iter().filter(|value| self.allows(choice, value));
            let retired = values_of(choice, old).iter().filter(|value| !present.lists(value));
            let values = kept.chain(retired.filter(|value| before.allows(choice, value)));
            Condition { choice: choice.clone(), values: values.cloned().collect() }
        };
        choices.into_iter().map(condition).collect()
    }

    /// Whether it takes no value that `other` does not.
    fn is_within(&self, other: &Self) -> bool {
        if let (Domain::Choices(own), Domain::Choices(others)) = (self.domain(), other.domain()) {
            let others: Vec<String> = others.iter().map(choice_text).collect();
            return own.iter().all(|value| others.contains(&choice_text(value)));
        }
        let range = self.range();
        let (first, last) = (self.snap(range.low), self.snap(range.high));
        let steps_fit = match range.spacing() {
            Some(spacing) => other.admits(self.snap(first + spacing)),
            None => first == last || other.range().spacing().is_none(),
        };
        other.admits(first) && other.admits(last) && steps_fit
    }

    /// This parameter, stretched to hold every value of `earlier` too. Its own choices keep their
    /// indices.
    fn covering(&self, earlier: &Self) -> Self {
        let domain = match (self.domain(), earlier.domain()) {
            (Domain::Choices(own), Domain::Choices(others)) => {
                let listed: Vec<String> = own.iter().map(choice_text).collect();
                let retired = others.iter().filter(|value| !listed.contains(&choice_text(value)));
                Domain::Choices(own.iter().chain(retired).cloned().collect())
            }
            _ if self.is_within(earlier) => earlier.domain().clone(),
            _ if earlier.is_within(self) => self.domain().clone(),
            _ => {
                let (own, other) = (self.range(), earlier.range());
                let (low, high) = (own.low.min(other.low), own.high.max(other.high));
                let integer = own.integer && other.integer;
                Domain::Range(Range { low, high, integer, log: own.log && low > 0.0, step: None })
            }
        };
        Self { domain, numbers: Vec::new(), ..self.clone() }
    }
}

impl Space {
    /// Whether every point of it is surely one of `other`.
    #[doc(hidden)]
    pub fn is_within(&self, other: &Self) -> bool {
        let Ok(back) = Change::between(self, other) else { return false };
        if !self.designs.is_empty() {
            let fits = |point: Point| match other.designs.is_empty() {
                true => other.objection_to_design(&point).is_none(),
                false => other.objection(&point).is_none(),
            };
            return self.designs.iter().all(|design| back.carry(design).is_some_and(fits));
        }
        let Some(positions) = back.old_positions().into_iter().collect::<Option<Vec<_>>>() else {
            return false;
        };
        let implies = |own: &Constraint, wanted: &Constraint| {
            positions.iter().map(|axis| &own.coefficients[*axis]).eq(&wanted.coefficients)
                && own.at_least >= wanted.at_least
                && own.at_most <= wanted.at_most
        };
        let is_kept = |wanted| self.constraints.iter().any(|own| implies(own, wanted));
        let mut pairs = positions.iter().zip(&other.parameters);
        other.designs.is_empty()
            && other.constraints.iter().all(is_kept)
            && other.rules.iter().all(|rule| self.rules.iter().any(|own: &Rule| own.implies(rule)))
            && pairs.all(|(axis, wider)| self.parameters[*axis].is_within(wider))
    }

    /// Its parameters, stretched to hold every value that they had in `earlier`, and with no
    /// constraint. Every point of this space reads the same in it.
    #[doc(hidden)]
    pub fn covering(&self, earlier: &Self) -> Result<Self, SpaceError> {
        let stretched = |parameter: &Parameter| {
            if let Some(axis) = position_of(parameter, &earlier.parameters) {
                let before = &earlier.parameters[axis];
                let when = parameter.when_covering(before, &earlier.parameters, &self.parameters);
                return parameter.covering(before).only_when(when);
            }
            let Some(value) = parameter.previously.filter(|_| !parameter.is_choice()) else {
                return parameter.clone();
            };
            let constant = Range { low: value, high: value, ..parameter.range() };
            parameter.covering(&Parameter { domain: Domain::Range(constant), ..parameter.clone() })
        };
        let parameters = self.parameters.iter().map(stretched).collect();
        Ok(Self::new(parameters, Vec::new())?.resting_as(self))
    }
}
