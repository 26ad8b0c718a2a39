//! The read-only page: served live, or saved as one file.

mod http;

use askama::Template;
use cokg_common::space::{Point, Space};
use cokg_common::study::{Brief, Named};
pub use cokg_page::{Axis, Tick};
use cokg_page::{Chart, Estimate, Focus, Model, ModelSections, View, bound_notes};
pub use http::PageFlags;

use crate::planning::{Plan, Surface};
use crate::rounds::Status;
use crate::store::Snapshot;

#[derive(Template)]
#[template(path = "page.html")]
struct Page<'a> {
    name: &'a str,
    goal: &'a str,
    status: &'a Status,
    /// Each parameter's name, and its value in the answer.
    best: Vec<(&'a str, String)>,
    course: Option<Chart>,
    bound_notes: Vec<String>,
    model: Option<ModelSections<'a>>,
    live: bool,
}

/// The page for a study, as one self-contained file. A `live` one keeps itself up to date.
pub fn render(snapshot: &Snapshot, live: bool) -> String {
    let Snapshot { brief, status, course, view } = snapshot;
    let answer = status.answer.as_ref().filter(|answer| brief.space.spans(&answer.point));
    let best = brief.space.parameters().iter().zip(answer.iter().flat_map(|answer| &answer.point));
    let model = view.as_ref().zip(answer).map(|(view, answer)| {
        let focus = Focus { point: &answer.point, predicted: answer.predicted };
        ModelSections::new("Central model", view, brief, focus, "the answer")
    });
    let page = Page {
        name: &brief.name,
        goal: brief.goal.name(),
        status,
        best: best.map(|(parameter, value)| (parameter.name(), parameter.label(*value))).collect(),
        course: (!course.is_empty()).then(|| Chart::course(course, status.rounds)),
        bound_notes: answer.map(|at| bound_notes(&brief.space, &at.point)).unwrap_or_default(),
        model,
        live,
    };
    page.to_string()
}

struct CentralModel<'a>(&'a Surface, &'a Space);

impl Model for CentralModel<'_> {
    fn estimates(&self, points: &[Point]) -> Vec<Estimate> {
        let Self(surface, space) = self;
        let estimate = |(score, variance): (f64, f64)| {
            let (median, margins) = surface.lopsided(score, variance);
            Estimate { score, median, margins }
        };
        surface.predict(&space.features(points)).into_iter().map(estimate).collect()
    }
}

/// What the page shows of a plan's model, if it has one to show.
pub(crate) fn view_of(plan: &Plan, brief: &Brief) -> Option<View> {
    let model = CentralModel(plan.surface.as_ref()?, &brief.space);
    let predicted = brief.goal.sign() * plan.answer.predicted;
    Some(View::of(&model, brief, Focus { point: &plan.answer.point, predicted }, &plan.evaluated))
}
