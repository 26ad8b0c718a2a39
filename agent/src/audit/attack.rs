//! Running the attacks on a site, and scoring them against its records.

use cokg_common::candidates::{Candidates, spread};
use cokg_common::protocol::Survey;
use cokg_common::wire::decode_report;
use cokg_host::state::StateError;
use cokg_model::Estimate;

use super::reconstruct::{Known, Reconstruction};
use super::{Audit, Disclosure, Finding, locations, nearest};
use crate::record::Record;
use crate::sent::Exchange;
use crate::{AgentError, Privacy, Site};

/// A record beside what the attacker makes of it. Results have greater as better.
struct Secret<'a> {
    position: usize,
    record: &'a Record,
    location: Vec<f64>,
    value: f64,
    sd: Option<f64>,
    /// Whether any report rests on it.
    is_reported: bool,
    guess: Option<f64>,
    /// How far the location is from the nearest that the attacker found.
    distance: Option<f64>,
}

impl Secret<'_> {
    fn is_assigned(&self) -> bool {
        self.record.chosen_in.is_some()
    }

    /// The coordinator knows what it assigned, and the covariance gives stated errors away.
    fn known(&self, is_private: bool) -> Known {
        let sd = self.sd.filter(|_| !is_private).unwrap_or_default();
        Known { location: self.location.clone(), error: sd * sd }
    }
}

impl Site {
    /// Attacks what some reports say of one outcome.
    pub(super) fn attack(
        &self,
        outcome: usize,
        exchanges: impl Iterator<Item = Result<Exchange, StateError>>,
    ) -> Result<Audit, AgentError> {
        let (setting, standing) = (self.setting(outcome)?, &self.standing);
        let (brief, sign) = (setting.brief, setting.goal.sign());
        let secret = |(position, record): (usize, &'_ Record)| {
            let was_sent = record.released(outcome).is_some() || position < standing.sent_before;
            let value = sign * record.outcome.get(outcome).filter(|_| was_sent)?;
            let location = setting.features(&[&record.point]).as_slice().to_vec();
            let (record, sd) = (&self.records[position], record.outcome.sd(outcome));
            let (is_reported, guess, distance) = (false, None, None);
            Some(Secret { position, record, location, value, sd, is_reported, guess, distance })
        };
        let mut secrets: Vec<Secret> = self.records.iter().enumerate().filter_map(secret).collect();

        let releases_bins = matches!(standing.privacy, Privacy::Surprise(_));
        let (mut found, mut reports) = (Reconstruction::default(), 0);
        let mut left_out = Vec::new();
        for exchange in exchanges.skip(standing.earlier_reports) {
            let Exchange { request, answering, left_out: of_each } = exchange?;
            let survey = Survey::from_wire(answering, brief)?;
            let posterior = decode_report(request, brief, &survey)?.swap_remove(outcome);
            let left_out_before = std::mem::take(&mut left_out);
            left_out = of_each.into_iter().nth(outcome).unwrap_or_default();
            let kept = secrets.iter_mut().filter(|secret| !left_out.contains(&secret.position));
            let mut sent = Vec::from_iter(kept.take(posterior.records as usize));
            sent.iter_mut().for_each(|secret| secret.is_reported = true);
            reports += 1;
            // Bins are attacked directly, so only messages from an earlier mode can add anything.
            let refit = posterior.covariance.update().and_then(|update| update.refit.as_ref());
            let is_earlier = sent.iter().all(|at| at.position < standing.sent_before);
            if refit.is_some_and(|refit| refit.lost_share > 0.0) || releases_bins && !is_earlier {
                continue;
            }
            let is_noised = refit.is_some_and(|refit| refit.added_noise > 0.0);
            let [assigned, private] = [true, false].map(|is_assigned| {
                let of_kind = sent.iter().filter(|at| at.is_assigned() == is_assigned);
                of_kind.map(|secret| secret.known(is_noised)).collect::<Vec<_>>()
            });
            let warps = survey.priors.get(outcome).map_or(&[][..], |prior| prior.warps());
            // An outcome that was told later stands among earlier ones, and shifts those after it. So does
            // a result that is set aside, or borne out.
            if standing.has_late_outcomes || left_out != left_out_before {
                found.unsettle();
            }
            found.learn(&posterior, warps, &assigned, &private, &brief.space);
            take_reconstruction(sent, &found);
        }
        secrets.retain(|secret| secret.is_reported);
        let estimates = if self.is_private() { self.estimates(outcome)? } else { Vec::new() };
        if releases_bins {
            self.take_releases(outcome, &mut secrets, &estimates)?;
        }
        let readings = Disclosure::of(&estimates, outcome, sign);
        let superseded = standing.superseded.iter().filter(|old| old.outcome == outcome).count();
        Ok(Audit { reports, readings, superseded, ..self.score(&secrets)? })
    }

    /// Takes the estimates from the bins, but for records that an earlier mode tells more closely.
    fn take_releases(
        &self,
        outcome: usize,
        secrets: &mut [Secret],
        estimates: &[(&Record, Estimate)],
    ) -> Result<(), AgentError> {
        let setting = self.setting(outcome)?;
        for secret in secrets {
            let own = estimates.iter().find(|(record, _)| std::ptr::eq(*record, secret.record));
            let Some(((_, estimate), released)) = own.zip(secret.record.released(outcome)) else {
                continue;
            };
            let cell = setting.features(&[released.point()]).as_slice().to_vec();
            let distance = nearest(&secret.location, &[cell]).1;
            let miss = |guess: f64| (guess - secret.value).abs();
            let was_sent = secret.position < self.standing.sent_before;
            let earlier = secret.guess.filter(|at| was_sent && miss(*at) < miss(estimate.released));
            secret.guess = earlier.or(Some(estimate.released));
            let earlier = secret.distance.filter(|earlier| was_sent && *earlier < distance);
            secret.distance = earlier.or(Some(distance));
        }
        Ok(())
    }

    fn score(&self, secrets: &[Secret]) -> Result<Audit, AgentError> {
        // Halved, so that no difference of two results overflows.
        let halves: Vec<f64> = secrets.iter().map(|secret| secret.value / 2.0).collect();
        let mean: f64 = halves.iter().map(|half| half / halves.len() as f64).sum();
        let extreme = |pick: fn(f64, f64) -> f64| halves.iter().copied().fold(mean, pick);
        let ranges = [extreme(f64::max) - extreme(f64::min), mean.abs()];
        let range = ranges.into_iter().find(|range| *range > 0.0).unwrap_or(0.5);
        let errors = |secret: &Secret| {
            let error = |guess: f64| (secret.value / 2.0 - guess).abs() / range;
            (error(secret.guess.map_or(mean, |guess| guess / 2.0)), error(mean))
        };
        let (assigned, private): (Vec<&Secret>, Vec<&Secret>) =
            secrets.iter().partition(|secret| secret.is_assigned());
        let space = &self.brief()?.space;
        let spread = locations(&Candidates::new(space, spread(space, private.len(), 0)));
        let place =
            |secret: &&Secret| Some((secret.distance?, nearest(&secret.location, &spread).1));
        let places: Option<Vec<_>> = private.iter().map(place).collect();
        Ok(Audit {
            privacy: self.standing.privacy,
            reports: 0,
            earlier_reports: self.standing.earlier_reports,
            preview: false,
            assigned_results: Finding::of(assigned.into_iter().map(errors)),
            private_locations: Finding::of(places.into_iter().flatten()),
            private_results: Finding::of(private.into_iter().map(errors)),
            readings: None,
            sent_exactly: if self.is_private() { self.standing.sent_exactly } else { 0 },
            superseded: 0,
            trade: Vec::new(),
            outcomes: Vec::new(),
            mode: self.standing.ranges.describe(self.standing.privacy),
        })
    }
}

fn take_reconstruction(secrets: Vec<&mut Secret>, found: &Reconstruction) {
    let located: Vec<Vec<f64>> = found.private.iter().map(|(at, _)| at.clone()).collect();
    let mut assigned = found.assigned.iter();
    for secret in secrets {
        if secret.is_assigned() {
            secret.guess = assigned.next().map(|guess| guess.1);
            continue;
        }
        let (closest, distance) = nearest(&secret.location, &located);
        secret.guess = found.private.get(closest).map(|guess| guess.1);
        secret.distance = (!found.gave_up).then_some(distance);
    }
}
