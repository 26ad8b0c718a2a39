//! The kernel's measure of distance, as the search uses it. A step of one length scale is long where the
//! objective varies slowly, and so runs along a valley and not across it.

use cokg_math::kernel::Kernel;
use cokg_math::linalg::{Matrix, Vector};
use cokg_math::shear::Shear;

/// The inverse of a kernel's metric.
pub(super) struct Metric {
    /// As a row.
    squared_length_scales: Matrix,
    shear: Shear,
    /// The matrix that undoes the shear.
    unshear: Matrix,
}

impl Metric {
    /// A shear that cannot be undone is left out.
    pub fn of(Kernel { length_scales, shear, .. }: Kernel) -> Self {
        let undone = shear.matrix().try_inverse().map(|unshear| (shear, unshear));
        let (shear, unshear) = undone.unwrap_or((Shear::default(), Matrix::zeros(0, 0)));
        let squared_length_scales =
            Matrix::from_fn(1, length_scales.len(), |_, axis| length_scales[axis].powi(2));
        Self { squared_length_scales, shear, unshear }
    }

    /// The direction of steepest ascent in this metric, given the gradient by the features.
    pub fn uphill(&self, gradient: &Vector) -> Vector {
        let row = Matrix::from_row_slice(1, gradient.len(), gradient.as_slice());
        let by_sheared = self.shear.mix(row, &self.unshear.transpose());
        let in_sheared = by_sheared.component_mul(&self.squared_length_scales);
        self.shear.mix(in_sheared, &self.unshear).row(0).transpose()
    }
}
