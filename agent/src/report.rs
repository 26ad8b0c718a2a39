//! The site's own page. It holds the records, so it is only ever written to a file.

use askama::Template;
use cokg_common::linalg::top;
use cokg_common::normal::SPAN_95;
use cokg_common::space::{Point, Space};
use cokg_common::study::Named;
use cokg_common::text::{exact, rounded};
use cokg_model::OwnModel;
use cokg_page::{Chart, Estimate, Focus, Model, ModelSections, View, bound_notes};

use crate::record::Record;
use crate::{AgentError, Site, Status};

/// Fewer results than this give no model worth showing.
const FEWEST_RESULTS: usize = 4;
/// The model takes at most this many, so that the page is ready in seconds.
const MOST_RESULTS: usize = 1000;

/// A parameter's name, and its setting.
type Settings<'a> = Vec<(&'a str, String)>;

#[derive(Template)]
#[template(path = "report.html")]
struct Page<'a> {
    study: &'a str,
    goal: &'a str,
    status: Status,
    best: Option<(String, usize, Settings<'a>)>,
    bound_notes: Vec<String>,
    answer: Settings<'a>,
    results: Chart,
    model: Option<ModelSections<'a>>,
    check: Option<Check>,
    names: Vec<&'a str>,
    records: Vec<Vec<String>>,
}

/// How well the model predicts each result from the others.
struct Check {
    chart: Chart,
    count: usize,
    error: String,
    guessing_error: String,
    covered: usize,
    verdict: &'static str,
}

impl Check {
    fn of(model: &OwnModel, values: &[f64], sign: f64) -> Self {
        let (count, left_out) = (values.len() as f64, model.left_out());
        let pairs = || values.iter().zip(&left_out);
        let squares: f64 = pairs().map(|(value, (mean, _))| (value - mean).powi(2)).sum();
        let average = values.iter().sum::<f64>() / count;
        // Each result against the average of the others.
        let deviation = |value: &f64| (value - average) * count / (count - 1.0);
        let guessing_squares: f64 = values.iter().map(|value| deviation(value).powi(2)).sum();
        let is_covered = |(value, (mean, variance)): &(&f64, &(f64, f64))| {
            (*value - mean).abs() <= SPAN_95 * variance.sqrt()
        };
        let plotted: Vec<[f64; 2]> =
            pairs().map(|(value, (mean, _))| [sign * value, sign * mean]).collect();
        Self {
            chart: Chart::agreement(&plotted),
            count: values.len(),
            error: rounded((squares / count).sqrt(), 2),
            guessing_error: rounded((guessing_squares / count).sqrt(), 2),
            covered: pairs().filter(is_covered).count(),
            verdict: match (squares / guessing_squares).sqrt() {
                ..0.4 => "It predicts well.",
                ..0.8 => "It predicts roughly.",
                _ => {
                    "It predicts little better than the average does, so do not rely on its pictures yet."
                }
            },
        }
    }
}

struct Fitted<'a>(&'a OwnModel, &'a Space);

impl Model for Fitted<'_> {
    fn estimates(&self, points: &[Point]) -> Vec<Estimate> {
        let estimate = |(mean, variance): (f64, f64)| Estimate {
            score: mean,
            median: mean,
            margins: [SPAN_95 * variance.sqrt(); 2],
        };
        self.0.predict(&self.1.features(points)).into_iter().map(estimate).collect()
    }
}

fn settings<'a>(space: &'a Space, point: &[f64], all_digits: bool) -> Settings<'a> {
    let each = space.parameters().iter().zip(point);
    each.map(|(p, value)| (p.name(), if all_digits { p.setting(*value) } else { p.label(*value) }))
        .collect()
}

/// The positions of all of a few values; of many, the best and an even sample of the rest.
fn thinned(values: &[f64]) -> Vec<usize> {
    let mut ranked = top(values, values.len());
    let rest = ranked.split_off(ranked.len().min(MOST_RESULTS / 2));
    ranked.extend(rest.iter().step_by(rest.len().div_ceil(MOST_RESULTS / 2).max(1)));
    ranked
}

impl Site {
    /// The site's own page, as one self-contained HTML file. It shows the exact records in every
    /// privacy mode.
    pub fn page(&self) -> Result<String, AgentError> {
        let (brief, space, status) = (self.brief()?, self.record_space()?, self.status());
        let numbered = (1..).zip(&self.records);
        let results: Vec<(usize, f64)> =
            numbered.clone().filter_map(|(number, r)| Some((number, r.outcome.0?))).collect();
        let (model, check) = self.own_model(&results)?.unzip();
        let row = |(number, record): (usize, &Record)| {
            let id = record.id.map(|id| self.id_text(id)).unwrap_or_default();
            let result = record.outcome.0.map_or("failed".into(), exact);
            let settings = settings(space, &record.point, true).into_iter().map(|(_, text)| text);
            [number.to_string(), result]
                .into_iter()
                .chain(settings)
                .chain([id, record.origin.name().into()])
                .collect()
        };
        let best = status.best.as_ref();
        let page = Page {
            study: &brief.name,
            goal: brief.goal.name(),
            best: best
                .map(|best| (exact(best.value), best.record, settings(space, &best.point, true))),
            bound_notes: best
                .map(|best| bound_notes(&brief.space, &best.point))
                .unwrap_or_default(),
            answer: status
                .answer
                .as_ref()
                .map(|at| settings(space, &at.point, false))
                .unwrap_or_default(),
            results: Chart::results(&results, brief.goal.sign()),
            model: model.flatten(),
            check,
            names: space.parameters().iter().map(|parameter| parameter.name()).collect(),
            records: numbered.map(row).collect(),
            status,
        };
        Ok(page.to_string())
    }

    /// The pictures go through the best result that lies in the study, if any does.
    fn own_model(
        &self,
        results: &[(usize, f64)],
    ) -> Result<Option<(Option<ModelSections<'static>>, Check)>, AgentError> {
        let (brief, sign) = (self.brief()?, self.brief()?.goal.sign());
        let used = thinned(&results.iter().map(|(_, value)| sign * value).collect::<Vec<_>>());
        let points: Vec<&Point> =
            used.iter().map(|at| &self.records[results[*at].0 - 1].point).collect();
        let values: Vec<f64> = used.iter().map(|at| sign * results[*at].1).collect();
        let model = OwnModel::fit(self.features(&points)?, &values, brief.kernel);
        let Some(model) = model.filter(|_| values.len() >= FEWEST_RESULTS) else { return Ok(None) };

        let is_inside = |point: &&Point| {
            brief.space.parameters().iter().zip(point.iter()).all(|(p, value)| p.tolerates(*value))
        };
        let inside: Vec<Point> = points.into_iter().filter(is_inside).cloned().collect();
        let fitted = Fitted(&model, &brief.space);
        let sections = inside.first().map(|best| {
            let focus =
                Focus { point: best, predicted: sign * fitted.estimates(&inside[..1])[0].median };
            let view = View::of(&fitted, brief, focus, &inside);
            ModelSections::new("This site's model", &view, brief, focus, "the best result")
        });
        Ok(Some((sections, Check::of(&model, &values, sign))))
    }
}
