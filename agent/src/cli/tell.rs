//! `tell`: one result, or a sheet of them.

use std::path::{Path, PathBuf};

use clap::{ArgGroup, Args};
use cokg_agent::{Effect, Outcome, Review, Settings, Site, Store, contact};
use cokg_common::space::{Parameter, Space};
use cokg_common::table::{self, Cell, Ending, Numbers, PlateRow};
use cokg_common::text::{exact, fold, nearest};
use cokg_host::input::{TableFlags, read_input};
use cokg_host::program::Failure;
use serde_json::{Value, json};

use super::flags::{Output, State, visit};
use super::words::{result_at, settings};

#[derive(Args)]
#[command(group(ArgGroup::new("ending").required(true)))]
pub struct Tell {
    /// The result
    #[arg(group = "ending", allow_hyphen_values = true)]
    value: Option<String>,
    /// The evaluation gave no result
    #[arg(long, group = "ending")]
    failed: bool,
    /// The point will not be evaluated, for no fault of its own
    #[arg(long, group = "ending", conflicts_with_all = ["set", "correct"])]
    drop: bool,
    /// A sheet from `ask --out`, filled in whole or in part
    #[arg(long, value_name = "FILE", group = "ending", conflicts_with_all = ["id", "set", "record"])]
    from: Option<PathBuf>,
    /// Which point; needed when several are in hand
    #[arg(long, conflicts_with = "record")]
    id: Option<String>,
    /// A setting that differed from the one asked for; can be repeated
    #[arg(long, value_name = "NAME=VALUE")]
    set: Vec<String>,
    /// Replace results that were told before; without --id or --from, the last one
    #[arg(long)]
    correct: bool,
    /// With --correct, the number of the record to replace, from `export --all`
    #[arg(long, value_name = "NUMBER", requires = "correct")]
    record: Option<usize>,
    #[command(flatten)]
    state: State,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    table: TableFlags,
}

/// What was stored, for scripts and for people.
struct Echo {
    json: Value,
    lines: Vec<String>,
}

impl Tell {
    pub fn execute(self) -> Result<(), Failure> {
        let connection = Store::inspect(&self.state.folder)?.connection()?;
        let mut site = self.state.open(Settings::default())?;
        site.work_by_hand(None)?;
        let mut notes = Vec::new();
        let Echo { mut json, mut lines } = match &self.from {
            Some(path) => {
                let rows = self.read_sheet(&site, path, &mut notes)?;
                self.store(&mut site, rows, &notes)?
            }
            None if self.correct && self.id.is_none() => {
                self.correct_record(&mut site, &mut notes)?
            }
            None => {
                let row = self.typed_row(&site, &mut notes)?;
                self.store(&mut site, vec![row], &notes)?
            }
        };
        // The results are safe, so nothing from here on is a failure of the command.
        let in_hand = site.status().tasks.len();
        if in_hand > 0 {
            lines.push(format!("{in_hand} point(s) are still in hand."));
        }
        if site.status().answer.is_some() {
            let remedy = "the organiser can raise `rounds` to take it in";
            notes
                .push(format!("The study is done, so its answer does not include this; {remedy}."));
        }
        let mut sent = false;
        if let Some(connection) = connection.filter(|_| !site.is_warming_up()) {
            match visit(contact(site, connection))? {
                Ok(_) => sent = true,
                Err(error) => {
                    lines.push(format!("The next `ask` will send the updated model: {error}"))
                }
            }
        }
        (json["sent"], json["in_hand"], json["notes"]) =
            (sent.into(), in_hand.into(), json!(notes));
        self.output.print(json, [notes, lines].concat().join("\n"))
    }

    fn read_sheet(
        &self,
        site: &Site,
        path: &Path,
        notes: &mut Vec<String>,
    ) -> Result<Vec<PlateRow>, Failure> {
        let (bytes, space) = (read_input(path)?, site.record_space()?);
        let refusal = |error| Failure::in_file(path, format!("{error}\nNothing was stored"));
        let mut rows = table::plate(&bytes, space, &self.table.options(), |id| site.look_up(id))
            .map_err(refusal)?;
        notes.append(&mut rows.notes);
        let rows = rows.all().map_err(refusal)?;
        if rows.is_empty() {
            notes.push("No row has a result. Was the file saved after it was filled in?".into());
        }
        Ok(rows)
    }

    fn ending(&self, notes: &mut Vec<String>) -> Result<Ending, Failure> {
        let Some(text) = self.value.as_deref().map(str::trim) else {
            return Ok(if self.drop { Ending::Dropped } else { Ending::Failed });
        };
        let value = Numbers::typed().read(&Cell::Text(text.into()));
        let value = value
            .map_err(|why| Failure::bad_input(format!("{why}; give the result, or --failed")))?;
        if text.ends_with('%') {
            notes.push(format!("{text} was read as {}.", exact(value)));
        }
        Ok(Ending::Value(value))
    }

    fn changes(&self, site: &Site) -> Result<Vec<(usize, f64)>, Failure> {
        let space = site.record_space()?;
        self.set.iter().map(|text| change(text, space)).collect()
    }

    fn typed_row(&self, site: &Site, notes: &mut Vec<String>) -> Result<PlateRow, Failure> {
        let (ending, changes) = (self.ending(notes)?, self.changes(site)?);
        let (id, asked) = match (&self.id, &site.status().tasks[..]) {
            (Some(text), _) => site.look_up(text).map_err(Failure::bad_input)?,
            (None, [only]) => (only.id, only.point.clone()),
            (None, []) => {
                let remedy = "get one with `ask`, or add --correct to replace the last result";
                return Err(Failure::bad_input(format!(
                    "no point is waiting for a result; {remedy}"
                )));
            }
            (None, several) => {
                let (count, first) = (several.len(), site.id_text(several[0].id));
                let remedy = format!("say which with --id, as in `--id {first}`");
                return Err(Failure::bad_input(format!("{count} points are in hand; {remedy}")));
            }
        };
        Ok(PlateRow { number: 1, id: Some(id), point: site.with_changes(asked, &changes)?, ending })
    }

    fn correct_record(&self, site: &mut Site, notes: &mut Vec<String>) -> Result<Echo, Failure> {
        let outcome = value_of(self.ending(notes)?).map_or(Outcome::FAILED, Outcome::value);
        let (number, changes) = (self.record.or(site.last_evaluation()), self.changes(site)?);
        let space = site.record_space()?.clone();
        let words = |site: &Site| {
            let record = number.and_then(|number| site.record(number));
            record.map(|(point, value)| result_at(&space, point, value)).unwrap_or_default()
        };
        let before = words(site);
        let number = site.correct(number, outcome, &changes)?;
        let line = format!("Stored as record {number}: {}\n  in place of {before}", words(site));
        Ok(Echo { json: json!({ "record": number }), lines: vec![line] })
    }

    fn store(
        &self,
        site: &mut Site,
        rows: Vec<PlateRow>,
        notes: &[String],
    ) -> Result<Echo, Failure> {
        let review = site
            .review(rows)
            .map_err(|error| Failure::bad_input(format!("{error}\nNothing was stored")))?;
        let differing = differences(site, &review)?;
        if !self.correct && !differing.lines.is_empty() {
            // Results go to the output, and never into an error or the log.
            self.output.print(differing.json, [notes, &differing.lines].concat().join("\n"))?;
            return Err(Failure::bad_input(format!(
                "{} result(s) differ from what was told before, so nothing was stored; add --correct \
                 to replace them",
                differing.lines.len()
            )));
        }
        let echo = echo(site, &review)?;
        site.store_review(&review)?;
        Ok(echo)
    }
}

fn value_of(ending: Ending) -> Option<f64> {
    if let Ending::Value(value) = ending { Some(value) } else { None }
}

/// The rows that would replace a record, each beside that record.
fn differences(site: &Site, review: &Review) -> Result<Echo, Failure> {
    let (space, mut entries, mut lines) = (site.record_space()?, Vec::new(), Vec::new());
    for (row, effect) in &review.rows {
        let (Effect::Replaces { point, value, .. }, Some(id)) = (effect, row.id) else { continue };
        let (id, new_value) = (site.id_text(id), value_of(row.ending));
        let (was, now) = (result_at(space, point, *value), result_at(space, &row.point, new_value));
        lines.push(format!("{id} is stored as {was}\n  and would become {now}"));
        entries.push(json!({
            "id": id,
            "stored": { "point": space.json(point), "value": value },
            "told": { "point": space.json(&row.point), "value": new_value },
        }));
    }
    Ok(Echo { json: json!({ "differing": entries }), lines })
}

/// What a review is about to store.
fn echo(site: &Site, review: &Review) -> Result<Echo, Failure> {
    let (space, mut stored, mut dropped) = (site.record_space()?, Vec::new(), Vec::new());
    let (mut lines, mut known, mut last_record) = (Vec::new(), 0, None);
    for (row, effect) in &review.rows {
        let (id, value) = (row.id.map(|id| site.id_text(id)), value_of(row.ending));
        let name = id.clone().unwrap_or(format!("row {}, which has no id,", row.number));
        let (number, aside) = match effect {
            Effect::Nothing(number) => {
                (known, last_record) = (known + 1, number.or(last_record));
                continue;
            }
            Effect::Drops => {
                lines.push(format!("Dropped {name}: {}", settings(space, &row.point)));
                dropped.push(id);
                continue;
            }
            Effect::Replaces { number, point, value } => {
                (*number, format!("\n  in place of {}", result_at(space, point, *value)))
            }
            Effect::Adds(number) => {
                let is_twin =
                    |other: &usize| site.record(*other).is_some_and(|at| *at.0 == row.point);
                let aside = (1..*number).rfind(is_twin).map(|twin| format!("\n  as a replicate of record {twin}; `tell --failed --correct --record {twin}` strikes that out"));
                (*number, aside.unwrap_or_default())
            }
            Effect::Answers(number) => {
                let asked = id.as_ref().and_then(|id| site.look_up(id).ok());
                let asked = asked.filter(|(_, asked)| *asked != row.point);
                let aside =
                    asked.map(|(_, at)| format!("\n  which was asked as {}", settings(space, &at)));
                (*number, aside.unwrap_or_default())
            }
        };
        lines.push(format!(
            "Stored {name} as record {number}: {}{aside}",
            result_at(space, &row.point, value)
        ));
        stored.push(
            json!({ "id": id, "record": number, "point": space.json(&row.point), "value": value }),
        );
        last_record = Some(number);
    }
    if known > 0 {
        lines.push(format!("{known} result(s) were known already, and changed nothing."));
    }
    let json = json!({ "record": last_record, "stored": stored, "dropped": dropped, "already_known": known });
    Ok(Echo { json, lines })
}

fn change(text: &str, space: &Space) -> Result<(usize, f64), Failure> {
    let fault = |why: String| Failure::bad_input(format!("--set {text}: {why}"));
    let (name, value) =
        text.split_once('=').ok_or_else(|| fault("write it as NAME=VALUE".into()))?;
    let names: Vec<&str> = space.parameters().iter().map(Parameter::name).collect();
    let axis = names.iter().position(|known| fold(known) == fold(name));
    let axis = axis.ok_or_else(|| {
        fault(format!("no such parameter; did you mean `{}`?", nearest(name, &names)))
    })?;
    Ok((axis, table::setting(&space.parameters()[axis], value).map_err(fault)?))
}
