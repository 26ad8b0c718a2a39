//! The curious coordinator. It sees the reports and its own assignments, and no record.

use cokg_common::linalg::{Cholesky, Matrix, Vector};
use cokg_common::posterior::{Posterior, PriorUpdate};
use cokg_common::space::Space;
use cokg_common::warp::Warp;

use super::locate::locate;
use super::nearest;

/// Beyond these the search is too slow, and results are read off the posterior mean instead.
const MAX_PRIVATE: usize = 64;
const MAX_RECORDS: usize = 500;

/// A location's features, and the result believed to belong to it, with greater as better.
pub(super) type Guess = (Vec<f64>, f64);

/// A record's features, and the variance of its own error.
pub(super) struct Known {
    pub location: Vec<f64>,
    pub error: f64,
}

#[derive(Default)]
pub(super) struct Reconstruction {
    /// In the order of the assignments.
    pub assigned: Vec<Guess>,
    pub private: Vec<Guess>,
    /// There were too many records to tell apart, so `private` is just the posterior mean.
    pub gave_up: bool,
    private_count: usize,
}

impl Reconstruction {
    /// Has the next report solved for every assigned result again.
    pub fn unsettle(&mut self) {
        self.assigned.clear();
    }

    /// Learns from the next report. `assigned` has every point assigned and successfully evaluated
    /// by then. `private` only lends its errors to the locations that the search finds.
    pub fn learn(
        &mut self,
        posterior: &Posterior,
        warps: &[Warp],
        assigned: &[Known],
        private: &[Known],
        space: &Space,
    ) {
        let Some(update) = posterior.covariance.update() else { return };
        let split = |all: &[Known]| -> (Vec<Vec<f64>>, Vec<f64>) {
            all.iter().map(|known| (known.location.clone(), known.error)).unzip()
        };
        let ((assigned, assigned_errors), (places, private_errors)) =
            (split(assigned), split(private));
        let private_count = (posterior.records as usize).saturating_sub(assigned.len());
        let candidates = super::locations(&update.candidates);
        let from_mean = |at: &Vec<f64>| (at.clone(), posterior.mean[nearest(at, &candidates).0]);

        let settled = self.assigned.len();
        self.assigned.extend(assigned.iter().skip(settled).map(from_mean));
        let has_new_private =
            std::mem::replace(&mut self.private_count, private_count) != private_count;
        let too_many = posterior.records as usize > MAX_RECORDS;
        if private_count > MAX_PRIVATE || too_many && has_new_private {
            self.gave_up = true;
            if has_new_private {
                self.private =
                    candidates.iter().cloned().zip(posterior.mean.iter().copied()).collect();
            }
        }
        if self.gave_up || too_many {
            return;
        }
        if has_new_private {
            self.private =
                locate(update, space, &assigned, private_count).iter().map(from_mean).collect();
        }
        let error_near = |(at, _): &Guess| private_errors.get(nearest(at, &places).0).copied();
        let errors = self.private.iter().map(|guess| error_near(guess).unwrap_or_default());
        let errors: Vec<f64> = errors.chain(assigned_errors).collect();
        let private = self.private.iter_mut().map(|guess| (guess, has_new_private));
        let assigned =
            self.assigned.iter_mut().enumerate().map(|(at, guess)| (guess, at >= settled));
        solve(posterior, update, warps, &errors, private.chain(assigned).collect());
    }
}

/// The mean is linear in the results once the locations are known, so least squares gives those
/// marked as unknown. A warped mean is linear in the warped results, and tells the best ones more
/// finely.
fn solve(
    posterior: &Posterior,
    update: &PriorUpdate,
    warps: &[Warp],
    errors: &[f64],
    mut guesses: Vec<(&mut Guess, bool)>,
) -> Option<()> {
    let unknown: Vec<usize> = (0..guesses.len()).filter(|at| guesses[*at].1).collect();
    unknown.first()?;
    let candidates = update.candidates.features();
    let locations =
        Matrix::from_fn(guesses.len(), candidates.ncols(), |row, axis| guesses[row].0.0[axis]);
    let mut covariance = update.kernel.among(&locations);
    errors.iter().enumerate().for_each(|(at, error)| covariance[(at, at)] += error);
    let factor = Cholesky::new(covariance, posterior.noise_variance)?;
    let influence = factor.solve(update.kernel.between(&locations, candidates)).transpose();
    let parts = influence.select_columns(&unknown).try_svd(true, true, f64::EPSILON, 10_000)?;
    let corrections = |mean: Vector, believed: &Vector| {
        parts.solve(&(mean - &influence * believed), 1e-7 * parts.singular_values.max()).ok()
    };
    let mut results =
        Vector::from_iterator(guesses.len(), guesses.iter().map(|(guess, _)| guess.1));
    let mean = Vector::from_column_slice(&posterior.mean).add_scalar(-update.prior_mean);
    let unwarped = corrections(mean, &results.add_scalar(-update.prior_mean))?;
    // A wrong location can make the solution absurd, and then the mean is the better guess.
    let greatest_error = errors.iter().copied().fold(0.0, f64::max);
    let plausible =
        10.0 * (update.kernel.variance + posterior.noise_variance + greatest_error).sqrt();
    if unwarped.amax() >= plausible {
        return None;
    }
    unknown.iter().zip(&unwarped).for_each(|(at, correction)| results[*at] += correction);

    let sent = warps.iter().zip(update.refit.iter().flat_map(|refit| &refit.warped));
    let logarithmic = sent.filter(|(warp, _)| warp.power == 0.0);
    if let Some((warp, sent)) = logarithmic.min_by(|a, b| a.0.width.total_cmp(&b.0.width)) {
        let mean = &update.explained * Vector::from_column_slice(&sent.mean_weights);
        let believed = results.map(|result| warp.apply(result));
        let stretch = (believed.max() - believed.min()) / (results.max() - results.min());
        let finer = corrections(mean / update.kernel.variance.sqrt(), &believed)?;
        for (at, correction) in unknown.iter().zip(&finer) {
            // Where the warp is flat it would magnify errors, and so would a large correction.
            if warp.log_slope(results[*at]) > stretch.ln() && correction.abs() < 1.0 {
                results[*at] = warp.invert(believed[*at] + correction);
            }
        }
    }
    unknown.iter().for_each(|at| guesses[*at].0.1 = results[*at]);
    Some(())
}
