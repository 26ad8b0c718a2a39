//! Narrowing thousands of candidates to the few hundred that a round weighs in full.

use std::collections::BTreeSet;

use cokg_common::linalg::top;
use cokg_common::normal::expected_improvement;
use cokg_common::posterior::Posterior;
use rand::{Rng, RngExt};

use super::surface::{moments, pool};

/// Each entry's expected improvement on the best mean.
pub(super) fn promise(moments: &[(f64, f64)]) -> Vec<f64> {
    let best = moments.iter().map(|(mean, _)| *mean).fold(f64::NEG_INFINITY, f64::max);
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
