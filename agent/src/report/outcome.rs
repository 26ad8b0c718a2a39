//! What a site's page shows of one outcome: its results, and a model of them.

use cokg_common::normal::SPAN_95;
use cokg_common::space::{Point, Space};
use cokg_common::study::Aim;
use cokg_common::text::rounded;
use cokg_model::OwnModel;
use cokg_page::{Chart, Estimate, Focus, Model, ModelSections, View};

use crate::site::ExactModel;
use crate::{AgentError, Site};

pub(super) struct OutcomePart {
    /// What sets its headings and ids apart from those of other outcomes.
    pub of_outcome: String,
    pub suffix: String,
    pub results: Option<Chart>,
    pub check: Option<Check>,
    pub model: Option<ModelSections<'static>>,
}

/// How well the model predicts each result from the others.
pub(super) struct Check {
    pub chart: Chart,
    pub count: usize,
    pub error: String,
    pub guessing_error: String,
    pub covered: usize,
    pub verdict: &'static str,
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

impl Site {
    /// The pictures go through `best`, or else the outcome's own best result, if that lies in the study.
    pub(super) fn outcome_part(
        &self,
        outcome: usize,
        best: Option<&Point>,
    ) -> Result<OutcomePart, AgentError> {
        let (brief, setting) = (self.brief()?, self.setting(outcome)?);
        let (named, sign) = (brief.outcomes.get(outcome), setting.goal.sign());
        let numbered = (1..).zip(&self.records);
        let results: Vec<(usize, f64)> =
            numbered.filter_map(|(number, r)| Some((number, r.outcome.get(outcome)?))).collect();
        let aim: Option<Aim> = named.map_or(Some(Aim::Goal(brief.goal)), |named| named.aim);
        let mut part = OutcomePart {
            of_outcome: named.map(|named| format!(": {}", named.name)).unwrap_or_default(),
            suffix: if outcome > 0 { format!("-{}", outcome + 1) } else { String::new() },
            results: (!results.is_empty()).then(|| Chart::results(&results, aim)),
            check: None,
            model: None,
        };

        let Some(ExactModel { model, points, values }) = self.exact_model(outcome)? else {
            return Ok(part);
        };
        part.check = Some(Check::of(&model, &values, sign));

        let is_inside = |point: &&Point| {
            brief.space.parameters().iter().zip(point.iter()).all(|(p, value)| p.tolerates(*value))
        };
        let inside: Vec<Point> = points.into_iter().filter(is_inside).cloned().collect();
        let (fitted, best) = (Fitted(&model, &brief.space), best.filter(is_inside));
        part.model = best.or(inside.first()).map(|point| {
            let predicted = sign * fitted.estimates(std::slice::from_ref(point))[0].median;
            let focus = Focus { point, outcome, predicted, predicted_sd: 0.0 };
            // A runner-up in one of several outcomes is no alternative.
            let others = if brief.outcomes.len() > 1 { &[] } else { &inside[..] };
            let view = View::of(&fitted, brief, focus, others);
            ModelSections::new("This site's model", &view, brief, focus, "the best result")
        });
        Ok(part)
    }
}
