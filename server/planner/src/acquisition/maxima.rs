//! The hottest loop: the maximum over many lines, for many samples and many candidates.

use pulp::{Arch, Simd, WithSimd};

/// Samples are handled this many at a time: two of the widest vectors.
const BLOCK: usize = 32;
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
    /// weight, and the number of samples is a multiple of 32.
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

    /// The highest of the lines `rivals` in each of the first `samples` samples, and its height.
    pub fn leaders(&self, samples: usize, rivals: Vec<usize>) -> Leaders {
        let mut leaders =
            Leaders { rivals, heights: Vec::with_capacity(samples), drift: vec![0.0; self.lines] };
        for block in self.heights.chunks_exact(self.lines * BLOCK).take(samples / BLOCK) {
            let (mut best, mut line) = ([f32::NEG_INFINITY; BLOCK], [0u32; BLOCK]);
            self.arch.dispatch(
                #[inline(always)]
                || {
                    for rival in &leaders.rivals {
                        let (index, heights) =
                            (*rival as u32, &block.as_chunks::<BLOCK>().0[*rival]);
                        for at in 0..BLOCK {
                            let higher = heights[at] > best[at];
                            line[at] = if higher { index } else { line[at] };
                            best[at] = if higher { heights[at] } else { best[at] };
                        }
                    }
                },
            );
            for (line, sample) in line.into_iter().zip(leaders.heights.len()..) {
                leaders.drift[line as usize] += self.weights[sample] * self.base_samples[sample];
            }
            leaders.heights.extend(best);
        }
        leaders
    }

    /// For each of four sets of slopes, the weighted mean of how far the highest line lies above the
    /// leader once the next result has moved both. The lines are the leaders' rivals, and that set's
    /// entry of `own`.
    ///
    /// The leader's own move is a control variate. It has mean zero, so taking it off changes no
    /// expectation, and it removes most of the variance.
    pub fn gains(
        &self,
        leaders: &Leaders,
        slopes: [&[f32]; GROUP],
        own: [usize; GROUP],
    ) -> [f32; GROUP] {
        self.arch.dispatch(Gains { maxima: self, leaders, slopes, own })
    }
}

/// Which lines are highest before the next result.
#[derive(Debug)]
pub struct Leaders {
    rivals: Vec<usize>,
    heights: Vec<f32>,
    /// For each line, the weighted sum of the base samples of the samples that it leads.
    drift: Vec<f32>,
}

struct Gains<'a> {
    maxima: &'a Maxima,
    leaders: &'a Leaders,
    slopes: [&'a [f32]; GROUP],
    own: [usize; GROUP],
}

impl WithSimd for Gains<'_> {
    type Output = [f32; GROUP];

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> [f32; GROUP] {
        let Self { maxima, leaders, slopes, own } = self;
        let lines = maxima.lines;
        let slopes = slopes.map(|slopes| &slopes[..lines]);
        let pairs = |values| S::as_simd_f32s(values).0.as_chunks::<2>().0;
        let (base_samples, weights, tops) =
            (pairs(&maxima.base_samples), pairs(&maxima.weights), pairs(&leaders.heights));
        let per_line = BLOCK / (2 * S::F32_LANES);
        let mut totals = [simd.splat_f32s(0.0); GROUP];
        for (pair, top) in tops.iter().enumerate() {
            let block =
                &pairs(&maxima.heights)[pair / per_line * lines * per_line..][..lines * per_line];
            let (draw, part) = (base_samples[pair], pair % per_line);
            let mut highest = [[simd.splat_f32s(f32::NEG_INFINITY); 2]; GROUP];
            for ((highest, slopes), line) in highest.iter_mut().zip(slopes).zip(own) {
                let (slope, height) =
                    (simd.splat_f32s(slopes[line]), block[line * per_line + part]);
                for half in 0..2 {
                    highest[half] = simd.mul_add_e_f32s(slope, draw[half], height[half]);
                }
            }
            for &line in &leaders.rivals {
                let height = block[line * per_line + part];
                for (highest, slopes) in highest.iter_mut().zip(slopes) {
                    let slope = simd.splat_f32s(slopes[line]);
                    for half in 0..2 {
                        let moved = simd.mul_add_e_f32s(slope, draw[half], height[half]);
                        highest[half] = simd.max_f32s(highest[half], moved);
                    }
                }
            }
            for (total, highest) in totals.iter_mut().zip(highest) {
                for half in 0..2 {
                    let rise = simd.sub_f32s(highest[half], top[half]);
                    *total = simd.mul_add_e_f32s(weights[pair][half], rise, *total);
                }
            }
        }
        let mut gains = [0.0; GROUP];
        let (drift, drift_rest) = S::as_simd_f32s(&leaders.drift);
        for ((gain, mut total), slopes) in gains.iter_mut().zip(totals).zip(slopes) {
            let (slopes, slopes_rest) = S::as_simd_f32s(slopes);
            for (slope, drift) in slopes.iter().zip(drift) {
                total = simd.negate_mul_add_e_f32s(*slope, *drift, total);
            }
            let rest: f32 =
                slopes_rest.iter().zip(drift_rest).map(|(slope, drift)| slope * drift).sum();
            *gain = (simd.reduce_sum_f32s(total) - rest) / leaders.heights.len() as f32;
        }
        gains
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
                let moved = |line: usize| height(line) + slopes[line] * base_samples[sample];
                let leader = (0..30).max_by(|a, b| height(*a).total_cmp(&height(*b))).unwrap();
                weights[sample]
                    * ((0..30).chain([33]).map(moved).fold(f32::MIN, f32::max) - moved(leader))
            };
            (0..64).map(gain).sum::<f32>() / 64.0
        };
        for arch in instruction_sets() {
            let mut maxima =
                Maxima { arch, ..Maxima::new(&start, base_samples.clone(), weights.clone()) };
            maxima.shift(&moves, &samples);
            let leaders = maxima.leaders(64, (0..30).collect());
            let gains = maxima.gains(&leaders, slopes.each_ref().map(Vec::as_slice), [33; GROUP]);
            for (found, slopes) in gains.iter().zip(&slopes) {
                assert!((found - plain(slopes)).abs() < 1e-6, "{arch:?}: {found}");
            }
        }
    }
}
