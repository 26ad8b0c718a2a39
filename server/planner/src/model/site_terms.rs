//! How one site's objective and instrument stand to what all sites have in common.
//!
//! ```text
//! objective = constant mean + level + scale · (r · f + √(1 − r²) · g)
//! ```
//!
//! Here `f` is common to all sites, `g` is the site's own, and both have the same prior. This is the
//! multi-task model of Bonilla, Chai and Williams (2008), with one shared factor.

/// One site's hyperparameters, on the scales that the fit moves them on. A term that is `None` is
/// exactly the common one, which keeps the precision of a single model where sites are equal.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct SiteTerms {
    /// The logarithm of its scale.
    pub log_scale: Option<f64>,
    /// Fisher's transformation, `atanh r`, of the correlation `r` between its objective and `f`.
    pub likeness: Option<f64>,
    /// The logarithm of its level's variance, as a share of the signal's.
    pub log_level: Option<f64>,
    /// The logarithm of its noise variance, as a multiple of what its scale implies.
    pub log_noisiness: Option<f64>,
}

/// Whether so few of these sites have objectives of their own that they are exceptions among equals.
/// That is one of three or more, or else one in eight.
pub(super) fn are_mostly_equal(sites: &[SiteTerms]) -> bool {
    let differing = sites.iter().filter(|terms| terms.has_own_objective()).count();
    2 * differing < sites.len() && differing <= (sites.len() / 8).max(1)
}

/// Whether there are sites, and each has a function of its own beside the common one.
pub(super) fn do_all_differ(sites: &[SiteTerms]) -> bool {
    !sites.is_empty() && sites.iter().all(|terms| terms.likeness.is_some())
}

impl SiteTerms {
    /// Those of a site that has the common objective and the typical noise.
    pub const COMMON: Self = Self::of([None; 4]);

    /// The terms from a list in the order of [`Self::listed`].
    pub const fn of([log_scale, likeness, log_level, log_noisiness]: [Option<f64>; 4]) -> Self {
        Self { log_scale, likeness, log_level, log_noisiness }
    }

    /// The terms in the order in which they are declared.
    pub fn listed(&self) -> [Option<f64>; 4] {
        [self.log_scale, self.likeness, self.log_level, self.log_noisiness]
    }

    /// Whether the site's objective is other than the common one.
    pub fn has_own_objective(&self) -> bool {
        self.log_scale.or(self.likeness).or(self.log_level).is_some()
    }

    pub fn scale(&self) -> f64 {
        self.log_scale.map_or(1.0, f64::exp)
    }

    pub fn correlation(&self) -> f64 {
        self.likeness.map_or(1.0, f64::tanh)
    }

    /// What `f` is multiplied by.
    pub fn loading(&self) -> f64 {
        self.scale() * self.correlation()
    }

    /// The variance of the site's own part, as a share of that of `f`.
    pub fn own_variance(&self) -> f64 {
        self.likeness.map_or(0.0, |likeness| (self.scale() / likeness.cosh()).powi(2))
    }

    /// The variance of the site's level, likewise.
    pub fn level_variance(&self) -> f64 {
        self.log_level.map_or(0.0, f64::exp)
    }

    pub fn noisiness(&self) -> f64 {
        self.log_noisiness.map_or(1.0, f64::exp)
    }
}
