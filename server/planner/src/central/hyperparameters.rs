//! The parameters of the central model. Variances are shares of the signal's, unless they say not.

use cokg_math::kernel::{Family, Kernel};

/// The least noise, which keeps repeated and crowded points from making a covariance singular.
const LEAST_NOISE: f64 = 1e-10;
/// The least detail where there is no noise. A point's own share of it is well above the least
/// noise, so that variance alone tells whether the point has been read.
const LEAST_DETAIL: f64 = 1e-7;

/// Whether reading a point again gives the same result.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Repeatability {
    /// No point has been read twice, so the nugget is taken to be noise.
    Untested,
    /// This share of the nugget is noise, and the rest is detail.
    Noisy(f64),
    /// The whole nugget is detail.
    Exact,
}

impl Repeatability {
    /// The ways to divide the nugget that are weighed, once some point has been read twice.
    pub(super) const DIVISIONS: [Self; 5] =
        [Self::Noisy(1.0), Self::Noisy(0.5), Self::Noisy(0.1), Self::Noisy(0.003), Self::Exact];

    /// A few repeats often agree closely by chance, so pure noise gets the benefit of the doubt.
    pub(super) fn log_prior(self) -> f64 {
        match self {
            Self::Untested | Self::Noisy(1.0) => 0.0,
            Self::Noisy(share) => share.ln() / 2.0 - 1.0,
            Self::Exact => -3.0,
        }
    }
}

/// How one site differs from the common objective.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SiteTerms {
    /// The variance of its constant offset.
    pub offset: f64,
    /// The variance of its own smooth deviation.
    pub deviation: f64,
    /// Its noise variance, as a multiple of the typical site's.
    pub noisiness: f64,
}

impl SiteTerms {
    /// Those of a site like the rest.
    pub const TYPICAL: Self = Self { offset: 0.0, deviation: 0.0, noisiness: 1.0 };
    /// Those of a site that measures something else, of about the same size.
    pub const APART: Self = Self { deviation: 1.0, ..Self::TYPICAL };

    /// Whether its deviation is about as large as the objective's own variation, so that it is
    /// not measuring the same thing.
    pub fn disagrees(&self) -> bool {
        self.deviation >= 0.3
    }
}

/// All that the central model assumes.
#[derive(Clone, Debug)]
pub struct Hyperparameters {
    /// 0 for no warp, and otherwise one more than a position in the survey's warps.
    pub warp: usize,
    /// One per parameter.
    pub length_scales: Vec<f64>,
    /// The signal's variance, in warped units.
    pub variance: f64,
    /// The variance that the smooth signal leaves unexplained: noise and detail together.
    pub nugget: f64,
    /// How the nugget divides.
    pub repeatability: Repeatability,
    /// The other ways in which it may divide, with their probabilities.
    pub alternatives: Vec<(Repeatability, f64)>,
    /// Multiplies what the candidates cannot explain of the sites' readings. The sites worked that
    /// out under the last round's length scales, which the fit cannot redo.
    pub remainder: f64,
    /// One for each site.
    pub sites: Vec<SiteTerms>,
}

impl Hyperparameters {
    fn noise_share(&self) -> f64 {
        match self.repeatability {
            Repeatability::Untested => 1.0,
            Repeatability::Noisy(share) => share,
            Repeatability::Exact => 0.0,
        }
    }

    /// The variance of the noise of an instrument with these terms. A site in other units has its
    /// noise in those too.
    pub(crate) fn noise(&self, terms: &SiteTerms) -> f64 {
        terms.noisiness * (1.0 + terms.deviation) * self.noise_share() * self.nugget + LEAST_NOISE
    }

    /// The variance of the detail: what is too fine for the smooth signal, yet the same each time.
    pub(crate) fn detail(&self) -> f64 {
        let least = if self.repeatability == Repeatability::Exact { LEAST_DETAIL } else { 0.0 };
        (1.0 - self.noise_share()) * self.nugget + least
    }

    /// The kernel of variance 1, without the detail.
    pub(super) fn smooth_kernel(&self, family: Family) -> Kernel {
        Kernel { family, length_scales: self.length_scales.clone(), variance: 1.0, detail: 0.0 }
    }
}
