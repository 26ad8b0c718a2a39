//! `tell`: one result, or a sheet of them.

use std::path::{Path, PathBuf};

use crate::{Outcome, Settings, Site, Store, contact};
use clap::{ArgGroup, Args};
use cokg_common::space::{Parameter, Space};
use cokg_common::table::{self, Ending, PlateRow};
use cokg_common::text::{fold, nearest};
use cokg_host::input::{TableFlags, read_input};
use cokg_host::program::Failure;
use serde_json::json;

use super::echo::{Echo, differences, echo};
use super::flags::{Output, State, visit};
use super::typed;
use super::words::{result_at, unused_errors};

#[derive(Args)]
#[command(group(ArgGroup::new("ending").required(true)))]
pub struct Tell {
    /// The result; with several outcomes, NAME=VALUE
    #[arg(group = "ending", allow_hyphen_values = true)]
    value: Option<String>,
    /// Further outcomes. Any that is left out can be told later, with --id
    #[arg(value_name = "NAME=VALUE", requires = "value")]
    further: Vec<String>,
    /// The standard deviation of this result's own error, beside the noise that all results have;
    /// with several outcomes NAME=SD, which can be repeated
    #[arg(long, conflicts_with_all = ["failed", "drop", "from"], allow_hyphen_values = true)]
    sd: Vec<String>,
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

impl Tell {
    pub fn execute(self) -> Result<(), Failure> {
        let connection = Store::inspect(&self.state.folder)?.connection()?;
        let mut site = self.state.open(Settings::default())?;
        site.work_by_hand(None)?;
        let (mut notes, mut has_errors) = (Vec::new(), !self.sd.is_empty());
        let Echo { mut json, mut lines } = match &self.from {
            Some(path) => {
                let rows = self.read_sheet(&site, path, &mut notes)?;
                let mut readings =
                    rows.iter().flat_map(|row| &row.endings).filter_map(|at| at.reading());
                has_errors = readings.any(|reading| reading.sd.is_some());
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
        notes.extend(unused_errors(&site).filter(|_| has_errors));
        // The results are safe, so nothing from here on is a failure of the command.
        lines.extend(site.reconsider());
        json["questioned"] = json!(site.questioned());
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
        let mut rows =
            table::plate(&bytes, space, &self.table.options(&site.brief()?.outcomes), |id| {
                site.look_up(id)
            })
            .map_err(refusal)?;
        notes.append(&mut rows.notes);
        let rows = rows.all().map_err(refusal)?;
        if rows.is_empty() {
            notes.push("No row has a result. Was the file saved after it was filled in?".into());
        }
        Ok(rows)
    }

    fn endings(&self, site: &Site, notes: &mut Vec<String>) -> Result<Vec<Ending>, Failure> {
        let brief = site.brief()?;
        if self.value.is_none() {
            let ending = if self.drop { Ending::Dropped } else { Ending::Failed };
            return Ok(vec![ending; brief.directions().len()]);
        }
        let results: Vec<&str> =
            self.value.iter().chain(&self.further).map(String::as_str).collect();
        typed::endings(&results, &Vec::from_iter(self.sd.iter().map(String::as_str)), brief, notes)
    }

    fn changes(&self, site: &Site) -> Result<Vec<(usize, f64)>, Failure> {
        let space = site.record_space()?;
        self.set.iter().map(|text| change(text, space)).collect()
    }

    fn typed_row(&self, site: &Site, notes: &mut Vec<String>) -> Result<PlateRow, Failure> {
        let (endings, changes) = (self.endings(site, notes)?, self.changes(site)?);
        let (id, asked) = match (&self.id, &site.status().tasks[..]) {
            (Some(text), _) => site.look_up(text).map_err(Failure::bad_input)?,
            (None, [only]) => {
                refuse_if_it_may_be_late(site, only.id, &endings)?;
                (only.id, only.point.clone())
            }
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
        let point = site.with_changes(asked, &changes)?;
        Ok(PlateRow { number: 1, id: Some(id), point, endings })
    }

    fn correct_record(&self, site: &mut Site, notes: &mut Vec<String>) -> Result<Echo, Failure> {
        let (endings, changes) = (self.endings(site, notes)?, self.changes(site)?);
        let number = self.record.or(site.last_evaluation());
        let stored = |site: &Site| {
            let number = number?;
            Some((site.record(number)?.0.clone(), site.record_outcome(number)?))
        };
        let words = |site: &Site| {
            stored(site).map_or(Ok(String::new()), |(at, old)| result_at(site, &at, old))
        };
        let (before, old) = (words(site)?, stored(site).map_or(Outcome::FAILED, |(_, old)| old));
        let number = site.correct(number, old.told(&endings), &changes)?;
        let line = format!("Stored as record {number}: {}\n  in place of {before}", words(site)?);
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

/// Results without an id go to the point in hand, unless they are just what an earlier one lacks.
fn refuse_if_it_may_be_late(site: &Site, in_hand: u32, endings: &[Ending]) -> Result<(), Failure> {
    let told = Outcome::FAILED.told(endings);
    let lacks_them = |earlier: &Outcome| {
        !earlier.has_failed()
            && (0..endings.len()).all(|at| told.get(at).is_none() || earlier.get(at).is_none())
    };
    let mut earlier =
        site.records.iter().filter(|record| !told.has_failed() && lacks_them(&record.outcome));
    let Some(id) = earlier.find_map(|record| record.id) else { return Ok(()) };
    let (in_hand, lacking) = (site.id_text(in_hand), site.id_text(id));
    Err(Failure::bad_input(format!(
        "{in_hand} is in hand, and {lacking} still lacks these outcomes; say which with --id"
    )))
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
