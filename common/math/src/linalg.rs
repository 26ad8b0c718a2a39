//! Dense linear algebra on nalgebra's matrices, done by faer on borrowed views.
//!
//! Every routine is sequential, so results do not depend on the number of threads.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use faer::linalg::matmul::matmul;
use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::linalg::triangular_solve;
use faer::{Accum, MatMut, MatRef, Par};
use nalgebra::{DMatrix, DVector};

/// A column-major matrix.
pub type Matrix = DMatrix<f64>;
/// A column vector.
pub type Vector = DVector<f64>;

fn view<T: nalgebra::Scalar>(matrix: &DMatrix<T>) -> MatRef<'_, T> {
    MatRef::from_column_major_slice(matrix.as_slice(), matrix.nrows(), matrix.ncols())
}

fn view_mut<T: nalgebra::Scalar>(matrix: &mut DMatrix<T>) -> MatMut<'_, T> {
    let (rows, columns) = matrix.shape();
    MatMut::from_column_major_slice_mut(matrix.as_mut_slice(), rows, columns)
}

/// Whether a factor of a product is transposed first.
#[derive(Clone, Copy)]
pub enum Factor<'a, T: nalgebra::Scalar> {
    /// The matrix itself.
    Plain(&'a DMatrix<T>),
    /// Its transpose.
    Transposed(&'a DMatrix<T>),
}

impl<'a, T: nalgebra::Scalar> Factor<'a, T> {
    fn view(self) -> MatRef<'a, T> {
        match self {
            Self::Plain(matrix) => view(matrix),
            Self::Transposed(matrix) => view(matrix).transpose(),
        }
    }
}

macro_rules! product {
    ($(#[$doc:meta])* $name:ident, $scalar:ty) => {
        $(#[$doc])*
        pub fn $name(left: Factor<'_, $scalar>, right: Factor<'_, $scalar>) -> DMatrix<$scalar> {
            let (left, right) = (left.view(), right.view());
            let mut out = DMatrix::zeros(left.nrows(), right.ncols());
            matmul(view_mut(&mut out), Accum::Replace, left, right, 1.0, Par::Seq);
            out
        }
    };
}
product!(
    /// The product of two matrices.
    product, f64
);
product!(
    /// The product of two matrices in single precision, at twice the speed.
    product_f32, f32
);

/// Adds `scale` times the product of two matrices to `target`.
pub fn add_product(target: &mut Matrix, scale: f64, left: Factor<'_, f64>, right: Factor<'_, f64>) {
    matmul(view_mut(target), Accum::Add, left.view(), right.view(), scale, Par::Seq);
}

/// Adds `scale · F Fᵀ` to the lower triangle of `target`. Finish with [`mirror`] if needed.
pub fn add_gram(target: &mut Matrix, scale: f64, factor: Factor<'_, f64>) {
    let (factor, full) = (factor.view(), BlockStructure::Rectangular);
    triangular::matmul(
        view_mut(target),
        BlockStructure::TriangularLower,
        Accum::Add,
        factor,
        full,
        factor.transpose(),
        full,
        scale,
        Par::Seq,
    );
}

/// Adds `scale · F Fᵀ` to all of `target`. For a thin `F` that beats mirroring a triangle.
pub(crate) fn add_outer(target: &mut Matrix, scale: f64, factor: &Matrix) {
    matmul(view_mut(target), Accum::Add, view(factor), view(factor).transpose(), scale, Par::Seq);
}

/// `weight · matrix`, in one pass over memory.
pub fn scaled(matrix: &Matrix, weight: f64) -> Matrix {
    Matrix::from_vec(
        matrix.nrows(),
        matrix.ncols(),
        matrix.as_slice().iter().map(|entry| weight * entry).collect(),
    )
}

/// Runs `work` compiled for this processor's widest vectors. Mark it `#[inline(always)]`.
///
/// The bound matters: a closure that could be called twice reaches pulp through a shim, which is
/// compiled for the oldest processor.
#[inline(always)]
pub fn vectorised<R>(work: impl FnOnce() -> R) -> R {
    pulp::Arch::new().dispatch(work)
}

/// Adds `weight · part` to `total`.
pub fn add_scaled(total: &mut [f64], weight: f64, part: &[f64]) {
    vectorised(
        #[inline(always)]
        || total.iter_mut().zip(part).for_each(|(total, part)| *total += weight * part),
    );
}

/// Copies the lower triangle of a square matrix onto the upper one.
pub fn mirror(matrix: &mut Matrix) {
    const TILE: usize = 16;
    let size = matrix.nrows();
    let entries = matrix.as_mut_slice();
    for first in (0..size).step_by(TILE) {
        for column in first + 1..size {
            for row in first..column.min(first + TILE) {
                entries[column * size + row] = entries[row * size + column];
            }
        }
    }
}

/// Subtracts from `target` the first `weights.len()` columns in `columns`, each times its weight.
pub fn subtract_columns(target: &mut [f64], columns: &[f64], weights: &[f64]) {
    let (rows, count) = (target.len(), weights.len());
    matmul(
        MatMut::from_column_major_slice_mut(target, rows, 1),
        Accum::Add,
        MatRef::from_column_major_slice(&columns[..rows * count], rows, count),
        MatRef::from_column_major_slice(weights, count, 1),
        -1.0,
        Par::Seq,
    );
}

/// The lower-triangular `L` of a positive definite `L Lᵀ`.
#[derive(Clone, Debug)]
pub struct Cholesky(Matrix);

impl Cholesky {
    /// Factors `matrix + jitter · I`, reading its lower triangle. `None` if that is not positive
    /// definite.
    pub fn new(mut matrix: Matrix, jitter: f64) -> Option<Self> {
        let size = matrix.nrows();
        (0..size).for_each(|index| matrix[(index, index)] += jitter);
        let scratch = cholesky_in_place_scratch::<f64>(size, Par::Seq, Default::default());
        let mut memory = MemBuffer::new(scratch);
        let (target, stack) = (view_mut(&mut matrix), MemStack::new(&mut memory));
        cholesky_in_place(target, Default::default(), Par::Seq, stack, Default::default()).ok()?;
        for (index, column) in matrix.as_mut_slice().chunks_mut(size.max(1)).enumerate() {
            column[..index].fill(0.0);
        }
        let finite = (0..size).all(|index| matrix[(index, index)].is_finite());
        finite.then_some(Self(matrix))
    }

    /// Like [`Self::new`], trying a jitter up to a million times larger when rounding needs it.
    pub fn with_growing_jitter(matrix: &Matrix, jitter: f64) -> Option<Self> {
        [1.0, 1e2, 1e4, 1e6].iter().find_map(|growth| Self::new(matrix.clone(), jitter * growth))
    }

    /// `L`.
    pub fn lower(&self) -> &Matrix {
        &self.0
    }

    /// `L⁻¹ right`.
    pub fn whiten(&self, mut right: Matrix) -> Matrix {
        let (lower, target) = (view(&self.0), view_mut(&mut right));
        triangular_solve::solve_lower_triangular_in_place(lower, target, Par::Seq);
        right
    }

    /// `left L⁻ᵀ`.
    pub fn whiten_rows(&self, mut left: Matrix) -> Matrix {
        let (lower, target) = (view(&self.0), view_mut(&mut left).transpose_mut());
        triangular_solve::solve_lower_triangular_in_place(lower, target, Par::Seq);
        left
    }

    /// `L⁻ᵀ right`.
    pub fn back_substitute(&self, mut right: Matrix) -> Matrix {
        let (upper, target) = (view(&self.0).transpose(), view_mut(&mut right));
        triangular_solve::solve_upper_triangular_in_place(upper, target, Par::Seq);
        right
    }

    /// `(L Lᵀ)⁻¹ right`.
    pub fn solve(&self, right: Matrix) -> Matrix {
        self.back_substitute(self.whiten(right))
    }

    /// `(L Lᵀ)⁻¹`.
    pub fn inverse(&self) -> Matrix {
        let size = self.0.nrows();
        let root = self.whiten(Matrix::identity(size, size));
        product(Factor::Transposed(&root), Factor::Plain(&root))
    }

    /// The logarithm of the determinant of `L Lᵀ`.
    pub fn log_determinant(&self) -> f64 {
        2.0 * self.0.diagonal().iter().map(|entry| entry.ln()).sum::<f64>()
    }
}

/// A matrix with one column.
pub fn column(entries: &[f64]) -> Matrix {
    Matrix::from_column_slice(entries.len(), 1, entries)
}

/// The middle value, or the greater of the two in the middle.
pub fn median(values: &[f64]) -> Option<f64> {
    top(values, values.len().div_ceil(2)).last().map(|at| values[*at])
}

/// The index of the first greatest value, or 0 if there is none. NaN never wins.
pub fn argmax(values: impl IntoIterator<Item = f64>) -> usize {
    let mut best = (0, f64::NEG_INFINITY);
    for (index, value) in values.into_iter().enumerate() {
        if value > best.1 {
            best = (index, value);
        }
    }
    best.0
}

/// The indices of the `count` greatest values, greatest first.
pub fn top(values: &[f64], count: usize) -> Vec<usize> {
    let descending = |a: &usize, b: &usize| values[*b].total_cmp(&values[*a]).then(a.cmp(b));
    let mut order: Vec<usize> = (0..values.len()).collect();
    if count < order.len() {
        order.select_nth_unstable_by(count, descending);
        order.truncate(count);
    }
    order.sort_unstable_by(descending);
    order
}
