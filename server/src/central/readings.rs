//! A site's update as noisy linear readings of the objective.
//!
//! Write the objective on the candidates as `level + scale · L g`, with `L Lᵀ` the prior
//! correlation and `g` standard normal. Whatever the candidates cannot explain joins the noise.

use cokg_common::linalg::Factor::{Plain, Transposed};
use cokg_common::linalg::{Cholesky, Matrix, add_gram, column, product};
use cokg_common::posterior::PriorUpdate;

/// `values = loadingsᵀ g + level_loadings · (the site's level) + standard normal noise`.
#[derive(Debug)]
pub(super) struct Readings {
    pub loadings: Matrix,
    pub level_loadings: Matrix,
    pub values: Matrix,
}

impl Readings {
    /// Levels are measured from `level`, in units of `scale`.
    pub fn of(update: &PriorUpdate, subset: &[usize], level: f64, scale: f64) -> Option<Self> {
        let (whitened, noise) = update.whitened(subset)?;
        let shift = noise.whiten(column(&update.shift_weights));
        Some(Self {
            loadings: noise.whiten_rows(whitened) * (scale / update.kernel.variance.sqrt()),
            values: noise.whiten(column(&update.mean_weights))
                + &shift * (update.prior_mean - level),
            level_loadings: shift * scale,
        })
    }

    /// The same readings of the objective, for another prior factor and a scale `growth` times as large.
    pub fn rebased(&self, old: &Cholesky, new: &Cholesky, growth: f64) -> Self {
        let weights = old.back_substitute(self.loadings.clone());
        Self {
            loadings: product(Transposed(new.lower()), Plain(&weights)) * growth,
            level_loadings: &self.level_loadings * growth,
            values: self.values.clone(),
        }
    }
}

/// A column per reading: its loadings on `g`, then on each of `levels` sites, then its value.
///
/// When there are more readings than rows, they are replaced by as many as there are rows, with
/// the same Gram matrix and so the same likelihood.
pub(super) fn stack(sites: &[Readings], size: usize, levels: usize) -> Option<Matrix> {
    let (rows, count) = (size + levels + 1, sites.iter().map(|site| site.values.nrows()).sum());
    let (mut stacked, mut first) = (Matrix::zeros(rows, count), 0);
    for (index, site) in sites.iter().enumerate() {
        let mut block = stacked.columns_mut(first, site.values.nrows());
        block.rows_mut(0, size).copy_from(&site.loadings);
        block.row_mut(size + index).tr_copy_from(&site.level_loadings);
        block.row_mut(rows - 1).tr_copy_from(&site.values);
        first += site.values.nrows();
    }
    if count <= rows {
        return Some(stacked);
    }
    let mut gram = Matrix::zeros(rows, rows);
    add_gram(&mut gram, 1.0, Plain(&stacked));
    (0..rows).for_each(|index| gram[(index, index)] *= 1.0 + 1e-13);
    Some(Cholesky::with_growing_jitter(&gram, 1e-10)?.lower().clone())
}
