//! A warp for one site alone, for when no common one suits all sites.
//!
//! A common warp is steepest near the best result of any site, and so is nearly flat where another site's
//! results lie far below that. Here a site that differs takes the warp that its own results favour, and its values
//! are then given a typical site's level and scale, so that the sites can still be compared.

use cokg_math::linalg::{argmax, median};
use cokg_math::warp::Warp;

use super::pseudo_observations::{PseudoObservations, Warped};
use super::transform::Transform;

/// The log odds against a site having a warp of its own. There are many on offer, and one can win by chance.
pub(super) const AGAINST_OWN_WARP: f64 = 4.0;
/// Fewer results than this show neither a shape nor a scale.
const LEAST_RESULTS: usize = 4;
/// Values that differ by less than this share of their size are all the same.
const ROUNDING: f64 = 1e-12;

/// The constant mean of a site's values, and the signal's standard deviation if the values show one.
pub(super) type Moments = (f64, Option<f64>);

/// The moments under each warp that a site has. They are those under the site's own prior, which whitens
/// its observations. `noise` is the variance of a repeat's noise, as a share of that prior's.
pub(super) fn moments(site: &PseudoObservations, noise: f64) -> Vec<Moments> {
    let ones = &site.mean_loadings;
    let of = |under: &Warped| {
        let level = ones.dot(&under.values) / ones.norm_squared();
        let squares = (&under.values - ones * level).norm_squared() + under.scatter / noise;
        let sd = (squares / freedom(site)).sqrt();
        let is_shown =
            site.count() >= LEAST_RESULTS && sd.is_normal() && sd > ROUNDING * level.abs();
        (level, is_shown.then_some(sd))
    };
    site.warped.iter().map(of).collect()
}

fn freedom(site: &PseudoObservations) -> f64 {
    (site.count() + site.repeats - 1) as f64
}

/// The likeliest warp for one site alone, and its observations under that.
pub(super) struct OwnWarp {
    warp: Option<Warp>,
    warped: Warped,
    moments: Moments,
}

impl OwnWarp {
    /// From no warp and the `warps` that the site applied, which have these `moments`.
    pub fn choose(site: &PseudoObservations, warps: &[Warp], moments: &[Moments]) -> Self {
        let log_odds = |at: usize| match moments[at].1.filter(|_| moments[0].1.is_some()) {
            Some(sd) if at > 0 => {
                freedom(site) * (site.warped[at].log_slope - sd.ln()) - AGAINST_OWN_WARP
            }
            Some(sd) => -freedom(site) * sd.ln(),
            None => f64::MIN,
        };
        let best =
            if moments[0].1.is_some() { argmax((0..moments.len()).map(log_odds)) } else { 0 };
        let warp = best.checked_sub(1).map(|at| warps[at]);
        Self { warp, warped: site.warped[best].clone(), moments: moments[best] }
    }

    /// Gives the site its [`own_warped`](PseudoObservations::own_warped). `typical` has a typical site's
    /// level and scale under each common warp. Unwarped values are measured from `origin`.
    pub fn give_to(self, site: &mut PseudoObservations, typical: &[[f64; 2]], origin: f64) {
        let (own_level, own_sd) = (self.moments.0, self.moments.1.unwrap_or(typical[0][1]));
        let mut centred = self.warped;
        centred.values -= &site.mean_loadings * own_level;
        let own_level = own_level + if self.warp.is_none() { origin } else { 0.0 };
        let like = |(position, &[level, sd]): (usize, &[f64; 2])| {
            let (scale, mut warped) = (own_sd / sd, centred.stretched((sd / own_sd).ln()));
            warped.values += &site.mean_loadings * level;
            let level = level + if position == 0 { origin } else { 0.0 };
            (Transform { warp: self.warp, offset: own_level - scale * level, scale }, warped)
        };
        site.own_warped = typical.iter().enumerate().map(like).collect();
    }
}

/// The median level and scale under each of `count` warps, from the moments of each site. It is `None` if
/// no site shows a scale.
pub(super) fn typical_moments(each: &[&Vec<Moments>], count: usize) -> Option<Vec<[f64; 2]>> {
    let typical = |warp: usize| {
        let shown = each.iter().filter_map(|own| Some((own[warp].0, own[warp].1?)));
        let (levels, sds): (Vec<f64>, Vec<f64>) = shown.unzip();
        Some([median(&levels)?, median(&sds)?])
    };
    (0..count).map(typical).collect()
}
