//! From results to the values that a model is of.

use cokg_math::warp::Warp;

/// An increasing function of a result: a warp if there is one, less an `offset`, over a `scale`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Transform {
    pub(super) warp: Option<Warp>,
    pub(super) offset: f64,
    pub(super) scale: f64,
}

impl From<Option<Warp>> for Transform {
    fn from(warp: Option<Warp>) -> Self {
        Self { warp, offset: 0.0, scale: 1.0 }
    }
}

impl Transform {
    /// The model's value for a result.
    pub fn apply(&self, result: f64) -> f64 {
        (self.warp.map_or(result, |warp| warp.apply(result)) - self.offset) / self.scale
    }

    /// The result that a model's value stands for.
    pub fn invert(&self, value: f64) -> f64 {
        let warped = self.offset + self.scale * value;
        self.warp.map_or(warped, |warp| warp.invert(warped))
    }

    /// The logarithm of the derivative at a result.
    pub fn log_slope(&self, result: f64) -> f64 {
        self.warp.map_or(0.0, |warp| warp.log_slope(result)) - self.scale.ln()
    }

    /// How far the results for the values within `margin` of `value` reach below and above its own. A
    /// warp makes that lopsided.
    pub(super) fn margins(&self, value: f64, margin: f64) -> [f64; 2] {
        if self.warp.is_none() {
            return [self.scale * margin; 2];
        }
        let middle = self.invert(value);
        [middle - self.invert(value - margin), self.invert(value + margin) - middle]
    }
}
