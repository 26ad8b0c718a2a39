//! How much work each approximation is given.

/// How much work each approximation is given.
///
/// The defaults are judged by one thing: the batch that they lead to must have 99% of the
/// acquisition value of the batch that [`Tolerances::TIGHT`] leads to.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Tolerances {
    /// The most inducing points, where candidates are fixed.
    pub inducing_points: usize,
    /// About how many candidates pass the screening, and so are weighed by the acquisition.
    pub screened: usize,
    /// The most directions of each covariance that the barycenter aligns; the rest are averaged.
    pub barycenter_rank: usize,
    /// Alignment also stops at this share of a covariance's trace.
    pub barycenter_tail: f64,
    /// The most passes of the barycenter's iteration.
    pub barycenter_passes: usize,
    /// A candidate is not considered as a future maximum when its expected improvement on the
    /// best is below this share of the greatest.
    pub contender_share: f64,
    /// Monte Carlo samples for a rough value of every screened candidate. Each is an antithetic pair.
    pub screening_samples: usize,
    /// Monte Carlo samples that decide among the finalists.
    pub samples: usize,
    /// How many candidates with the best rough values are finalists.
    pub finalists: usize,
    /// The most times that each point of a batch is chosen again.
    pub sweeps: usize,
}

impl Tolerances {
    /// What studies use.
    pub const DEFAULT: Self = Self {
        inducing_points: 512,
        screened: 192,
        barycenter_rank: 48,
        barycenter_tail: 1e-3,
        barycenter_passes: 2,
        contender_share: 1e-3,
        screening_samples: 32,
        samples: 512,
        finalists: 24,
        sweeps: 3,
    };

    /// Far more than a study needs, as a yardstick.
    pub const TIGHT: Self = Self {
        inducing_points: 4096,
        screened: 4096,
        barycenter_rank: 4096,
        barycenter_tail: 1e-9,
        barycenter_passes: 15,
        contender_share: 0.0,
        screening_samples: 512,
        samples: 4096,
        finalists: 64,
        sweeps: 10,
    };
}
