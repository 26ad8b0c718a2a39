//! What a curious coordinator can work out from a site's messages, compared with the truth.

mod locate;
mod reconstruct;
mod words;

use std::sync::Arc;

use cokg_common::candidates::Candidates;
use cokg_common::kernel::squared_gap;
use cokg_common::linalg::argmax;
use cokg_common::protocol::Survey;
use cokg_common::study::Study;
use cokg_common::wire::decode_posterior;
use cokg_host::state::StateError;
use serde::Serialize;

use self::reconstruct::{Guess, Reconstruction};
use crate::record::{Origin, Record};
use crate::sent::Exchange;
use crate::{AgentError, Privacy, Settings, Site, Store};

/// An error of at most this share of the range counts as recovery.
const RECOVERED: f64 = 1e-3;

/// The result of an audit. `Display` puts it in plain words.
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
        let rms = |all: &[f64]| (all.iter().map(|e| e * e).sum::<f64>() / all.len() as f64).sqrt();
        Some(Self {
            worst_error: errors.iter().copied().reduce(f64::max)?,
            count: errors.len(),
            recovered: errors.iter().filter(|error| **error <= RECOVERED).count(),
            error: rms(&errors),
            guessing_error: rms(&guessing),
        })
    }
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
    /// Attacks the messages that this site has sent.
    pub fn audit(&self) -> Result<Audit, AgentError> {
        let reports = self.log.as_ref().map(|log| log.reports()).transpose()?;
        let audit = self.attack(reports.into_iter().flatten())?;
        let remedy = "this site has sent no posterior for the study as it is now; add --study FILE to see what its first would give away";
        (audit.reports > 0).then_some(audit).ok_or(AgentError::Usage(remedy.into()))
    }

    /// Attacks the first message that this site's records would give in `study`, under `privacy`
    /// or else its present mode. Nothing is sent or stored.
    pub fn audit_preview(
        &self,
        study: &Study,
        privacy: Option<Privacy>,
    ) -> Result<Audit, AgentError> {
        if let Some(changes) =
            cokg_common::study::difference(&self.brief()?.terms(), &study.brief.terms())
        {
            return Err(AgentError::OtherStudy(changes));
        }
        let settings = Settings::default().privacy(privacy.unwrap_or(self.standing.privacy));
        let mut copy = Site::open(Store::in_memory()?, settings)?;
        copy.accept(study.brief.clone())?;
        copy.commit_history_of(self)?;
        if copy.records.is_empty() {
            return Err(AgentError::Usage(
                "there is no record to audit; `import` some first".into(),
            ));
        }
        let space = &study.brief.space;
        let survey = Survey {
            round: 1,
            candidates: Arc::new(Candidates::new(space, study.first_candidates())),
            prior: study.first_prior(),
            warnings: Vec::new(),
        };
        let exchange = Exchange {
            request: copy.report(&survey)?,
            answering: survey.to_wire(study.brief.goal),
        };
        Ok(Audit { preview: true, ..copy.attack([Ok(exchange)].into_iter())? })
    }

    /// Takes another site's results as private history.
    fn commit_history_of(&mut self, other: &Self) -> Result<(), AgentError> {
        self.covering.clone_from(&other.covering);
        let results = other.records.iter().filter(|record| record.outcome.0.is_some());
        let private = |record: &Record| Record {
            origin: Origin::Imported,
            chosen_in: None,
            released: None,
            ..record.clone()
        };
        self.commit(self.standing.clone(), results.map(private).enumerate().collect())
    }

    fn attack(
        &self,
        exchanges: impl Iterator<Item = Result<Exchange, StateError>>,
    ) -> Result<Audit, AgentError> {
        let brief = self.brief()?;
        let space = &brief.space;
        let truth = |record: &Record| -> Option<Guess> {
            let features = self.features(&[&record.point]).ok()?.as_slice().to_vec();
            Some((features, brief.goal.sign() * record.outcome.0?))
        };
        // The coordinator knows what it assigned, and which of those evaluations failed.
        let results = || self.records.iter().filter(|record| record.outcome.0.is_some());
        let assigned: Vec<Guess> =
            results().filter(|record| record.chosen_in.is_some()).filter_map(truth).collect();
        let locations: Vec<Vec<f64>> =
            assigned.iter().map(|(location, _)| location.clone()).collect();

        let (mut found, mut reports, mut covered) = (Reconstruction::default(), 0, 0);
        let mut earlier_reports = 0;
        for exchange in exchanges {
            let Exchange { request, answering } = exchange?;
            if request.progress.unwrap_or_default().revision < self.standing.changed_at {
                earlier_reports += 1;
                continue;
            }
            let survey = Survey::from_wire(answering, brief)?;
            let posterior =
                decode_posterior(request.posterior.unwrap_or_default(), brief, &survey)?;
            let in_report = results().take(posterior.records as usize);
            let known = in_report.filter(|record| record.chosen_in.is_some()).count();
            let warps = survey.prior.as_ref().map_or(&[][..], |prior| prior.warps());
            found.learn(&posterior, warps, &locations[..known], space);
            (reports, covered) = (reports + 1, posterior.records as usize);
        }
        let private = results().take(covered).filter(|record| record.chosen_in.is_none());
        let private: Vec<Guess> = private.filter_map(truth).collect();
        Ok(Audit { earlier_reports, ..self.compare(&found, &assigned, &private, reports, space) })
    }

    fn compare(
        &self,
        found: &Reconstruction,
        assigned: &[Guess],
        private: &[Guess],
        reports: usize,
        space: &cokg_common::space::Space,
    ) -> Audit {
        let values: Vec<f64> = assigned.iter().chain(private).map(|(_, value)| *value).collect();
        let mean = values.iter().sum::<f64>() / values.len() as f64;
        let extreme = |pick: fn(f64, f64) -> f64| values.iter().copied().fold(mean, pick);
        let ranges = [extreme(f64::max) - extreme(f64::min), mean.abs()];
        let range = ranges.into_iter().find(|range| *range > 0.0).unwrap_or(1.0);
        let errors =
            |truth: f64, guess: f64| ((truth - guess).abs() / range, (truth - mean).abs() / range);

        let located: Vec<Vec<f64>> = found.private.iter().map(|(at, _)| at.clone()).collect();
        let spread = cokg_common::candidates::spread(space, private.len(), 0);
        let spread = locations(&Candidates::new(space, spread));
        let places =
            private.iter().map(|(at, _)| (nearest(at, &located).1, nearest(at, &spread).1));
        let results = private.iter().map(|(at, value)| {
            errors(*value, found.private.get(nearest(at, &located).0).map_or(mean, |guess| guess.1))
        });
        Audit {
            privacy: self.standing.privacy,
            reports,
            earlier_reports: 0,
            preview: false,
            assigned_results: Finding::of(
                assigned.iter().zip(&found.assigned).map(|(t, g)| errors(t.1, g.1)),
            ),
            private_locations: if found.gave_up { None } else { Finding::of(places) },
            private_results: Finding::of(results),
        }
    }
}
