//! What the sites' readings say about the prior together, beyond what each says alone.
//!
//! Neighbouring records mostly belong to different sites, and they tell most about length scales.
//! This is the log likelihood of all readings, less that of each site's, as the prior varies.

use std::ops::Range;

use cokg_common::correlation::Correlation;
use cokg_common::kernel::Kernel;
use cokg_common::linalg::Factor::{Plain, Transposed};
use cokg_common::linalg::{Cholesky, Matrix, Vector, product};
use cokg_common::prior::Evidence;

use super::levels::COMMON_SD;
use super::readings::Readings;

pub(crate) struct Overlap<'a> {
    prior: &'a Correlation,
    /// A column per reading: its weights on the objective at the candidates.
    weights: Matrix,
    values: Matrix,
    /// The readings' covariance from their noise and the sites' levels.
    background: Matrix,
    sites: Vec<Range<usize>>,
}

impl<'a> Overlap<'a> {
    /// `offsets` is the standard deviation of the sites' offsets, in units of `scale`.
    pub(super) fn new(
        sites: &[Readings],
        prior: &'a Correlation,
        scale: f64,
        offsets: f64,
    ) -> Option<Self> {
        let joined = |part: fn(&Readings) -> &Matrix| {
            sites.iter().flat_map(|site| part(site).as_slice()).copied().collect()
        };
        let (values, levels): (Vec<f64>, Vec<f64>) =
            (joined(|site| &site.values), joined(|site| &site.level_loadings));
        let loadings =
            Matrix::from_vec(prior.features.nrows(), values.len(), joined(|site| &site.loadings));
        let owners: Vec<usize> =
            sites.iter().enumerate().flat_map(|(at, site)| vec![at; site.values.len()]).collect();
        let background = Matrix::from_fn(values.len(), values.len(), |a, b| {
            let variance =
                COMMON_SD * COMMON_SD + offsets * offsets * f64::from(owners[a] == owners[b]);
            f64::from(a == b) + variance * levels[a] * levels[b]
        });
        let start = |site: usize| owners.partition_point(|owner| *owner < site);
        Some(Self {
            weights: prior.factor()?.back_substitute(loadings) / scale,
            values: Matrix::from_vec(values.len(), 1, values),
            sites: (0..sites.len()).map(|site| start(site)..start(site + 1)).collect(),
            background,
            prior,
        })
    }

    /// The gradient at the hyperparameters `logs`. For the curvature it takes two thirds of that
    /// of all readings together, as each site brings its own part.
    pub(super) fn view(&self, logs: &Vector) -> Option<Evidence> {
        let (features, axes) = (&self.prior.features, logs.len() - 2);
        let length_scales = logs.iter().take(axes).map(|log| log.exp()).collect();
        let kernel =
            Kernel { family: self.prior.kernel.family, length_scales, variance: logs[axes].exp() };
        let signal = kernel.among(features);
        let spread = product(Plain(&signal), Plain(&self.weights));
        let covariance = product(Transposed(&self.weights), Plain(&spread)) + &self.background;

        // Twice the derivative of a log likelihood by its covariance.
        let sensitivity = |rows: &Range<usize>| {
            let (first, count) = (rows.start, rows.len());
            let factor =
                Cholesky::new(covariance.view((first, first), (count, count)).into(), 0.0)?;
            let solved = factor.solve(self.values.rows(first, count).into());
            Some((
                &solved * solved.transpose() - factor.solve(Matrix::identity(count, count)),
                solved,
                factor,
            ))
        };
        let (mut excess, solved, factor) = sensitivity(&(0..self.values.len()))?;
        for rows in &self.sites {
            let mut block = excess.view_mut((rows.start, rows.start), (rows.len(), rows.len()));
            block -= sensitivity(rows)?.0;
        }
        let excess = product(
            Plain(&product(Plain(&self.weights), Plain(&excess))),
            Transposed(&self.weights),
        );

        let pull = product(Plain(&self.weights), Plain(&solved));
        let (traces, moved) = kernel.derivatives(features, &excess, pull.as_slice());
        let gradient = Vector::from_vec([traces, vec![excess.dot(&signal), 0.0]].concat()) / 2.0;
        let mut moved = moved.resize_horizontally(axes + 2, 0.0);
        moved.set_column(axes, &product(Plain(&spread), Plain(&solved)).column(0));
        let moved = factor.whiten(product(Transposed(&self.weights), Plain(&moved)));
        Some(Evidence { at: logs.clone(), gradient, information: moved.tr_mul(&moved) / 3.0 })
    }
}
