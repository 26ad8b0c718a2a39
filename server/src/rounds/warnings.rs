//! What people should know about a study, in sentences. None holds a result.

use cokg_common::protocol::{Answer, SiteName};
use cokg_common::study::Brief;
use cokg_planner::planning::{Disagreement, Finding};

const INFEASIBLE: &str = "No point is known to meet the limits, which takes a chance of 97.5%. The \
    answer is only the closest that the study has tried. Run more rounds, loosen a limit, or widen the parameters' ranges.";

const FLAT: &str = "Every result so far is the same, so no point is better than \
    another. Check that the objective uses its parameters, or widen their ranges.";

pub(super) const EXHAUSTED: &str = "The study stopped early because nothing is left to learn: \
    the objective has no noise, and every point that can be evaluated has been.";

/// Outcomes that nobody has measured or that never vary, and limits that nothing is known to meet.
pub(super) fn about_outcomes(answer: &Answer, findings: &[Finding], brief: &Brief) -> Vec<String> {
    if findings.iter().all(|finding| finding.is_flat) {
        return [FLAT]
            .into_iter()
            .chain((!answer.is_feasible()).then_some(INFEASIBLE))
            .map(String::from)
            .collect();
    }
    let mut warnings = Vec::new();
    for (outcome, finding) in brief.outcomes.iter().zip(findings) {
        let name = &outcome.name;
        if answer.outcome(name).is_none() {
            warnings.push(format!(
                "No site has a result for `{name}`, so the answer takes no account of it. Check that \
                 some site measures it, under that name, and gives it a range if it is private."
            ));
        } else if finding.is_flat && outcome.aim.is_some() {
            warnings.push(format!("Every result for `{name}` so far is the same."));
        }
    }
    warnings.extend((!answer.is_feasible()).then(|| INFEASIBLE.into()));
    warnings
}

/// About the first outcome in which a site disagrees. `kinds` has an entry for each.
pub(super) fn disagreement(
    site: &SiteName,
    kinds: &[Option<Disagreement>],
    brief: &Brief,
) -> Option<String> {
    kinds.iter().enumerate().find_map(|(outcome, kind)| {
        let about = brief.outcomes.get(outcome).map(|at| format!(" about `{}`", at.name));
        let (about, words) = (about.unwrap_or_default(), in_words((*kind)?)?);
        Some(format!("Site `{site}` disagrees with the other sites{about}: {words}"))
    })
}

/// A mere suspicion is worth no warning.
fn in_words(kind: Disagreement) -> Option<&'static str> {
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
    Some(words)
}
