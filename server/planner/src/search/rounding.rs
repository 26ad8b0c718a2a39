//! Giving the points of sites that work by hand as few digits as will do.

use std::collections::HashSet;

use cokg_math::method::CandidateRule;
use cokg_math::space::{Point, key};

use crate::objective::Objective;

/// The most digits that are added to keep a point apart from the others.
const MAX_EXTRA_DIGITS: i32 = 6;

/// Rounds the round's `points`, which stay as distinct as they were.
///
/// The coordinator does this, and not the site, so that what is evaluated is a candidate. Fixed
/// candidates therefore stay as they are.
pub(super) fn round_for_people(objective: &Objective, points: &mut [Option<Point>]) {
    let (round, space) = (objective.round, &objective.round.method.space);
    let has_people = round.sites.iter().any(|site| site.by_hand);
    if !has_people || !matches!(round.method.candidates, CandidateRule::Adaptive(_)) {
        return;
    }
    let pending = round.history.pending().map(|evaluation| &evaluation.point);
    let mut taken: HashSet<_> =
        points.iter().flatten().chain(pending).map(|point| key(point)).collect();
    let never_repeats = objective.models.iter().all(|model| model.is_deterministic);
    let was_assigned = round.history.was_assigned();
    for (point, site) in points.iter_mut().zip(&round.slots) {
        let Some(point) = point.as_mut().filter(|_| round.sites[*site].by_hand) else {
            continue;
        };
        let forms: Vec<Point> =
            (0..=MAX_EXTRA_DIGITS).map(|extra| space.settable(point.clone(), extra)).collect();
        // A planned repeat must stay a repeat.
        if forms.contains(point) && was_assigned(point) {
            continue;
        }
        let is_free = |form: &Point| {
            let is_known = never_repeats && was_assigned(form);
            form == point || !is_known && !taken.contains(&key(form))
        };
        if let Some(form) = forms.into_iter().find(is_free) {
            taken.insert(key(&form));
            *point = form;
        }
    }
}
