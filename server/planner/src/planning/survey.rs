//! What to ask the sites in the next round: the candidates and the prior.

use std::collections::BTreeMap;

use cokg_math::candidates::{grid, spread};
use cokg_math::linalg::top;
use cokg_math::method::{CandidateRule, MAX_KEPT_POINTS, Strategy, kept_points};
use cokg_math::prior::{Pooling, SharedPrior, Variances};
use cokg_math::space::{Point, key};
use rand::seq::SliceRandom;
use rand::{Rng, RngExt};

use super::knowledge::Knowledge;
use super::neighbours::Neighbours;
use super::options::Options;
use super::shortlist::improvements;
use crate::central::{Emphasis, SiteTerms, offer_warps};

/// What changes in the next survey.
#[derive(Debug)]
pub struct NextSurvey {
    /// The candidates, unless they stay.
    pub candidates: Option<Vec<Point>>,
    /// Each outcome's prior, unless it stays.
    pub priors: Vec<Option<SharedPrior>>,
}

impl NextSurvey {
    /// Replaces the prior of each outcome that has a new one.
    pub fn renew(&self, priors: &mut [SharedPrior]) {
        for (prior, next) in priors.iter_mut().zip(&self.priors) {
            if let Some(next) = next {
                prior.clone_from(next);
            }
        }
    }
}

pub(super) fn next(
    knowledge: &Knowledge,
    options: &Options,
    chosen: &[Option<Point>],
    rng: &mut impl Rng,
) -> NextSurvey {
    let candidates = match knowledge.round.method.candidates {
        CandidateRule::Adaptive(count) => {
            let leaders = |count: usize| leaders(options, count);
            Some(candidates(
                knowledge,
                &best_first(knowledge, options),
                chosen,
                count,
                leaders,
                rng,
            ))
        }
        _ => None,
    };
    NextSurvey { candidates, priors: vec![prior(knowledge, Emphasis::Best { range: 0.0 })] }
}

/// The points that were assigned and have results, by their mean.
fn best_first(knowledge: &Knowledge, options: &Options) -> Vec<Point> {
    let round = knowledge.round;
    let own: Vec<Point> =
        knowledge.evaluated.iter().map(|at| options.points[*at].clone()).collect();
    let alone = round.method.strategy == Strategy::Independent;
    let earlier = if alone { &own[..] } else { round.outcomes.succeeded() };
    let moments = knowledge.surface.predict(&round.method.space.features(earlier));
    let means: Vec<f64> = moments.iter().map(|(mean, _)| *mean).collect();
    top(&means, MAX_KEPT_POINTS).into_iter().map(|at| earlier[at].clone()).collect()
}

/// The best option, and the `count` that are likeliest to improve on it.
fn leaders(options: &Options, count: usize) -> Vec<Point> {
    let best = options.best(0.0);
    let promising = top(&improvements(&options.moments, options.moments[best].0), count);
    [best].into_iter().chain(promising).map(|at| options.points[at].clone()).collect()
}

pub(super) fn prior(knowledge: &Knowledge, emphasis: Emphasis) -> Option<SharedPrior> {
    let (old, model) = (knowledge.round.reports[0].prior.as_ref()?, knowledge.fitted.as_ref()?);
    if knowledge.pooled.as_ref()?.is_flat() {
        return None;
    }
    let warps_for = |moments: &[(f64, f64)]| {
        let in_units =
            moments.iter().map(|(mean, variance)| knowledge.surface.in_units(*mean, *variance));
        offer_warps(in_units.collect(), emphasis, |best| knowledge.resolution(best))
    };
    let evaluated: Vec<_> = knowledge.evaluated.iter().map(|at| knowledge.moments[*at]).collect();
    let warps =
        if evaluated.is_empty() { warps_for(&knowledge.moments) } else { warps_for(&evaluated) };
    // Beside a dense posterior the others are used as sent, so each site must fit its own noise.
    let pooling = old.pooling.as_ref().filter(|_| knowledge.round.all_fuse()).map(|_| Pooling {
        detail: model.detail().clamp(Pooling::LEAST_DETAIL, 1e6),
        noise: model.noise(&SiteTerms::TYPICAL).clamp(Pooling::LEAST_NOISE, 1e6),
        warps: warps.unwrap_or_default(),
    });
    // For sites that fit their own noise, and know no warp.
    let variances = (model.warp == 0).then(|| Variances {
        signal: model.variance,
        noise: knowledge.typical_noise().clamp(1e-10 * model.variance, 1e140),
    });
    Some(SharedPrior { length_scales: model.length_scales.clone(), variances, pooling })
}

/// The assigned points, so that the evidence there is kept whole, and at least half of `count`
/// others, which carry the evidence of private records. Half of those are spread over the space.
/// The rest are neighbours of the promising points that `leaders` gives, when asked for so many.
pub(super) fn candidates(
    knowledge: &Knowledge,
    best_first: &[Point],
    chosen: &[Option<Point>],
    count: usize,
    leaders: impl FnOnce(usize) -> Vec<Point>,
    rng: &mut impl Rng,
) -> Vec<Point> {
    let (round, space) = (knowledge.round, &knowledge.round.method.space);
    let best_first = best_first.iter().take(MAX_KEPT_POINTS);
    let mut in_hand: Vec<&Point> = chosen.iter().flatten().chain(&round.pending).collect();
    let most = kept_points(in_hand.len(), round.reports.len());
    // However many sites there are, the best points so far keep their places.
    let leading = best_first.clone().take(MAX_KEPT_POINTS / 4);
    // Otherwise those that fit would all come from one region.
    if in_hand.len() + leading.len() > most {
        in_hand.shuffle(rng);
    }
    let assigned = leading.chain(in_hand).chain(best_first);

    // Sorted, so that a candidate's position says nothing of why it is there.
    let mut drawn = BTreeMap::new();
    let mut fill = |size: usize, points: &mut dyn Iterator<Item = Point>| {
        for point in points {
            if drawn.len() < size {
                drawn.insert(key(&point), point);
            }
        }
        drawn.len()
    };
    let kept = fill(most, &mut assigned.cloned());
    let size = count.max(kept + count / 2);
    // Random draws would miss a few, and which of those were read would then change every round.
    if space.size().is_some_and(|all| all <= size as f64) {
        fill(size, &mut grid(space, size).into_iter());
    }
    fill(size, &mut spread(space, (size - kept) / 2, rng.random()).into_iter());
    let leaders = leaders((size - kept).div_ceil(8));
    let scales = knowledge.fitted.as_ref().map(|model| &model.length_scales[..]);
    let around = Neighbours::new(space, scales).around(&leaders, 2 * size, rng);
    fill(size, &mut leaders.into_iter().chain(around));
    drawn.into_values().collect()
}
