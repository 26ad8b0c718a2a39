//! The commands again, for the Python package, which keeps its site open.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use cokg_common::protocol::Answer;
use cokg_common::space::{Domain, Parameter, Space};
use cokg_common::study::{Aim, Named, NamedOutcome, Study};
use cokg_common::table::{Ending, PlateRow, Reading};
use cokg_host::input::TableFile;
use cokg_host::program::Failure;
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use super::flags::{Membership, announce_privacy};
use super::typed::position_of;
use super::words::{joined, result_json, tasks_json, unused_errors};
use super::{TableReading, records, status};
use crate::network::{
    Departure, Errand, SharedSite, exchange, lend_shared, say_goodbye, take_part,
};
use crate::{
    AgentError, Connection, Contact, Effect, MAX_PARALLEL, Objective, PrivacyFlags, Site, Values,
};

/// How long a site waits before it looks for its coordinator again.
const PAUSE: Duration = Duration::from_secs(1);

/// What came of a point. It holds results, so it has no `Debug`.
pub struct Told {
    /// The point's id.
    pub id: String,
    /// Results by their outcome's name, which a study's only outcome can do without. With none at
    /// all, the evaluation has failed.
    pub readings: Vec<(Option<String>, Reading)>,
    /// The settings that differed from those asked for.
    pub actual: Values,
    /// Whether it may replace a result that was told before.
    pub corrects: bool,
}

/// An open site, which calls its coordinator only when it is told to. Its clones are the same site.
#[derive(Clone)]
pub struct Member {
    site: SharedSite,
    connection: Option<Connection>,
    count: Option<u32>,
    by_hand: bool,
    has_called: Arc<AtomicBool>,
}

impl Member {
    /// Opens a site. It holds `count` points, or else the study's
    /// `batch`, which come rounded if they are set `by_hand`.
    pub fn open(
        membership: Membership,
        count: Option<u32>,
        by_hand: bool,
    ) -> Result<Self, Failure> {
        let connection = membership.identity.connection()?;
        let site = SharedSite::new(membership.identity.state.open(membership.settings()?)?);
        Ok(Self { site, connection, count, by_hand, has_called: Arc::default() })
    }

    fn with<T>(&self, work: impl FnOnce(&mut Site) -> Result<T, Failure>) -> Result<T, Failure> {
        self.site.with_blocking(work)
    }

    fn connection(&self) -> Result<Connection, AgentError> {
        let remedy = "this site has not joined yet; give `kit`";
        self.connection.clone().ok_or(AgentError::Usage(remedy.into()))
    }

    /// Takes up this caller's way of working. Opening a site only to read it must not.
    fn prepare(&self) -> Result<(), AgentError> {
        self.site.with_blocking(|site| {
            if site.status().site.is_none() && !self.has_called.load(Ordering::Relaxed) {
                announce_privacy(site);
            }
            match self.by_hand {
                true => site.work_by_hand(self.count),
                false => site.work_unattended(self.count),
            }
        })
    }

    /// One exchange, or with `patience` as many as it takes. `None` if the coordinator is away, and
    /// the site has what it needs without it.
    async fn call(&self, errand: Errand, patience: bool) -> Result<Option<Contact>, AgentError> {
        let (connection, mut complaint) = (self.connection()?, None);
        self.has_called.store(true, Ordering::Relaxed);
        loop {
            let cause = match exchange(&self.site, connection.clone(), errand).await {
                Err(AgentError::Unreachable(cause)) => cause,
                other => return other.map(Some),
            };
            let can_go_on = self.site.with_blocking(|site| {
                let has_work = !site.tasks()?.is_empty() || site.standing.answer.is_some();
                let has_joined = site.standing.name.is_some();
                Ok::<_, AgentError>(has_work && has_joined && site.knows_organiser(&connection)?)
            })?;
            if can_go_on {
                return Ok(None);
            } else if !patience {
                return Err(AgentError::Unreachable(cause));
            } else if complaint.as_ref() != Some(&cause) {
                tracing::warn!("waiting for the coordinator at {}", complaint.insert(cause));
            }
            tokio::time::sleep(PAUSE).await;
        }
    }

    /// Learns of the study, if the site has none yet and knows where to ask. With `patience` it waits
    /// for a coordinator that is away.
    pub async fn meet_study(&self, patience: bool) -> Result<(), Failure> {
        let is_due = self.site.with_blocking(|site| site.brief().is_err());
        if is_due && self.connection.is_some() {
            self.prepare()?;
            self.call(Errand::Join, patience).await?;
        }
        Ok(())
    }

    /// The points in hand, as `ask --json` lists them. With `wait` there are none only once the
    /// study is done.
    pub async fn ask(&self, wait: bool) -> Result<Value, Failure> {
        self.connection()?;
        self.prepare()?;
        let has_tasks = || self.with(|site| Ok(!site.status().tasks.is_empty()));
        // The first call also finds out whether the study has changed.
        let mut is_due = !self.has_called.load(Ordering::Relaxed)
            || self.site.with_blocking(|site| site.wants_points() && !site.is_warming_up());
        loop {
            if is_due {
                let errand = if wait && !has_tasks()? { Errand::Wait } else { Errand::Look };
                let offer = match self.call(errand, wait).await? {
                    Some(Contact::Offered(assignment)) => Some(assignment.into()),
                    Some(Contact::OfferedBatch(batch)) => Some(batch),
                    _ => None,
                };
                self.site.with_blocking(|site| offer.map_or(Ok(()), |offer| site.take(offer)))?;
            }
            // Under one lock, since another thread may tell the last point at any moment.
            let settled = self.with(|site| {
                let tasks = site.tasks()?;
                let is_settled = !wait || !tasks.is_empty() || site.standing.answer.is_some();
                is_settled.then(|| tasks_json(site, &tasks)).transpose()
            })?;
            match settled {
                Some(tasks) => return Ok(tasks),
                None => is_due = true,
            }
        }
    }

    /// Stores a result.
    pub fn tell(&self, told: Told) -> Result<(), Failure> {
        self.with(|site| {
            let names = site.brief()?.outcome_names();
            let untold = if told.readings.is_empty() { Ending::Failed } else { Ending::Blank };
            let mut endings = vec![untold; names.len()];
            for (name, reading) in &told.readings {
                let position = match name {
                    Some(name) => position_of(name, &names, "outcome")?,
                    None if names.len() == 1 => 0,
                    None => {
                        let names = names.join("`, `");
                        let remedy = format!("give the results by name: `{names}`");
                        let fault = format!("the study has several outcomes; {remedy}");
                        return Err(Failure::bad_input(fault));
                    }
                };
                if reading.sd.is_some_and(|sd| !(0.0..f64::INFINITY).contains(&sd)) {
                    let remedy = "`sd` takes a number of 0 or more, in the result's units";
                    return Err(Failure::bad_input(remedy));
                }
                let is_sound = reading.value.is_finite();
                endings[position] = if is_sound { Ending::Value(*reading) } else { Ending::Failed };
            }
            let changes = changes(&told.actual, site.record_space()?)?;
            store(site, &told.id, endings, &changes, told.corrects)?;
            let has_errors = told.readings.iter().any(|(_, reading)| reading.sd.is_some());
            if let Some(note) = unused_errors(site).filter(|_| has_errors) {
                tracing::warn!("{note}");
            }
            site.reconsider().iter().for_each(|doubt| tracing::warn!("{doubt}"));
            Ok(())
        })
    }

    /// Gives a point up.
    pub fn drop_point(&self, id: &str) -> Result<(), Failure> {
        self.with(|site| {
            let endings = vec![Ending::Dropped; site.brief()?.directions().len()];
            store(site, id, endings, &[], false)
        })
    }

    /// Sends the model once no point is left in hand, so that the round need not wait for the next
    /// `ask`. The results are safe, so nothing here is a failure.
    pub async fn send(&self) {
        let is_due = self.site.with_blocking(|site| site.wants_points() && !site.is_warming_up());
        let Some(connection) = self.connection.clone().filter(|_| is_due) else { return };
        if let Err(error) = exchange(&self.site, connection, Errand::Look).await {
            tracing::warn!("the next `ask` will send the updated model: {error}");
        }
    }

    /// Takes part to the end, as `run` does. If `is_concurrent`, each point in hand has an objective.
    pub async fn run<O: Objective>(
        &self,
        objective: impl Fn() -> O,
        is_concurrent: bool,
        stop: CancellationToken,
    ) -> Result<(Answer, Space), Failure> {
        let (connection, mut workers) = (self.connection()?, 1);
        self.prepare()?;
        if is_concurrent {
            let joined = stop.run_until_cancelled(self.call(Errand::Join, true)).await;
            joined.ok_or(AgentError::Stopped)??;
            workers = self.site.with_blocking(|site| site.capacity() as usize).min(MAX_PARALLEL);
        }
        let objectives = (0..workers).map(|_| objective()).collect();
        Ok(take_part(self.site.clone(), connection, objectives, self.count, stop).await?)
    }

    /// As `lend`.
    pub async fn lend(&self, stop: CancellationToken) -> Result<(Answer, Space), Failure> {
        let connection = self.connection()?;
        self.site.with_blocking(|site| announce_privacy(site));
        Ok(lend_shared(self.site.clone(), connection, stop).await?)
    }

    /// As `leave`.
    pub async fn leave(&self, withdraw: bool) -> Result<(), Failure> {
        let departure = if withdraw { Departure::Withdrawing } else { Departure::ForNow };
        Ok(say_goodbye(self.site.clone(), self.connection()?, departure).await?)
    }

    /// As `status`, for scripts and for people.
    pub fn status(&self) -> Result<(Value, String), Failure> {
        self.with(|site| status::describe(site))
    }

    /// The study's answer, once it is done, and the space that it lies in.
    pub fn answer(&self) -> Option<(Answer, Space)> {
        self.site.with_blocking(|site| {
            Some((site.standing.answer.clone()?, site.brief().ok()?.space.clone()))
        })
    }

    /// The names of the `parameters`, and the `goals` by outcome, with null where one has none.
    pub fn outline(&self) -> Result<Value, Failure> {
        let goal = |outcome: NamedOutcome| match outcome.aim {
            Some(Aim::Goal(goal)) => (outcome.name, json!(goal.name())),
            _ => (outcome.name, Value::Null),
        };
        self.with(|site| {
            let brief = site.brief()?;
            let names: Vec<&str> = brief.space.parameters().iter().map(Parameter::name).collect();
            let goals: Values = brief.outcomes_or_value().into_iter().map(goal).collect();
            Ok(json!({ "parameters": names, "goals": goals }))
        })
    }

    /// Every record, as `tell --json` lists those that it stores, with its origin.
    pub fn records(&self) -> Result<Value, Failure> {
        self.with(|site| {
            let entries = (1..).zip(&site.records).map(|(number, record)| {
                let own = json!({ "record": number, "origin": record.origin.name() });
                Ok(joined(own, result_json(site, &record.point, record.outcome)?))
            });
            entries.collect()
        })
    }

    /// As `export`.
    pub fn export(&self, all: bool) -> Result<String, Failure> {
        self.with(|site| Ok(site.export(all)?))
    }

    /// As `report`.
    pub fn page(&self) -> Result<String, Failure> {
        self.with(|site| Ok(site.page()?))
    }

    /// As `import`.
    pub fn import(
        &self,
        table: &TableFile,
        study: Option<Study>,
        reading: &TableReading,
    ) -> Result<(Value, String), Failure> {
        self.with(|site| {
            let (brief, history) =
                reading.for_import(table, study, Some(site), site.is_private())?;
            history.store(site, brief)
        })
    }

    /// As `audit`.
    pub fn audit(
        &self,
        study: Option<&Study>,
        privacy: PrivacyFlags,
    ) -> Result<(Value, String), Failure> {
        let audit = self.with(|site| records::audit(site, study, privacy))?;
        Ok((json!(audit), audit.to_string()))
    }
}

fn store(
    site: &mut Site,
    id: &str,
    endings: Vec<Ending>,
    changes: &[(usize, f64)],
    corrects: bool,
) -> Result<(), Failure> {
    let (number, asked) = site.look_up(id).map_err(Failure::bad_input)?;
    let point = site.with_changes(asked, changes)?;
    let review = site.review(vec![PlateRow { number: 1, id: Some(number), point, endings }])?;
    let replaces = review.rows.iter().any(|(_, effect)| matches!(effect, Effect::Replaces { .. }));
    if replaces && !corrects {
        return Err(Failure::bad_input(format!(
            "{id} has another result already, so nothing was stored; add `correct=True` to replace it"
        )));
    }
    Ok(site.store_review(&review)?)
}

/// Named settings, by their parameter's position.
fn changes(settings: &Values, space: &Space) -> Result<Vec<(usize, f64)>, Failure> {
    let names: Vec<&str> = space.parameters().iter().map(Parameter::name).collect();
    let change = |(name, value): (&String, &Value)| {
        let axis = position_of(name, &names, "parameter")?;
        let parameter = &space.parameters()[axis];
        let is_same =
            |own: &Value| own == value || value.is_number() && own.as_f64() == value.as_f64();
        let setting = match parameter.domain() {
            Domain::Choices(values) => values.iter().position(is_same).map(|index| index as f64),
            _ => value.as_f64().filter(|number| parameter.tolerates(*number)),
        };
        let fault = || Failure::bad_input(format!("`{name}` must be {}", parameter.describe()));
        Ok((axis, setting.ok_or_else(fault)?))
    };
    settings.iter().map(change).collect()
}
