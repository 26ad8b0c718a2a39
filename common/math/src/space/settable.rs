//! Rounding a point to digits that a person can set.

use super::{Parameter, Point, Space};
use crate::text::round_to;

/// A range gets the fewest decimals that leave it this many steps, so 20 to 120 gets one.
const LEAST_STEPS: f64 = 200.0;
/// A value on a log scale keeps at least this many significant digits.
const LOG_DIGITS: i32 = 3;
/// The digits of a value that cannot be rounded, because an equality fixes it. A spreadsheet keeps 15.
const FORCED_DIGITS: usize = 12;

/// The power of ten of the last digit that `value` keeps.
fn last_digit(parameter: &Parameter, value: f64) -> i32 {
    let range = parameter.range();
    let linear = ((range.high - range.low) / LEAST_STEPS * (1.0 + 1e-9)).log10().floor() as i32;
    if range.log { linear.min(value.log10().floor() as i32 + 1 - LOG_DIGITS) } else { linear }
}

/// The multiples of `10^power` on either side of `value`, the nearer first.
fn multiples_around(value: f64, power: i32) -> [f64; 2] {
    let steps = value / 10f64.powi(power);
    let other = steps.round() + (steps - steps.round()).signum();
    // Through text, since a product would not be the number that its digits spell.
    [steps.round(), other].map(|count| format!("{count}e{power}").parse().unwrap_or(value))
}

impl Space {
    /// A point near `point` whose numbers have few digits, and `extra` more than usual. It meets
    /// the constraints if `point` does.
    #[doc(hidden)]
    pub fn settable(&self, mut point: Point, extra: i32) -> Point {
        let parameters = &self.parameters;
        let mut free = self.active(&point);
        free.iter_mut().zip(parameters).for_each(|(is_free, p)| *is_free &= p.levels().is_none());
        self.sparse_groups().flatten().for_each(|axis| free[*axis] &= point[*axis] != 0.0);
        let mut axes: Vec<usize> = (0..free.len()).filter(|axis| free[*axis]).collect();
        // The finest goes last, as it can make up for the rounding of all the others.
        axes.sort_by_key(|axis| -last_digit(&parameters[*axis], point[*axis]));
        for axis in axes.iter().copied() {
            free[axis] = false;
            let power = last_digit(&parameters[axis], point[axis]).saturating_sub(extra);
            let rounded = multiples_around(point[axis], power).into_iter().find_map(|value| {
                let mut amounts = self.amounts(&point);
                amounts[axis] = parameters[axis].snap(value);
                self.project(&free, &mut amounts).map(|()| amounts)
            });
            if let Some(amounts) = rounded {
                self.take_continuous(&mut point, &amounts);
            }
        }
        let mut short = point.clone();
        for axis in axes {
            short[axis] = parameters[axis].snap(round_to(point[axis], FORCED_DIGITS));
        }
        if self.is_feasible(&short) { short } else { point }
    }
}
