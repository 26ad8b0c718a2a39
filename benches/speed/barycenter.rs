//! The barycenter alone, on matrices that POT is given too.

use cokg_common::linalg::Matrix;
use cokg_common::posterior::{Covariance, Posterior};
use cokg_server::planner::Tolerances;
use cokg_server::planner::model::barycenter;
use serde_json::json;

use crate::{MEASURED_ROUND, median_seconds, rounds_of};

const SIZE: usize = 400;

fn input() -> Vec<Posterior> {
    let round = rounds_of("f1", "candidates = { grid = 20 }", &[MEASURED_ROUND]).remove(0);
    let all: Vec<usize> = (0..SIZE).collect();
    let dense = |posterior: &Posterior| {
        let covariance = Covariance::Dense(posterior.covariance.among(&all));
        Posterior { covariance, ..posterior.clone() }
    };
    round.sites.iter().map(|site| dense(&site.reports[0].posterior)).collect()
}

/// Writes the four covariances as little-endian doubles.
pub fn write_input(path: &str) {
    let all: Vec<usize> = (0..SIZE).collect();
    let entries: Vec<f64> =
        input().iter().flat_map(|site| site.covariance.among(&all).as_slice().to_vec()).collect();
    let bytes: Vec<u8> = entries.iter().flat_map(|entry| entry.to_le_bytes()).collect();
    std::fs::write(path, bytes).expect("a writable path");
}

/// The time and error at the defaults, and at the least rank that is within 1e-3 of the reference.
pub fn time(reference: &str) {
    let bytes = std::fs::read(reference).expect("the reference barycenter");
    let reference = Matrix::from_iterator(
        SIZE,
        SIZE,
        bytes.as_chunks().0.iter().map(|b| f64::from_le_bytes(*b)),
    );
    let (sites, all) = (input(), (0..SIZE).collect::<Vec<_>>());
    let sites: Vec<&Posterior> = sites.iter().collect();
    let mut tolerances = Tolerances::DEFAULT;
    loop {
        let run = || barycenter(&sites, &[0.25; 4], &all, &tolerances);
        let error = (run().covariance - &reference).norm() / reference.norm();
        let (rank, passes) = (tolerances.barycenter_rank, tolerances.barycenter_passes);
        println!(
            "{}",
            json!({ "rank": rank, "passes": passes, "error": error, "seconds": median_seconds(9, run) })
        );
        if error <= 1e-3 || rank > SIZE {
            return;
        }
        tolerances.barycenter_rank += 32;
        tolerances.barycenter_passes += 1;
        tolerances.barycenter_tail /= 3.0;
    }
}
