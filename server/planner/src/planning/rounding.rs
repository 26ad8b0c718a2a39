//! Giving the points of sites that work by hand as few digits as will do.

use std::collections::HashSet;

use cokg_math::method::CandidateRule;
use cokg_math::space::{Point, key};

use super::knowledge::Knowledge;

/// The most digits that are added to keep a point apart from the others.
const MAX_EXTRA_DIGITS: i32 = 6;

/// Rounds the round's `points`, which stay as distinct as they were.
///
/// The coordinator does this, and not the site, so that what is evaluated is a candidate. Fixed
/// candidates therefore stay as they are.
pub(super) fn round_for_people(knowledge: &Knowledge, points: &mut [Option<Point>]) {
    let (round, space) = (knowledge.round, &knowledge.round.method.space);
    if !matches!(round.method.candidates, CandidateRule::Adaptive(_)) {
        return;
    }
    let mut taken: HashSet<_> =
        points.iter().flatten().chain(&round.pending).map(|point| key(point)).collect();
    let never_repeats = knowledge.is_deterministic();
    for (point, report) in points.iter_mut().zip(&round.ready) {
        let Some(point) = point.as_mut().filter(|_| round.reports[*report].by_hand) else {
            continue;
        };
        let forms: Vec<Point> =
            (0..=MAX_EXTRA_DIGITS).map(|extra| space.settable(point.clone(), extra)).collect();
        // A planned repeat must stay one.
        if forms.contains(point) && round.outcomes.has(point) {
            continue;
        }
        let is_free = |form: &Point| {
            let was_read = never_repeats && round.outcomes.has(form);
            form == point || !was_read && !taken.contains(&key(form))
        };
        if let Some(form) = forms.into_iter().find(is_free) {
            taken.insert(key(&form));
            *point = form;
        }
    }
}
