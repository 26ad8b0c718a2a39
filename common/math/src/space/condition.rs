//! Conditional parameters, which exist only while some choices have certain values.

use serde_json::Value;

use super::choice::choice_text;
use super::{Domain, Parameter, Point, Space, SpaceError};

/// Beyond this many combinations of the choices that others depend on, points are not counted
/// branch by branch.
const MAX_BRANCHES: f64 = 10_000.0;

/// A condition holds where its choice is active and has one of the listed values.
#[derive(Clone, Debug, PartialEq)]
pub struct Condition {
    /// The choice's name.
    pub choice: String,
    /// The values.
    pub values: Vec<Value>,
}

/// A condition as the choice's position, and whether it holds at each of its values.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Test {
    axis: usize,
    holds: Vec<bool>,
}

impl Test {
    pub fn passes(&self, point: &[f64], active: &[bool]) -> bool {
        active[self.axis] && self.holds.get(point[self.axis] as usize) == Some(&true)
    }
}

impl Condition {
    pub(super) fn lists(&self, value: &Value) -> bool {
        let wanted = choice_text(value);
        self.values.iter().any(|listed| choice_text(listed) == wanted)
    }

    pub(super) fn test(&self, parameters: &[Parameter]) -> Result<Test, String> {
        let name = &self.choice;
        let axis = parameters.iter().position(|parameter| parameter.name() == name);
        let axis = axis.ok_or_else(|| format!("no parameter is called `{name}`"))?;
        let Domain::Choices(values) = parameters[axis].domain() else {
            return Err(format!(
                "`{name}` must be a choice; for numbers, list them as its `values`"
            ));
        };
        let known: Vec<String> = values.iter().map(choice_text).collect();
        if let Some(stray) = self.values.iter().find(|value| !known.contains(&choice_text(value))) {
            return Err(format!(
                "`{name}` has no value {stray}; it is {}",
                parameters[axis].describe()
            ));
        }
        Ok(Test { axis, holds: values.iter().map(|value| self.lists(value)).collect() })
    }

    /// Several conditions in words. Stored state holds them, so the wording must not change.
    pub(super) fn describe(all: &[Self]) -> String {
        let words = |condition: &Self| {
            let values: Vec<String> = condition.values.iter().map(Value::to_string).collect();
            let values = if values.is_empty() { "nothing".into() } else { values.join(" or ") };
            format!("{} is {values}", condition.choice)
        };
        all.iter().map(words).collect::<Vec<_>>().join(" and ")
    }
}

/// What each parameter depends on.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Dependencies {
    tests: Vec<Vec<Test>>,
    /// Every position, with each choice before the parameters that depend on it.
    order: Vec<usize>,
}

impl Dependencies {
    pub fn of(parameters: &[Parameter]) -> Result<Self, SpaceError> {
        let fault = |parameter: &Parameter, reason: String| SpaceError::Parameter {
            name: parameter.name().into(),
            reason: format!("in `when`, {reason}"),
        };
        let mut tests: Vec<Vec<Test>> = Vec::new();
        for parameter in parameters {
            let own = parameter.when().iter().map(|condition| condition.test(parameters));
            tests.push(own.collect::<Result<_, _>>().map_err(|reason| fault(parameter, reason))?);
        }
        let (mut order, mut left) = (Vec::new(), Vec::from_iter(0..parameters.len()));
        while let Some(first) = left.first() {
            let is_ready =
                |axis: &usize| tests[*axis].iter().all(|test| order.contains(&test.axis));
            let Some(ready) = left.iter().position(is_ready) else {
                let reason = "the conditions go round in a circle; remove one".into();
                return Err(fault(&parameters[*first], reason));
            };
            order.push(left.remove(ready));
        }
        Ok(Self { tests, order })
    }

    fn has_dependants(&self, axis: usize) -> bool {
        self.tests.iter().flatten().any(|test| test.axis == axis)
    }
}

impl Space {
    /// Whether some parameter exists only under a condition.
    #[doc(hidden)]
    pub fn is_conditional(&self) -> bool {
        self.dependencies.tests.iter().any(|tests| !tests.is_empty())
    }

    /// Whether each parameter exists at `point`. The value of one that does not means nothing.
    pub fn active(&self, point: &[f64]) -> Vec<bool> {
        let mut active = vec![false; self.dimensions()];
        for axis in &self.dependencies.order {
            let tests = &self.dependencies.tests[*axis];
            active[*axis] = tests.iter().all(|test| test.passes(point, &active));
        }
        active
    }

    /// The point with each inactive parameter at its resting value, so that points with the same active
    /// settings are equal.
    #[doc(hidden)]
    pub fn canonical(&self, mut point: Point) -> Point {
        if self.is_conditional() && point.len() == self.dimensions() {
            for (axis, is_active) in self.active(&point).into_iter().enumerate() {
                if !is_active {
                    point[axis] = self.resting[axis];
                }
            }
        }
        point
    }

    /// The same space, whose points have the canonical form that they have in `narrower`.
    #[doc(hidden)]
    pub fn resting_as(self, narrower: &Self) -> Self {
        let fits = self.dimensions() == narrower.dimensions();
        Self { resting: if fits { narrower.resting.clone() } else { self.resting }, ..self }
    }

    /// Every combination of `values` of the parameters at `axes`, each in its canonical form.
    pub(crate) fn combinations(
        &self,
        axes: impl Fn(usize) -> bool,
        values: impl Fn(&Parameter) -> Vec<f64>,
    ) -> Vec<Point> {
        let mut points = vec![self.resting.clone()];
        for axis in self.dependencies.order.iter().copied().filter(|axis| axes(*axis)) {
            let (values, mut extended) = (values(&self.parameters[axis]), Vec::new());
            for mut point in points {
                let count = if self.active(&point)[axis] { values.len() } else { 1 };
                for value in &values[..count] {
                    point[axis] = *value;
                    extended.push(point.clone());
                }
            }
            points = extended;
        }
        points
    }

    /// How many points there are if each active parameter has `levels` values. With very many
    /// branches it is only an upper bound.
    pub(crate) fn count(&self, levels: impl Fn(&Parameter) -> Option<f64>) -> Option<f64> {
        let levels: Vec<f64> = self.parameters.iter().map(levels).collect::<Option<_>>()?;
        let branches = |axis: usize| self.dependencies.has_dependants(axis);
        let product = |counts: &dyn Fn(usize) -> bool| -> f64 {
            (0..levels.len()).filter(|axis| counts(*axis)).map(|axis| levels[axis]).product()
        };
        if product(&branches) > MAX_BRANCHES {
            return Some(product(&|_| true));
        }
        let in_branch = |point: &Point| {
            let active = self.active(point);
            product(&|axis| active[axis] && !branches(axis))
        };
        Some(self.combinations(branches, |choice| choice.spread(2)).iter().map(in_branch).sum())
    }
}
