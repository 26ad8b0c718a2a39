//! The ε spent at each location, as the coordinator sees locations. Repeats and corrections add up.

use std::collections::{BTreeMap, HashMap};

use cokg_common::space::{Point, key};
use cokg_common::text::round_to;
use serde::{Deserialize, Serialize};

use super::Privacy;

/// Sums of ε keep this many digits, so that three of 0.1 fit under a cap of 0.3.
const DIGITS: usize = 12;

/// What has been released of one location. That may be private, so there is no `Debug`.
#[derive(Clone, PartialEq)]
#[non_exhaustive]
pub struct Spent {
    /// An assigned point, or the centre of a private location's cell.
    pub point: Point,
    /// How many times a result there was released. Each named outcome counts.
    pub releases: usize,
    /// The sum of their ε.
    pub epsilon: f64,
}

/// A release that a correction or another mode has replaced. The coordinator may still hold it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Superseded {
    /// Its record's position, and that record's exact point at the time.
    pub position: usize,
    /// The position of the outcome.
    #[serde(default, skip_serializing_if = "is_first")]
    pub outcome: usize,
    pub exact: Point,
    /// The location that was released.
    pub point: Point,
    pub privacy: Privacy,
}

fn is_first(outcome: &usize) -> bool {
    *outcome == 0
}

/// The position of a record, and that of one of its outcomes.
pub(crate) type Place = (usize, usize);

pub(crate) struct Spending {
    by_location: BTreeMap<Vec<u64>, Spent>,
    /// By a reading's place, the location and the ε of its superseded releases.
    earlier: HashMap<Place, Vec<(Point, f64)>>,
    cap: Option<f64>,
}

impl Spending {
    /// From each reading's place, present location and ε, and what went before.
    pub fn new<'a>(
        present: impl Iterator<Item = (Place, &'a Point, f64)>,
        superseded: &[Superseded],
        cap: Option<f64>,
    ) -> Self {
        let mut spending =
            Self { by_location: BTreeMap::new(), earlier: HashMap::new(), cap: None };
        for old in superseded {
            let epsilon = old.privacy.epsilon().unwrap_or_default();
            spending.add(&old.point, &[epsilon]);
            spending
                .earlier
                .entry((old.position, old.outcome))
                .or_default()
                .push((old.point.clone(), epsilon));
        }
        for (place, point, epsilon) in present {
            spending.spend(place, point, epsilon);
        }
        Self { cap, ..spending }
    }

    /// Counts a record's release, unless that would pass the cap. A record that has moved brings
    /// along what it spent elsewhere, since its reading may be the same.
    pub(super) fn spend(&mut self, place: Place, point: &Point, epsilon: f64) -> bool {
        let earlier = self.earlier.get(&place).into_iter().flatten();
        let elsewhere = earlier.filter(|(at, _)| at != point).map(|(_, epsilon)| *epsilon);
        self.add(point, &elsewhere.chain([epsilon]).collect::<Vec<_>>())
    }

    fn add(&mut self, point: &Point, epsilons: &[f64]) -> bool {
        let unspent = || Spent { point: point.clone(), releases: 0, epsilon: 0.0 };
        let spent = self.by_location.entry(key(point)).or_insert_with(unspent);
        let total = spent.epsilon + epsilons.iter().sum::<f64>();
        let is_allowed =
            self.cap.is_none_or(|cap| round_to(total, DIGITS) <= round_to(cap, DIGITS));
        if is_allowed {
            (spent.releases, spent.epsilon) = (spent.releases + epsilons.len(), total);
        }
        is_allowed
    }

    /// The greatest first.
    pub fn list(self) -> Vec<Spent> {
        let mut all: Vec<Spent> = self.by_location.into_values().collect();
        all.iter_mut().for_each(|spent| spent.epsilon = round_to(spent.epsilon, DIGITS));
        all.sort_by(|a, b| b.epsilon.total_cmp(&a.epsilon));
        all
    }
}
