//! Narrowing thousands of candidates to the few hundred that a round models, and those to the ones
//! that its acquisitions weigh.

use std::collections::BTreeSet;

use cokg_math::linalg::top;
use cokg_math::normal::expected_improvement;
use cokg_math::posterior::Posterior;
use rand::{Rng, RngExt};

use super::knowledge::Knowledge;
use super::options::Options;
use super::surface::pool;

/// How many eligible points are weighed as the answers that a batch must beat.
const RIVALS: usize = 32;

fn best_mean(moments: &[(f64, f64)]) -> f64 {
    moments.iter().map(|(mean, _)| *mean).fold(f64::NEG_INFINITY, f64::max)
}

/// Each entry's expected improvement on `best`.
pub(super) fn improvements(moments: &[(f64, f64)], best: f64) -> Vec<f64> {
    moments.iter().map(|(mean, variance)| expected_improvement(mean - best, *variance)).collect()
}

/// The positions of the options that the acquisition weighs, in increasing order. They include
/// those `under_way`, and the best that is eligible.
pub(super) fn worth_weighing(
    knowledge: &Knowledge,
    options: &Options,
    is_open: &[bool],
    slots: usize,
    under_way: &[usize],
    rng: &mut impl Rng,
) -> Vec<usize> {
    let round = knowledge.round;
    let count = round.tolerances.hopefuls.max(2 * (slots + under_way.len()));
    let mut open: Vec<usize> = (0..is_open.len()).filter(|at| is_open[*at]).collect();
    let mut kept: BTreeSet<usize> = under_way.iter().copied().collect();
    let best = options.best(0.0);
    if knowledge.fused().is_some() {
        let gains = improvements(&options.moments, options.moments[best].0);
        let best_of = |positions: Vec<usize>, count: usize| {
            let order = top(&positions.iter().map(|at| gains[*at]).collect::<Vec<_>>(), count);
            order.into_iter().map(move |position| positions[position])
        };
        kept.insert(best);
        kept.extend(best_of((0..gains.len()).filter(|at| options.eligible[*at]).collect(), RIVALS));
        // A later pass crowds round a few peaks, and a batch needs points that differ.
        let ends = options.passes.iter().skip(1).copied().chain([gains.len()]);
        for (start, end) in options.passes.iter().zip(ends) {
            let pass = open.iter().copied().filter(|at| (*start..end).contains(at)).collect();
            kept.extend(best_of(pass, count.div_ceil(options.passes.len())));
        }
        // Under noise the points that tell most about a peak lie on its flanks, and improve little.
        if !knowledge.is_deterministic()
            && let Some(start) = options.passes.get(1)
        {
            kept.extend(open.iter().filter(|at| *at >= start).take(count / 2));
        }
        kept.extend(best_of(open, slots));
        return kept.into_iter().collect();
    }
    let sites = round.posteriors();
    let listed = shortlist(&sites, round.tolerances.shortlist, rng);
    if listed.iter().filter(|at| is_open[**at]).count() >= slots {
        open.retain(|at| listed.binary_search(at).is_ok());
    }
    // Leaving out only a few would cost more than it saves.
    if open.len() > count + count / 2 {
        let models = sites.iter().map(|site| site.moments()).chain([options.moments.clone()]);
        open = hopefuls(&open, models.map(|all| open.iter().map(|at| all[*at]).collect()), count);
    }
    kept.extend(open.into_iter().chain([best]));
    kept.into_iter().collect()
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
        [top(&means, count.div_ceil(4)), top(&improvements(moments, best_mean(moments)), count)]
            .concat()
    };
    let mut kept: BTreeSet<usize> = favourites(&pool(sites), count / 4).into_iter().collect();
    for site in sites {
        if kept.len() < 3 * count / 4 {
            kept.extend(favourites(&site.moments(), count / 4 / sites.len() + 1));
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
fn hopefuls(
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
