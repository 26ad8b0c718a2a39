//! A site's rules, with no socket and no clock. Every change is stored before it takes effect.

mod bench;
mod checks;
mod doubts;
mod exact_model;
mod known;
mod own_answer;
mod rehearsal;
mod release;
mod results;
mod review;
mod settings;
mod status;
mod tasks;
mod terms;

use std::collections::HashSet;

use cokg_common::protocol::{Answer, Batch, Instruction, Survey};
use cokg_common::random::{Generator, generator};
use cokg_common::space::{Point, Space, key};
use cokg_common::study::{Brief, MAX_RECORDS};
use cokg_common::wire::{encode_priors, encode_report, v1};
use cokg_host::state::StateError;
use cokg_model::Model;

pub use self::bench::Task;
pub(crate) use self::bench::{Bench, Taken};
pub(crate) use self::doubts::Questions;
pub(crate) use self::exact_model::{ExactModel, FEWEST_RESULTS};
pub use self::review::{Effect, Review};
pub use self::settings::Settings;
pub use self::status::{Best, Status};
use crate::privacy::Released;
use crate::record::Record;
use crate::sent::{Exchange, Message, SentLog};
use crate::store::Standing;
use crate::{AgentError, Store};

/// What the coordinator's instruction comes to.
#[derive(Debug)]
pub enum Step {
    /// Send this.
    Report(Box<v1::ReportRequest>),
    /// Pass this to [`Site::take`].
    Offered(Batch),
    /// Ask again.
    Wait {
        /// The round that is open.
        round: u32,
        /// How many sites it still lacks.
        missing_sites: u32,
    },
    /// The study is over, and the answer is stored.
    Done(Answer),
}

/// One site: its records, its model and where it stands in the study.
pub struct Site {
    pub(crate) store: Store,
    pub(crate) standing: Standing,
    pub(crate) records: Vec<Record>,
    pub(crate) log: Option<SentLog>,
    brief: Option<Brief>,
    /// See [`Self::record_space`]; `None` until the space changes.
    pub(crate) covering: Option<Space>,
    /// One for each outcome, once it has reported.
    models: Vec<Model>,
    accepts_changes: bool,
    carries_over: bool,
    /// Whether it passes over the study's `batch`, for a caller that may know no batches.
    takes_one_point: bool,
    /// Whether it only lends its records. That is stored once a coordinator has agreed.
    pub(crate) lends: bool,
    warmup_seed: Option<u64>,
    noise_seed: Option<u64>,
}

/// From the operating system, unless there is a seed.
fn randomness(seed: Option<u64>, purpose: &str, index: u64) -> Generator {
    seed.map_or_else(rand::make_rng, |seed| generator(seed, purpose, index))
}

impl Site {
    /// Loads a site from its state.
    pub fn open(store: Store, settings: Settings) -> Result<Self, AgentError> {
        let (standing, brief, records) = store.load()?;
        let checked = |stored: Option<v1::Brief>| {
            let brief = stored.map(Brief::try_from).transpose();
            brief.map_err(|error| StateError::Damaged(error.to_string()))
        };
        let (brief, covering) = (checked(brief)?, checked(standing.covering.clone())?);
        let covering =
            covering.zip(brief.as_ref()).map(|(wide, own)| wide.space.resting_as(&own.space));
        let mut site = Self {
            log: store.folder().map(SentLog::new),
            brief,
            covering,
            models: Vec::new(),
            accepts_changes: settings.accept_changes,
            carries_over: settings.carry_over,
            takes_one_point: false,
            lends: standing.lends,
            warmup_seed: settings.warmup_seed,
            noise_seed: settings.noise_seed,
            store,
            standing,
            records,
        };
        if !site.holds_only_points_of_its_study() {
            return Err(StateError::Damaged("a record lies outside the study".into()).into());
        }
        let suits = |released: &Released| released.suits(site.standing.privacy);
        if !site.records.iter().flat_map(Record::releases).all(suits) {
            return Err(StateError::Damaged("a record is of another privacy mode".into()).into());
        }
        site.apply(&settings)?;
        Ok(site)
    }

    fn holds_only_points_of_its_study(&self) -> bool {
        let fits = |point: &Point| {
            self.record_space().is_ok_and(|space| {
                let mut values = space.parameters().iter().zip(point);
                point.len() == space.dimensions() && values.all(|(p, value)| p.can_hold(*value))
            })
        };
        let released = self.records.iter().flat_map(Record::releases).map(Released::point);
        let open = self.standing.bench.open().map(|task| &task.point);
        let superseded = self.standing.superseded.iter().flat_map(|old| [&old.exact, &old.point]);
        let exact = self.records.iter().map(|record| &record.point);
        exact.chain(released).chain(superseded).chain(open).all(fits)
    }

    /// Releases the given records, stores them with the standing, and only then adopts both.
    pub(crate) fn commit(
        &mut self,
        mut standing: Standing,
        mut records: Vec<(usize, Record)>,
    ) -> Result<(), AgentError> {
        let outcomes = self.brief.as_ref().map_or(0, |brief| brief.directions().len());
        if records.iter().any(|(_, record)| record.outcome.listed().len() > outcomes) {
            let fault = format!("a result has more values than the study has outcomes, {outcomes}");
            return Err(AgentError::Usage(fault));
        }
        standing.progress.revision += u64::from(!records.is_empty());
        // A record that is replaced is judged anew.
        for questions in &mut standing.questions {
            for list in [&mut questions.set_aside, &mut questions.wild] {
                list.retain(|old| records.iter().all(|(position, _)| position != old));
            }
        }
        self.release(&mut standing, &mut records)?;
        self.store.save(&standing, None, &records)?;
        self.standing = standing;
        for (position, record) in records {
            match self.records.get_mut(position) {
                Some(old) => *old = record,
                None => self.records.push(record),
            }
        }
        Ok(())
    }

    fn amend(&mut self, change: impl FnOnce(&mut Standing)) -> Result<(), AgentError> {
        let mut standing = self.standing.clone();
        change(&mut standing);
        self.commit(standing, Vec::new())
    }

    /// Stores that the coordinator has been told to drop this site's report.
    pub(crate) fn note_withdrawal(&mut self) -> Result<(), AgentError> {
        self.amend(|standing| standing.has_withdrawn = true)
    }

    /// Stores how to reach the coordinator, for later commands.
    pub fn remember(&self, connection: &crate::Connection) -> Result<(), AgentError> {
        Ok(self.store.set_connection(connection)?)
    }

    /// Gives the state back, as if the process had ended.
    #[doc(hidden)]
    pub fn close(self) -> Store {
        self.store
    }

    /// Checks an instruction, and does what needs no evaluation. A survey makes this take a while.
    #[doc(hidden)]
    pub fn follow(&mut self, response: v1::NextResponse) -> Result<Step, AgentError> {
        Ok(match Instruction::from_wire(response, self.brief()?)? {
            Instruction::Survey(survey) => {
                let room = self.progress().bench.map_or(0, |bench| bench.room);
                let priors = encode_priors(&survey.priors, self.brief()?);
                let (questions, known) =
                    (self.all_questions(&survey.priors)?, self.doubts_in_words());
                let old = &self.standing;
                if !old.has_standing_report()
                    || old.bench.offered_room != room
                    || old.priors != priors
                    || old.questions != questions
                {
                    self.amend(|standing| {
                        (standing.has_reported, standing.bench.offered_room) = (true, room);
                        (standing.priors, standing.has_withdrawn) = (priors, false);
                        standing.questions = questions;
                    })?;
                }
                // A site without a name is a simulation's pool of records, whose numbers mean nothing to anyone.
                if self.standing.name.is_some() {
                    self.doubts_besides(&known).iter().for_each(|doubt| tracing::warn!("{doubt}"));
                }
                self.heed(&survey.warnings)?;
                let exchange = self.exchange(&survey)?;
                let request = Box::new(exchange.request.clone());
                self.note(&Message::Report(Box::new(exchange)))?;
                Step::Report(request)
            }
            Instruction::Evaluate(batch) => Step::Offered(batch),
            Instruction::Wait { round, missing_sites } => Step::Wait { round, missing_sites },
            Instruction::Done(mut answer) => {
                // The coordinator forgets a site's own answer when it restarts.
                let stored = self.standing.answer.clone().and_then(|old| old.own_beside(&answer));
                let own = answer.own.take().map(|sent| self.own_answer(*sent)).transpose()?;
                answer.own = own.or(stored).map(Box::new);
                self.amend(|standing| standing.answer = Some(answer.clone()))?;
                Step::Done(answer)
            }
        })
    }

    /// The report for a survey, in the form that the log keeps.
    pub(crate) fn exchange(&mut self, survey: &Survey) -> Result<Exchange, AgentError> {
        let (request, answering) = (self.report(survey)?, survey.to_wire(self.brief()?));
        // Like the report's `doubts`, the list is empty if nothing is left out.
        let questions = self.standing.questions.iter().take(request.doubts.len());
        let left_out = questions.map(|own| own.set_aside.clone()).collect();
        Ok(Exchange { request, answering, left_out })
    }

    /// Logs the coordinator's warnings to this site when they change, and keeps them for `status`.
    fn heed(&mut self, warnings: &[String]) -> Result<(), AgentError> {
        if self.standing.warnings == warnings {
            return Ok(());
        }
        for warning in warnings {
            tracing::warn!("{warning}");
        }
        self.amend(|standing| standing.warnings = warnings.to_vec())
    }

    pub(crate) fn report(&mut self, survey: &Survey) -> Result<v1::ReportRequest, AgentError> {
        // The last fit would carry a trace of results that have since been corrected.
        if self.is_private() {
            self.models.clear();
        }
        self.models.resize_with(self.brief()?.directions().len(), Model::default);
        let mut posteriors = Vec::new();
        for outcome in 0..self.models.len() {
            let (inputs, prior) = (self.inputs(outcome)?, survey.priors.get(outcome));
            let posterior = self.models[outcome].posterior(&inputs, &survey.candidates, prior);
            posteriors.push(posterior.ok_or(AgentError::Fit)?);
        }
        let evaluated =
            (0..posteriors.len()).map(|outcome| self.evaluated(outcome, survey)).collect();
        let report =
            encode_report(&posteriors, evaluated, self.brief()?, survey.round, self.progress());
        Ok(v1::ReportRequest { doubts: self.doubts(), ..report })
    }

    /// The positions of the survey's candidates that this study assigned, and at which the model has a
    /// result for an outcome. A point that was run with other settings is not among them.
    fn evaluated(&self, outcome: usize, survey: &Survey) -> Vec<u32> {
        let own = self.reported(outcome).filter(|(at, _)| *at >= self.standing.carried_records);
        let as_asked = own.filter(|(_, record)| record.chosen_in.is_some());
        let keys: HashSet<_> = as_asked.map(|(_, record)| key(&record.point)).collect();
        let candidates = (0..).zip(survey.candidates.points());
        candidates.filter(|(_, point)| keys.contains(&key(point))).map(|(at, _)| at).collect()
    }

    pub(crate) fn note(&mut self, message: &Message) -> Result<(), AgentError> {
        Ok(self.log.as_mut().map_or(Ok(()), |log| log.write(message))?)
    }
}
