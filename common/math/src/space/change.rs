//! A space that changes in mid-study, and carrying points over to its new form.

use super::parameter::choice_text;
use super::{Constraint, Domain, Parameter, Point, Range, Space};

/// Where one parameter of the new space gets its value from.
#[derive(Clone, Debug)]
enum Source {
    /// The old parameter at this position.
    Number(usize),
    /// Likewise, with each old value's new index, if it still has one.
    Choice(usize, Vec<Option<usize>>),
    /// The value that a new parameter had so far.
    Constant(f64),
}

/// How the points of one space read in another. Parameters and choices are matched by name.
#[derive(Clone, Debug)]
pub struct Change(Vec<Source>);

fn position_of(parameter: &Parameter, among: &[Parameter]) -> Option<usize> {
    among.iter().position(|other| other.name() == parameter.name())
}

fn source(new: &Parameter, old: &[Parameter]) -> Result<Source, String> {
    let name = new.name();
    let Some(axis) = position_of(new, old) else {
        return new.previously().map(Source::Constant).ok_or(format!(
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
        let (old, new) = (old.parameters(), new.parameters());
        if let Some(gone) = old.iter().find(|parameter| position_of(parameter, new).is_none()) {
            return Err(format!(
                "`{}` cannot be removed or renamed, since the records depend on it; to stop \
                 varying it, give it `low` = `high` or a single value",
                gone.name()
            ));
        }
        new.iter().map(|parameter| source(parameter, old)).collect::<Result<_, _>>().map(Self)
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
        self.0.iter().map(value).collect()
    }

    /// For each new parameter, its position among the old ones.
    pub fn old_positions(&self) -> Vec<Option<usize>> {
        let position = |source: &Source| match source {
            Source::Number(axis) | Source::Choice(axis, _) => Some(*axis),
            Source::Constant(_) => None,
        };
        self.0.iter().map(position).collect()
    }
}

impl Parameter {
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
        Self { domain, ..self.clone() }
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
            && pairs.all(|(axis, wider)| self.parameters[*axis].is_within(wider))
    }

    /// Its parameters, stretched to hold every value that they had in `earlier`, and with no
    /// constraint. Every point of this space reads the same in it.
    #[doc(hidden)]
    pub fn covering(&self, earlier: &Self) -> Self {
        let stretched = |parameter: &Parameter| {
            if let Some(axis) = position_of(parameter, &earlier.parameters) {
                return parameter.covering(&earlier.parameters[axis]);
            }
            let Some(value) = parameter.previously.filter(|_| !parameter.is_choice()) else {
                return parameter.clone();
            };
            let constant = Range { low: value, high: value, ..parameter.range() };
            parameter.covering(&Parameter { domain: Domain::Range(constant), ..parameter.clone() })
        };
        Self {
            parameters: self.parameters.iter().map(stretched).collect(),
            constraints: Vec::new(),
            designs: Vec::new(),
            witness: self.witness.clone(),
        }
    }
}
