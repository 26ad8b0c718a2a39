//! Pareto fronts and their hypervolume. A point is a score for each goal, with greater as better.

use crate::linalg::{argmax, median, top};

/// Whether `first` is at least as good as `second` in every goal.
pub fn covers(first: &[f64], second: &[f64]) -> bool {
    first.iter().zip(second).all(|(a, b)| a >= b)
}

/// The positions of the points that no other dominates, in order. Of equal points, the first counts.
pub fn front<P: AsRef<[f64]>>(points: &[P]) -> Vec<usize> {
    let mut kept: Vec<usize> = Vec::new();
    for (position, point) in points.iter().map(AsRef::as_ref).enumerate() {
        if !kept.iter().any(|other| covers(points[*other].as_ref(), point)) {
            kept.retain(|other| !covers(point, points[*other].as_ref()));
            kept.push(position);
        }
    }
    kept
}

/// The [`front`] of points whose scores are known only to within `margins`.
///
/// A difference within the error is a tie. So a point is also left out if another is clearly better in
/// some goal, and clearly worse in none.
pub fn front_within(points: &[Vec<f64>], margins: &[Vec<f64>]) -> Vec<usize> {
    let members = front(points);
    // The difference of two scores has √2 times the error of one.
    let tolerance = |goal: usize| {
        let typical = median(&Vec::from_iter(members.iter().map(|at| margins[*at][goal])));
        std::f64::consts::SQRT_2 * typical.unwrap_or(0.0) + 1e-150
    };
    let tolerances: Vec<f64> = (0..points.first().map_or(0, Vec::len)).map(tolerance).collect();
    let leads = |a: usize, b: usize| {
        points[a].iter().zip(&points[b]).zip(&tolerances).map(|((a, b), unit)| (a - b) / unit)
    };
    let beats = |a, b| leads(a, b).all(|lead| lead >= -1.0) && leads(a, b).any(|lead| lead > 1.0);
    // Only a point that stays may beat another, or a chain of ties could wipe out a whole stretch.
    let totals: Vec<f64> = members.iter().map(|at| leads(*at, members[0]).sum()).collect();
    let mut kept: Vec<usize> = Vec::new();
    for member in top(&totals, totals.len()).into_iter().map(|at| members[at]) {
        if !kept.iter().any(|other| beats(*other, member)) {
            kept.push(member);
        }
    }
    kept.sort_unstable();
    kept
}

/// The [`front`] without the points that gain less than the share `least_rate` in some goals of what they lose
/// in others, each as a share of its range along the front. Where results tie in a goal, the least
/// error would otherwise put any point on the front (Ikeda, Kita and Kobayashi 2001).
pub fn proper_front(points: &[Vec<f64>], least_rate: f64) -> Vec<usize> {
    let members = front(points);
    if members.len() < 2 {
        return members;
    }
    let mut shares = scaled(&Vec::from_iter(members.iter().map(|at| points[*at].clone())));
    for point in &mut shares {
        let total: f64 = point.iter().sum();
        point.iter_mut().for_each(|share| *share += least_rate * total);
    }
    front(&shares).into_iter().map(|at| members[at]).collect()
}

/// The worst and the best score in each goal, of at least one point.
pub fn extent<P: AsRef<[f64]>>(points: &[P]) -> Vec<[f64; 2]> {
    let along = |goal: usize| {
        let scores = points.iter().map(|point| point.as_ref()[goal]);
        [scores.clone().fold(f64::MAX, f64::min), scores.fold(f64::MIN, f64::max)]
    };
    (0..points[0].as_ref().len()).map(along).collect()
}

/// The points of a front, with each goal scaled so that its worst is 0 and its best is 1.
fn scaled(points: &[Vec<f64>]) -> Vec<Vec<f64>> {
    let extent = extent(points);
    let share = |(score, [worst, best]): (&f64, &[f64; 2])| {
        if best > worst { (score - worst) / (best - worst) } else { 1.0 }
    };
    points.iter().map(|point| point.iter().zip(&extent).map(share).collect()).collect()
}

/// The position of the point of a front that lies closest to being best in every goal, with each
/// measured as a share of its range along the front.
pub fn balanced(points: &[Vec<f64>]) -> usize {
    let closeness =
        |shares: Vec<f64>| -shares.iter().map(|share| (1.0 - share).powi(2)).sum::<f64>();
    argmax(scaled(points).into_iter().map(closeness))
}

/// The positions of up to `count` points that spread over a front: `first`, the best in each goal,
/// and then always the one furthest from those so far.
pub fn spread_over(points: &[Vec<f64>], first: usize, count: usize) -> Vec<usize> {
    let points = scaled(points);
    let best_in = |goal: usize| argmax(points.iter().map(|point| point[goal]));
    let mut seeds = [first].into_iter().chain((0..points[first].len()).map(best_in));
    let (mut kept, mut gaps) = (Vec::new(), vec![f64::INFINITY; points.len()]);
    while kept.len() < count.min(points.len()) {
        let next = seeds.find(|at| !kept.contains(at)).unwrap_or(argmax(gaps.iter().copied()));
        for (gap, point) in gaps.iter_mut().zip(&points) {
            *gap = gap.min(point.iter().zip(&points[next]).map(|(a, b)| (a - b).powi(2)).sum());
        }
        gaps[next] = f64::NEG_INFINITY;
        kept.push(next);
    }
    kept
}

/// The volume that points dominate, above `reference`. This is the WFG algorithm of While,
/// Bradstreet and Barone (2012), whose cost grows steeply with the number of goals.
pub fn hypervolume(points: &[Vec<f64>], reference: &[f64]) -> f64 {
    let inside: Vec<&Vec<f64>> = points.iter().filter(|point| covers(point, reference)).collect();
    let mut points: Vec<&Vec<f64>> = front(&inside).into_iter().map(|at| inside[at]).collect();
    let Some((floor, rest)) = reference.split_last() else { return f64::from(!points.is_empty()) };
    let last = rest.len();
    points.sort_by(|a, b| b[last].total_cmp(&a[last]));
    let added = |position: usize| {
        let point = &points[position][..last];
        let clipped =
            |other: &&Vec<f64>| point.iter().zip(*other).map(|(a, b)| a.min(*b)).collect();
        let shared: Vec<Vec<f64>> = points[..position].iter().map(clipped).collect();
        let whole: f64 = point.iter().zip(rest).map(|(score, least)| score - least).product();
        (points[position][last] - floor) * (whole - hypervolume(&shared, rest))
    };
    (0..points.len()).map(added).sum()
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;

    #[test]
    fn hypervolume_counts_the_unit_cells_that_whole_points_dominate() {
        let mut rng = crate::random::generator(1, "test", 0);
        for goals in 1..=4u32 {
            let mut draw = || (0..goals).map(|_| f64::from(rng.random_range(-1..=6))).collect();
            let points: Vec<Vec<f64>> = (0..12).map(|_| draw()).collect();
            let corner = |cell: u32| -> Vec<f64> {
                (0..goals).map(|goal| f64::from(cell / 6u32.pow(goal) % 6 + 1)).collect()
            };
            let is_dominated = |cell: &u32| points.iter().any(|at| covers(at, &corner(*cell)));
            let cells = (0..6u32.pow(goals)).filter(is_dominated).count();
            assert_eq!(hypervolume(&points, &vec![0.0; goals as usize]), cells as f64);
        }
    }

    #[test]
    fn the_balanced_point_does_not_depend_on_units_and_thinning_keeps_the_ends() {
        let arc = |step: u8| {
            vec![f64::from(step).to_radians().sin(), 1e6 * f64::from(step).to_radians().cos()]
        };
        let points: Vec<Vec<f64>> = (0..=90).map(arc).collect();
        assert_eq!((front(&points).len(), balanced(&points)), (91, 45));
        assert_eq!(spread_over(&points, 45, 3), [45, 90, 0]);
    }
}
