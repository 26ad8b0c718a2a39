//! Bins against quadrature, closed forms, and the readings that they hide.

use cokg_math::kernel::Family;
use cokg_math::linalg::{Matrix, column};
use cokg_math::normal::density;
use cokg_math::prior::{Pooling, SharedPrior};
use cokg_math::random::generator;
use cokg_math::warp::Warp;
use rand::RngExt;

use super::{Bin, Binned, Forecast, Propagation, Response};
use cokg_math::linalg::median;

#[test]
fn two_bins_let_through_what_the_sign_of_an_innovation_does() {
    for epsilon in [0.001, 0.1, 1.0] {
        let response = Response::new(epsilon);
        let closed_form = std::f64::consts::FRAC_2_PI * (epsilon / 2.0f64).tanh().powi(2);
        assert!(response.count == 2 && (response.information - closed_form).abs() < 1e-12);
    }
    let counts = [2.0, 4.0, 8.0, 1e6].map(|epsilon| Response::new(epsilon).count);
    assert_eq!(counts, [3, 8, 43, 256]);
}

#[test]
fn a_bins_gaussian_reading_gives_the_moments_that_quadrature_does() {
    let far = f64::INFINITY;
    for (epsilon, low, high) in
        [(2.0, 0.0, far), (4.0, -0.3, 0.3), (4.0, -far, -0.8), (8.0, 0.9, 0.905), (8.0, 0.5, 0.7)]
    {
        let (mean, sd) = (3.0, 0.5);
        let response = Response::new(epsilon);
        let update = response.update(mean, sd, mean + sd * low, mean + sd * high);
        let moment = |power: i32| -> f64 {
            let nodes = (-80_000..80_000).map(|at| (f64::from(at) + 0.5) * 1e-4);
            let odds = |z: f64| if (low..high).contains(&z) { epsilon.exp() } else { 1.0 };
            nodes.map(|z| z.powi(power) * density(z) * odds(z)).sum()
        };
        let shift = moment(1) / moment(0);
        let variance = moment(2) / moment(0) - shift * shift;
        // The long tails of the test for a false bin make the difference.
        let gain = sd * sd / (sd * sd + update.variance);
        assert!((gain * (update.value - mean) / sd - shift).abs() < 0.05, "{epsilon} {low}");
        assert!((1.0 - gain - variance).abs() < 0.07, "{epsilon} {low}");
    }
}

fn forecast(epsilon: f64, first_guess: [f64; 2], prior: Option<SharedPrior>) -> Forecast {
    Forecast::new(binned(Vec::new(), epsilon, first_guess), Matrix::zeros(0, 1), prior)
}

fn binned(bins: Vec<Bin>, epsilon: f64, first_guess: [f64; 2]) -> Binned {
    let (response, family) = (Response::new(epsilon), Family::Matern52);
    Binned { bins, response, first_guess, cell: vec![0.1], family }
}

/// Releases the true bin of a reading, and gives it.
fn release(forecast: &mut Forecast, place: f64, reading: f64) -> Bin {
    let edges = forecast.edges(&column(&[place]), false);
    assert!(edges.is_sorted() && edges.iter().all(|edge| edge.is_finite()));
    let low = edges.iter().copied().rfind(|edge| *edge <= reading).unwrap_or(f64::NEG_INFINITY);
    let high = edges.iter().copied().find(|edge| *edge > reading).unwrap_or(f64::INFINITY);
    let bin = Bin { low, high, is_coarse: false };
    forecast.push(&column(&[place]), bin);
    bin
}

#[test]
fn bins_sharpen_as_they_come_whatever_the_first_guess() {
    for guess in [[-1.0, 1.0], [-100.0, 100.0], [3.0, 5.0], [-1e4, -9999.0], [0.0, 1e-3]] {
        let (mut forecast, mut rng) = (forecast(8.0, guess, None), generator(1, "test", 0));
        let mut width = || {
            let place: f64 = rng.random();
            let bin = release(&mut forecast, place, (6.0 * place).sin());
            bin.high - bin.low
        };
        let widths: Vec<f64> = (0..40).map(|_| width()).collect();
        assert!(median(&widths[30..]).unwrap() < 0.02, "{guess:?}: {widths:?}");
    }
}

#[test]
fn a_false_bin_is_set_aside_and_a_true_one_far_out_is_believed() {
    let line = |at: usize| (at as f64 / 20.0, (at as f64 / 5.0).sin());
    let around = |value: f64| Bin { low: value - 0.01, high: value + 0.01, is_coarse: false };
    let (mut places, values): (Vec<f64>, Vec<f64>) = (0..12).map(line).unzip();
    let mut bins: Vec<Bin> = values.iter().copied().map(around).collect();
    bins[5] = around(-0.5);
    // Well beyond the readings so far, the objective rises above them all.
    places.push(1.0);
    bins.push(Bin { low: 3.0, high: f64::INFINITY, is_coarse: false });
    let binned = binned(bins, 8.0, [-1.0, 1.0]);
    let prior = SharedPrior::initial(1);
    let estimates = Forecast::new(binned, column(&places), Some(prior)).estimates().unwrap();
    assert!((estimates[5].released - values[5]).abs() < 0.15, "{}", estimates[5].released);
    assert!(estimates[12].released > 3.0 && estimates[12].left_out < 1.5);
}

#[test]
fn narrow_bins_are_warped_as_exact_results_are() {
    let warp = Warp { centre: 2.0, width: 0.3, power: -0.5 };
    let places: Vec<f64> = (0..150).map(|at| f64::from(at) / 150.0).collect();
    let values: Vec<f64> = places.iter().map(|place| (9.0 * place).sin()).collect();
    let bin = |value: &f64| Bin { low: value - 1e-7, high: value + 1e-7, is_coarse: false };
    let binned = binned(values.iter().map(bin).collect(), 1e6, [-1.0, 1.0]);
    let pooling = Some(Pooling { detail: 1e-6, noise: 1e-3, warps: vec![warp] });
    let prior = SharedPrior { pooling, ..SharedPrior::initial(1) };
    let propagation = Propagation::new(&binned, &column(&places), Some(&prior));
    let [plain, warped] =
        [None, Some(warp)].map(|warp| propagation.fit(warp).unwrap().observations());
    for (found, value) in warped.values.iter().zip(&values) {
        assert!((found - warp.apply(*value)).abs() < 1e-6);
    }
    let jacobian = values.iter().map(|value| warp.log_slope(*value)).sum::<f64>() / 150.0;
    assert!((warped.log_jacobian - plain.log_jacobian - jacobian).abs() < 0.01);
}

#[test]
fn any_readings_give_sound_edges_and_a_sound_fit() {
    let mut rng = generator(2, "test", 0);
    for case in 0..60 {
        let mut size = |most: f64| 10f64.powf(rng.random_range(-most..most));
        let (scale, guess, width) = (size(300.0), size(45.0), size(40.0));
        let warps = [0.0, -0.5].map(|power| Warp { centre: guess, width, power }).to_vec();
        let pooling = Some(Pooling { detail: 1e-6, noise: size(6.0), warps: warps.clone() });
        let prior = SharedPrior { pooling, ..SharedPrior::initial(1) };
        let epsilon = [0.001, 2.0, 8.0, 1e6][case % 4];
        let mut forecast = forecast(epsilon, [guess, 2.0 * guess], Some(prior.clone()));
        let (mut places, mut bins) = (Vec::new(), Vec::new());
        for _ in 0..25 {
            let place = f64::from(rng.random_range(0..4)) / 3.0;
            let reading = if case % 3 == 0 { scale } else { scale * rng.random_range(-1.0..1.0) };
            places.push(place);
            bins.push(release(&mut forecast, place, reading));
        }
        let binned = binned(bins, epsilon, [guess, 2.0 * guess]);
        let propagation = Propagation::new(&binned, &column(&places), Some(&prior));
        for warp in warps.into_iter().map(Some).chain([None]) {
            let fit = propagation.fit(warp).unwrap_or_else(|| panic!("case {case}")).observations();
            let is_modest = fit.values.iter().all(|value| value.abs() < 1e70)
                && fit.errors.iter().all(|error| (0.0..1e140).contains(error));
            assert!(is_modest && fit.log_jacobian.abs() < 5e3, "case {case}");
        }
    }
}
