//! The prior correlation among candidates. Under a shared prior it is the same for every site, so
//! a round computes and factors it once.

use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use crate::kernel::Kernel;
use crate::linalg::{Cholesky, Matrix};

/// The slack, as a share of the prior variance, within which a covariance counts as semi-definite.
pub const JITTER: f64 = 1e-10;
/// How many correlations are cached. A round needs up to three subsets of its candidates: the one that
/// reports are validated on, the one that the fit uses, and the one that evidence is pooled through.
const REMEMBERED: usize = 3;

/// A kernel of variance 1 on some of the candidates.
#[derive(Debug)]
pub struct Correlation {
    /// The kernel.
    pub kernel: Kernel,
    /// The candidates' features.
    pub features: Matrix,
    /// The kernel's values among them.
    pub matrix: Matrix,
    factor: OnceLock<Option<Cholesky>>,
}

impl Correlation {
    /// Evaluates a kernel of variance 1 among the rows of `features`.
    pub fn new(kernel: Kernel, features: Matrix) -> Self {
        Self { matrix: kernel.among(&features), kernel, features, factor: OnceLock::new() }
    }

    /// The factor of the matrix plus [`JITTER`].
    pub fn factor(&self) -> Option<&Cholesky> {
        self.factor.get_or_init(|| Cholesky::with_growing_jitter(&self.matrix, JITTER)).as_ref()
    }
}

#[derive(Debug, Default)]
pub(crate) struct Cache(Mutex<Vec<Arc<Correlation>>>);

impl Cache {
    pub fn clear(&self) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clear();
    }

    pub fn get(&self, kernel: &Kernel, features: &Matrix, subset: &[usize]) -> Arc<Correlation> {
        let kernel = Kernel { variance: 1.0, ..kernel.clone() };
        let features = features.select_rows(subset);
        let mut known = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(found) =
            known.iter().find(|known| known.kernel == kernel && known.features == features)
        {
            return found.clone();
        }
        known.truncate(REMEMBERED - 1);
        known.insert(0, Arc::new(Correlation::new(kernel, features)));
        known[0].clone()
    }
}
