//! The parameters of the fused model. A variance is a share of the signal's, unless it says otherwise.
//!
//! The nugget is the variance that the smooth signal leaves unexplained. Part of it is noise. The rest
//! is detail: structure that is too fine for the smooth signal, but the same at every evaluation.

use cokg_math::kernel::Kernel;

/// The least noise, which keeps repeated and crowded points from making a covariance singular.
const LEAST_NOISE: f64 = 1e-10;
/// The least detail where there is no noise. Its white part is well above the least noise, so a new
/// point always has something left to teach, however close it lies to an evaluated one.
const LEAST_DETAIL: f64 = 1e-7;

/// Whether evaluating a point again gives the same result.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Repeatability {
    /// No point has been evaluated twice, so the nugget is taken to be noise.
    Untested,
    /// This share of the nugget is noise, and the rest is detail.
    Noisy(f64),
    /// The whole nugget is detail.
    Exact,
}

impl Repeatability {
    /// The ways to divide the nugget that are weighed, once some point has been evaluated twice.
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
pub(crate) struct SiteTerms {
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

/// All that the fused model assumes.
#[derive(Clone, Debug)]
pub(crate) struct Hyperparameters {
    /// 0 for no warp, and otherwise one more than a position among the request's warps.
    pub warp: usize,
    /// The smooth signal's kernel, with variance 1.
    pub kernel: Kernel,
    /// The signal's variance, in warped units.
    pub variance: f64,
    /// The variance that the smooth signal leaves unexplained: noise and detail together.
    pub nugget: f64,
    /// How the nugget divides.
    pub repeatability: Repeatability,
    /// One for each site that has results.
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

    /// The noise variance of a site with these terms. It grows with the deviation, since a site that
    /// reports in larger units has its noise in those units too.
    pub fn noise(&self, terms: &SiteTerms) -> f64 {
        terms.noisiness * (1.0 + terms.deviation) * self.noise_share() * self.nugget + LEAST_NOISE
    }

    /// The variance of the detail.
    pub fn detail(&self) -> f64 {
        let least = if self.repeatability == Repeatability::Exact { LEAST_DETAIL } else { 0.0 };
        (1.0 - self.noise_share()) * self.nugget + least
    }
}
