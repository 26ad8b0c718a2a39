//! What to ask the sites in the next round: the candidates and the prior.

use std::collections::BTreeMap;

use cokg_math::candidates::{grid, spread};
use cokg_math::linalg::top;
use cokg_math::method::{CandidateRule, MAX_KEPT_POINTS, Strategy, kept_points};
use cokg_math::prior::{Pooling, SharedPrior, Variances};
use cokg_math::space::{Point, key};
use rand::{Rng, RngExt};

use super::knowledge::Knowledge;
use super::neighbours::Neighbours;
use super::options::Options;
use super::shortlist::improvements;
use crate::central::{SiteTerms, offer_warps};

/// What changes in the next survey.
#[derive(Debug)]
pub struct NextSurvey {
    /// The candidates, unless they stay.
    pub candidates: Option<Vec<Point>>,
    /// The prior, unless it stays.
    pub prior: Option<SharedPrior>,
}

pub(super) fn next(
    knowledge: &Knowledge,
    options: &Options,
    chosen: &[Option<Point>],
    rng: &mut impl Rng,
) -> NextSurvey {
    let candidates = match knowledge.round.method.candidates {
        CandidateRule::Adaptive(count) => Some(candidates(knowledge, options, chosen, count, rng)),
        _ => None,
    };
    NextSurvey { candidates, prior: prior(knowledge) }
}

fn prior(knowledge: &Knowledge) -> Option<SharedPrior> {
    let (old, model) = (knowledge.round.reports[0].prior.as_ref()?, knowledge.fitted.as_ref()?);
    if knowledge.pooled.as_ref()?.is_flat() {
        return None;
    }
    let warps_for = |moments: &[(f64, f64)]| {
        let in_units =
            moments.iter().map(|(mean, variance)| knowledge.surface.in_units(*mean, *variance));
        offer_warps(in_units.collect(), |best| knowledge.resolution(best))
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
fn candidates(
    knowledge: &Knowledge,
    options: &Options,
    chosen: &[Option<Point>],
    count: usize,
    rng: &mut impl Rng,
) -> Vec<Point> {
    let (round, space) = (knowledge.round, &knowledge.round.method.space);
    let own: Vec<Point> =
        knowledge.evaluated.iter().map(|at| options.points[*at].clone()).collect();
    let alone = round.method.strategy == Strategy::Independent;
    let earlier = if alone { &own[..] } else { round.outcomes.succeeded() };
    let means: Vec<f64> =
        knowledge.surface.predict(&space.features(earlier)).iter().map(|at| at.0).collect();
    let best_first = top(&means, MAX_KEPT_POINTS).into_iter().map(|at| &earlier[at]);
    let in_hand = chosen.iter().flatten().count() + round.pending.len();
    // However many sites there are, the best points so far keep their places.
    let leading = best_first.clone().take(MAX_KEPT_POINTS / 4);
    let assigned = leading.chain(chosen.iter().flatten()).chain(&round.pending).chain(best_first);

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
    let kept = fill(kept_points(in_hand), &mut assigned.cloned());
    let size = count.max(kept + count / 2);
    // Random draws would miss a few, and which of those were read would then change every round.
    if space.size().is_some_and(|all| all <= size as f64) {
        fill(size, &mut grid(space, size).into_iter());
    }
    fill(size, &mut spread(space, (size - kept) / 2, rng.random()).into_iter());
    let best = options.best(0.0);
    let promising =
        top(&improvements(&options.moments, options.moments[best].0), (size - kept).div_ceil(8));
    let leaders: Vec<Point> =
        [best].into_iter().chain(promising).map(|at| options.points[at].clone()).collect();
    let scales = knowledge.fitted.as_ref().map(|model| &model.length_scales[..]);
    let around = Neighbours::new(space, scales).around(&leaders, 2 * size, rng);
    fill(size, &mut leaders.into_iter().chain(around));
    drawn.into_values().collect()
}
