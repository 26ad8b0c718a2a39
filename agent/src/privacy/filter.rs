//! Giving records their released form, one after another.

use cokg_common::prior::SharedPrior;
use cokg_common::space::Point;
use cokg_model::Forecast;
use rand::Rng;

use super::released::Form;
use super::{Privacy, Released, Releases, Setting, Spending};
use crate::record::Record;

/// The filter of one outcome.
pub(crate) struct Filter<'a> {
    outcome: usize,
    setting: Setting<'a>,
    forecast: Option<Forecast>,
}

impl<'a> Filter<'a> {
    /// One that goes on from the releases so far, and from the last survey's prior.
    pub fn new(outcome: usize, so_far: &Releases<'a>, prior: Option<SharedPrior>) -> Self {
        Self { outcome, setting: so_far.setting, forecast: so_far.forecast(prior) }
    }

    /// A record's released form, to be stored and never drawn again. `None` for a failure, and
    /// where the cap on ε allows no more.
    ///
    /// `earlier` is the location that it has had in this mode. That stays, since a second cell, on
    /// the grid of a changed space, would narrow it down.
    pub fn release(
        &mut self,
        (position, record): &(usize, Record),
        earlier: Option<&Point>,
        spending: &mut Spending,
        rng: &mut impl Rng,
    ) -> Option<Released> {
        let (value, is_coarse) = (record.outcome.get(self.outcome)?, record.chosen_in.is_none());
        let point = match earlier {
            Some(earlier) if is_coarse => earlier.clone(),
            None if is_coarse => self.setting.coarsened(&record.point),
            _ => record.point.clone(),
        };
        let (place, epsilon) = ((*position, self.outcome), self.setting.privacy.epsilon());
        if epsilon.is_some_and(|epsilon| !spending.spend(place, &point, epsilon)) {
            return None;
        }
        // A stated error may follow the reading, as a percentage of it does. So only an exact
        // release has one.
        let form = match self.setting.privacy {
            Privacy::Model => Form::Value { value, sd: record.outcome.sd(self.outcome) },
            Privacy::Noised(noise) => Form::Value { value: noise.sanitise(value, rng), sd: None },
            Privacy::Surprise(surprise) => {
                let location = self.setting.features(&[&point]);
                let edges = self.forecast.as_mut()?.edges(&location, is_coarse);
                let at = surprise.respond(self.setting.goal.sign() * value, &edges, rng);
                let bin = [at.checked_sub(1).map(|below| edges[below]), edges.get(at).copied()];
                Form::Bin { bin, is_coarse }
            }
        };
        let released = Released { point, form };
        if let Some((forecast, bin)) = self.forecast.as_mut().zip(released.bin()) {
            forecast.push(&self.setting.features(&[&released.point]), bin);
        }
        Some(released)
    }
}
