//! What a page says about a model.

use askama::Template;
use cokg_common::space::{Parameter, Space};
use cokg_common::study::Brief;

use crate::charts::{Chart, Row};
use crate::map::Map;
use crate::slices::slices;
use crate::view::{Focus, PARAMETERS_SHOWN, Sample, View};

/// A setting within this share of the range from a bound lies on it.
const ON_BOUND: f64 = 0.005;
/// More settings than this on a bound share one sentence.
const BOUND_NOTES: usize = 8;

/// The sections of a page that show a model. `Display` gives their HTML.
#[derive(Template)]
#[template(path = "model.html")]
pub struct ModelSections<'a> {
    title: &'a str,
    /// What sets the headings and the ids of a named outcome apart.
    of_outcome: String,
    suffix: String,
    /// What the page calls its focus.
    focus_name: &'a str,
    importance: Option<Chart>,
    /// The settings and the prediction of each.
    runners_up: Vec<(String, String)>,
    maps: Vec<Chart>,
    slices: Vec<Chart>,
}

impl<'a> ModelSections<'a> {
    /// `view` is of a model of `brief`, and `focus_name` is what the page calls `focus`.
    pub fn new(
        title: &'a str,
        view: &View,
        brief: &Brief,
        focus: Focus,
        focus_name: &'a str,
    ) -> Self {
        let (space, axes) = (&brief.space, view.map_axes.unwrap_or([0, 1]));
        let outcome = brief.outcomes.get(focus.outcome);
        let maps = match axes.map(|axis| space.parameters().get(axis)) {
            [Some(across), Some(up)] if !view.map.is_empty() => {
                Map::new([across, up], &view.map, axes.map(|axis| focus.point[axis]))
                    .charts()
                    .into()
            }
            _ => Vec::new(),
        };
        // A line should break between settings, and not within one.
        let shown = view.shown_axes(space);
        let settings = |point: &[f64]| {
            let all = space.settings(point).into_iter().enumerate();
            let pairs = all.filter(|(axis, _)| shown.contains(axis)).filter_map(
                |(_, (parameter, value))| {
                    Some(format!("{}\u{a0}=\u{a0}{}", parameter.name(), parameter.label(value?)))
                },
            );
            let others = (shown.len() < space.dimensions()).then(|| "…".into());
            Vec::from_iter(pairs.chain(others)).join(", ")
        };
        let runner_up = |sample: &Sample| (settings(&sample.at), sample.figure());
        Self {
            title,
            of_outcome: outcome.map(|at| format!(": {}", at.name)).unwrap_or_default(),
            suffix: if focus.outcome > 0 {
                format!("-{}", focus.outcome + 1)
            } else {
                String::new()
            },
            focus_name,
            importance: (view.importance.len() > 1).then(|| importance(space, &view.importance)),
            runners_up: view.runners_up.iter().map(runner_up).collect(),
            maps,
            slices: slices(&view.slices, space, brief.directions()[focus.outcome], focus),
        }
    }
}

fn importance(space: &Space, shares: &[f64]) -> Chart {
    let mut ranked: Vec<_> = space.parameters().iter().zip(shares).collect();
    ranked.sort_by(|a, b| b.1.total_cmp(a.1));
    let row = |(parameter, share): (&Parameter, &f64)| {
        let percent = (100.0 * share).round();
        Row {
            label: parameter.name().into(),
            figure: format!("{percent}%"),
            span: [0.0, percent],
            mean: None,
        }
    };
    Chart {
        title: "Each one's share of how the model varies over the whole space".into(),
        footnote: match ranked.len().saturating_sub(PARAMETERS_SHOWN) {
            0 => String::new(),
            rest => format!(
                "And {rest} more, which matter no more than these, and are left out below. With \
                 fewer results than parameters, one may be here only because it moved with another."
            ),
        },
        rows: ranked.into_iter().take(PARAMETERS_SHOWN).map(row).collect(),
        ..Chart::default()
    }
}

/// A sentence for each number of `point` that lies on a bound.
pub fn bound_notes(space: &Space, point: &[f64]) -> Vec<String> {
    let note = |(parameter, value): (&Parameter, f64)| {
        if parameter.is_choice() || parameter.levels().is_some_and(|levels| levels <= 2.0) {
            return None;
        }
        let (range, place) = (parameter.range(), parameter.feature(value));
        let (side, bound) = match parameter.snap(range.high) {
            highest if place >= parameter.feature(highest) - ON_BOUND => ("upper", highest),
            _ if place <= ON_BOUND => ("lower", range.low),
            _ => return None,
        };
        let (name, bound) = (parameter.name(), parameter.setting(bound));
        let remedy = "Better may lie beyond, if the bound can move.";
        Some((name.to_owned(), format!("{name} is at its {side} bound, {bound}. {remedy}")))
    };
    let (names, notes): (Vec<String>, Vec<String>) =
        space.active_settings(point).into_iter().filter_map(note).unzip();
    if notes.len() <= BOUND_NOTES {
        return notes;
    }
    let names = names.join(", ");
    vec![format!("These are at a bound: {names}. Better may lie beyond, for those that matter.")]
}
