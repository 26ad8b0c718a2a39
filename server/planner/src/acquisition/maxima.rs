//! The hottest loop: the maximum over many lines, for many samples and many candidates.

use pulp::{Arch, Simd, WithSimd};

/// Samples are stored this many at a time, which is the widest vector.
const BLOCK: usize = 16;
/// Candidates are handled this many at a time, so that each load feeds as many operations.
pub(super) const GROUP: usize = 4;

/// The height of each line in each Monte Carlo sample. A sample also has a base sample: a standard
/// normal draw for the next result, which moves every line by its slope times that draw.
#[derive(Debug)]
pub struct Maxima {
    lines: usize,
    /// Indexed by block of samples, then line, then sample in the block.
    heights: Vec<f32>,
    base_samples: Vec<f32>,
    weights: Vec<f32>,
    arch: Arch,
}

impl Maxima {
    /// Lines that start at `heights` in every sample. Each sample has a base sample and a
    /// weight, and the number of samples is a multiple of 16.
    pub fn new(heights: &[f32], base_samples: Vec<f32>, weights: Vec<f32>) -> Self {
        assert!(base_samples.len().is_multiple_of(BLOCK) && base_samples.len() == weights.len());
        let block: Vec<f32> = heights.iter().flat_map(|height| [*height; BLOCK]).collect();
        let (lines, heights) = (heights.len(), block.repeat(base_samples.len() / BLOCK));
        Self { lines, heights, base_samples, weights, arch: Arch::new() }
    }

    /// Raises each line by its slope times each sample.
    pub(super) fn shift(&mut self, slopes: &[f32], samples: &[f32]) {
        let blocks =
            self.heights.chunks_exact_mut(self.lines * BLOCK).zip(samples.as_chunks::<BLOCK>().0);
        self.arch.dispatch(
            #[inline(always)]
            || {
                for (block, samples) in blocks {
                    for (line, slope) in block.as_chunks_mut::<BLOCK>().0.iter_mut().zip(slopes) {
                        line.iter_mut().zip(samples).for_each(|(height, z)| *height += slope * z);
                    }
                }
            },
        );
    }

    /// Multiplies each sample's weight by a factor.
    pub(super) fn reweight(&mut self, factors: impl Iterator<Item = f32>) {
        self.weights.iter_mut().zip(factors).for_each(|(weight, factor)| *weight *= factor);
    }

    /// For each of four sets of slopes, how far the next result raises the highest line, as a weighted
    /// mean over the first `samples` samples.
    ///
    /// Each base sample serves with both signs. In such an antithetic pair the moves of the line that
    /// leads now cancel, and they would be most of the variance.
    pub fn gains(&self, samples: usize, slopes: [&[f32]; GROUP]) -> [f32; GROUP] {
        self.arch.dispatch(Gains { maxima: self, samples, slopes })
    }
}

struct Gains<'a> {
    maxima: &'a Maxima,
    samples: usize,
    slopes: [&'a [f32]; GROUP],
}

impl WithSimd for Gains<'_> {
    type Output = [f32; GROUP];

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> [f32; GROUP] {
        let Self { maxima, samples, slopes } = self;
        let (lines, per_line) = (maxima.lines, BLOCK / S::F32_LANES);
        let slopes = slopes.map(|slopes| &slopes[..lines]);
        let vectors = |values| S::as_simd_f32s(values).0;
        let draws = vectors(&maxima.base_samples[..samples]).iter().zip(vectors(&maxima.weights));
        let mut totals = [simd.splat_f32s(0.0); GROUP];
        for (at, (&draw, &weight)) in draws.enumerate() {
            let block = &vectors(&maxima.heights)[at / per_line * lines * per_line..];
            let mut before = simd.splat_f32s(f32::NEG_INFINITY);
            let mut after = [[before; 2]; GROUP];
            for line in 0..lines {
                let height = block[line * per_line + at % per_line];
                before = simd.max_f32s(before, height);
                for ([up, down], slopes) in after.iter_mut().zip(slopes) {
                    let slope = simd.splat_f32s(slopes[line]);
                    *up = simd.max_f32s(*up, simd.mul_add_e_f32s(slope, draw, height));
                    *down = simd.max_f32s(*down, simd.negate_mul_add_e_f32s(slope, draw, height));
                }
            }
            for (total, pair) in totals.iter_mut().zip(after) {
                for highest in pair {
                    *total = simd.mul_add_e_f32s(weight, simd.sub_f32s(highest, before), *total);
                }
            }
        }
        totals.map(|total| simd.reduce_sum_f32s(total) / (2 * samples) as f32)
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;

    /// Scalar, and whichever of AVX2 and AVX-512 this processor has.
    fn instruction_sets() -> Vec<Arch> {
        let all = [Some(Arch::Scalar), Some(Arch::new())].into_iter();
        #[cfg(target_arch = "x86_64")]
        let all = all.chain([pulp::x86::V3::try_new().map(Arch::V3)]);
        all.flatten().collect()
    }

    #[test]
    fn every_instruction_set_matches_the_plain_loops() {
        let mut rng = cokg_math::random::generator(1, "test", 0);
        let mut draw =
            |count| (0..count).map(|_| rng.random_range(-1.0..1.0)).collect::<Vec<f32>>();
        let (start, moves, samples, base_samples, weights) =
            (draw(37), draw(37), draw(96), draw(96), draw(96));
        let slopes = [draw(37), draw(37), draw(37), draw(37)];
        let plain = |slopes: &[f32]| {
            let gain = |sample: usize| {
                let height = |line: usize| start[line] + moves[line] * samples[sample];
                let highest = |draw: f32| {
                    let moved = |line: usize| height(line) + slopes[line] * draw;
                    (0..37).map(moved).fold(f32::MIN, f32::max)
                };
                let after = (highest(base_samples[sample]) + highest(-base_samples[sample])) / 2.0;
                weights[sample] * (after - (0..37).map(height).fold(f32::MIN, f32::max))
            };
            (0..64).map(gain).sum::<f32>() / 64.0
        };
        for arch in instruction_sets() {
            let mut maxima =
                Maxima { arch, ..Maxima::new(&start, base_samples.clone(), weights.clone()) };
            maxima.shift(&moves, &samples);
            let gains = maxima.gains(64, slopes.each_ref().map(Vec::as_slice));
            for (found, slopes) in gains.iter().zip(&slopes) {
                assert!((found - plain(slopes)).abs() < 1e-6, "{arch:?}: {found}");
            }
        }
    }
}
