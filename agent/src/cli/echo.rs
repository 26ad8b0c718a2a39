//! What `tell` says of the results that it stores, or refuses to.

use cokg_common::table::PlateRow;
use cokg_host::program::Failure;
use serde_json::{Value, json};

use super::words::{joined, result_at, result_json, settings};
use crate::{Effect, Outcome, Review, Site};

/// What was stored, for scripts and for people.
pub struct Echo {
    pub json: Value,
    pub lines: Vec<String>,
}

/// The rows that would replace a record, each beside that record.
pub fn differences(site: &Site, review: &Review) -> Result<Echo, Failure> {
    let (mut entries, mut lines) = (Vec::new(), Vec::new());
    for (row, effect) in &review.rows {
        let (Effect::Replaces { point, old, new, .. }, Some(id)) = (effect, row.id) else {
            continue;
        };
        let (was, now) = (result_at(site, point, *old)?, result_at(site, &row.point, *new)?);
        let id = site.id_text(id);
        lines.push(format!("{id} is stored as {was}\n  and would become {now}"));
        let entry = |point: &[f64], outcome: Outcome| {
            let sd = outcome.sd(site.leading_outcome());
            Ok::<_, Failure>(joined(result_json(site, point, outcome)?, json!({ "sd": sd })))
        };
        entries.push(
            json!({ "id": id, "stored": entry(point, *old)?, "told": entry(&row.point, *new)? }),
        );
    }
    Ok(Echo { json: json!({ "differing": entries }), lines })
}

/// What else a person should know of a row that is stored.
fn aside(site: &Site, row: &PlateRow, effect: &Effect) -> Result<Option<String>, Failure> {
    let space = site.record_space()?;
    Ok(match effect {
        Effect::Replaces { point, old, .. } => {
            Some(format!("in place of {}", result_at(site, point, *old)?))
        }
        Effect::Completes(..) => Some("which lacked some of those outcomes".into()),
        Effect::Adds(number) => {
            let is_twin = |other: &usize| site.record(*other).is_some_and(|at| *at.0 == row.point);
            (1..*number).rfind(is_twin).map(|twin| {
                let remedy = format!("`tell --failed --correct --record {twin}` strikes that out");
                format!("as a replicate of record {twin}; {remedy}")
            })
        }
        _ => {
            let asked = row.id.and_then(|id| site.look_up(&site.id_text(id)).ok());
            let asked = asked.filter(|(_, asked)| *asked != row.point);
            asked.map(|(_, at)| format!("which was asked as {}", settings(space, &at)))
        }
    })
}

/// What a review is about to store.
pub fn echo(site: &Site, review: &Review) -> Result<Echo, Failure> {
    let (space, mut stored, mut dropped) = (site.record_space()?, Vec::new(), Vec::new());
    let (mut lines, mut known, mut last_record) = (Vec::new(), 0, None);
    for (row, effect) in &review.rows {
        let id = row.id.map(|id| site.id_text(id));
        let name = id.clone().unwrap_or(format!("row {}, which has no id,", row.number));
        let (number, outcome) = match effect {
            Effect::Nothing(number) => {
                (known, last_record) = (known + 1, number.or(last_record));
                continue;
            }
            Effect::Drops => {
                lines.push(format!("Dropped {name}: {}", settings(space, &row.point)));
                dropped.push(id);
                continue;
            }
            Effect::Replaces { number, new, .. } | Effect::Completes(number, new) => {
                (*number, *new)
            }
            Effect::Adds(number) | Effect::Answers(number) => {
                (*number, Outcome::FAILED.told(&row.endings))
            }
        };
        let aside =
            aside(site, row, effect)?.map(|words| format!("\n  {words}")).unwrap_or_default();
        let result = result_at(site, &row.point, outcome)?;
        lines.push(format!("Stored {name} as record {number}: {result}{aside}"));
        stored.push(joined(
            json!({ "id": id, "record": number }),
            result_json(site, &row.point, outcome)?,
        ));
        last_record = Some(number);
    }
    if known > 0 {
        lines.push(format!("{known} result(s) were known already, and changed nothing."));
    }
    let json = json!({ "record": last_record, "stored": stored, "dropped": dropped, "already_known": known });
    Ok(Echo { json, lines })
}
