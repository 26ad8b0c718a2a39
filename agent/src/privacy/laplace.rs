//! The discrete Laplace distribution, sampled exactly in integers.
//!
//! Floating-point Laplace noise gives its input away in the low bits (Mironov 2012). This is
//! Algorithm 2 of Canonne, Kamath and Steinke, "The Discrete Gaussian for Differential Privacy".

use rand::{Rng, RngExt};

/// True with probability `exp(−numerator / denominator)`, for a ratio of at most 1.
fn survives(numerator: u64, denominator: u64, rng: &mut impl Rng) -> bool {
    let mut trials = 1;
    while rng.random_range(0..denominator * trials) < numerator {
        trials += 1;
    }
    trials % 2 == 1
}

/// A whole number `k` with probability proportional to `exp(−|k| · numerator / denominator)`.
pub(super) fn sample(numerator: u64, denominator: u64, rng: &mut impl Rng) -> i64 {
    loop {
        let remainder = rng.random_range(0..denominator);
        if !survives(remainder, denominator, rng) {
            continue;
        }
        let mut wholes = 0;
        while survives(1, 1, rng) {
            wholes += 1;
        }
        let size = ((remainder + denominator * wholes) / numerator) as i64;
        match rng.random() {
            // Zero would otherwise come twice as often as it should.
            true if size == 0 => continue,
            true => return -size,
            false => return size,
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn frequencies_match_the_closed_form() {
        let mut rng = cokg_common::random::generator(1, "test", 0);
        let draws: Vec<i64> = (0..100_000).map(|_| super::sample(2, 3, &mut rng)).collect();
        let ratio = (-2.0f64 / 3.0).exp();
        for k in -4..=4i64 {
            let expected = (1.0 - ratio) / (1.0 + ratio) * ratio.powi(k.abs() as i32);
            let found = draws.iter().filter(|draw| **draw == k).count() as f64 / 1e5;
            assert!((found - expected).abs() < 0.005, "{k}: {found} against {expected}");
        }
    }
}
