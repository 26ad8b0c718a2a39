//! An answer's predictions and settings.

use askama::Template;
use cokg_common::protocol::Answer;
use cokg_common::study::{Brief, NamedOutcome};

/// What a page says of an answer. `Display` gives its HTML.
#[derive(Template)]
#[template(path = "answer.html")]
pub struct AnswerCard {
    prediction: String,
    /// Each named outcome, what is wanted of it, and its prediction.
    outcomes: Vec<(String, String, String)>,
    remarks: String,
    settings: Vec<(String, String)>,
}

impl AnswerCard {
    /// `remarks` say what the predictions are.
    pub fn new(answer: &Answer, brief: &Brief, remarks: &str) -> Self {
        let outcome = |outcome: &NamedOutcome| {
            let figure = answer.outcome(&outcome.name).map(|prediction| prediction.figure());
            (outcome.name.clone(), outcome.describe(), figure.unwrap_or("not measured".into()))
        };
        let settings = brief.space.active_settings(&answer.point).into_iter();
        Self {
            prediction: answer.prediction(),
            outcomes: brief.outcomes.iter().map(outcome).collect(),
            remarks: [remarks, &answer.chance_in_words().unwrap_or_default()]
                .join(" ")
                .trim()
                .into(),
            settings: settings.map(|(p, value)| (p.name().into(), p.label(value))).collect(),
        }
    }
}
