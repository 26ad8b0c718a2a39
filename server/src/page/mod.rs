//! The read-only page: served live, or saved as one file.

mod http;

use askama::Template;
use cokg_common::outcome::lead;
use cokg_common::protocol::Answer;
use cokg_common::space::{Point, Space};
use cokg_common::study::{Brief, Named};
use cokg_page::{
    AnswerCard, Chart, Estimate, Focus, FrontSection, Model, ModelSections, View, bound_notes,
};
pub use cokg_page::{Axis, Tick};
use cokg_planner::model::{Marginal, Surrogate};
use cokg_planner::{Finding, Plan};
pub use http::PageFlags;

use crate::rounds::Status;
use crate::store::Snapshot;

#[derive(Template)]
#[template(path = "page.html")]
struct Page<'a> {
    name: &'a str,
    status: &'a Status,
    answer: Option<AnswerCard>,
    front: Option<FrontSection>,
    /// The chart, and the name of the outcome that it shows if that has one.
    course: Option<(Chart, Option<&'a str>)>,
    bound_notes: Vec<String>,
    models: Vec<ModelSections<'a>>,
    live: bool,
}

fn card(answer: &Answer, brief: &Brief) -> AnswerCard {
    let (evidence, basis) = (answer.evidence(), answer.basis().unwrap_or_default());
    let remarks = match brief.outcomes.is_empty() {
        true => format!(
            "Predicted value and its 95% interval. It rests on {evidence}. Goal: {}. {basis}",
            brief.goal.name()
        ),
        false => {
            format!("Predicted values and their 95% intervals. They rest on {evidence}. {basis}")
        }
    };
    AnswerCard::new(answer, brief, &remarks)
}

/// The answer's point and its prediction of one outcome, if there is one.
fn focus<'a>(answer: &'a Answer, brief: &Brief, outcome: usize) -> Option<Focus<'a>> {
    let (predicted, predicted_sd) = match brief.outcomes.get(outcome) {
        Some(named) => answer.outcome(&named.name).map(|at| (at.predicted, at.predicted_sd))?,
        None => (outcome == 0).then_some((answer.predicted, answer.predicted_sd))?,
    };
    Some(Focus { point: &answer.point, outcome, predicted, predicted_sd })
}

/// The page for a study, as one self-contained file. A `live` one keeps itself up to date.
pub fn render(snapshot: &Snapshot, live: bool) -> String {
    let Snapshot { brief, status, course, views } = snapshot;
    let answer = status.answer.as_ref().filter(|answer| brief.space.spans(&answer.point));
    let model = |(outcome, view): (usize, &Option<View>)| {
        let focus = focus(answer?, brief, outcome)?;
        Some(ModelSections::new("Central model", view.as_ref()?, brief, focus, "the answer"))
    };
    let leading = lead(&brief.outcomes);
    let mut course = course.clone();
    course.retain(|answer| focus(answer, brief, leading).is_some());
    let name = brief.outcomes.get(leading).map(|outcome| outcome.name.as_str());
    let page = Page {
        name: &brief.name,
        status,
        answer: answer.map(|answer| card(answer, brief)),
        front: answer.and_then(|answer| FrontSection::of(answer, brief)),
        course: (!course.is_empty()).then(|| (Chart::course(&course, status.rounds), name)),
        bound_notes: answer.map(|at| bound_notes(&brief.space, &at.point)).unwrap_or_default(),
        models: views.iter().enumerate().filter_map(model).collect(),
        live,
    };
    page.to_string()
}

struct CentralModel<'a>(&'a dyn Surrogate, &'a Space);

impl Model for CentralModel<'_> {
    fn estimates(&self, points: &[Point]) -> Vec<Estimate> {
        let Self(surrogate, space) = self;
        let estimate = |marginal: Marginal| {
            let (median, margins) = surrogate.in_units(None, marginal);
            Estimate { score: marginal.mean, median, margins }
        };
        surrogate.marginals(None, &space.features(points)).into_iter().map(estimate).collect()
    }
}

/// What the page shows of a plan's model of each outcome, where it has one to show.
pub(crate) fn views_of(plan: &Plan, brief: &Brief) -> Vec<Option<View>> {
    let answer = crate::rounds::answer_of(&plan.answer, brief, 0);
    let view = |(outcome, finding): (usize, &Finding)| {
        let model = CentralModel(finding.surrogate.as_deref()?, &brief.space);
        Some(View::of(&model, brief, focus(&answer, brief, outcome)?, &plan.runners_up))
    };
    plan.findings.iter().enumerate().map(view).collect()
}
