//! The model behind `cokg.optuna.Sampler` when it works alone.

use std::sync::{Arc, Mutex, PoisonError};

use cokg::Outcome;
use cokg_common::space::{Point, Space};
use cokg_host::program::Failure;
use pyo3::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::convert::{self, raise};

/// This process's threads for planning. Optuna's workers are often forks, which would wait for ever
/// on their parent's.
fn threads() -> Result<Arc<ThreadPool>, Failure> {
    static POOLS: Mutex<Vec<(u32, Arc<ThreadPool>)>> = Mutex::new(Vec::new());
    let (mut pools, id) =
        (POOLS.lock().unwrap_or_else(PoisonError::into_inner), std::process::id());
    if let Some((_, pool)) = pools.last().filter(|(owner, _)| *owner == id) {
        return Ok(pool.clone());
    }
    let pool = Arc::new(ThreadPoolBuilder::new().build().map_err(Failure::other)?);
    pools.push((id, pool.clone()));
    Ok(pool)
}

/// A point is a number for each parameter, and for a choice that is its value's position.
#[pyclass(frozen, module = "cokg._native")]
pub struct Solo {
    space: Space,
    model: Mutex<cokg::solo::Solo>,
}

impl Solo {
    fn snapped(&self, point: Point) -> PyResult<Point> {
        let parameters = self.space.parameters();
        if point.len() != parameters.len() || !point.iter().all(|value| value.is_finite()) {
            return Err(raise(Failure::bad_input("a point needs a number for each parameter")));
        }
        Ok(parameters.iter().zip(point).map(|(parameter, value)| parameter.snap(value)).collect())
    }
}

#[pymethods]
impl Solo {
    #[new]
    fn new(study: &Bound<'_, PyAny>) -> PyResult<Self> {
        let study = convert::study(study)?;
        let space = study.brief.space.clone();
        let model = cokg::solo::Solo::new(study).map_err(raise)?;
        Ok(Self { space, model: model.into() })
    }

    /// Takes in the results since the last call, and gives the next point; `None` if none is left.
    /// A result has a number for each outcome, or none if it failed.
    fn next_point(
        &self,
        py: Python<'_>,
        results: Vec<(Point, Vec<f64>)>,
        pending: Vec<Point>,
        number: u32,
    ) -> PyResult<Option<Point>> {
        let result = |(point, values)| Ok((self.snapped(point)?, Outcome::values(values)));
        let results: Vec<(Point, Outcome)> =
            results.into_iter().map(result).collect::<PyResult<_>>()?;
        let pending: Vec<Point> =
            pending.into_iter().map(|point| self.snapped(point)).collect::<PyResult<_>>()?;
        let (threads, number) = (threads().map_err(raise)?, number.max(1));
        let plan = || {
            let mut model = self.model.lock().unwrap_or_else(PoisonError::into_inner);
            results.into_iter().for_each(|(point, outcome)| model.tell(point, outcome));
            model.plan(number, 1, &pending)
        };
        Ok(py.detach(|| threads.install(plan)).map_err(raise)?.1.pop())
    }

    /// The positions of the wild results, among all that it was given.
    fn questioned(&self) -> Vec<usize> {
        self.model.lock().unwrap_or_else(PoisonError::into_inner).questioned()
    }
}
