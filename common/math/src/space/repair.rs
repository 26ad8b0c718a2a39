//! Moving a point onto the constraints.

use super::constraint::Term;
use super::rule::Checked;
use super::{Point, Space};

/// Cyclic projection converges slowly where constraints meet at a narrow angle.
const MAX_SWEEPS: usize = 300;

impl Space {
    /// A point near `point` that meets the constraints, in its canonical form, if one is found.
    pub fn repair(&self, point: Point) -> Option<Point> {
        self.repair_keeping(point, &[])
    }

    /// The same, without moving the parameters at the positions `fixed`.
    ///
    /// Discrete parameters are rounded one at a time, and the parameters that are still free make up for
    /// each rounding.
    #[doc(hidden)]
    pub fn repair_keeping(&self, point: Point, fixed: &[usize]) -> Option<Point> {
        let mut point = self.canonical(point);
        if self.constraints.is_empty() && self.rules.is_empty() {
            return Some(point);
        }
        let (active, mut free) = (self.active(&point), vec![true; self.dimensions()]);
        fixed.iter().for_each(|axis| free[*axis] = false);
        self.zero_the_smallest(&mut point, &mut free, &active);
        let mut amounts = self.amounts(&point);
        free.iter_mut().zip(&active).for_each(|(is_free, is_active)| *is_free &= is_active);
        self.project(&free, &mut amounts)?;
        for (axis, parameter) in self.parameters.iter().enumerate() {
            if active[axis] && parameter.levels().is_some() {
                point[axis] = parameter.nearest_to(amounts[axis], point[axis]);
                let before = std::mem::replace(&mut amounts[axis], parameter.amount(point[axis]));
                free[axis] = false;
                if amounts[axis] != before {
                    self.project(&free, &mut amounts)?;
                }
            }
        }
        self.take_continuous(&mut point, &amounts);
        // An ordered choice that moved may have changed what is active.
        Some(self.canonical(point)).filter(|point| self.is_feasible(point))
    }

    /// Where only some numbers of a group may be non-zero, this sets all but the largest to zero.
    fn zero_the_smallest(&self, point: &mut [f64], free: &mut [bool], active: &[bool]) {
        for (axes, most) in self.checked_rules.iter().filter_map(Checked::sparse) {
            let size = |axis: &usize| {
                let parameter = &self.parameters[*axis];
                let size = (parameter.feature(point[*axis]) - parameter.feature(0.0)).abs();
                match free[*axis] {
                    true => size,
                    false if size > 0.0 => f64::INFINITY,
                    false => f64::NEG_INFINITY,
                }
            };
            let mut ranked: Vec<usize> =
                axes.iter().copied().filter(|axis| active[*axis]).collect();
            ranked.sort_by(|a, b| size(b).total_cmp(&size(a)));
            for axis in ranked.into_iter().skip(most) {
                if std::mem::replace(&mut free[axis], false) {
                    point[axis] = 0.0;
                }
            }
        }
    }

    /// The groups of numbers of which only some may be non-zero.
    #[doc(hidden)]
    pub fn sparse_groups(&self) -> impl Iterator<Item = &[usize]> {
        self.checked_rules.iter().filter_map(Checked::sparse).map(|(axes, _)| axes)
    }

    /// What each parameter adds to a constraint's sum, before its coefficient: 0 unless it is active.
    pub(super) fn amounts(&self, point: &[f64]) -> Vec<f64> {
        let settings = self.parameters.iter().zip(point).zip(self.active(point));
        settings
            .map(|((p, value), is_active)| if is_active { p.amount(*value) } else { 0.0 })
            .collect()
    }

    /// Gives the active continuous parameters of `point` their amounts.
    pub(super) fn take_continuous(&self, point: &mut [f64], amounts: &[f64]) {
        for (axis, is_active) in self.active(point).into_iter().enumerate() {
            if is_active && self.parameters[axis].levels().is_none() {
                point[axis] = amounts[axis];
            }
        }
    }

    /// Cyclic projection on the linear constraints, inside the box and in units of each range.
    ///
    /// A study's fixed candidates are worked out again when it resumes, so no digit of the result may change.
    pub(super) fn project(&self, free: &[bool], amounts: &mut [f64]) -> Option<()> {
        for _ in 0..MAX_SWEEPS {
            let mut moved = false;
            for (constraint, terms) in self.constraints.iter().zip(&self.terms) {
                let Some(gap) = constraint.shortfall(terms, amounts, 1e-13) else { continue };
                let can_help = |term: &Term, amount: f64| {
                    let [low, high] = term.bounds;
                    free[term.axis] && amount != if term.weight * gap > 0.0 { high } else { low }
                };
                let helpers = terms.iter().filter(|term| can_help(term, amounts[term.axis]));
                let reach: f64 = helpers.map(|term| term.direction * term.weight).sum();
                if !reach.is_normal() {
                    return None;
                }
                let share = gap / reach;
                for term in terms {
                    let (amount, [low, high]) = (amounts[term.axis], term.bounds);
                    if can_help(term, amount) {
                        amounts[term.axis] = (amount + share * term.direction).clamp(low, high);
                    }
                }
                moved = true;
            }
            if !moved {
                return amounts.iter().all(|value| value.is_finite()).then_some(());
            }
        }
        None
    }
}
