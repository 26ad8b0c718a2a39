//! The Bures–Wasserstein barycenter, by generalised Procrustes analysis.
//!
//! With `Kₙ = Aₙ Aₙᵀ`, each pass turns every factor towards `L` and averages them:
//! `Ãₙ = Aₙ · polar(AₙᵀL)`, `L = Σ wₙ Ãₙ`. Nothing is inverted, so singular input is fine.
//!
//! The barycenter `L Lᵀ` equals `Σ wₙ Kₙ − Σ wₙ (Ãₙ − L)(Ãₙ − L)ᵀ`, and is computed that way. Whatever
//! a truncated factor leaves out is then averaged instead of dropped. That matters late in a study,
//! when the part left out is the small variance around the optimum.

use cokg_math::linalg::Factor::{Plain, Transposed};
use cokg_math::linalg::{add_scaled, argmax, product_f32, subtract_columns};
use cokg_math::posterior::{Covariance, Posterior};
use nalgebra::DMatrix;
use rayon::prelude::*;

use super::polar::polar;
use super::surrogate::Belief;
use crate::tolerances::Tolerances;

/// The barycenter of the posteriors on all their candidates, shown on `subset` of them.
///
/// `weights` sum to 1, and `subset` is in increasing order. With `N` sites, `D` candidates and
/// rank `r`, a pass costs `O(N r² (D + r))`.
pub fn barycenter(
    sites: &[&Posterior],
    weights: &[f64],
    subset: &[usize],
    tolerances: &Tolerances,
) -> Belief {
    let mean_at =
        |at: &usize| sites.iter().zip(weights).map(|(site, weight)| weight * site.mean[*at]).sum();
    let mean = subset.iter().map(mean_at).collect();
    let parts: Vec<&Covariance> = sites.iter().map(|site| &site.covariance).collect();
    let mut covariance = Covariance::weighted_sum(&parts, weights, subset);
    if sites.len() > 1 {
        let (unit, deviations) = align(sites, weights, tolerances);
        let mut entries =
            Vec::with_capacity(subset.len() * deviations.iter().map(DMatrix::ncols).sum::<usize>());
        for (deviation, weight) in deviations.iter().zip(weights) {
            for column in deviation.as_slice().chunks(deviation.nrows()) {
                entries.extend(subset.iter().map(|row| weight.sqrt() as f32 * column[*row]));
            }
        }
        let stacked = DMatrix::from_vec(subset.len(), entries.len() / subset.len(), entries);
        let spread = product_f32(Plain(&stacked), Transposed(&stacked));
        for (entry, part) in covariance.as_mut_slice().iter_mut().zip(spread.as_slice()) {
            *entry -= unit * unit * f64::from(*part);
        }
    }
    Belief { mean, covariance }
}

/// Each `Ãₙ − L` in single precision, and the unit that they are measured in.
fn align(
    sites: &[&Posterior],
    weights: &[f64],
    tolerances: &Tolerances,
) -> (f64, Vec<DMatrix<f32>>) {
    let variances: Vec<Vec<f64>> = sites.iter().map(|site| site.covariance.variances()).collect();
    let mut average_variances = vec![0.0; sites[0].mean.len()];
    variances
        .iter()
        .zip(weights)
        .for_each(|(part, w)| add_scaled(&mut average_variances, *w, part));
    let unit = average_variances.iter().copied().fold(1e-300, f64::max).sqrt();

    let mut part = vec![0.0; average_variances.len()];
    let average_column = |index: usize, out: &mut [f64]| {
        for (site, weight) in sites.iter().zip(weights) {
            site.covariance.fill_column(index, &mut part);
            add_scaled(out, *weight, &part);
        }
    };
    // The average's factor is the start, as it reaches every direction that any site has.
    let mut centre =
        pivoted_cholesky(average_variances, average_column, unit, usize::MAX, tolerances);
    let factor = |(site, variances): (&&Posterior, Vec<f64>)| {
        let column = |index, out: &mut [f64]| site.covariance.fill_column(index, out);
        pivoted_cholesky(variances, column, unit, centre.ncols(), tolerances)
    };
    let factors: Vec<DMatrix<f32>> = sites.par_iter().zip(variances).map(factor).collect();

    let smallest = (tolerances.barycenter_tail as f32 / 10.0).max(1e-7);
    let mut aligned = Vec::new();
    for _ in 0..tolerances.barycenter_passes {
        let turn = |factor: &DMatrix<f32>| {
            let rotation = polar(product_f32(Transposed(factor), Plain(&centre)), smallest);
            product_f32(Plain(factor), Plain(&rotation))
        };
        aligned = factors.par_iter().map(turn).collect();
        let mut next = DMatrix::zeros(centre.nrows(), centre.ncols());
        for (part, weight) in aligned.iter().zip(weights) {
            next.zip_apply(part, |total, part| *total += *weight as f32 * part);
        }
        let settled = (&next - &centre).norm() <= 10.0 * smallest * next.norm();
        centre = next;
        if settled {
            break;
        }
    }
    aligned.iter_mut().for_each(|part| *part -= &centre);
    (unit, aligned)
}

/// The leading columns of a Cholesky factor, in units of `unit`, from only as many columns of
/// the matrix. `fill_column` is given zeros to fill.
fn pivoted_cholesky(
    mut variances: Vec<f64>,
    mut fill_column: impl FnMut(usize, &mut [f64]),
    unit: f64,
    most: usize,
    tolerances: &Tolerances,
) -> DMatrix<f32> {
    let size = variances.len();
    let most = most.min(size).min(tolerances.barycenter_rank);
    let enough = tolerances.barycenter_tail * variances.iter().sum::<f64>();
    let (mut columns, mut row) = (Vec::with_capacity(size * most), Vec::new());
    for rank in 0..most {
        let pivot = argmax(variances.iter().copied());
        if variances[pivot] <= 1e-14 * unit * unit || variances.iter().sum::<f64>() <= enough {
            break;
        }
        row.clear();
        row.extend((0..rank).map(|column| columns[column * size + pivot]));
        columns.resize((rank + 1) * size, 0.0);
        let (earlier, column) = columns.split_at_mut(rank * size);
        fill_column(pivot, column);
        subtract_columns(column, earlier, &row);
        let scale = variances[pivot].sqrt().recip();
        for (entry, variance) in column.iter_mut().zip(&mut variances) {
            *entry *= scale;
            *variance -= *entry * *entry;
        }
    }
    // Entries too small to matter would be subnormal in products, and those are slow.
    let single = |entry: &f64| if entry.abs() > 1e-12 * unit { (entry / unit) as f32 } else { 0.0 };
    DMatrix::from_vec(size, columns.len() / size, columns.iter().map(single).collect())
}
