//! Leaving results out one after another, and letting the evidence choose how many stay out. So two
//! outliers cannot hide each other (compare Rosner 1983).

use std::collections::HashSet;

use cokg_math::kernel::Kernel;
use cokg_math::linalg::{Matrix, argmax, median};

use super::Outlier;
use super::accounts::Accounts;

/// Fewer results than this say nothing of any other.
const FEWEST_KEPT: usize = 3;
/// Two of the results may be outliers, and one more for each so many.
const RESULTS_PER_SUSPECT: usize = 8;
/// The log odds against any one result being an outlier.
const AGAINST_OUTLIER: f64 = 6.0;
/// The log odds against calling an outlier wild. A false alarm costs a person's time, and an evaluation.
const AGAINST_WILD: f64 = 11.0;
/// A result that lies beyond all others by this many times their range needs no model to stand out.
const BLATANT: f64 = 2.0;
/// No Gaussian process is quite right about a real objective, and the more results there are, the surer it is
/// of its mistakes. So unless a result is blatant, the log odds against calling it wild grow by this for
/// each result.
const AGAINST_FOR_EACH_RESULT: f64 = 1.0;
/// A result lies very far if it is beyond all others by this many times their range. Any nearer, it may be a true
/// result from the steep wall of a smooth objective, however many others there are.
const VERY_FAR: f64 = 4.0;
/// Up to this many results may all have missed a long tail.
const RESULTS_THAT_MISS_A_TAIL: usize = 12;
/// Each further one makes that less likely, and takes this off the log odds against a result that lies very far.
const LESS_FOR_EACH_RESULT: f64 = 0.25;
/// At most one result in this many may be a sentinel. More equal results than that are a plateau.
const RESULTS_PER_SENTINEL: usize = 4;

/// The log odds against calling an outlier among `count` results wild, given how far it lies [`beyond`] them.
fn against_wild(beyond: f64, count: usize) -> f64 {
    if beyond > VERY_FAR {
        let further = count.saturating_sub(RESULTS_THAT_MISS_A_TAIL) as f64;
        (AGAINST_WILD - LESS_FOR_EACH_RESULT * further).max(AGAINST_OUTLIER)
    } else if beyond > BLATANT {
        AGAINST_WILD
    } else {
        AGAINST_WILD + AGAINST_FOR_EACH_RESULT * count as f64
    }
}

/// How far one of the `suspects` lies beyond the other results, as a multiple of their range. It is
/// negative within that range.
fn beyond(values: &[f64], suspects: &[usize], row: usize) -> f64 {
    let kept = (0..values.len()).filter(|at| !suspects.contains(at)).map(|at| values[at]);
    let least = kept.clone().fold(f64::INFINITY, f64::min);
    let greatest = kept.fold(f64::NEG_INFINITY, f64::max);
    (values[row] - greatest).max(least - values[row]) / (greatest - least)
}

/// The worst results, if several are exactly equal and lie blatantly beyond all but the `suspects`, as a
/// sentinel for "no result" does. A steep warp would take them for a long tail, since no account knows that
/// a continuous objective never gives the same number twice.
fn sentinels(features: &Matrix, values: &[f64], suspects: &[usize]) -> Vec<usize> {
    let worst = values.iter().copied().fold(f64::INFINITY, f64::min);
    let equal = Vec::from_iter((0..values.len()).filter(|at| values[*at] == worst));
    if !(2..=values.len() / RESULTS_PER_SENTINEL).contains(&equal.len()) {
        return Vec::new();
    }
    // A number that comes twice at one point is the objective's own penalty, wherever else it comes.
    let is_repeat = |at: &usize| {
        equal.iter().any(|other| other < at && features.row(*other) == features.row(*at))
    };
    if equal.iter().any(is_repeat) {
        return Vec::new();
    }
    // Where most results have an equal, as counts do, equal results mean nothing.
    let distinct = HashSet::<u64>::from_iter(values.iter().map(|value| value.to_bits()));
    let is_blatant = beyond(values, &[suspects, &equal].concat(), equal[0]) > BLATANT;
    if is_blatant && 2 * distinct.len() > values.len() { equal } else { Vec::new() }
}

/// The results that the evidence would rather leave out. Their median is `typical`, and each of the `kernels`
/// has the nuggets to try.
pub(super) fn suspects(
    features: &Matrix,
    values: &[f64],
    typical: f64,
    kernels: &[(Kernel, &[f64])],
) -> Vec<Outlier> {
    let gaps = Vec::from_iter(values.iter().map(|value| (value - typical).abs()));
    let spread = median(&Vec::from_iter(gaps.iter().copied().filter(|gap| *gap > 0.0)));
    // An outlier is as likely to be off by one order of magnitude as by another.
    let log_densities = Vec::from_iter(gaps.iter().map(|gap| -(gap + spread.unwrap_or(1.0)).ln()));

    let (all, count) = (Accounts::new(features, values, kernels), values.len());
    let most = (2 + count / RESULTS_PER_SUSPECT).min(count.saturating_sub(FEWEST_KEPT));
    let (mut accounts, mut rows) = (all.clone(), Vec::new());
    let (mut log_evidences, mut log_odds, mut as_outliers) = (Vec::new(), Vec::new(), 0.0);
    while let Some(verdict) = accounts.verdict(&log_densities) {
        log_evidences.push(verdict.log_evidence);
        log_odds.push(verdict.log_evidence + as_outliers);
        if rows.len() == most {
            break;
        }
        rows.push(verdict.suspect);
        as_outliers += log_densities[verdict.suspect] - AGAINST_OUTLIER;
        accounts.leave_out(verdict.suspect);
    }
    rows.truncate(argmax(log_odds));

    let outlier = |&row: &usize| {
        let mut with_it = all.clone();
        rows.iter().filter(|other| **other != row).for_each(|other| with_it.leave_out(*other));
        let gain = log_evidences[rows.len()] + log_densities[row]
            - with_it.verdict(&log_densities)?.log_evidence;
        let beyond = beyond(values, &rows, row);
        // A poor result that is no worse than another is more often the model's fault than a mistake.
        let is_ordinary = values[row] < typical && beyond <= 0.0;
        Some(Outlier { row, is_wild: gain > against_wild(beyond, count) && !is_ordinary })
    };
    let sentinels = sentinels(features, values, &rows);
    let others = rows.iter().filter(|row| !sentinels.contains(row)).filter_map(outlier);
    others.chain(sentinels.iter().map(|&row| Outlier { row, is_wild: true })).collect()
}
