//! From scored runs to means, intervals, a table and CSV.

use cokg_common::normal::SPAN_95;
use cokg_common::study::Goal;
use cokg_common::text::{rounded, spreadsheet_safe};
use serde::Serialize;
use serde_json::json;

/// One answer, beside the truth.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Score {
    /// The true value at the answer; `None` if evaluations fail there.
    pub value: Option<f64>,
    /// What the study predicted.
    pub predicted: f64,
    /// The standard deviation of that prediction.
    pub predicted_sd: f64,
}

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
}

/// An arm's label, and its scores by seed and then by round.
type Results = (String, Vec<Vec<Score>>);

/// The results of several arms on one problem.
#[derive(Debug)]
pub struct Comparison {
    pub(super) name: String,
    pub(super) arms: Vec<Results>,
    goal: Goal,
    first_seed: u64,
    optimum: f64,
    /// What an answer is charged where evaluations fail: the worst regret of any other.
    worst: f64,
}

impl Comparison {
    /// Without a known `optimum`, regret is measured from the best answer of any run.
    pub fn new(
        name: &str,
        goal: Goal,
        optimum: Option<f64>,
        first_seed: u64,
        arms: Vec<Results>,
    ) -> Self {
        let scores = arms.iter().flat_map(|(_, runs)| runs.iter().flatten());
        let heights = scores.filter_map(|score| Some(goal.sign() * score.value?));
        let optimum =
            optimum.unwrap_or(goal.sign() * heights.clone().reduce(f64::max).unwrap_or_default());
        let worst = heights.map(|height| goal.sign() * optimum - height).fold(0.0, f64::max);
        Self { name: name.into(), arms, goal, first_seed, optimum, worst }
    }

    fn regret(&self, score: &Score) -> f64 {
        score.value.map_or(self.worst, |value| (self.goal.sign() * (self.optimum - value)).max(0.0))
    }

    /// The regret after each number of rounds from 0.
    pub(super) fn curve(&self, runs: &[Vec<Score>]) -> Vec<Estimate> {
        let rounds = runs.iter().map(Vec::len).min().unwrap_or(0);
        let at = |round: usize| {
            Estimate::of(&runs.iter().map(|run| self.regret(&run[round])).collect::<Vec<_>>())
        };
        (0..rounds).map(at).collect()
    }

    /// The share of runs whose last 95% interval holds the true value.
    fn coverage(runs: &[Vec<Score>]) -> f64 {
        let covers = |score: &&Score| {
            score.value.is_some_and(|v| (v - score.predicted).abs() <= SPAN_95 * score.predicted_sd)
        };
        runs.iter().flat_map(|run| run.last()).filter(covers).count() as f64 / runs.len() as f64
    }

    pub(super) fn seeds(&self) -> usize {
        self.arms.first().map_or(0, |(_, runs)| runs.len())
    }

    /// Mean regret at a few rounds, for people.
    pub fn table(&self) -> String {
        let curves: Vec<_> = self.arms.iter().map(|(_, runs)| self.curve(runs)).collect();
        let last = curves.iter().map(Vec::len).max().unwrap_or(1) - 1;
        let rounds: Vec<usize> =
            [5, 10].into_iter().filter(|round| *round < last).chain([last]).collect();
        let width = self.arms.iter().map(|(label, _)| label.chars().count()).max().unwrap_or(0);
        let row = |label: &str, cells: Vec<String>, coverage: &str| {
            let cells: String = cells.iter().map(|cell| format!("  {cell:<19}")).collect();
            format!("\n{label:<width$}{cells}  {coverage}")
        };
        let (name, seeds, optimum) = (&self.name, self.seeds(), rounded(self.optimum, 5));
        let mut text = format!(
            "{name}: mean regret over {seeds} seeds ± its 95% interval; best value {optimum}"
        );
        text += &row("", rounds.iter().map(|round| format!("round {round}")).collect(), "coverage");
        for ((label, runs), curve) in self.arms.iter().zip(&curves) {
            let words =
                |at: &Estimate| format!("{} ± {}", rounded(at.mean, 3), rounded(at.margin, 2));
            let cells = rounds
                .iter()
                .map(|round| curve.get(*round).map(words).unwrap_or_default())
                .collect();
            text += &row(label, cells, &format!("{:.0}%", 100.0 * Self::coverage(runs)));
        }
        text
    }

    /// Each arm's regret curve and coverage.
    pub fn json(&self) -> serde_json::Value {
        let arm = |(label, runs): &Results| json!({ "label": label, "regret": self.curve(runs), "coverage": Self::coverage(runs) });
        let arms: Vec<_> = self.arms.iter().map(arm).collect();
        json!({ "problem": self.name, "optimum": self.optimum, "seeds": self.seeds(), "arms": arms })
    }

    /// A row for each arm, seed and round.
    pub fn write_csv(&self, out: impl std::io::Write) -> std::io::Result<()> {
        let mut table = csv::Writer::from_writer(out);
        table.write_record([
            "strategy",
            "seed",
            "round",
            "regret",
            "value",
            "predicted",
            "predicted_sd",
        ])?;
        for (label, runs) in &self.arms {
            for (seed, run) in (self.first_seed..).zip(runs) {
                for (round, score) in run.iter().enumerate() {
                    let Score { value, predicted, predicted_sd } = score;
                    table.serialize((
                        spreadsheet_safe(label),
                        seed,
                        round,
                        self.regret(score),
                        value,
                        predicted,
                        predicted_sd,
                    ))?;
                }
            }
        }
        table.flush()
    }
}
