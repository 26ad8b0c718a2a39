//! The exact expected maximum of lines in one normal variable (Frazier, Powell and Dayanik 2009).

use cokg_math::normal::expected_excess;

/// Reusable memory for upper envelopes.
#[derive(Default)]
pub(super) struct Envelope {
    /// For each side: the slope, the intercept, and where the line takes over.
    sides: [Vec<(f64, f64, f64)>; 2],
}

impl Envelope {
    /// `E[max(intercept + slope · Z)] − max(intercept)`, with intercepts in decreasing order.
    ///
    /// In that order a line can lead for `Z > 0` only if it is steeper than all before it, and
    /// likewise for `Z < 0`. So one scan finds both envelopes, with no sort.
    pub fn expected_gain(&mut self, intercepts: &[f64], slopes: impl Iterator<Item = f64>) -> f64 {
        let mut lines = slopes.zip(intercepts);
        let Some((first, top)) = lines.next() else { return 0.0 };
        let [rising, falling] = &mut self.sides;
        for (side, slope) in [(&mut *rising, first), (&mut *falling, -first)] {
            side.clear();
            side.push((slope, *top, 0.0));
        }
        let (mut steepest, mut flattest) = (first, first);
        for (slope, intercept) in lines {
            if slope > steepest {
                steepest = slope;
                extend(rising, slope, *intercept);
            } else if slope < flattest {
                flattest = slope;
                extend(falling, -slope, *intercept);
            }
        }
        area(rising) + area(falling)
    }
}

fn extend(side: &mut Vec<(f64, f64, f64)>, slope: f64, intercept: f64) {
    while let Some(&(last_slope, last_intercept, from)) = side.last() {
        let crossing = (last_intercept - intercept) / (slope - last_slope);
        if crossing > from || side.len() == 1 {
            return side.push((slope, intercept, crossing));
        }
        side.pop();
    }
}

fn area(side: &[(f64, f64, f64)]) -> f64 {
    let Some(&(.., first)) = side.get(1) else { return 0.0 };
    // Kinks further out are e⁻³⁰ times less likely to be reached than the first.
    let reach = (first * first + 60.0).sqrt().min(38.0);
    let kinks = side.windows(2).take_while(|pair| pair[1].2 < reach);
    kinks.map(|pair| (pair[1].0 - pair[0].0) * expected_excess(-pair[1].2)).sum()
}
