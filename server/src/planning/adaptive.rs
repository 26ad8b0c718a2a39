//! Drawing the next round's candidates where the optimum may be. No record is needed.

use std::collections::BTreeMap;

use cokg_common::candidates::{key, spread};
use cokg_common::linalg::{argmax, top};
use cokg_common::space::Point;
use rand::{Rng, RngExt};

use super::climb::Climber;
use super::shortlist::promise;
use super::{Round, Surface};

/// From 1 to `count` distinct feasible points.
///
/// They are the answer, the best and most promising candidates so far, the peaks of random
/// functions from the model, neighbours of all those at many scales, and a spread over the space.
pub(super) fn redraw(
    round: &Round,
    surface: &Surface,
    answer: &Point,
    count: usize,
    rng: &mut impl Rng,
) -> Vec<Point> {
    let (space, old) = (&round.study.brief.space, round.candidates());
    let fused = surface.fused();
    let climber = Climber::new(space, fused);
    let allowed = round.outcomes.allowed(space, old.features());
    let features = old.features().select_rows(&allowed);
    let point = |position: usize| old.points()[allowed[position]].clone();

    let moments = surface.predict(&features);
    let means: Vec<f64> = moments.iter().map(|(mean, _)| *mean).collect();
    let mut leaders = vec![answer.clone()];
    leaders.extend(top(&means, count / 32).into_iter().map(point));
    leaders.extend(top(&promise(&moments), count / 8).into_iter().map(point));
    if let Some(paths) = fused.and_then(|fused| fused.random_paths(count / 8, rng)) {
        let heights = paths.at(&features);
        let starts =
            heights.column_iter().map(|path| point(argmax(path.iter().copied()))).collect();
        leaders.extend(climber.climb(&paths, starts, 4, 6, rng));
    }

    // Sorted, so that a candidate's position says nothing of why it is there.
    let mut drawn: BTreeMap<_, _> = BTreeMap::new();
    drawn.extend(
        leaders.iter().cloned().chain(spread(space, count / 5, rng.random())).map(|p| (key(&p), p)),
    );
    for attempt in 0..8 * count {
        if drawn.len() >= count {
            break;
        }
        let centre =
            if attempt % 3 == 0 { answer } else { &leaders[rng.random_range(0..leaders.len())] };
        let step = 0.3 * 30f64.powf(-rng.random::<f64>());
        drawn.extend(climber.neighbour(centre, step, rng).map(|point| (key(&point), point)));
    }
    drawn.into_values().collect()
}
