//! Reproducible randomness. Nothing private may be drawn from here in a deployed study.

use rand::SeedableRng;

/// A generator whose output for a seed never changes.
pub type Generator = rand::rngs::ChaCha12Rng;

/// An independent generator for each combination of seed, purpose and index.
pub fn generator(seed: u64, purpose: &str, index: u64) -> Generator {
    let mut key = [0; 32];
    key[..8].copy_from_slice(&seed.to_le_bytes());
    key[8..16].copy_from_slice(&index.to_le_bytes());
    for (position, byte) in purpose.bytes().enumerate() {
        key[16 + position % 16] ^= byte;
    }
    Generator::from_seed(key)
}

/// One coordinate, in (0, 1), of one point of a scrambled Sobol sequence.
pub fn sobol(index: usize, dimension: usize, seed: u32) -> f64 {
    const DIMENSIONS: usize = sobol_burley::NUM_DIMENSIONS as usize;
    const LENGTH: usize = 1 << 16;
    // Past its tables the sequence goes on under another scramble.
    let scramble = seed.wrapping_add((dimension / DIMENSIONS + 1000 * (index / LENGTH)) as u32);
    let (index, dimension) = ((index % LENGTH) as u32, (dimension % DIMENSIONS) as u32);
    f64::from(sobol_burley::sample(index, dimension, scramble)) + 0.5f64.powi(25)
}
