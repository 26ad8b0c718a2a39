//! A site's rules, with no socket and no clock. Every change is stored before it takes effect.

mod bench;
mod results;
mod review;
mod status;
mod tasks;
mod terms;

use cokg_common::protocol::{Answer, Batch, Instruction, Survey};
use cokg_common::random::{Generator, generator};
use cokg_common::space::{Point, Space};
use cokg_common::study::Brief;
use cokg_common::wire::{encode_posterior, v1};
use cokg_host::state::StateError;
use cokg_model::{Inputs, Model};

pub use self::bench::Task;
pub(crate) use self::bench::{Bench, Taken};
pub use self::review::{Effect, Review};
pub use self::status::{Best, Status};
use crate::privacy::Released;
use crate::record::{Origin, Record};
use crate::sent::{Exchange, Message, SentLog};
use crate::store::Standing;
use crate::{AgentError, Privacy, Store};

/// The most records at a site. Its model then needs about 1 GB.
pub(crate) const MAX_RECORDS: usize = 10_000;

/// A site's own choices. What is left unset stays as the state has it.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    privacy: Option<Privacy>,
    change_privacy: bool,
    budget: Option<u32>,
    accept_changes: bool,
    seed: Option<u64>,
}

impl Settings {
    /// Sets the privacy mode. Once a `noised` site has a record, another mode is refused.
    pub fn privacy(self, privacy: Privacy) -> Self {
        Self { privacy: Some(privacy), ..self }
    }

    /// Lifts that refusal. Every record is then released again, on top of what was sent.
    pub fn allow_privacy_change(self) -> Self {
        Self { change_privacy: true, ..self }
    }

    /// Sets the most evaluations that the site makes, warm-up included.
    pub fn budget(self, evaluations: u32) -> Self {
        Self { budget: Some(evaluations), ..self }
    }

    /// Agrees to a study whose space has grown, for as long as this site stays open. One whose
    /// space has only shrunk needs no agreement.
    pub fn accept_changes(self) -> Self {
        Self { accept_changes: true, ..self }
    }

    /// Draws warm-up points and privacy noise from a seed, not from the operating system.
    ///
    /// For simulations: whoever knows the seed knows both.
    pub fn predictable(self, seed: u64) -> Self {
        Self { seed: Some(seed), ..self }
    }
}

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
    model: Model,
    accepts_changes: bool,
    /// Whether it passes over the study's `batch`, for a caller that may know no batches.
    takes_one_point: bool,
    seed: Option<u64>,
}

impl Site {
    /// Loads a site from its state.
    pub fn open(store: Store, settings: Settings) -> Result<Self, AgentError> {
        let (standing, brief, records) = store.load()?;
        let checked = |stored: Option<v1::Brief>| {
            let brief = stored.map(Brief::try_from).transpose();
            brief.map_err(|error| StateError::Damaged(error.to_string()))
        };
        let mut site = Self {
            log: store.folder().map(SentLog::new),
            brief: checked(brief)?,
            covering: checked(standing.covering.clone())?.map(|brief| brief.space),
            model: Model::default(),
            accepts_changes: settings.accept_changes,
            takes_one_point: false,
            seed: settings.seed,
            store,
            standing,
            records,
        };
        if !site.holds_only_points_of_its_study() {
            return Err(StateError::Damaged("a record lies outside the study".into()).into());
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
        let released = self.records.iter().flat_map(|record| &record.released).map(Released::point);
        let open = self.standing.bench.open().map(|task| &task.point);
        self.records.iter().map(|record| &record.point).chain(released).chain(open).all(fits)
    }

    fn apply(&mut self, settings: &Settings) -> Result<(), AgentError> {
        let (old, mut standing) = (self.standing.privacy, self.standing.clone());
        standing.budget = settings.budget.or(standing.budget);
        standing.privacy = settings.privacy.unwrap_or(old);
        if standing.privacy == old {
            let changed = standing.budget != self.standing.budget;
            return if changed { self.commit(standing, Vec::new()) } else { Ok(()) };
        }
        let in_use = !self.records.is_empty() || standing.privacy == Privacy::Model;
        if old != Privacy::Model && in_use && !settings.change_privacy {
            return Err(AgentError::Usage(format!(
                "this state folder is set to {old}, and changing to {} would give away more of \
                 its records. Leave out the privacy flags, or add --allow-privacy-change",
                standing.privacy
            )));
        }
        if standing.has_reported {
            tracing::warn!("what was sent as {old} stays known to the coordinator");
        }
        let unreleased = |record: &Record| Record { released: None, ..record.clone() };
        self.commit(standing, self.records.iter().map(unreleased).enumerate().collect())
    }

    /// Releases the given records, stores them with the standing, and only then adopts both.
    pub(crate) fn commit(
        &mut self,
        mut standing: Standing,
        mut records: Vec<(usize, Record)>,
    ) -> Result<(), AgentError> {
        standing.progress.revision += u64::from(!records.is_empty());
        let mut rng = self.randomness("noise", standing.progress.revision);
        for (_, record) in &mut records {
            standing.privacy.release(record, self.record_space()?, &mut rng);
        }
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

    fn randomness(&self, purpose: &str, index: u64) -> Generator {
        self.seed.map_or_else(rand::make_rng, |seed| generator(seed, purpose, index))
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
                if !self.standing.has_reported || self.standing.bench.offered_room != room {
                    self.amend(|standing| {
                        (standing.has_reported, standing.bench.offered_room) = (true, room);
                    })?;
                }
                self.heed(&survey.warnings)?;
                let answering = survey.to_wire(self.brief()?.goal);
                let exchange = Exchange { request: self.report(&survey)?, answering };
                let request = Box::new(exchange.request.clone());
                self.note(&Message::Report(Box::new(exchange)))?;
                Step::Report(request)
            }
            Instruction::Evaluate(batch) => Step::Offered(batch),
            Instruction::Wait { round, missing_sites } => Step::Wait { round, missing_sites },
            Instruction::Done(answer) => {
                self.amend(|standing| standing.answer = Some(answer.clone()))?;
                Step::Done(answer)
            }
        })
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
        let brief = self.brief.as_ref().ok_or(AgentError::Fit)?;
        let usable = self.records.iter().filter(|record| record.released.is_some());
        let released: Vec<&Released> = usable.clone().flat_map(|record| &record.released).collect();
        let points: Vec<_> = released.iter().map(|record| record.point()).collect();
        let inputs = Inputs {
            features: self.features(&points)?,
            values: released.iter().map(|record| brief.goal.sign() * record.value()).collect(),
            warmup: usable.take_while(|record| record.origin != Origin::Assigned).count(),
            added_noise: self.standing.privacy.added_variance(),
            family: brief.kernel,
            noise: brief.noise,
        };
        let posterior = self.model.posterior(&inputs, &survey.candidates, survey.prior.as_ref());
        let posterior = Some(encode_posterior(&posterior.ok_or(AgentError::Fit)?, brief.goal));
        Ok(v1::ReportRequest { progress: Some(self.progress()), round: survey.round, posterior })
    }

    pub(crate) fn note(&mut self, message: &Message) -> Result<(), AgentError> {
        Ok(self.log.as_mut().map_or(Ok(()), |log| log.write(message))?)
    }
}
