//! Lines of equal value on a grid, by marching squares.

/// A place in a chart, and the value there.
pub(crate) type Corner = ([f64; 2], f64);

/// The segments along which a cell has the value `level`. Its corners are in order round it.
pub(crate) fn segments(corners: [Corner; 4], level: f64) -> Vec<[[f64; 2]; 2]> {
    let crossing = |side: usize| {
        let ((from, start), (to, end)) = (corners[side], corners[(side + 1) % 4]);
        let share = (level - start) / (end - start);
        ((start < level) != (end < level))
            .then(|| [0, 1].map(|axis| from[axis] + share * (to[axis] - from[axis])))
    };
    let crossings: Vec<[f64; 2]> = (0..4).filter_map(crossing).collect();
    crossings.chunks_exact(2).map(|ends| [ends[0], ends[1]]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plane_is_cut_where_it_has_the_level() {
        let plane = [[0.0, 0.0], [4.0, 0.0], [4.0, 2.0], [0.0, 2.0]].map(|[x, y]| ([x, y], x + y));
        assert_eq!(segments(plane, 3.0), [[[3.0, 0.0], [1.0, 2.0]]]);
        assert!(segments(plane, 7.0).is_empty());
    }
}
