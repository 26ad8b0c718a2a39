//! Randomised response over bins: how many to cut, and what the released one says of its reading.

use cokg_math::normal::{cdf, density, quantile};

/// More bins than this would add under a ten-thousandth of a reading's information.
const MAX_BINS: usize = 256;
/// One number of bins is best if the prediction is right, but more bins serve better when it is wrong.
/// So bins are added as long as the information that a reading loses grows by no more than this share.
const AFFORDABLE_LOSS: f64 = 0.2;
/// Beyond this ε a bin is false less than once in 10⁸ times, so a greater one changes nothing.
const GREATEST_EPSILON: f64 = 24.0;
/// The degrees of freedom of a surprise. Objectives have far longer tails than a Gaussian process.
const FREEDOM: f64 = 4.0;
/// A bin that says less than this share of what an exact reading would counts as saying this much.
const LEAST_GAIN: f64 = 1e-4;
/// A bin that may be false can leave more variance than there was, and no Gaussian observation does that.
/// Such a bin removes this share of the variance that a true bin would, times its chance of being true.
const GAIN_IN_DOUBT: f64 = 0.3;

/// The public terms on which a reading is released.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Response {
    /// How many times as likely the true bin is to be released as any one other.
    odds: f64,
    /// The number of bins.
    pub count: usize,
    /// The share of a reading's information that gets through, if the prediction is right.
    pub information: f64,
}

/// The result of moment matching: what one bin adds to the belief about its reading that the other bins give.
pub(super) struct MomentMatch {
    /// The value and the variance of the Gaussian observation that would have the same effect.
    pub value: f64,
    pub variance: f64,
    /// The logarithm of the bin's likelihood over that observation's density.
    pub log_jacobian: f64,
    /// The logarithm of the bin's likelihood, with long tails.
    pub log_likelihood: f64,
    /// The reading's expected value, given the bin.
    pub estimate: f64,
}

impl Response {
    /// With about the number of bins that lets most information through.
    pub fn new(epsilon: f64) -> Self {
        let odds = Self::odds(epsilon);
        let with = |count: usize| Self { odds, count, information: information(odds, count) };
        let (mut chosen, mut least_loss) = (with(2), f64::INFINITY);
        for finer in (3..=MAX_BINS).map(with) {
            least_loss = least_loss.min(chosen.lost_share());
            if finer.lost_share() > (1.0 + AFFORDABLE_LOSS) * least_loss {
                break;
            }
            chosen = finer;
        }
        chosen
    }

    /// e^ε, as far as it matters.
    pub fn odds(epsilon: f64) -> f64 {
        epsilon.min(GREATEST_EPSILON).exp()
    }

    /// The chance that the released bin is the true one.
    pub fn truthfulness(&self) -> f64 {
        self.odds / (self.odds + self.count as f64 - 1.0)
    }

    /// The variance that a release adds to a reading, as a share of the prediction's.
    pub(super) fn lost_share(&self) -> f64 {
        (1.0 - self.information) / self.information
    }

    /// Matches the moments of a belief about a reading, once `low..high` is released for it.
    pub(super) fn update(&self, mean: f64, sd: f64, low: f64, high: f64) -> MomentMatch {
        let standard = |sd: f64| ((low - mean) / sd, (high - mean) / sd);
        let (below, above) = standard(sd);
        let truth_odds = (self.odds - 1.0) * (student(above) - student(below)).max(0.0);
        let is_true = truth_odds / (1.0 + truth_odds);
        let likelihood = 1.0 + (self.odds - 1.0) * within(below, above).0;

        // Far out, a Student's t is a Gaussian whose scale has grown with the distance.
        let distance = below.max(-above).clamp(0.0, 1e50);
        let scale = sd * ((FREEDOM + distance * distance) / (FREEDOM + 1.0)).max(1.0).sqrt();
        let (below, above) = standard(scale);
        let (_, centre, spread) = within(below, above);
        let shift = is_true * centre;
        let if_true = is_true * (1.0 - spread);
        let gain = (if_true - (1.0 - is_true) * shift * centre).max(GAIN_IN_DOUBT * if_true);
        let (offset, gain) = (shift / gain.max(LEAST_GAIN), gain.clamp(LEAST_GAIN, 1.0 - 1e-12));

        let variance = scale * scale * (1.0 - gain) / gain;
        let total = sd * sd + variance;
        let log_density = -((scale * offset).powi(2) / total + total.ln()) / 2.0;
        MomentMatch {
            value: mean + scale * offset,
            variance,
            log_jacobian: likelihood.ln() - log_density,
            log_likelihood: truth_odds.ln_1p(),
            estimate: mean + scale * shift,
        }
    }
}

/// The variance of a standard normal's expected value, given one of `count` equally likely bins.
fn information(odds: f64, count: usize) -> f64 {
    let bins = count as f64;
    let edge = |index: usize| density(quantile(index as f64 / bins));
    let squares: f64 = (0..count).map(|bin| (edge(bin) - edge(bin + 1)).powi(2)).sum();
    bins * squares * ((odds - 1.0) / (odds + bins - 1.0)).powi(2)
}

/// The distribution function of Student's t with four degrees of freedom.
fn student(t: f64) -> f64 {
    let t = t.clamp(-1e50, 1e50);
    let sine = t / (FREEDOM + t * t).sqrt();
    0.5 + sine * (3.0 - sine * sine) / 4.0
}

/// The probability, mean and variance of a standard normal between two bounds.
fn within(low: f64, high: f64) -> (f64, f64, f64) {
    /// Beyond this the probability underflows.
    const FAR: f64 = 30.0;
    /// In a narrower interval the moments would be lost to rounding.
    const NARROW: f64 = 1e-2;
    let (low, high) = (low.clamp(-FAR, FAR), high.clamp(-FAR, FAR));
    let (width, middle) = (high - low, (low + high) / 2.0);
    if width < NARROW {
        return (width * density(middle), middle, width * width / 12.0);
    }
    let mass = if middle > 0.0 { cdf(-low) - cdf(-high) } else { cdf(high) - cdf(low) };
    let mean = (density(low) - density(high)) / mass;
    let variance = 1.0 + (low * density(low) - high * density(high)) / mass - mean * mean;
    (mass, mean, variance.clamp(0.0, 1.0))
}
