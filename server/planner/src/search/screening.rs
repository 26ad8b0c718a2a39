//! Narrowing thousands of candidates to the few hundred that the acquisition weighs jointly.

use std::collections::BTreeSet;

use cokg_math::linalg::top;
use cokg_math::normal::expected_improvement;

use super::candidates::Candidates;
use crate::geometry::best_apart;
use crate::model::{Marginal, Relation};
use crate::objective::Objective;

/// The most promising candidates are kept at each of these distances from each other, as shares of the
/// ranges. A batch may need close neighbours, and it may need points far apart.
const SPACINGS: [f64; 4] = [0.0, 0.01, 0.05, 0.2];
/// How many eligible candidates are weighed as the answers that a batch must beat.
const RIVALS: usize = 32;

/// The `values`, with minus infinity wherever `mask` is false.
fn masked(values: impl IntoIterator<Item = f64>, mask: &[bool]) -> Vec<f64> {
    let or_least = |(value, is_in): (f64, &bool)| if *is_in { value } else { f64::NEG_INFINITY };
    values.into_iter().zip(mask).map(or_least).collect()
}

/// The eligible candidates that are likeliest to be the answer after the batch, the best so far first.
pub(super) fn rivals(
    objective: &Objective,
    candidates: &Candidates,
    eligible: &[bool],
) -> Vec<usize> {
    let heights = masked(candidates.marginals.iter().map(|at| objective.height(at, 0.0)), eligible);
    let others = top(&masked(candidates.promise.iter().copied(), eligible), RIVALS);
    top(&heights, 1).into_iter().chain(others).filter(|at| eligible[*at]).collect()
}

/// The candidates that are worth weighing for slots at these `sites`, in increasing order. `open` says
/// for each slot which candidates it may have, and `pending` is how many the batch holds already.
pub(super) fn screen(
    objective: &Objective,
    candidates: &Candidates,
    sites: &[usize],
    open: &[Vec<bool>],
    pending: usize,
) -> Vec<usize> {
    let (most, needed) = (objective.round.tolerances.screened, sites.len() + pending);
    let mut kept = BTreeSet::new();
    for open in BTreeSet::from_iter(open) {
        let promise = masked(candidates.promise.iter().map(|at| at.max(f64::MIN)), open);
        let apart = |spacing| {
            best_apart(&promise, &candidates.features, spacing, (most / 3).max(sites.len()))
        };
        let best = top(&promise, needed).into_iter().chain(SPACINGS.into_iter().flat_map(apart));
        kept.extend(best.filter(|at| open[*at]));
    }
    // Under noise the points that tell most about a peak lie on its flanks, and promise little
    // themselves. The search's first points are the peak's neighbours at many distances.
    if objective.models.iter().any(|model| !model.is_deterministic) {
        kept.extend((objective.requested.len()..candidates.points.len()).take(most / 2));
    }
    // A site with a belief of its own may expect gains where the common belief does not.
    let (surrogate, distinct) = (&objective.models[0].surrogate, BTreeSet::from_iter(sites));
    for site in distinct.iter().filter(|site| surrogate.relation(***site) != Relation::Equal) {
        let marginals = surrogate.marginals(Some(**site), &candidates.features);
        let best = marginals.iter().map(|at| at.mean).fold(f64::MIN, f64::max);
        let gain = |at: &Marginal| expected_improvement(at.mean - best, at.variance);
        kept.extend(top(&Vec::from_iter(marginals.iter().map(gain)), most / distinct.len()));
    }
    kept.into_iter().filter(|at| open.iter().any(|open| open[*at])).collect()
}
