//! The point to recommend.

use cokg_common::posterior::Posterior;
use cokg_common::protocol::Answer;
use cokg_common::space::Point;
use cokg_common::study::{AnswerRule, CandidateRule, Strategy};
use rand::Rng;

use super::climb::Climber;
use super::surface::{informed, moments};
use super::{Round, Surface};

/// Detail too fine for the model passes for noise, and no number of readings averages it away. The
/// prediction allows for this share of a typical site's noise variance being of that kind.
const ROUGHNESS: f64 = 0.25;

/// The answer by the study's rule. `best_model` is the fused model if there is one, else the
/// precision-weighted one.
pub(super) fn recommend(round: &Round, best_model: &Surface, rng: &mut impl Rng) -> Answer {
    let (sites, candidates) = (informed(&round.posteriors()), round.candidates());
    let noise = typical_noise(&sites);
    let mut peak = |surface: &Surface| peak(round, surface, noise, rng);
    let (point, mean, variance) = match round.study.answer {
        AnswerRule::PrecisionWeighted if best_model.fused().is_some() => {
            peak(&Surface::precision_weighted(&sites, candidates))
        }
        // For a site on its own, the fused model is its posterior, extended beyond the candidates.
        AnswerRule::BestSite if round.study.strategy != Strategy::Independent => {
            let peaks =
                sites.iter().map(|site| peak(&Surface::Table(candidates.clone(), moments(site))));
            peaks.max_by(|a, b| a.1.total_cmp(&b.1)).expect("a round has a report")
        }
        _ => peak(best_model),
    };
    let variance = variance + ROUGHNESS * noise;
    let predicted = round.study.brief.goal.sign() * mean + 0.0;
    Answer::new(point, predicted, variance.sqrt(), round.number - 1)
}

/// The best point of a surface, with the mean and variance there.
fn peak(round: &Round, surface: &Surface, noise: f64, rng: &mut impl Rng) -> (Point, f64, f64) {
    let (space, candidates) = (&round.study.brief.space, round.candidates());
    let mut point = candidates.points()[surface.best(candidates.features())].clone();
    if let (Some(fused), CandidateRule::Adaptive(_)) = (surface.fused(), round.study.candidates) {
        let climber = Climber::new(space, Some(fused));
        let mut both = climber.climb(&fused.mean_path(), vec![point.clone()], 14, 24, rng);
        both.push(point);
        point = both.swap_remove(surface.best(&space.features(&both)));
    }
    if let Some(known) = round.outcomes.safer_than(space, &point) {
        point = known[surface.best(&space.features(known))].clone();
    }
    let at = space.features(&[&point]);
    let (mean, variance) = surface.predict(&at)[0];
    // The correction rests on a guess at the detail's shape, so all of it counts as doubt too.
    let (error, square) =
        surface.fused().map_or((0.0, 0.0), |fused| fused.missed_detail(&at, noise));
    (point, mean + error, variance + square)
}

/// The geometric mean of the noise variances that are not zero, if any.
fn typical_noise(sites: &[&Posterior]) -> f64 {
    let noisy = sites.iter().filter(|site| site.noise_variance > 0.0);
    let logs: Vec<f64> = noisy.map(|site| site.noise_variance.ln()).collect();
    if logs.is_empty() { 0.0 } else { (logs.iter().sum::<f64>() / logs.len() as f64).exp() }
}
