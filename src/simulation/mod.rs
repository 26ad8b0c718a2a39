//! Strategies side by side, over seeds. It drives the product's own state machines.

mod cache;
mod experiment;
mod plot;
mod pooled;
mod problem;
mod scoring;
mod summary;
mod trial;
mod yardstick;

use cokg_agent::Privacy;
use cokg_common::study::Study;
pub use experiment::{
    DEFAULT_SEEDS, DEFAULT_STRATEGIES, Experiment, Setting, StudySource, Subject,
};
pub use problem::Problem;
pub use scoring::Score;
pub use summary::Comparison;
pub use trial::Trial;

use crate::Error;

/// How the simulated sites differ from ideal ones.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Conditions {
    /// The standard deviation of the sites' constant offsets, as a multiple of the objective's.
    pub offsets: f64,
    /// The first site's noise has this many times the others' standard deviation.
    pub first_site_noise: f64,
    /// The privacy mode of the private sites.
    pub privacy: Privacy,
    /// How many of the first sites are private. By default all are.
    pub private_sites: usize,
}

impl Default for Conditions {
    fn default() -> Self {
        Self {
            offsets: 0.0,
            first_site_noise: 1.0,
            privacy: Privacy::Model,
            private_sites: usize::MAX,
        }
    }
}

/// One line of a comparison.
#[derive(Clone, Debug)]
pub struct Arm {
    /// Its name in tables and plots.
    pub label: String,
    /// The study that it runs.
    pub study: Study,
    /// Whether it is the baseline that pools the raw records and runs q-KG on them.
    pub shares_data: bool,
}

impl Arm {
    /// Runs the study once, and scores the answer after each number of rounds from 0.
    pub fn run(
        &self,
        problem: &Problem,
        conditions: Conditions,
        seed: u64,
    ) -> Result<Vec<Score>, Error> {
        let mut study = self.study.clone();
        study.seed = seed;
        let mut trial = Trial::new(study, problem, conditions)?;
        let mut answers = if self.shares_data { pooled::run(&mut trial)? } else { trial.run()? };
        // A study that stops early keeps its answer.
        if let Some(last) = answers.last().cloned() {
            answers.resize(self.study.brief.rounds as usize + 1, last);
        }
        let mut scores = trial.scores(&answers)?;
        let is_private = conditions.privacy != Privacy::Model && !self.shares_data;
        if let Some(last) = scores.last_mut().filter(|_| is_private) {
            last.readings = trial.disclosure()?;
        }
        Ok(scores)
    }
}
