//! What a curious coordinator can work out from a site's messages, compared with the truth.
//!
//! `reconstruct` and `locate` work on the messages, and `disclosure` on the released values behind
//! them. `attack` runs both and scores them.

mod attack;
mod disclosure;
mod locate;
mod reconstruct;
mod words;

use std::sync::Arc;

use cokg_common::candidates::Candidates;
use cokg_common::kernel::squared_gap;
use cokg_common::linalg::argmax;
use cokg_common::protocol::Survey;
use cokg_common::study::Study;
use cokg_common::wording::{IMPORT, STUDY};
use serde::{Serialize, Serializer};

pub use self::disclosure::{Disclosure, Trade};
use crate::record::{Origin, Record};
use crate::{AgentError, Privacy, Settings, Site, Store};

/// An error of at most this share of the range counts as recovery.
const RECOVERED: f64 = 1e-3;

/// The result of an audit. `Display` puts it in plain words.
///
/// With named outcomes, its findings are those of the first that has a goal.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Audit {
    /// The site's privacy mode.
    pub privacy: Privacy,
    /// How many posteriors were examined.
    pub reports: usize,
    /// How many more were sent before the study's space last changed. They were not examined.
    pub earlier_reports: usize,
    /// Whether the posterior is one that the site would send, not one that it has sent.
    pub preview: bool,
    /// Results at points that the coordinator chose.
    pub assigned_results: Option<Finding>,
    /// Warm-up and imported locations; `None` also when there are too many for this search.
    pub private_locations: Option<Finding>,
    /// Results at those locations.
    pub private_results: Option<Finding>,
    /// How closely a private site's readings can be told from what it has released in this mode.
    pub readings: Option<Disclosure>,
    /// How many records were sent exactly, before the site turned private.
    pub sent_exactly: usize,
    /// How many private releases a correction or another mode has replaced. They were not examined.
    pub superseded: usize,
    /// In a preview of the `surprise` mode, what several ε would do.
    pub trade: Vec<Trade>,
    /// Each named outcome's name and audit.
    #[serde(skip_serializing_if = "Vec::is_empty", serialize_with = "as_object")]
    pub outcomes: Vec<(String, Audit)>,
    /// The mode in words, with any ranges of named outcomes.
    #[serde(skip)]
    mode: String,
}

fn as_object<S: Serializer>(audits: &[(String, Audit)], out: S) -> Result<S::Ok, S::Error> {
    out.collect_map(audits.iter().map(|(name, audit)| (name, audit)))
}

/// How well one kind of secret was reconstructed.
///
/// Errors are shares of the range of the site's results, or of each parameter's range.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// How many there are.
    pub count: usize,
    /// How many were found to within 0.1%.
    pub recovered: usize,
    /// The root mean square error.
    pub error: f64,
    /// The largest error.
    pub worst_error: f64,
    /// The root mean square error of guessing without the messages: the mean of the results, or
    /// as many evenly spread locations.
    pub guessing_error: f64,
}

impl Finding {
    /// From each secret's error with the messages and without.
    fn of(errors: impl Iterator<Item = (f64, f64)>) -> Option<Self> {
        let (errors, guessing): (Vec<f64>, Vec<f64>) = errors.unzip();
        Some(Self {
            worst_error: errors.iter().copied().reduce(f64::max)?,
            count: errors.len(),
            recovered: errors.iter().filter(|error| **error <= RECOVERED).count(),
            error: root_mean_square(&errors),
            guessing_error: root_mean_square(&guessing),
        })
    }
}

/// Without squaring, which the largest results would overflow.
fn root_mean_square(errors: &[f64]) -> f64 {
    let root = (errors.len() as f64).sqrt();
    errors.iter().fold(0.0, |total: f64, error| total.hypot(error / root))
}

/// The features of each candidate.
fn locations(candidates: &Candidates) -> Vec<Vec<f64>> {
    candidates.features().row_iter().map(|row| row.iter().copied().collect()).collect()
}

/// The position of the closest of `others`, and its root mean square difference per parameter.
fn nearest(location: &[f64], others: &[Vec<f64>]) -> (usize, f64) {
    let distance = |other: &Vec<f64>| {
        let squares = location.iter().zip(other).map(|(a, b)| squared_gap(*a, *b));
        (squares.sum::<f64>() / location.len() as f64).sqrt()
    };
    let closest = argmax(others.iter().map(|other| -distance(other)));
    (closest, others.get(closest).map_or(1.0, distance))
}

impl Site {
    /// One audit from that of each outcome.
    fn for_each_outcome(
        &self,
        audit: impl Fn(usize) -> Result<Audit, AgentError>,
    ) -> Result<Audit, AgentError> {
        let named = self.brief()?.outcomes.iter().enumerate();
        let outcomes =
            named.map(|(position, outcome)| Ok((outcome.name.clone(), audit(position)?)));
        let outcomes: Vec<(String, Audit)> = outcomes.collect::<Result<_, AgentError>>()?;
        match outcomes.get(self.leading_outcome()).cloned() {
            Some((_, leading)) => Ok(Audit { outcomes, ..leading }),
            None => audit(0),
        }
    }

    /// Attacks the messages that this site has sent.
    pub fn audit(&self) -> Result<Audit, AgentError> {
        let audit = self.for_each_outcome(|outcome| {
            let reports = self.log.as_ref().map(|log| log.reports()).transpose()?;
            self.attack(outcome, reports.into_iter().flatten())
        })?;
        let remedy = format!(
            "this site has sent no posterior for the study as it is now; add {STUDY} to see what its \
             first would give away"
        );
        (audit.reports > 0).then_some(audit).ok_or(AgentError::Usage(remedy))
    }

    /// Attacks the first message that this site's records would give in `study`, under `privacy`
    /// or else its present mode. Nothing is sent or stored.
    pub fn audit_preview(
        &self,
        study: &Study,
        privacy: Option<Privacy>,
    ) -> Result<Audit, AgentError> {
        self.audit_preview_under(
            study,
            privacy.into_iter().fold(Settings::default(), Settings::privacy),
        )
    }

    /// The same under the mode of `settings`, which may give named outcomes ranges of their own.
    pub fn audit_preview_under(
        &self,
        study: &Study,
        mut settings: Settings,
    ) -> Result<Audit, AgentError> {
        if settings.privacy.is_none() {
            settings = settings.privacy(self.standing.privacy).ranges(self.standing.ranges.clone());
        }
        if let Some(changes) =
            cokg_common::study::difference(&self.brief()?.terms(), &study.brief.terms())
        {
            return Err(AgentError::OtherStudy(changes));
        }
        let copy_with = |privacy: Privacy| {
            let mut copy = Site::open(Store::in_memory()?, settings.clone().privacy(privacy))?;
            copy.accept(study.brief.clone())?;
            copy.commit_history_of(self)?;
            Ok(copy)
        };
        let mut copy = copy_with(settings.privacy.unwrap_or_default())?;
        if copy.records.is_empty() {
            return Err(AgentError::Usage(format!(
                "there is no record to audit; {IMPORT} some first"
            )));
        }
        let space = &study.brief.space;
        let survey = Survey {
            round: 1,
            candidates: Arc::new(Candidates::new(space, study.first_candidates())),
            priors: study.first_priors(),
            warnings: Vec::new(),
        };
        let exchange = copy.exchange(&survey)?;
        let others = copy.under_other_epsilons(copy_with)?;
        copy.for_each_outcome(|outcome| {
            let audit = copy.attack(outcome, [Ok(exchange.clone())].into_iter())?;
            Ok(Audit { preview: true, trade: copy.trade(outcome, &others)?, ..audit })
        })
    }

    /// Takes another site's results as private history.
    fn commit_history_of(&mut self, other: &Self) -> Result<(), AgentError> {
        self.covering.clone_from(&other.covering);
        let results = other.records.iter().filter(|record| !record.outcome.has_failed());
        let private = |record: &Record| Record {
            origin: Origin::Imported,
            chosen_in: None,
            released: Vec::new(),
            ..record.clone()
        };
        self.commit(self.standing.clone(), results.map(private).enumerate().collect())
    }
}
