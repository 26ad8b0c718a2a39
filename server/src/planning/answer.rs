//! The point to recommend.

use cokg_common::protocol::Answer;
use cokg_common::space::Point;
use cokg_common::study::{AnswerRule, CandidateRule, Strategy};
use rand::Rng;

use super::climb::Climber;
use super::surface::{informed, moments};
use super::{Round, Surface};

/// Detail too fine for the model passes for noise, and no number of readings averages it away. The
/// prediction allows for this share of the quietest site's noise variance being of that kind.
const ROUGHNESS: f64 = 0.25;

/// The answer by the study's rule. `best_model` is the fused model if there is one, else the
/// precision-weighted one.
pub(super) fn recommend(round: &Round, best_model: &Surface, rng: &mut impl Rng) -> Answer {
    let (sites, candidates) = (round.posteriors(), round.candidates());
    let (point, mean, variance) = match round.study.answer {
        AnswerRule::PrecisionWeighted => {
            peak(round, &Surface::precision_weighted(&sites, candidates), rng)
        }
        // For a site on its own, the fused model is its posterior, extended beyond the candidates.
        AnswerRule::BestSite if round.study.strategy != Strategy::Independent => {
            let own = informed(&sites)
                .into_iter()
                .map(|site| Surface::Table(candidates.clone(), moments(site)));
            let peaks = own.map(|surface| peak(round, &surface, rng));
            peaks.max_by(|a, b| a.1.total_cmp(&b.1)).expect("a round has a report")
        }
        _ => peak(round, best_model, rng),
    };
    let noise = informed(&sites).iter().map(|site| site.noise_variance).fold(f64::MAX, f64::min);
    let variance = variance + ROUGHNESS * noise;
    let predicted = round.study.brief.goal.sign() * mean + 0.0;
    Answer { point, predicted, predicted_sd: variance.sqrt(), rounds: round.number - 1 }
}

/// The best point of a surface, with the mean and variance there.
fn peak(round: &Round, surface: &Surface, rng: &mut impl Rng) -> (Point, f64, f64) {
    let (space, candidates) = (&round.study.brief.space, round.candidates());
    let mut point = candidates.points()[surface.best(candidates.features())].clone();
    if let (Surface::Fused(fused), CandidateRule::Adaptive(_)) = (surface, round.study.candidates) {
        let climber = Climber::new(space, Some(fused));
        let mut both = climber.climb(&fused.mean_path(), vec![point.clone()], 14, 24, rng);
        both.push(point);
        point = both.swap_remove(surface.best(&space.features(&both)));
    }
    if let Some(known) = round.outcomes.safer_than(space, &point) {
        point = known[surface.best(&space.features(known))].clone();
    }
    let (mean, variance) = surface.predict(&space.features(&[&point]))[0];
    (point, mean, variance)
}
