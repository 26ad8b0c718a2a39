//! An audit in plain words.

use std::fmt;

use cokg_common::text::rounded;
use cokg_common::wording::{EPSILON, EXPECT};

use super::{Audit, Finding, Trade};
use crate::Privacy;

fn percent(share: f64) -> String {
    format!("{}%", rounded(100.0 * share, 2))
}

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

impl Audit {
    fn write_findings(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let findings = [
            ("Results at assigned points", self.assigned_results),
            ("Private locations", self.private_locations),
            ("Results at private locations", self.private_results),
        ];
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
        if findings.iter().all(|(_, finding)| finding.is_none()) {
            writeln!(out, "No result has been sent.")?;
        }
        Ok(())
    }

    fn write_readings(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(readings) = self.readings else { return Ok(()) };
        writeln!(
            out,
            "\nHow closely each of {} readings can be told, in their units:",
            readings.count
        )?;
        for (name, median, error) in [
            ("With its release", readings.median_error, readings.error),
            ("By the model alone", readings.model_median_error, readings.model_error),
        ] {
            let (median, error) = (rounded(median, 2), rounded(error, 2));
            writeln!(out, "  {name:<20}half to within {median}; root mean square error {error}")?;
        }
        Ok(())
    }

    fn write_trade(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.trade.is_empty() {
            return Ok(());
        }
        writeln!(out, "\nThe trade on these records. Errors are medians, and vary with the draw:")?;
        writeln!(out, "  epsilon  bins  true bin  study gets  reading told to  model alone")?;
        for Trade { epsilon, bins, true_bin, information, readings } in &self.trade {
            let [told, alone] = readings
                .map(|at| [at.median_error, at.model_median_error].map(|error| rounded(error, 2)))
                .unwrap_or_default();
            let (true_bin, gets) = (percent(*true_bin), percent(*information));
            writeln!(out, "  {epsilon:<9}{bins:<6}{true_bin:<10}{gets:<12}{told:<17}{alone}")?;
        }
        Ok(())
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
            self.mode
        )?;
        if self.outcomes.is_empty() {
            self.write_findings(out)?;
        }
        for (name, audit) in &self.outcomes {
            writeln!(out, "== {name} ==")?;
            audit.write_findings(out)?;
            audit.write_readings(out)?;
            audit.write_trade(out)?;
            writeln!(out)?;
        }
        if self.earlier_reports > 0 {
            let count = self.earlier_reports;
            writeln!(
                out,
                "Not examined: {count} posterior(s) from before the study changed, which may tell more."
            )?;
        }
        if self.sent_exactly > 0 {
            let count = self.sent_exactly;
            writeln!(out, "The first {count} record(s) were sent as `model`, and stay exposed.")?;
        }
        let count =
            self.superseded.max(self.outcomes.iter().map(|(_, audit)| audit.superseded).sum());
        if count > 0 {
            writeln!(
                out,
                "Not examined: {count} release(s) from before a correction or a change of mode, which tell more."
            )?;
        }
        if self.outcomes.is_empty() {
            self.write_readings(out)?;
            self.write_trade(out)?;
        }
        out.write_str(match self.privacy {
            Privacy::Model => {
                return write!(
                    out,
                    "\nA better attack may do better: in this mode nothing protects a record from the\n\
                     coordinator. To give away less, set {EPSILON} and {EXPECT}."
                );
            }
            Privacy::Noised(_) => {
                "\nNo attack can get more than the sanitised records. Results can still be estimated\n\
                 from the objective's shape, which is what the study learns."
            }
            Privacy::Surprise(_) => {
                "\nNo attack can get more than the released bins; this one had the present ones. The\n\
                 coordinator's model has other sites' results too, so it may predict more closely."
            }
        })
    }
}
