//! From scored runs to means, intervals, a table and CSV.

use cokg_agent::Disclosure;
use cokg_common::normal::SPAN_95;
use cokg_common::outcome::lead;
use cokg_common::study::{Aim, Brief};
use cokg_common::text::{rounded, spreadsheet_safe};
use serde::Serialize;
use serde_json::json;

use super::Problem;
use super::yardstick::Yardstick;

/// One answer, beside the truth.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Score {
    /// The true value at the answer; `None` if evaluations fail there.
    pub value: Option<f64>,
    /// What the study predicted.
    pub predicted: f64,
    /// The standard deviation of that prediction.
    pub predicted_sd: f64,
    /// Whether the answer truly meets the limits, and evaluations succeed there.
    pub is_feasible: bool,
    /// The true score in each goal, of the answer and then of its front, as far as they are feasible.
    pub front: Vec<Vec<f64>>,
    /// After the last round, how closely a private site's readings can be told.
    pub readings: Option<Disclosure>,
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
    first_seed: u64,
    has_limits: bool,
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
        Self { name: brief.name.clone(), arms, first_seed, has_limits, yardstick, optimum }
    }

    fn regret(&self, score: &Score) -> f64 {
        self.yardstick.regret(&score.front)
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

    /// The share of runs whose last answer truly meets the limits.
    fn feasibility(runs: &[Vec<Score>]) -> f64 {
        runs.iter().flat_map(|run| run.last()).filter(|score| score.is_feasible).count() as f64
            / runs.len() as f64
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
        let (name, seeds) = (&self.name, self.seeds());
        let measure = match self.yardstick {
            Yardstick::Limits => "regret is 1 for an answer that is not feasible".into(),
            Yardstick::Goal { .. } => format!("best value {}", rounded(self.optimum, 5)),
            Yardstick::Front { .. } => {
                "regret is the share of the best hypervolume that is lacking".into()
            }
        };
        let mut text =
            format!("{name}: mean regret over {seeds} seeds ± its 95% interval; {measure}");
        let last = if self.has_limits { "coverage  feasible" } else { "coverage" };
        text += &row("", rounds.iter().map(|round| format!("round {round}")).collect(), last);
        for ((label, runs), curve) in self.arms.iter().zip(&curves) {
            let words =
                |at: &Estimate| format!("{} ± {}", rounded(at.mean, 3), rounded(at.margin, 2));
            let cells = rounds
                .iter()
                .map(|round| curve.get(*round).map(words).unwrap_or_default())
                .collect();
            let mut shares = format!("{:.0}%", 100.0 * Self::coverage(runs));
            if self.has_limits {
                shares = format!("{shares:<10}{:.0}%", 100.0 * Self::feasibility(runs));
            }
            text += &row(label, cells, &shares);
        }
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
            let mut arm = json!({ "label": label, "regret": self.curve(runs), "coverage": Self::coverage(runs) });
            if self.has_limits {
                arm["feasible"] = Self::feasibility(runs).into();
            }
            if let Some([told, alone]) = Self::audit(runs) {
                arm["audit"] = json!({ "median_error": told, "model_median_error": alone });
            }
            arm
        };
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
                    let Score { value, predicted, predicted_sd, .. } = score;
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
