//! The Monte Carlo maximum against the most that this processor can do.

use std::hint::black_box;

use cokg_server::planner::acquisition::Maxima;
use pulp::{Arch, Simd, WithSimd};
use serde_json::json;

use crate::median_seconds;

const LINES: usize = 200;
const SAMPLES: usize = 256;
const REPEATS: usize = 200;

/// Nothing but independent multiply-adds in registers. Gives how many lanes of them it did.
struct Peak;

impl WithSimd for Peak {
    type Output = usize;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> usize {
        const STEPS: usize = 1_000_000;
        let factor = simd.splat_f32s(black_box(0.5));
        let mut sums = black_box([simd.splat_f32s(1.0); 12]);
        for _ in 0..STEPS {
            for sum in &mut sums {
                *sum = simd.mul_add_e_f32s(*sum, factor, factor);
            }
        }
        black_box(sums).len() * STEPS * S::F32_LANES
    }
}

/// Both in vector operations per lane and second. The kernel does a multiply-add and a maximum
/// for each line, sample, sign of the draw and candidate.
pub fn time() {
    let wave = |count: usize| (0..count).map(|at| (at as f32).sin()).collect::<Vec<f32>>();
    let (maxima, slopes) = (Maxima::new(&wave(LINES), wave(SAMPLES), wave(SAMPLES)), wave(LINES));
    let once = |_| maxima.gains(SAMPLES, black_box([&slopes; 4]))[0];
    let run = || (0..REPEATS).map(once).sum::<f32>();
    let kernel = (2 * 2 * 4 * LINES * SAMPLES * REPEATS) as f64 / median_seconds(21, run);
    let peak =
        Arch::new().dispatch(Peak) as f64 / median_seconds(21, || Arch::new().dispatch(Peak));
    println!("{}", json!({ "kernel": kernel, "peak": peak }));
}
