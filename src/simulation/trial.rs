//! One study without sockets: the same coordinator and sites, and the same bytes between them.

use std::sync::Arc;
use std::time::Duration;

use cokg_agent::{AgentError, Outcome, Site, Step, Store};
use cokg_common::protocol::{Answer, SiteName};
use cokg_common::random::{Generator, generator};
use cokg_common::space::{Point, Space};
use cokg_common::study::{Pace, Study};
use cokg_server::planning::{Plan, Round};
use cokg_server::rounds::{Coordinator, Ledger};
use prost::Message;
use rand::RngExt;
use tracing::debug_span;

use super::{Conditions, Problem, Score};
use crate::Error;
use crate::local::seeded_site;

/// A warm-up with this many failures and no result is given up.
const MAX_WARMUP_FAILURES: usize = 100;

/// A site and its instrument.
pub(super) struct Lab {
    name: SiteName,
    site: Site,
    offset: f64,
    noisiness: f64,
    rng: Generator,
    /// Kept for the baseline that shares them.
    pub results: Vec<(Point, f64)>,
}

impl Lab {
    pub fn read(
        &mut self,
        problem: &Problem,
        space: &Space,
        point: Point,
    ) -> Result<Option<f64>, Error> {
        let value = problem
            .read(space, &point, self.noisiness, &mut self.rng)?
            .map(|value| value + self.offset);
        self.results.extend(value.map(|value| (point, value)));
        Ok(value)
    }

    /// Evaluates every point in hand, the warm-up included.
    pub fn work(&mut self, problem: &Problem, space: &Space) -> Result<(), Error> {
        while let Some(task) = self.site.task()? {
            let value = self.read(problem, space, task.point)?;
            let count = self.site.finish(value.map_or(Outcome::FAILED, Outcome::value), &[])?;
            if count >= MAX_WARMUP_FAILURES && self.results.is_empty() {
                return Err(AgentError::AlwaysFails(count as u32, "gave no result".into()).into());
            }
        }
        Ok(())
    }
}

/// One simulated study, which can be run whole or a round at a time.
pub struct Trial<'a> {
    pub(super) study: Arc<Study>,
    pub(super) problem: &'a Problem,
    pub(super) labs: Vec<Lab>,
    coordinator: Coordinator,
    largest_report: usize,
}

fn through_the_wire<M: Message + Default>(message: M) -> M {
    let _stage = debug_span!("wire").entered();
    M::decode(&message.encode_to_vec()[..]).expect("protobuf decodes what it encoded")
}

impl<'a> Trial<'a> {
    /// Sets up the sites. Simulated ones are never late, so every round has them all.
    pub fn new(
        mut study: Study,
        problem: &'a Problem,
        conditions: Conditions,
    ) -> Result<Self, Error> {
        study.pace = Pace::default();
        let study = Arc::new(study);
        let mut coordinator =
            Coordinator::new(study.clone(), Ledger::new(&study, "simulated".into()))?;
        let spread =
            if conditions.offsets > 0.0 { problem.spread(&study.brief.space)? } else { 0.0 };
        let mut labs = Vec::new();
        for number in 1..=study.agents {
            let name = SiteName::numbered(number);
            let mut site = Site::open(
                Store::in_memory()?,
                seeded_site(&study, number).privacy(conditions.privacy),
            )?;
            site.joined(coordinator.join(&name)?)?;
            let draw: f64 =
                generator(study.seed, "offset", number as u64).sample(rand_distr::StandardNormal);
            let noisiness = if number == 1 { conditions.first_site_noise } else { 1.0 };
            let (offset, rng) = (
                conditions.offsets * spread * draw,
                generator(study.seed, "readings", number as u64),
            );
            labs.push(Lab { name, site, offset, noisiness, rng, results: Vec::new() });
        }
        Ok(Self { study, problem, labs, coordinator, largest_report: 0 })
    }

    /// Has every site evaluate its points and report, and gives the round to plan; `None` when the
    /// study is done.
    pub fn gather(&mut self) -> Result<Option<Round>, Error> {
        for lab in &mut self.labs {
            loop {
                lab.work(self.problem, &self.study.brief.space)?;
                let instruction = self.coordinator.next(&lab.name, lab.site.progress())?;
                match lab
                    .site
                    .follow(through_the_wire(instruction.to_wire(self.study.brief.goal)))?
                {
                    Step::Offered(batch) => lab.site.take(batch)?,
                    Step::Report(report) => {
                        self.largest_report = self.largest_report.max(report.encoded_len());
                        let report = through_the_wire(*report);
                        debug_span!("validation")
                            .in_scope(|| self.coordinator.report(&lab.name, report))?;
                    }
                    Step::Wait { .. } | Step::Done(_) => break,
                }
            }
        }
        Ok(self.coordinator.advance(Duration::ZERO).plan)
    }

    /// Adopts the plan of the round that [`Self::gather`] gave.
    pub fn adopt(&mut self, plan: Plan) {
        self.coordinator.planned(plan);
    }

    /// The answer after each number of rounds from 0.
    pub fn run(&mut self) -> Result<Vec<Answer>, Error> {
        let mut answers = Vec::new();
        while let Some(round) = self.gather()? {
            self.adopt(round.plan());
            answers.extend(self.coordinator.status().answer);
        }
        Ok(answers)
    }

    /// The bytes of the largest report so far.
    pub fn largest_report(&self) -> usize {
        self.largest_report
    }

    pub(super) fn score(&self, answer: &Answer) -> Result<Score, Error> {
        let value = self.problem.truth(&self.study.brief.space, &answer.point)?;
        // The prediction is for the average instrument.
        let offset = self.labs.iter().map(|lab| lab.offset).sum::<f64>() / self.labs.len() as f64;
        Ok(Score { value, predicted: answer.predicted - offset, predicted_sd: answer.predicted_sd })
    }
}
