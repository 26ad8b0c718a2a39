//! Narrowing thousands of candidates to the few hundred that a round models, and those to the ones
//! that its acquisitions weigh.

use std::collections::BTreeSet;

use cokg_common::linalg::top;
use cokg_common::normal::expected_improvement;
use cokg_common::posterior::Posterior;
use rand::{Rng, RngExt};

use super::surface::{moments, pool};

fn best_mean(moments: &[(f64, f64)]) -> f64 {
    moments.iter().map(|(mean, _)| *mean).fold(f64::NEG_INFINITY, f64::max)
}

/// Each entry's expected improvement on the best mean.
pub(super) fn promise(moments: &[(f64, f64)]) -> Vec<f64> {
    let best = best_mean(moments);
    moments.iter().map(|(mean, variance)| expected_improvement(mean - best, *variance)).collect()
}

/// Up to `count` candidates, in increasing order: the best and most promising by the pooled
/// beliefs and by each site's, and an even spread that shifts each round.
pub(super) fn shortlist(sites: &[&Posterior], count: usize, rng: &mut impl Rng) -> Vec<usize> {
    let size = sites[0].mean.len();
    if size <= count {
        return (0..size).collect();
    }
    let favourites = |moments: &[(f64, f64)], count: usize| {
        let means: Vec<f64> = moments.iter().map(|(mean, _)| *mean).collect();
        [top(&means, count.div_ceil(4)), top(&promise(moments), count)].concat()
    };
    let mut kept: BTreeSet<usize> = favourites(&pool(sites), count / 4).into_iter().collect();
    for site in sites {
        if kept.len() < 3 * count / 4 {
            kept.extend(favourites(&moments(site), count / 4 / sites.len() + 1));
        }
    }
    // Steps of the golden ratio do not fall in with the rows of a grid.
    let mut position: f64 = rng.random();
    while kept.len() < count {
        position = (position + 0.618_033_988_749_895).fract();
        kept.insert((position * size as f64) as usize);
    }
    kept.into_iter().collect()
}

/// The `count` of `candidates` that rank highest in some model's chance of beating its best, in
/// their order. Each model gives a mean and a variance per entry of `candidates`.
pub(super) fn hopefuls(
    candidates: &[usize],
    models: impl Iterator<Item = Vec<(f64, f64)>>,
    count: usize,
) -> Vec<usize> {
    let mut ranks = vec![f64::INFINITY; candidates.len()];
    // A flat mean ranks nothing, and its ties would favour the first candidates.
    for moments in models.filter(|moments| moments.iter().any(|(mean, _)| *mean != moments[0].0)) {
        let best = best_mean(&moments);
        let score = |(mean, variance): &(f64, f64)| (mean - best) / (variance + 1e-200).sqrt();
        let order = top(&moments.iter().map(score).collect::<Vec<_>>(), count);
        for (rank, position) in order.into_iter().enumerate() {
            ranks[position] = ranks[position].min(rank as f64);
        }
    }
    let mut kept = top(&ranks.iter().map(|rank| -rank).collect::<Vec<_>>(), count);
    if ranks[kept[0]].is_infinite() {
        return candidates.to_vec();
    }
    kept.sort_unstable();
    kept.into_iter().map(|position| candidates[position]).collect()
}
