//! A site's own choices, and taking them up.

use cokg_common::text::fold;
use cokg_common::wording::{ALLOW_PRIVACY_CHANGE, EPSILON, EXPECT, MAX_EPSILON, PRIVACY};

use super::Site;
use crate::privacy::Ranges;
use crate::record::Record;
use crate::{AgentError, Privacy};

/// A site's own choices. What is left unset stays as the state has it.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub(crate) privacy: Option<Privacy>,
    ranges: Ranges,
    max_epsilon: Option<f64>,
    change_privacy: bool,
    budget: Option<u32>,
    pub(super) accept_changes: bool,
    pub(super) carry_over: bool,
    pub(super) warmup_seed: Option<u64>,
    pub(super) noise_seed: Option<u64>,
}

impl Settings {
    /// Sets the privacy mode. Once a private site has a record, another mode is refused.
    pub fn privacy(self, privacy: Privacy) -> Self {
        Self { privacy: Some(privacy), ..self }
    }

    /// Gives a named outcome a range of its own, in place of that of the [mode](Self::privacy). A
    /// result's ε is shared equally among its outcomes.
    pub fn range_of(mut self, outcome: &str, low: f64, high: f64) -> Self {
        self.ranges.by_name.insert(fold(outcome), [low, high]);
        self
    }

    /// Sets all such ranges at once.
    #[doc(hidden)]
    pub fn ranges(self, ranges: Ranges) -> Self {
        Self { ranges, ..self }
    }

    /// Caps the ε that is spent at one location. A result that would pass the cap is kept, but
    /// withheld from the model. A higher cap than before is refused.
    pub fn max_epsilon(self, cap: f64) -> Self {
        Self { max_epsilon: Some(cap), ..self }
    }

    /// Lifts those refusals. In another mode every record is released again, on top of what was sent.
    pub fn allow_privacy_change(self) -> Self {
        Self { change_privacy: true, ..self }
    }

    /// Sets the most evaluations that the site makes, warm-up included.
    pub fn budget(self, evaluations: u32) -> Self {
        Self { budget: Some(evaluations), ..self }
    }

    /// Agrees to a study whose space has grown, for as long as this site stays open. One whose
    /// space has only shrunk needs no agreement.
    pub fn accept_changes(self) -> Self {
        Self { accept_changes: true, ..self }
    }

    /// Agrees that records from one organiser's study inform another's.
    pub fn carry_over(self) -> Self {
        Self { carry_over: true, ..self }
    }

    /// Draws warm-up points and privacy noise from a seed, not from the operating system.
    ///
    /// For simulations: whoever knows the seed knows both.
    pub fn predictable(self, seed: u64) -> Self {
        Self { noise_seed: Some(seed), ..self.predictable_warmup(seed) }
    }

    /// The same for the warm-up points alone.
    #[doc(hidden)]
    pub fn predictable_warmup(self, seed: u64) -> Self {
        Self { warmup_seed: Some(seed), ..self }
    }

    /// Refuses a cap that makes no sense for `privacy`.
    fn check_cap(&self, privacy: Privacy, cap: Option<f64>) -> Result<(), AgentError> {
        let fault = match (privacy.epsilon(), cap) {
            (None, _) if self.max_epsilon.is_some() => {
                format!("{MAX_EPSILON} needs a private mode; add {EPSILON} and {EXPECT}")
            }
            (Some(epsilon), Some(cap)) if !(epsilon..=f64::MAX).contains(&cap) => format!(
                "{MAX_EPSILON} {cap} must be a number no less than the epsilon of one release, {epsilon}"
            ),
            _ => return Ok(()),
        };
        Err(AgentError::Usage(fault))
    }
}

impl Site {
    pub(super) fn apply(&mut self, settings: &Settings) -> Result<(), AgentError> {
        let (old, mut new) = (&self.standing, self.standing.clone());
        new.budget = settings.budget.or(old.budget);
        new.privacy = settings.privacy.unwrap_or(old.privacy);
        new.max_epsilon = settings.max_epsilon.or(old.max_epsilon);
        if settings.privacy.is_some() {
            new.ranges = settings.ranges.clone();
        }
        if !settings.ranges.is_empty() && settings.privacy.and_then(|mode| mode.epsilon()).is_none()
        {
            return Err(AgentError::Usage(
                "an outcome's range needs a private mode beside it".into(),
            ));
        }
        let is_new_mode = (new.privacy, &new.ranges) != (old.privacy, &old.ranges);
        if !is_new_mode && (new.budget, new.max_epsilon) == (old.budget, old.max_epsilon) {
            return Ok(());
        }
        new.ranges.check(self.brief.as_ref())?;
        settings.check_cap(new.privacy, new.max_epsilon)?;
        let raised_cap = old.max_epsilon.filter(|cap| new.max_epsilon > Some(*cap));
        let in_use = !self.records.is_empty() || new.privacy == Privacy::Model;
        let weakening = match raised_cap {
            _ if is_new_mode && old.privacy != Privacy::Model => {
                let [from, to] = [old, &new].map(|at| at.ranges.describe(at.privacy));
                Some(format!("is set to {from}, and changing to {to}"))
            }
            cap => cap.map(|cap| format!("caps epsilon at {cap}, and raising that")),
        };
        if let Some(weakening) = weakening.filter(|_| in_use && !settings.change_privacy) {
            return Err(AgentError::Usage(format!(
                "this state folder {weakening} would give away more of its records. Leave out the \
                 {PRIVACY}, or add {ALLOW_PRIVACY_CHANGE}"
            )));
        }
        if is_new_mode && old.has_reported {
            tracing::warn!("what was sent as {} stays known to the coordinator", old.privacy);
            new.sent_before = self.records.len();
            if old.privacy == Privacy::Model {
                new.sent_exactly = self.records.len();
            }
        }
        let is_due =
            |record: &Record| is_new_mode || raised_cap.is_some() && self.is_capped(record);
        let due = self.records.iter().enumerate().filter(|(_, record)| is_due(record));
        let mut due: Vec<(usize, Record)> = due.map(|(at, record)| (at, record.clone())).collect();
        if is_new_mode {
            due.iter_mut().for_each(|(_, record)| record.released.clear());
        }
        self.commit(new, due)
    }
}
