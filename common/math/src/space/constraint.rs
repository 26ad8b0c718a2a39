//! Linear constraints between parameters, and moving a point onto them.

use super::{Parameter, Point};

/// `at_least ≤ Σ coefficient · value ≤ at_most`.
#[derive(Clone, Debug, PartialEq)]
pub struct Constraint {
    /// One per parameter; 0 for a choice.
    pub coefficients: Vec<f64>,
    /// The lower limit, or minus infinity.
    pub at_least: f64,
    /// The upper limit, or infinity.
    pub at_most: f64,
}

impl Constraint {
    pub(super) fn check(&self, parameters: &[Parameter]) -> Result<(), String> {
        let mut terms = parameters.iter().zip(&self.coefficients);
        let fault = if self.coefficients.len() != parameters.len()
            || !self.coefficients.iter().all(|weight| weight.abs() <= 1e100)
        {
            "every coefficient must be a finite number".into()
        } else if self.coefficients.iter().all(|weight| *weight == 0.0) {
            "it involves no parameter; list some in `terms`".into()
        } else if let Some((choice, _)) = terms.find(|(p, weight)| p.is_choice() && **weight != 0.0)
        {
            format!("`{}` is a choice; only floats and ints can be added up", choice.name())
        } else if self.at_least <= self.at_most
            && (self.at_least.is_finite() || self.at_most.is_finite())
        {
            return Ok(());
        } else {
            "give `equals`, or `at_least` and/or `at_most` with at_least ≤ at_most".into()
        };
        Err(fault)
    }

    /// How far the sum at `point` must move, if that is more than `tolerance` of its terms' size.
    pub(super) fn shortfall(&self, point: &[f64], tolerance: f64) -> Option<f64> {
        let terms = self.coefficients.iter().zip(point).map(|(weight, value)| weight * value);
        let (sum, size) = terms.fold((0.0, 0.0), |(sum, size), t| (sum + t, size + f64::abs(t)));
        let gap = f64::clamp(sum, self.at_least, self.at_most) - sum;
        (gap.abs() > tolerance * size).then_some(gap)
    }

    /// The constraint in words. Stored state holds them, so the wording must not change.
    pub fn describe(&self, parameters: &[Parameter]) -> String {
        let terms = parameters.iter().zip(&self.coefficients).filter(|(_, weight)| **weight != 0.0);
        let terms: Vec<String> = terms
            .map(|(parameter, weight)| match weight {
                1.0 => parameter.name().to_owned(),
                _ => format!("{weight}·{}", parameter.name()),
            })
            .collect();
        let sum = terms.join(" + ");
        match (self.at_least, self.at_most) {
            (low, high) if low == high => format!("{sum} = {low}"),
            (f64::NEG_INFINITY, high) => format!("{sum} ≤ {high}"),
            (low, f64::INFINITY) => format!("{sum} ≥ {low}"),
            (low, high) => format!("{low} ≤ {sum} ≤ {high}"),
        }
    }
}

/// A point near `point` that meets every constraint, if one is found.
///
/// Discrete parameters are rounded one at a time, and those still free make up for each. Those at
/// the positions `fixed` stay as they are.
pub(super) fn repair(
    parameters: &[Parameter],
    constraints: &[Constraint],
    mut point: Point,
    fixed: &[usize],
) -> Option<Point> {
    let mut free: Vec<bool> = (0..parameters.len()).map(|axis| !fixed.contains(&axis)).collect();
    project(parameters, constraints, &free, &mut point)?;
    for (index, parameter) in parameters.iter().enumerate() {
        if parameter.levels().is_some() {
            point[index] = parameter.snap(point[index]);
            free[index] = false;
            project(parameters, constraints, &free, &mut point)?;
        }
    }
    Some(point)
}

/// Cyclic projection on the constraints, inside the box and in units of each parameter's range.
pub(super) fn project(
    parameters: &[Parameter],
    constraints: &[Constraint],
    free: &[bool],
    point: &mut [f64],
) -> Option<()> {
    for _ in 0..300 {
        let mut moved = false;
        for constraint in constraints {
            let Some(gap) = constraint.shortfall(point, 1e-13) else { continue };
            let direction = |index: usize| {
                let (range, weight) = (parameters[index].range(), constraint.coefficients[index]);
                let bound = if weight * gap > 0.0 { range.high } else { range.low };
                let movable = free[index] && point[index] != bound;
                f64::from(movable) * weight * (range.high - range.low).powi(2)
            };
            let direction: Vec<f64> = (0..point.len()).map(direction).collect();
            let reach: f64 =
                direction.iter().zip(&constraint.coefficients).map(|(a, b)| a * b).sum();
            if !reach.is_normal() {
                return None;
            }
            for ((value, step), parameter) in point.iter_mut().zip(direction).zip(parameters) {
                let range = parameter.range();
                *value = (*value + gap / reach * step).clamp(range.low, range.high);
            }
            moved = true;
        }
        if !moved {
            return point.iter().all(|value| value.is_finite()).then_some(());
        }
    }
    None
}
