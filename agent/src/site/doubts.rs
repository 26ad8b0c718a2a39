//! The results that a site questions, and what it does about them.
//!
//! An outlier is set aside: it stays out of the site's reports until it is corrected or borne out. One that
//! is very likely a mistake is *wild*. The site names a wild result, and `checks` has it repeated.
//!
//! A private site only names it, at home. All else would tell the coordinator something of an exact result.

use std::collections::BTreeSet;

use cokg_common::prior::SharedPrior;
use cokg_common::protocol::Doubts;
use cokg_common::space::Point;
use cokg_common::study::{Aim, NamedOutcome};
use cokg_common::wording::Phrase;
use cokg_model::Scrutiny;
use serde::{Deserialize, Serialize};

use super::Site;
use crate::record::Record;
use crate::{AgentError, Outcome};

/// What a site questions of one outcome.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Questions {
    /// The positions of the records whose results it sets aside.
    pub set_aside: Vec<usize>,
    /// Those among them that are so far off that a person should look at them, in increasing order.
    pub wild: Vec<usize>,
}

impl Site {
    /// Judges one outcome's results among the first `count` records.
    pub(crate) fn questions(
        &self,
        outcome: usize,
        count: usize,
        prior: Option<&SharedPrior>,
    ) -> Result<Questions, AgentError> {
        let setting = self.setting(outcome)?;
        let results = self.records.iter().take(count).enumerate();
        let results = results.filter_map(|(at, record)| Some((at, record.outcome.get(outcome)?)));
        let (plausible, implausible): (Vec<_>, Vec<_>) =
            results.partition(|(_, value)| setting.brief.is_plausible(outcome, *value));
        let record = |row: usize| &self.records[plausible[row].0];
        let rows = || 0..plausible.len();
        let scrutiny = Scrutiny {
            features: setting.features(&Vec::from_iter(rows().map(|row| &record(row).point))),
            values: plausible.iter().map(|(_, value)| setting.goal.sign() * value).collect(),
            sds: rows().map(|row| record(row).outcome.sd(outcome).unwrap_or(0.0)).collect(),
            family: setting.brief.kernel,
            noise: setting.brief.noise,
            prior,
        };
        let mut outliers = scrutiny.outliers();
        // A result that may break a limit or meet a target is never passed over without a word.
        let has_marks =
            |own: &NamedOutcome| own.has_limits() || matches!(own.aim, Some(Aim::Target(_)));
        let has_marks = setting.brief.outcomes.get(outcome).is_some_and(has_marks);
        outliers.retain(|outlier| outlier.is_wild || !has_marks);
        let positions = |only_wild: bool| {
            let chosen = outliers.iter().filter(|at| at.is_wild || !only_wild);
            let all = chosen.map(|at| &plausible[at.row]).chain(&implausible);
            Vec::from_iter(BTreeSet::from_iter(all.map(|(position, _)| *position)))
        };
        Ok(Questions { set_aside: positions(false), wild: positions(true) })
    }

    /// Judges all results under these priors, of which there may be none.
    pub(super) fn all_questions(
        &self,
        priors: &[SharedPrior],
    ) -> Result<Vec<Questions>, AgentError> {
        let of_outcome = |outcome| self.questions(outcome, self.records.len(), priors.get(outcome));
        (0..self.brief()?.directions().len()).map(of_outcome).collect()
    }

    /// Judges all results again without waiting for the next survey, and gives each new doubt in words.
    /// A failure is only logged, since the results are stored by now and the next survey judges them too.
    #[doc(hidden)]
    pub fn reconsider(&mut self) -> Vec<String> {
        let before = self.doubts_in_words();
        let judged = self.all_questions(&self.last_priors()).and_then(|questions| {
            if questions == self.standing.questions {
                return Ok(());
            }
            self.amend(|standing| standing.questions = questions)
        });
        if let Err(error) = judged {
            tracing::warn!("{error}");
        }
        self.doubts_besides(&before)
    }

    /// Each doubt in words, unless it is among those that are `known`.
    pub(super) fn doubts_besides(&self, known: &[String]) -> Vec<String> {
        self.doubts_in_words().into_iter().filter(|words| !known.contains(words)).collect()
    }

    /// Whether one outcome of the record at this position is set aside.
    pub(crate) fn is_set_aside(&self, position: usize, outcome: usize) -> bool {
        self.standing.questions.get(outcome).is_some_and(|own| own.set_aside.contains(&position))
    }

    /// The result of the record at this position, unless it is set aside.
    pub(crate) fn believed(&self, position: usize, outcome: usize) -> Option<f64> {
        self.records[position]
            .outcome
            .get(outcome)
            .filter(|_| !self.is_set_aside(position, outcome))
    }

    /// The numbers of the records that have a questioned result, in increasing order.
    pub fn questioned(&self) -> Vec<usize> {
        let positions = self.standing.questions.iter().flat_map(|own| &own.wild);
        let numbers = positions.filter(|at| **at < self.records.len()).map(|at| at + 1);
        BTreeSet::from_iter(numbers).into_iter().collect()
    }

    /// The records whose released form of an outcome goes into the site's reports.
    pub(super) fn reported(&self, outcome: usize) -> impl Iterator<Item = (usize, &Record)> {
        self.records.iter().enumerate().filter(move |(position, record)| {
            record.released(outcome).is_some()
                && (self.is_private() || !self.is_set_aside(*position, outcome))
        })
    }

    /// The points that have a result which is set aside, each with whether the site's reports still rest on
    /// some result there, for each outcome.
    #[doc(hidden)]
    pub fn points_set_aside(&self) -> Vec<(&Point, Vec<bool>)> {
        let questions = &self.standing.questions;
        let with_outcomes = |position: &usize| {
            let point = &self.records.get(*position)?.point;
            let is_held = |outcome| self.reported(outcome).any(|(_, other)| other.point == *point);
            Some((point, (0..questions.len()).map(is_held).collect()))
        };
        questions.iter().flat_map(|own| &own.set_aside).filter_map(with_outcomes).collect()
    }

    /// What the coordinator is told of each outcome. It is empty if there is nothing to tell.
    pub(super) fn doubts(&self) -> Vec<Doubts> {
        let told = |own: &Questions| Doubts {
            set_aside: own.set_aside.len() as u32,
            wild: own.wild.len() as u32,
        };
        let all = Vec::from_iter(self.standing.questions.iter().map(told));
        let has_news = !self.is_private() && all.iter().any(|own| *own != Doubts::default());
        if has_news { all } else { Vec::new() }
    }

    /// Each doubt, for the site's own operator. None holds a result, so they may go in the log.
    pub(crate) fn doubts_in_words(&self) -> Vec<String> {
        let Some(brief) = &self.brief else { return Vec::new() };
        let mut sentences = Vec::new();
        for (outcome, questions) in self.standing.questions.iter().enumerate() {
            let name = brief.outcomes.get(outcome).map(|named| named.name.as_str());
            let about = name.map(|name| format!(" for `{name}`")).unwrap_or_default();
            for position in questions.wild.iter().copied().filter(|at| *at < self.records.len()) {
                let result = self.records[position].outcome.get(outcome);
                let is_plausible = result.is_some_and(|value| brief.is_plausible(outcome, value));
                let fault = match is_plausible {
                    true => "lies far from what this site's other results imply",
                    false => "is not one that the study calls plausible",
                };
                let fate = match (self.is_private(), is_plausible) {
                    (true, _) => {
                        "It is released like any other, and left out of this site's own answer"
                    }
                    (false, true) if !self.standing.lends => {
                        "It is set aside until another evaluation bears it out"
                    }
                    (false, _) => "It is set aside",
                };
                let (number, remedy) = (position + 1, self.correction(position, name));
                sentences
                    .push(format!("The result{about} of record {number} {fault}. {fate}.{remedy}"));
            }
        }
        sentences
    }

    /// How to correct a record's result, at a site that keeps its state.
    fn correction(&self, position: usize, outcome: Option<&str>) -> String {
        let value = outcome.map_or("VALUE".into(), |name| format!("{name}=VALUE"));
        let command = format!("`cokg-agent tell {value} --correct --record {}`", position + 1);
        let call = |id: u32| format!("`Site.tell(\"{}\", result, correct=True)`", self.id_text(id));
        let python = self.records[position].id.map_or(command.clone(), call);
        let remedy = Phrase { command_line: command, python }.chosen();
        self.store
            .folder()
            .map(|_| format!(" If it is wrong, correct it with {remedy}."))
            .unwrap_or_default()
    }

    /// What is wrong with these results, if the study says that one cannot be. It quotes no result.
    pub(crate) fn implausibility(&self, outcome: &Outcome) -> Option<String> {
        let brief = self.brief.as_ref()?;
        let fault =
            |(at, name): (usize, &str)| brief.plausible.get(at)?.objection(name, outcome.get(at)?);
        brief.outcome_names().into_iter().enumerate().find_map(fault)
    }

    /// The same with its remedy, for a person who has told these results.
    pub(super) fn refusal(&self, outcome: &Outcome) -> Option<String> {
        let fault = self.implausibility(outcome)?;
        let cost = if self.is_private() { ", which the coordinator will see" } else { "" };
        Some(format!("{fault}; check the number and its units, or tell it as failed{cost}"))
    }
}
