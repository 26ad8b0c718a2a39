//! Records as the model may see them, and all that is worked out from those alone.

use std::hash::{DefaultHasher, Hash, Hasher};

use cokg_common::linalg::Matrix;
use cokg_common::prior::SharedPrior;
use cokg_common::space::{Change, Parameter, Point, Space, key};
use cokg_common::study::{Brief, Goal};
use cokg_model::{Bin, Binned, Forecast, Results};
use serde::{Deserialize, Serialize};

use super::{Privacy, Surprise};

/// How many ranges away from the space a record can count as lying. Nothing so far off informs
/// the model, and a kernel would take a far larger gap for one between two choices.
const FARTHEST: f64 = 100.0;

/// A record as the model may see it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Released {
    pub(super) point: Point,
    #[serde(flatten)]
    pub(super) form: Form,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub(super) enum Form {
    /// The result, exact or noised. Only an exact one has its own error.
    Value {
        value: f64,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        sd: Option<f64>,
    },
    /// A bin's edges, with greater as better. An outer bin lacks one.
    Bin { bin: [Option<f64>; 2], is_coarse: bool },
}

impl Released {
    pub fn point(&self) -> &Point {
        &self.point
    }

    /// Renames its location for a changed space that keeps every choice.
    pub fn carry_over(&mut self, change: &Change) {
        self.point = change.carry(&self.point).unwrap_or_default();
    }

    pub(super) fn bin(&self) -> Option<Bin> {
        let Form::Bin { bin: [low, high], is_coarse } = self.form else { return None };
        let (low, high) = (low.unwrap_or(f64::NEG_INFINITY), high.unwrap_or(f64::INFINITY));
        Some(Bin { low, high, is_coarse })
    }

    /// Whether it has the form that a mode gives, which only damage to the state can change.
    pub fn suits(&self, privacy: Privacy) -> bool {
        self.bin().is_some() == matches!(privacy, Privacy::Surprise(_))
    }

    /// All that it holds, to sort by.
    pub fn key(&self) -> Vec<u64> {
        let form = match self.form {
            Form::Value { value, sd } => [Some(value), sd, None],
            Form::Bin { bin: [low, high], is_coarse } => [low, high, is_coarse.then_some(1.0)],
        };
        let mut all = key(&self.point);
        all.extend(form.map(|number| number.map_or(u64::MAX, f64::to_bits)));
        all
    }

    /// Digests of several can be added up, in any order.
    pub fn digest(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.key().hash(&mut hasher);
        hasher.finish()
    }
}

/// What a site's model rests on beside its releases. All of it is public.
#[derive(Clone, Copy)]
pub(crate) struct Setting<'a> {
    pub brief: &'a Brief,
    /// The study's space, stretched to every value that it has ever had.
    pub covering: &'a Space,
    /// Of the one outcome that is modelled: the direction that is better, and its share of the mode.
    pub goal: Goal,
    pub privacy: Privacy,
}

impl Setting<'_> {
    /// What a kernel sees of records' points, on the scale of the study's present space.
    pub fn features(&self, points: &[&Point]) -> Matrix {
        let present = &self.brief.space;
        let features = Matrix::from_fn(points.len(), present.dimensions(), |row, axis| {
            let (parameter, value) = (&present.parameters()[axis], points[row][axis]);
            let (range, wider) = (parameter.range(), &self.covering.parameters()[axis]);
            if parameter.is_unordered() {
                return parameter.feature(value);
            }
            let feature = match range.low < range.high {
                _ if parameter.is_choice() && value > range.high => {
                    parameter.feature_of_retired(&wider.json(value)).unwrap_or(-FARTHEST)
                }
                true => parameter.feature(value),
                false => wider.feature(value) - wider.feature(range.low),
            };
            // A logarithmic scale has no place for what was once zero or less.
            if feature.is_nan() { -FARTHEST } else { feature.clamp(-FARTHEST, FARTHEST) }
        });
        self.covering.masked(features, points)
    }

    /// How many cells each range is cut into, unless locations are exact.
    fn cells(&self) -> Option<f64> {
        Some((1.0 / self.privacy.cell()? + 1e-9).floor())
    }

    /// The centre of a private location's cell.
    pub(super) fn coarsened(&self, point: &[f64]) -> Point {
        let coarsen = |(parameter, value): (&Parameter, &f64)| match self.cells() {
            Some(cells) if !parameter.is_choice() => {
                let cell = (parameter.feature(*value) * cells).floor().clamp(0.0, cells - 1.0);
                parameter.at_feature((cell + 0.5) / cells)
            }
            _ => *value,
        };
        self.covering.canonical(self.covering.parameters().iter().zip(point).map(coarsen).collect())
    }

    /// The width of a cell along each axis, or 0 where it holds one value.
    fn cell_widths(&self) -> Vec<f64> {
        let cells = self.cells().unwrap_or(f64::INFINITY);
        let width = |parameter: &Parameter| {
            let is_exact = parameter.is_choice() || parameter.levels().is_some_and(|n| n <= cells);
            if is_exact { 0.0 } else { cells.recip() }
        };
        self.covering.parameters().iter().map(width).collect()
    }
}

/// Some of a site's releases. A posterior and a bin's edges are made from one of these, which has
/// no way to reach a record.
pub(crate) struct Releases<'a> {
    pub setting: Setting<'a>,
    pub all: Vec<&'a Released>,
}

impl Releases<'_> {
    pub fn features(&self) -> Matrix {
        self.setting.features(&self.all.iter().map(|at| at.point()).collect::<Vec<_>>())
    }

    pub fn results(&self) -> Results {
        if let Privacy::Surprise(surprise) = self.setting.privacy {
            return Results::Bins(self.binned(surprise));
        }
        let sign = self.setting.goal.sign();
        let (values, sds) = (self.all.iter())
            .filter_map(|released| match released.form {
                Form::Value { value, sd } => Some((sign * value, sd.unwrap_or_default())),
                Form::Bin { .. } => None,
            })
            .unzip();
        Results::Values { values, sds }
    }

    fn binned(&self, surprise: Surprise) -> Binned {
        let [first, second] =
            [surprise.low, surprise.high].map(|end| self.setting.goal.sign() * end);
        Binned {
            bins: self.all.iter().filter_map(|released| released.bin()).collect(),
            response: surprise.response(),
            first_guess: [first.min(second), first.max(second)],
            cell: self.setting.cell_widths(),
            family: self.setting.brief.kernel,
        }
    }

    /// What they predict, at a site that releases bins.
    pub fn forecast(&self, prior: Option<SharedPrior>) -> Option<Forecast> {
        let Privacy::Surprise(surprise) = self.setting.privacy else { return None };
        Some(Forecast::new(self.binned(surprise), self.features(), prior))
    }
}
