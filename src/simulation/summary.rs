//! From scored runs to means, intervals, a table and CSV.

use std::collections::BTreeMap;

use cokg_agent::Disclosure;
use cokg_common::normal::SPAN_95;
use cokg_common::outcome::lead;
use cokg_common::study::{Aim, Brief};
use cokg_common::text::{rounded, spreadsheet_safe};
use serde::Serialize;
use serde_json::json;

use super::problem::Problem;
use super::scoring::Score;
use super::yardstick::Yardstick;

/// A mean over seeds, and half the width of its 95% interval.
#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct Estimate {
    pub mean: f64,
    pub margin: f64,
}

impl Estimate {
    fn of(values: &[f64]) -> Self {
        let count = values.len() as f64;
        let (mean, freedom) = (values.iter().sum::<f64>() / count, (count - 1.0).max(1.0));
        let variance = values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / freedom;
        Self { mean, margin: cokg_common::normal::student_95(freedom) * (variance / count).sqrt() }
    }

    fn words(&self) -> String {
        format!("{} ± {}", rounded(self.mean, 3), rounded(self.margin, 2))
    }
}

/// Which of a run's answers a figure is about.
#[derive(Clone, Copy)]
pub(super) enum Whose {
    Study,
    /// Each site's own.
    Sites,
}

impl Whose {
    fn scores(self, score: &Score) -> Vec<&Score> {
        match self {
            Self::Study => vec![score],
            Self::Sites => score.sites.iter().map(|(_, own)| own).collect(),
        }
    }

    /// The share of these answers after the last round that pass a test.
    fn share(self, runs: &[Vec<Score>], passes: impl Fn(&Score) -> bool) -> f64 {
        let last = runs.iter().flat_map(|run| run.last()).flat_map(|last| self.scores(last));
        last.clone().filter(|score| passes(score)).count() as f64 / last.count() as f64
    }
}

/// An arm's label, and its scores by seed and then by round.
type Results = (String, Vec<Vec<Score>>);

/// The results of several arms on one problem.
#[derive(Debug)]
pub struct Comparison {
    pub(super) name: String,
    pub(super) arms: Vec<Results>,
    first_seed: u64,
    has_limits: bool,
    /// Whether sites have different tasks, so that what counts most is each site's own answer.
    has_tasks: bool,
    yardstick: Yardstick,
    /// The best value of a single goal, or the least distance from a single target; otherwise 1.
    optimum: f64,
}

impl Comparison {
    /// Where a problem's best is not known, regret is measured from the best answers of any run.
    pub fn new(brief: &Brief, problem: &Problem, first_seed: u64, arms: Vec<Results>) -> Self {
        let scores = arms.iter().flat_map(|(_, runs)| runs.iter().flatten());
        let found: Vec<&Vec<f64>> = scores.flat_map(|score| &score.front).collect();
        let (yardstick, outcomes) =
            (Yardstick::new(&found, &problem.ideal(brief)), brief.outcomes_or_value());
        let optimum = match (&yardstick, outcomes[lead(&outcomes)].aim) {
            (Yardstick::Goal { best, .. }, Some(Aim::Goal(goal))) => goal.sign() * best,
            (Yardstick::Goal { best, .. }, _) => best.abs(),
            _ => 1.0,
        };
        let has_limits = outcomes.iter().any(|outcome| outcome.has_limits());
        let (name, has_tasks) = (brief.name.clone(), problem.has_tasks());
        Self { name, arms, first_seed, has_limits, has_tasks, yardstick, optimum }
    }

    fn regret(&self, score: &Score) -> f64 {
        score.relative_regret.unwrap_or_else(|| self.yardstick.regret(&score.front))
    }

    /// The answers that a plot shows.
    pub(super) fn plotted(&self) -> Whose {
        if self.has_tasks { Whose::Sites } else { Whose::Study }
    }

    /// The regret after each number of rounds from 0.
    pub(super) fn curve(&self, runs: &[Vec<Score>], whose: Whose) -> Vec<Estimate> {
        let rounds = runs.iter().map(Vec::len).min().unwrap_or(0);
        let regret = |score: &Score| {
            let each = whose.scores(score);
            each.iter().map(|own| self.regret(own)).sum::<f64>() / each.len() as f64
        };
        let at = |round: usize| {
            Estimate::of(&Vec::from_iter(runs.iter().map(|run| regret(&run[round]))))
        };
        (0..rounds).map(at).collect()
    }

    /// The share of last answers whose 95% interval holds the true value.
    fn coverage(runs: &[Vec<Score>], whose: Whose) -> f64 {
        whose.share(runs, |score| {
            score.value.is_some_and(|v| (v - score.predicted).abs() <= SPAN_95 * score.predicted_sd)
        })
    }

    /// For each task, the last regret of the sites that had it.
    fn by_task<'a>(&self, runs: &'a [Vec<Score>]) -> BTreeMap<&'a str, Estimate> {
        let mut regrets: BTreeMap<&str, Vec<f64>> = BTreeMap::new();
        for (task, own) in runs.iter().flat_map(|run| run.last()).flat_map(|last| &last.sites) {
            regrets.entry(task).or_default().push(self.regret(own));
        }
        regrets.into_iter().map(|(task, all)| (task, Estimate::of(&all))).collect()
    }

    /// The audit's median error with a reading's release and without, as means over the runs.
    fn audit(runs: &[Vec<Score>]) -> Option<[f64; 2]> {
        let all: Vec<Disclosure> = runs.iter().filter_map(|run| run.last()?.readings).collect();
        let mean = |of: fn(&Disclosure) -> f64| all.iter().map(of).sum::<f64>() / all.len() as f64;
        (!all.is_empty()).then(|| [mean(|at| at.median_error), mean(|at| at.model_median_error)])
    }

    pub(super) fn seeds(&self) -> usize {
        self.arms.first().map_or(0, |(_, runs)| runs.len())
    }

    /// A line for each arm, with its mean regret at a few rounds.
    fn rows(&self, whose: Whose) -> String {
        let curves: Vec<_> = self.arms.iter().map(|(_, runs)| self.curve(runs, whose)).collect();
        let last = curves.iter().map(Vec::len).max().unwrap_or(1) - 1;
        let rounds: Vec<usize> =
            [5, 10].into_iter().filter(|round| *round < last).chain([last]).collect();
        let mut rows = vec![vec![String::new()]];
        rows[0].extend(rounds.iter().map(|round| format!("round {round}")));
        rows[0].push(if self.has_limits { "coverage  feasible" } else { "coverage" }.into());
        for ((label, runs), curve) in self.arms.iter().zip(&curves) {
            let cells = rounds
                .iter()
                .map(|round| curve.get(*round).map(Estimate::words).unwrap_or_default());
            let mut shares = format!("{:.0}%", 100.0 * Self::coverage(runs, whose));
            if self.has_limits {
                shares =
                    format!("{shares:<10}{:.0}%", 100.0 * whose.share(runs, |at| at.is_feasible));
            }
            rows.push([label.clone()].into_iter().chain(cells).chain([shares]).collect());
        }
        in_columns(&rows)
    }

    /// A line for each task, with its last regret under each arm.
    fn rows_by_task(&self) -> String {
        let arms = Vec::from_iter(self.arms.iter().map(|(_, runs)| self.by_task(runs)));
        let mut rows = vec![vec![String::new()]];
        rows[0].extend(self.arms.iter().map(|(label, _)| label.clone()));
        for task in arms.iter().take(1).flat_map(BTreeMap::keys) {
            let cells =
                arms.iter().map(|arm| arm.get(task).map(Estimate::words).unwrap_or_default());
            rows.push([task.replace(char::is_control, " ")].into_iter().chain(cells).collect());
        }
        in_columns(&rows)
    }

    /// Mean regret at a few rounds, for people.
    pub fn table(&self) -> String {
        let (name, seeds) = (&self.name, self.seeds());
        let measure = match self.yardstick {
            Yardstick::Limits => "regret is 1 for an answer that is not feasible".into(),
            Yardstick::Goal { .. } if self.has_tasks => "a random design's regret is 1".into(),
            Yardstick::Goal { .. } => format!("best value {}", rounded(self.optimum, 5)),
            Yardstick::Front { .. } => {
                "regret is the share of the best hypervolume that is lacking".into()
            }
        };
        let mut text =
            format!("{name}: mean regret over {seeds} seeds ± its 95% interval; {measure}");
        if self.has_tasks {
            text += &format!("\n\nEach site's own answer:{}", self.rows(Whose::Sites));
            text += &format!("\n\nThe same after the last round, by site:{}", self.rows_by_task());
            text += "\n\nThe study's answer, for the mean of the sites:";
        }
        text += &self.rows(Whose::Study);
        for (label, runs) in &self.arms {
            if let Some([told, alone]) = Self::audit(runs).map(|both| both.map(|at| rounded(at, 2)))
            {
                text += &format!(
                    "\n{label}: half of a site's readings can be told to {told}; by the model alone, to {alone}"
                );
            }
        }
        text
    }

    /// Each arm's regret curve and coverage.
    pub fn json(&self) -> serde_json::Value {
        let arm = |(label, runs): &Results| {
            let summary = |mut json: serde_json::Value, whose: Whose| {
                json["regret"] = json!(self.curve(runs, whose));
                json["coverage"] = Self::coverage(runs, whose).into();
                if self.has_limits {
                    json["feasible"] = whose.share(runs, |at| at.is_feasible).into();
                }
                json
            };
            let mut arm = summary(json!({ "label": label }), Whose::Study);
            if self.has_tasks {
                (arm["own"], arm["sites"]) =
                    (summary(json!({}), Whose::Sites), json!(self.by_task(runs)));
            }
            if let Some([told, alone]) = Self::audit(runs) {
                arm["audit"] = json!({ "median_error": told, "model_median_error": alone });
            }
            arm
        };
        let arms: Vec<_> = self.arms.iter().map(arm).collect();
        json!({ "problem": self.name, "optimum": self.optimum, "seeds": self.seeds(), "arms": arms })
    }

    /// A row for each arm, seed and round. If sites have different tasks, each site has a row too, and a
    /// last column names its task.
    pub fn write_csv(&self, out: impl std::io::Write) -> std::io::Result<()> {
        let mut table = csv::Writer::from_writer(out);
        let header = ["strategy", "seed", "round", "regret", "value", "predicted", "predicted_sd"];
        table.write_record(header.into_iter().chain(self.has_tasks.then_some("site")))?;
        for (label, runs) in &self.arms {
            for (seed, run) in (self.first_seed..).zip(runs) {
                for (round, whole) in run.iter().enumerate() {
                    let sites = whole.sites.iter().map(|(task, own)| (task.as_str(), own));
                    for (task, score) in [("", whole)].into_iter().chain(sites) {
                        let Score { value, predicted, predicted_sd, .. } = score;
                        let site = Vec::from_iter(self.has_tasks.then(|| spreadsheet_safe(task)));
                        let figures = (self.regret(score), value, predicted, predicted_sd);
                        table.serialize((spreadsheet_safe(label), seed, round, figures, site))?;
                    }
                }
            }
        }
        table.flush()
    }
}

/// Rows of cells as lines, each after a line break. The first cell of a row is its label.
fn in_columns(rows: &[Vec<String>]) -> String {
    /// Wide enough for any estimate.
    const LEAST_WIDTH: usize = 19;
    let width = |column: usize| {
        let widest = rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
        if column == 0 { widest } else { widest.max(LEAST_WIDTH) }
    };
    let line = |row: &Vec<String>| {
        let cells = row.iter().enumerate().map(|(at, cell)| format!("{cell:<0$}", width(at)));
        format!("\n{}", Vec::from_iter(cells).join("  ").trim_end())
    };
    rows.iter().map(line).collect()
}
