//! What people should know about a study, in sentences. None holds a result.

use cokg_common::protocol::SiteName;
use cokg_planner::planning::Disagreement;

pub(super) const FLAT: &str = "Every result so far is the same, so no point is better than \
    another. Check that the objective uses its parameters, or widen their ranges.";

pub(super) const EXHAUSTED: &str = "The study stopped early because nothing is left to learn: \
    the objective has no noise, and every point that can be evaluated has been.";

/// A mere suspicion is worth no warning.
pub(super) fn disagreement(site: &SiteName, kind: Disagreement) -> Option<String> {
    let words = match kind {
        Disagreement::Suspected => return None,
        Disagreement::Shape => {
            "its results do not follow theirs, and are left out of the answer. Check its units, \
             its sign and its instrument."
        }
        Disagreement::Offset => {
            "its results are off by a large constant, which the answer allows for. Check its \
             units and its calibration."
        }
        Disagreement::Noise => {
            "its results are mostly noise, and count for little. Check its instrument."
        }
    };
    Some(format!("Site `{site}` disagrees with the other sites: {words}"))
}
