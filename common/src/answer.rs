//! A study's answer, for scripts and for people.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::normal::SPAN_95;
use crate::outcome::SURE;
use crate::space::{Point, Space};
use crate::text::rounded;
use crate::wording::WHOLE_FRONT;

/// How many points of a front a command lists for people.
const FRONT_LISTED: usize = 12;

/// The warning of an answer that is not [feasible](Answer::is_feasible).
pub const INFEASIBLE: &str = "No point is known to meet the limits, which takes a chance of 97.5%. The \
    answer is only the closest that the study has tried. Run more rounds, loosen a limit, or widen the parameters' ranges.";

/// The recommended point, in the user's units and sign.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Answer {
    /// The point. With several goals it is the balanced choice from the `front`.
    pub point: Point,
    /// The expected objective there; of named outcomes, the first that has a goal.
    pub predicted: f64,
    /// The standard deviation of that expectation.
    pub predicted_sd: f64,
    /// The rounds of evaluations behind it.
    pub rounds: u32,
    /// Whether some site evaluated this very point; `None` if the coordinator did not say.
    #[serde(default)]
    pub evaluated: Option<bool>,
    /// What to know before trusting the answer, a sentence each.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// What is expected there of each named outcome that some site has measured.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub outcomes: Vec<Prediction>,
    /// The chance that the point meets every limit, if outcomes have limits.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub chance: Option<f64>,
    /// With several goals: the points that meet the limits, and that no other beats in every goal.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub front: Option<Vec<FrontPoint>>,
    /// At a site: the answer for that site's own objective, which no other site is sent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub own: Option<Box<Answer>>,
    /// In a study on one machine: each site's own answer, by the site's name.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub sites: BTreeMap<String, Answer>,
}

/// What is expected of one outcome at a point.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Prediction {
    /// The outcome's name.
    pub name: String,
    /// Its expected value.
    pub predicted: f64,
    /// The standard deviation of that expectation.
    pub predicted_sd: f64,
}

/// A point of a Pareto front.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FrontPoint {
    /// The point.
    pub point: Point,
    /// As [`Answer::outcomes`].
    pub outcomes: Vec<Prediction>,
    /// As [`Answer::chance`].
    pub chance: Option<f64>,
}

/// A value and its 95% margin, with as many digits as the margin warrants.
fn with_margin(value: f64, sd: f64) -> String {
    let digits = (value.abs() / (SPAN_95 * sd)).log10().clamp(0.0, 12.0) as usize + 3;
    format!("{} ± {}", rounded(value, digits), rounded(SPAN_95 * sd, 2))
}

fn by_name(outcomes: &[Prediction]) -> Value {
    let entry = |at: &Prediction| {
        (at.name.clone(), json!({ "predicted": at.predicted, "predicted_sd": at.predicted_sd }))
    };
    Value::Object(outcomes.iter().map(entry).collect())
}

impl Prediction {
    /// A prediction from its parts.
    #[doc(hidden)]
    pub fn new(name: &str, predicted: f64, predicted_sd: f64) -> Self {
        Self { name: name.into(), predicted, predicted_sd }
    }

    /// The value and its 95% margin.
    pub fn figure(&self) -> String {
        with_margin(self.predicted, self.predicted_sd)
    }
}

impl FrontPoint {
    /// A point from its parts.
    #[doc(hidden)]
    pub fn new(point: Point, outcomes: Vec<Prediction>, chance: Option<f64>) -> Self {
        Self { point, outcomes, chance }
    }

    fn json(&self, space: &Space) -> Value {
        let mut json =
            json!({ "point": space.json(&self.point), "outcomes": by_name(&self.outcomes) });
        if let Some(chance) = self.chance {
            json["chance"] = chance.into();
        }
        json
    }

    fn line(&self, space: &Space) -> String {
        let value = |at: &Prediction| format!("{} {}", at.name, rounded(at.predicted, 4));
        let values: Vec<String> = self.outcomes.iter().map(value).collect();
        format!("\n  {} at {}", values.join(", "), space.label(&self.point))
    }
}

impl Answer {
    /// An answer from its parts.
    #[doc(hidden)]
    pub fn new(point: Point, predicted: f64, predicted_sd: f64, rounds: u32) -> Self {
        let (evaluated, warnings, outcomes, chance, front, own, sites) = Default::default();
        Self {
            point,
            predicted,
            predicted_sd,
            rounds,
            evaluated,
            warnings,
            outcomes,
            chance,
            front,
            own,
            sites,
        }
    }

    /// Half the width of the 95% interval around `predicted`.
    pub fn margin(&self) -> f64 {
        SPAN_95 * self.predicted_sd
    }

    /// What is expected of the outcome with this name.
    pub fn outcome(&self, name: &str) -> Option<&Prediction> {
        self.outcomes.iter().find(|prediction| prediction.name == name)
    }

    /// Whether the point is known to meet the limits, with a chance of 97.5% or more, or there are none.
    pub fn is_feasible(&self) -> bool {
        self.chance.is_none_or(|chance| chance >= SURE)
    }

    /// The object that `--json` prints.
    pub fn json(&self, space: &Space) -> Value {
        let mut json = json!({
            "best": space.json(&self.point),
            "predicted": self.predicted,
            "predicted_sd": self.predicted_sd,
            "rounds": self.rounds,
            "evaluated": self.evaluated,
            "warnings": self.warnings,
        });
        if !self.outcomes.is_empty() || self.chance.is_some() || self.front.is_some() {
            json["outcomes"] = by_name(&self.outcomes);
        }
        if let Some(chance) = self.chance {
            (json["feasible"], json["chance"]) = (self.is_feasible().into(), chance.into());
        }
        if let Some(front) = &self.front {
            json["front"] = front.iter().map(|member| member.json(space)).collect();
        }
        if let Some(own) = &self.own {
            json["own"] = own.json(space);
        }
        for (site, own) in &self.sites {
            json["sites"][site] = own.json(space);
        }
        json
    }

    /// The prediction and its 95% margin, with as many digits as the margin warrants.
    pub fn prediction(&self) -> String {
        with_margin(self.predicted, self.predicted_sd)
    }

    /// Whether the point was evaluated, in words.
    pub fn basis(&self) -> Option<&'static str> {
        self.evaluated.map(|evaluated| match evaluated {
            true => "A site has evaluated this point.",
            false => "This point comes from the model; it was not assigned and evaluated.",
        })
    }

    /// The chance that it meets the limits, in words.
    #[doc(hidden)]
    pub fn chance_in_words(&self) -> Option<String> {
        let percent = match 100.0 * self.chance? {
            99.9.. => "over 99.9".into(),
            ..0.1 => "under 0.1".into(),
            percent => rounded(percent, 3),
        };
        Some(format!("The chance that it meets the limits is {percent}%."))
    }

    /// The lines that follow the answer itself: its basis, and each warning.
    pub fn remarks(&self) -> String {
        let facts = self.basis().map(str::to_owned).into_iter().chain(self.chance_in_words());
        let warnings = self.warnings.iter().map(|warning| format!("Warning: {warning}"));
        facts.chain(warnings).map(|line| format!("\n{line}")).collect()
    }

    /// What a command prints at the end: JSON, or lines for people.
    pub fn report(&self, space: &Space, as_json: bool) -> String {
        if as_json {
            return self.json(space).to_string();
        }
        let (headline, front) = (self.headline(space), self.front_in_lines(space));
        let own = self.own_answers_in_lines(space);
        format!("{headline}\nrounds     {}{}{front}{own}", self.rounds, self.remarks())
    }

    /// The answer for this site's own objective, unless that is just the study's.
    #[doc(hidden)]
    pub fn distinct_own(&self) -> Option<&Self> {
        self.own.as_deref().filter(|own| own.differs_from(self))
    }

    /// The site's own answer that this one holds, if the study's answer is still the same in `later`.
    #[doc(hidden)]
    pub fn own_beside(mut self, later: &Self) -> Option<Self> {
        let own = self.own.take()?;
        (self == Self { own: None, sites: BTreeMap::new(), ..later.clone() }).then_some(*own)
    }

    fn differs_from(&self, other: &Self) -> bool {
        (&self.point, self.predictions()) != (&other.point, other.predictions())
    }

    /// A paragraph for each site's own answer, if any is not just the study's.
    fn own_answers_in_lines(&self, space: &Space) -> String {
        let any_differs = self.sites.values().any(|own| own.differs_from(self));
        let sites =
            self.sites.iter().filter(|_| any_differs).map(|(site, own)| (site.as_str(), own));
        let paragraph = |(whose, own): (&str, &Self)| {
            let (headline, front) = (own.headline(space), own.front_in_lines(space));
            format!("\n\nFor {whose}:\n{headline}{}{front}", own.remarks())
        };
        self.distinct_own()
            .map(|own| ("this site", own))
            .into_iter()
            .chain(sites)
            .map(paragraph)
            .collect()
    }

    /// An even sample of the front, with both of its ends.
    fn front_in_lines(&self, space: &Space) -> String {
        let Some(front) = self.front.as_ref().filter(|front| front.len() > 1) else {
            return String::new();
        };
        let (count, listed) = (front.len(), front.len().min(FRONT_LISTED));
        let line = |step: usize| front[step * (count - 1) / (listed - 1)].line(space);
        let rest = if listed < count {
            format!(", of which {WHOLE_FRONT} has all")
        } else {
            String::new()
        };
        let lines: String = (0..listed).map(line).collect();
        format!("\nIt is the balanced choice from a front of {count} points{rest}:{lines}")
    }

    /// Each named outcome with its prediction, or else the one prediction.
    #[doc(hidden)]
    pub fn predictions(&self) -> Vec<String> {
        let named = self.outcomes.iter().map(|at| format!("{} = {}", at.name, at.figure()));
        named.chain(self.outcomes.is_empty().then(|| self.prediction())).collect()
    }

    /// The point and its predictions, a line each.
    pub fn headline(&self, space: &Space) -> String {
        let predictions = self.predictions().join(" (95%)\n           ");
        format!("best       {}\npredicted  {predictions} (95%)", space.label(&self.point))
    }

    /// The results that it rests on, in words.
    pub fn evidence(&self) -> String {
        match self.rounds {
            0 => "the results from before round 1".into(),
            round => format!("the results up to round {round}"),
        }
    }
}
