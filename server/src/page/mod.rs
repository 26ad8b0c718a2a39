//! The read-only page: served live, or saved as one file.

mod axis;
mod charts;
mod http;
mod view;

use askama::Template;
pub use axis::{Axis, Tick};
use cokg_common::study::Named;
pub use http::PageFlags;
pub(crate) use view::View;

use self::charts::Chart;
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
    model: Vec<Chart>,
    is_map: bool,
    live: bool,
}

/// The page for a study, as one self-contained file. A `live` one keeps itself up to date.
pub fn render(snapshot: &Snapshot, live: bool) -> String {
    let Snapshot { brief, status, course, view } = snapshot;
    let answer = status.answer.as_ref().filter(|answer| brief.space.spans(&answer.point));
    let best = brief.space.parameters().iter().zip(answer.iter().flat_map(|answer| &answer.point));
    let model =
        view.as_ref().zip(answer).map(|(view, answer)| charts::model(view, &brief.space, answer));
    let page = Page {
        name: &brief.name,
        goal: brief.goal.name(),
        status,
        best: best.map(|(parameter, value)| (parameter.name(), parameter.label(*value))).collect(),
        course: (!course.is_empty()).then(|| charts::course(course, status.rounds)),
        model: model.unwrap_or_default(),
        is_map: matches!(view, Some(View::Map(_))),
        live,
    };
    page.to_string()
}
