//! An audit in plain words.

use std::fmt;

use cokg_common::text::rounded;

use super::{Audit, Finding};
use crate::Privacy;

impl Finding {
    fn verdict(&self) -> &'static str {
        match self.error / self.guessing_error {
            _ if self.recovered == self.count => "fully exposed",
            ..0.2 => "closely estimated",
            ..0.8 => "roughly estimated",
            _ => "little better than guessing",
        }
    }
}

impl fmt::Display for Audit {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let source = match self.preview {
            true => "the first posterior that this site would send".to_owned(),
            false => format!("the {} posterior(s) that this site sent", self.reports),
        };
        writeln!(
            out,
            "Privacy mode: {}\nWhat a curious coordinator works out from {source}:\n",
            self.privacy
        )?;
        let findings = [
            ("Results at assigned points", self.assigned_results),
            ("Private locations", self.private_locations),
            ("Results at private locations", self.private_results),
        ];
        let percent = |share: f64| format!("{}%", rounded(100.0 * share, 2));
        for (name, finding) in findings {
            let Some(finding) = finding else { continue };
            let Finding { count, recovered, error, guessing_error, .. } = finding;
            writeln!(out, "{name}: {}.", finding.verdict())?;
            let (error, guessing) = (percent(error), percent(guessing_error));
            writeln!(
                out,
                "  {recovered} of {count} recovered. Typical error {error} of the range; guessing gives {guessing}."
            )?;
        }
        if self.private_locations.is_none() && self.private_results.is_some() {
            writeln!(
                out,
                "Private locations: too many for this audit to search, so results were read off the mean."
            )?;
        }
        if self.earlier_reports > 0 {
            let count = self.earlier_reports;
            writeln!(
                out,
                "Not examined: {count} posterior(s) from before the study changed, which may tell more."
            )?;
        }
        out.write_str(match self.privacy {
            Privacy::Model => {
                "\nA better attack may do better: in this mode nothing protects a record from the\n\
                 coordinator. To give away less, set --epsilon, --range and --cell."
            }
            Privacy::Noised(_) => {
                "\nNo attack can get more than the sanitised records. Results can still be estimated\n\
                 from the objective's shape, which is what the study learns."
            }
        })
    }
}
