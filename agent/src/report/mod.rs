//! The site's own page. It holds the records, so it is only ever written to a file.

mod outcome;

use askama::Template;
use cokg_common::protocol::Answer;
use cokg_common::space::{Parameter, Space};
use cokg_common::text::exact;
use cokg_page::{AnswerCard, Chart, FrontSection, bound_notes};

use self::outcome::OutcomePart;
use crate::record::Record;
use crate::site::FEWEST_RESULTS;
use crate::{AgentError, Best, Site, Spent, Status};

type ByName<'a> = Vec<(&'a str, String)>;

#[derive(Template)]
#[template(path = "report.html")]
struct Page<'a> {
    study: &'a str,
    goal: String,
    status: Status,
    /// Its result, its record's number, and its other outcomes and its settings.
    best: Option<(String, usize, ByName<'a>)>,
    has_limits: bool,
    bound_notes: Vec<String>,
    /// The answer's, and the coordinator's to this site.
    warnings: Vec<String>,
    /// The site's own answer, unless that is just the study's.
    own: Option<AnswerCard>,
    answer: Option<AnswerCard>,
    front: Option<FrontSection>,
    /// The records, for each pair of goals.
    trade_offs: Vec<Chart>,
    parts: Vec<OutcomePart>,
    outcomes: Vec<&'a str>,
    names: Vec<&'a str>,
    records: Vec<Vec<String>>,
    /// For each location: its ε, its releases and its settings.
    spent: Vec<Vec<String>>,
}

/// A cell for each parameter, which is empty where that is not active.
fn cells(space: &Space, point: &[f64], text: fn(&Parameter, f64) -> String) -> Vec<String> {
    let settings = space.settings(point).into_iter();
    settings.map(|(p, value)| value.map(|value| text(p, value)).unwrap_or_default()).collect()
}

impl Site {
    fn record_row(&self, space: &Space, number: usize, record: &Record) -> Vec<String> {
        let result = |outcome: usize| match record.outcome.in_words(outcome) {
            Some(words) if record.withholds(outcome) => words + " (withheld)",
            None if record.outcome.has_failed() => "failed".into(),
            words => words.unwrap_or_default(),
        };
        let id = record.id.map(|id| self.id_text(id)).unwrap_or_default();
        let results = (0..record.released.len()).map(result);
        let settings = cells(space, &record.point, Parameter::setting);
        let last = [id, record.origin.name().into()];
        [number.to_string()].into_iter().chain(results).chain(settings).chain(last).collect()
    }

    /// The site's own page, as one self-contained HTML file. It shows the exact records in every
    /// privacy mode.
    pub fn page(&self) -> Result<String, AgentError> {
        let (brief, space, status) = (self.brief()?, self.record_space()?, self.status());
        let (outcomes, best, answer) =
            (brief.outcome_names(), status.best.as_ref(), status.answer.as_ref());
        let spent = |spent: &Spent| {
            let totals = [exact(spent.epsilon), spent.releases.to_string()];
            totals.into_iter().chain(cells(space, &spent.point, Parameter::label)).collect()
        };
        let described = |best: &Best| {
            let others = (0..outcomes.len()).filter(|at| *at != self.leading_outcome());
            let others = others.filter_map(|at| Some((outcomes[at], best.outcome.in_words(at)?)));
            let settings = space.active_settings(&best.point).into_iter();
            let rows = others.chain(settings.map(|(p, value)| (p.name(), p.setting(value))));
            let name =
                brief.outcomes.get(self.leading_outcome()).map(|at| format!("{} = ", at.name));
            (name.unwrap_or_default() + &exact(best.value), best.record, rows.collect())
        };
        let values =
            |record: &Record| (0..outcomes.len()).map(|at| record.outcome.get(at)).collect();
        let values: Vec<Vec<Option<f64>>> = self.records.iter().map(values).collect();
        let focus = best.filter(|_| !brief.outcomes.is_empty()).map(|best| &best.point);
        let own = answer.and_then(Answer::distinct_own);
        let mut warnings: Vec<String> = Vec::new();
        let of_answers = own.into_iter().chain(answer).flat_map(|answer| &answer.warnings);
        for warning in status.warnings.iter().chain(of_answers) {
            warnings.extend((!warnings.contains(warning)).then(|| warning.clone()));
        }
        let own_remarks =
            "Predicted for this site alone, with its 95% interval. No other site is sent it.";
        let remarks = "Predicted for the study as a whole, with its 95% interval.";
        let page = Page {
            study: &brief.name,
            goal: brief.goal_in_words(),
            best: best.map(described),
            has_limits: brief.outcomes.iter().any(|outcome| outcome.has_limits()),
            bound_notes: best
                .map(|best| bound_notes(&brief.space, &best.point))
                .unwrap_or_default(),
            warnings,
            own: own.map(|own| AnswerCard::new(own, brief, own_remarks)),
            answer: answer.map(|answer| AnswerCard::new(answer, brief, remarks)),
            front: own.or(answer).and_then(|answer| FrontSection::of(answer, brief)),
            trade_offs: Chart::trade_offs(
                &brief.outcomes,
                &values,
                best.map(|best| best.record - 1),
            ),
            parts: (0..outcomes.len())
                .map(|at| self.outcome_part(at, focus))
                .collect::<Result<_, _>>()?,
            names: space.parameters().iter().map(Parameter::name).collect(),
            records: (1..)
                .zip(&self.records)
                .map(|(at, record)| self.record_row(space, at, record))
                .collect(),
            spent: status.spent.iter().map(spent).collect(),
            outcomes,
            status,
        };
        Ok(page.to_string())
    }
}
