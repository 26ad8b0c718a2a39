//! Narrowing thousands of candidates to the few hundred that the acquisition weighs jointly.

use std::collections::{BTreeMap, BTreeSet};

use cokg_math::geometry::best_apart;
use cokg_math::linalg::top;
use cokg_math::normal::expected_improvement;

use super::candidates::Candidates;
use crate::model::{Marginal, Relation};

/// Beside the most promising candidates, the best at each of these distances from each other are kept, as
/// shares of the ranges. A batch may need close neighbours, and it may need points far apart.
const SPACINGS: [f64; 3] = [0.01, 0.05, 0.2];

/// The candidates that are worth weighing for so many `slots`, in increasing order. `open` says for each
/// site which candidates it may have, and `pending` is how many the batch holds already. About `most`
/// are kept, unless the slots need more.
pub(super) fn screen(
    candidates: &Candidates,
    open: &BTreeMap<usize, Vec<bool>>,
    slots: usize,
    pending: usize,
    most: usize,
) -> Vec<usize> {
    let (objective, mut kept) = (candidates.objective, BTreeSet::new());
    for open in BTreeSet::from_iter(open.values()) {
        let if_open = |(at, is_open): (&f64, &bool)| {
            if *is_open { at.max(f64::MIN) } else { f64::NEG_INFINITY }
        };
        let promise = Vec::from_iter(candidates.promise.iter().zip(open).map(if_open));
        let each = slots.max(most / 3);
        let apart = SPACINGS.map(|gap| best_apart(&promise, &candidates.features, gap, each));
        let best = top(&promise, each.max(slots + pending));
        kept.extend(best.into_iter().chain(apart.concat()).filter(|at| open[*at]));
    }
    // Under noise the points that tell most about a peak lie on its flanks, and promise little
    // themselves. The search's first points are the peak's neighbours at many distances.
    if objective.models.iter().any(|model| !model.is_deterministic) {
        kept.extend((objective.requested.len()..candidates.points.len()).take(most / 2));
    }
    // A site that believes only its own results may expect gains where the common belief does not.
    let surrogate = &objective.models[0].surrogate;
    for site in open.keys().filter(|site| surrogate.relation(**site) == Relation::Separate) {
        let marginals = surrogate.marginals(Some(*site), &candidates.features);
        let best = marginals.iter().map(|at| at.mean).fold(f64::MIN, f64::max);
        let gain = |at: &Marginal| expected_improvement(at.mean - best, at.variance);
        kept.extend(top(&Vec::from_iter(marginals.iter().map(gain)), most / open.len()));
    }
    kept.into_iter().filter(|at| open.values().any(|open| open[*at])).collect()
}
