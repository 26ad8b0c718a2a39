//! The exact expected maximum of lines in one normal variable (Frazier, Powell and Dayanik 2009).

use cokg_math::normal::expected_excess;

/// The lines that are highest somewhere on one side of zero, from the middle outwards. Each has its
/// slope, its intercept, and the place where it takes over.
type Envelope = Vec<(f64, f64, f64)>;

/// `E[max(intercept + slope · Z)]` for a standard normal `Z`. Each line is an intercept and a slope,
/// and the intercepts are in decreasing order.
///
/// In that order a line can lead for `Z > 0` only if it is steeper than all before it, and likewise
/// for `Z < 0`. So one scan finds both sides of the upper envelope, with no sort.
pub(super) fn expected_maximum(mut lines: impl Iterator<Item = (f64, f64)>) -> f64 {
    let Some((top, first)) = lines.next() else { return 0.0 };
    let (mut rising, mut falling) = (vec![(first, top, 0.0)], vec![(-first, top, 0.0)]);
    let (mut steepest, mut flattest) = (first, first);
    lines.for_each(|(intercept, slope)| {
        if slope > steepest {
            steepest = slope;
            extend(&mut rising, slope, intercept);
        } else if slope < flattest {
            flattest = slope;
            extend(&mut falling, -slope, intercept);
        }
    });
    top + area(&rising) + area(&falling)
}

/// Adds a line that is steeper than all so far, and drops those that it hides.
fn extend(side: &mut Envelope, slope: f64, intercept: f64) {
    while let Some(&(last_slope, last_intercept, from)) = side.last() {
        let crossing = (last_intercept - intercept) / (slope - last_slope);
        if crossing > from || side.len() == 1 {
            return side.push((slope, intercept, crossing));
        }
        side.pop();
    }
}

/// What the kinks of one side add to the expected maximum.
fn area(side: &Envelope) -> f64 {
    let Some(&(.., first)) = side.get(1) else { return 0.0 };
    // Kinks further out are e⁻³⁰ times less likely to be reached than the first.
    let reach = (first * first + 60.0).sqrt().min(38.0);
    let kinks = side.windows(2).take_while(|pair| pair[1].2 < reach);
    kinks.map(|pair| (pair[1].0 - pair[0].0) * expected_excess(-pair[1].2)).sum()
}
