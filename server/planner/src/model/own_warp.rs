//! A warp for one site alone, for when no common one suits all sites.
//!
//! A common warp is steepest near the best result of any site, and so is nearly flat where another site's
//! results lie far below that. Here each site takes the warp that its own results favour, and its values
//! are then standardised, so that the sites can still be compared.

use cokg_math::linalg::argmax;
use cokg_math::warp::Warp;

use super::pseudo_observations::{PseudoObservations, Warped};
use super::transform::Transform;

/// The log odds against a site having a warp of its own. There are many on offer, and one can win by chance.
const AGAINST_OWN_WARP: f64 = 4.0;
/// Fewer results than this show neither a shape nor a scale.
const LEAST_RESULTS: usize = 4;

/// One site's results under its own warp.
#[derive(Debug)]
pub(super) struct OwnWarp {
    pub transform: Transform,
    /// The site's observations under that.
    pub warped: Warped,
    /// The constant mean and the signal's standard deviation that its unwarped results have.
    pub level: f64,
    pub spread: f64,
}

/// The constant mean and the signal's standard deviation under the site's own prior, which whitens its
/// observations. `noise` is the share of that prior's variance that a repeat differs by.
fn moments(site: &PseudoObservations, under: &Warped, noise: f64) -> (f64, f64) {
    let ones = &site.mean_loadings;
    let level = ones.dot(&under.values) / ones.norm_squared();
    let squares = (&under.values - ones * level).norm_squared() + under.scatter / noise;
    (level, (squares / (site.count() + site.repeats - 1).max(1) as f64).sqrt())
}

impl OwnWarp {
    /// The likeliest of no warp and of the `warps` that the site applied. Unwarped values are measured from
    /// `origin`. Results that show no scale of their own are given the `typical_spread`.
    pub fn choose(
        site: &PseudoObservations,
        warps: &[Warp],
        noise: f64,
        origin: f64,
        typical_spread: f64,
    ) -> Self {
        let moments = Vec::from_iter(site.warped.iter().map(|under| moments(site, under, noise)));
        let (level, spread) = (origin + moments[0].0, moments[0].1);
        let shows_scale = site.count() >= LEAST_RESULTS && spread > 1e-12 * level.abs().max(1e-50);
        let freedom = (site.count() + site.repeats - 1) as f64;
        let log_odds = |at: usize| match moments[at].1.is_normal() {
            true => {
                freedom * (site.warped[at].log_slope - moments[at].1.ln())
                    - if at > 0 { AGAINST_OWN_WARP } else { 0.0 }
            }
            false => f64::NEG_INFINITY,
        };
        let best = if shows_scale { argmax((0..moments.len()).map(log_odds)) } else { 0 };
        let (offset, scale) =
            (moments[best].0, if shows_scale { moments[best].1 } else { typical_spread });
        let mut centred = site.warped[best].clone();
        centred.values -= &site.mean_loadings * offset;
        let transform = match best {
            0 => Transform { warp: None, offset: level, scale },
            _ => Transform { warp: Some(warps[best - 1]), offset, scale },
        };
        let spread = if shows_scale { spread } else { typical_spread };
        Self { transform, warped: centred.stretched(-scale.ln()), level, spread }
    }

    /// The log odds against this choice.
    pub fn against(&self) -> f64 {
        if self.transform.warp.is_some() { AGAINST_OWN_WARP } else { 0.0 }
    }
}
