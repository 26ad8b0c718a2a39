//! Linear constraints between parameters.

use super::Parameter;

/// `at_least ≤ Σ coefficient · value ≤ at_most`.
#[derive(Clone, Debug, PartialEq)]
pub struct Constraint {
    /// One per parameter; 0 for a choice, unless it is of numbers in order.
    pub coefficients: Vec<f64>,
    /// The lower limit, or minus infinity.
    pub at_least: f64,
    /// The upper limit, or infinity.
    pub at_most: f64,
}

/// A parameter in a constraint's sum.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Term {
    pub axis: usize,
    pub weight: f64,
    /// The least and the greatest amount that it can add, before the weight.
    pub bounds: [f64; 2],
    /// Its part of the direction in which the sum grows fastest, if each range counts as 1.
    pub direction: f64,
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
        } else if let Some((choice, _)) =
            terms.find(|(p, weight)| !p.has_amounts() && **weight != 0.0)
        {
            let allowed = "floats, ints, and choices of numbers with `ordered = true`";
            format!("`{}` is a choice; only {allowed} can be added up", choice.name())
        } else if self.at_least <= self.at_most
            && (self.at_least.is_finite() || self.at_most.is_finite())
        {
            return Ok(());
        } else {
            "give `equals`, or `at_least` and/or `at_most` with at_least ≤ at_most".into()
        };
        Err(fault)
    }

    /// The parameters that it involves. Most constraints involve few of them.
    pub(super) fn terms(&self, parameters: &[Parameter]) -> Vec<Term> {
        let involved = self.coefficients.iter().enumerate().filter(|(_, weight)| **weight != 0.0);
        let term = |(axis, &weight): (usize, &f64)| {
            let bounds = parameters[axis].amount_bounds();
            Term { axis, weight, bounds, direction: weight * (bounds[1] - bounds[0]).powi(2) }
        };
        involved.map(term).collect()
    }

    /// How far the sum of `amounts` must move, if that is more than `tolerance` of its terms' size.
    /// `terms` are its [`Self::terms`].
    pub(super) fn shortfall(&self, terms: &[Term], amounts: &[f64], tolerance: f64) -> Option<f64> {
        let terms = terms.iter().map(|term| term.weight * amounts[term.axis]);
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
