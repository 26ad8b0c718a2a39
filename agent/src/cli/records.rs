//! `import`, `export` and `audit`: commands on the site's own records.

use std::path::{Path, PathBuf};

use crate::{AgentError, LastingPrivacy, Outcome, PrivacyFlags, Settings, Site, Store};
use clap::Args;
use cokg_common::space::{Point, Space};
use cokg_common::study::Brief;
use cokg_common::table::{self, Rows};
use cokg_host::console;
use cokg_host::input::{TableFlags, load_study, read_input};
use cokg_host::program::Failure;
use serde_json::json;

use super::flags::{Output, State};
use super::words::unused_errors;

#[derive(Args)]
struct Reading {
    /// Use the other rows when some cannot be used; each is still reported
    #[arg(long)]
    skip_bad_rows: bool,
    #[command(flatten)]
    table: TableFlags,
}

struct History {
    rows: Vec<(Point, Outcome)>,
    has_errors: bool,
    columns: Vec<String>,
    skipped: Vec<String>,
    notes: Vec<String>,
}

impl Reading {
    fn read(&self, path: &Path, space: &Space, brief: &Brief) -> Result<History, Failure> {
        let options = self.table.options(&brief.outcomes);
        let (rows, columns) = table::measurements(&read_input(path)?, space, &options)
            .map_err(|error| Failure::in_file(path, error))?;
        if !self.skip_bad_rows && !rows.faults.is_empty() {
            let remedy = "Nothing was imported. Mend those rows, or add --skip-bad-rows";
            return Err(Failure::in_file(
                path,
                format!("{}\n{remedy}", table::TableError::Rows(rows.faults)),
            ));
        }
        rows.faults.iter().for_each(|fault| tracing::warn!("skipped {fault}"));
        if rows.good.is_empty() {
            return Err(Failure::in_file(path, "there is no usable row below the header"));
        }
        let Rows { good, faults: skipped, notes } = rows;
        let has_errors =
            good.iter().flat_map(|(_, readings)| readings).flatten().any(|at| at.sd.is_some());
        let rows =
            good.into_iter().map(|(point, readings)| (point, Outcome::of(readings))).collect();
        Ok(History { rows, has_errors, columns, skipped, notes })
    }
}

#[derive(Args)]
pub struct Import {
    /// A table with a column per parameter, and one of results
    file: PathBuf,
    /// The study file; not needed once this site has a study
    #[arg(long, value_name = "STUDY")]
    study: Option<PathBuf>,
    #[command(flatten)]
    state: State,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    reading: Reading,
    #[command(flatten)]
    privacy: LastingPrivacy,
}

impl Import {
    /// An import goes by settings alone, so it would count a corrected row a second time.
    fn refuse_own_sheet(&self, site: &Site) -> Result<(), Failure> {
        let (bytes, has_own_id) = (read_input(&self.file)?, std::cell::Cell::new(false));
        let look_up = |id: &str| site.look_up(id).inspect(|_| has_own_id.set(id.contains('_')));
        let options = self.reading.table.options(&site.brief()?.outcomes);
        let _ = table::plate(&bytes, site.record_space()?, &options, look_up);
        match has_own_id.get() {
            true => Err(Failure::in_file(
                &self.file,
                "this is a sheet from `ask`; give it to `tell --from`",
            )),
            false => Ok(()),
        }
    }

    pub fn execute(self) -> Result<(), Failure> {
        let stored = self.state.inspect().ok().filter(|site| site.brief().is_ok());
        let brief = match (&self.study, &stored) {
            (Some(path), _) => load_study(path)?.brief,
            (None, Some(site)) => site.brief()?.clone(),
            (None, None) => {
                return Err(Failure::bad_input("this site has no study yet; give --study FILE"));
            }
        };
        let same = stored.filter(|site| site.brief().is_ok_and(|own| own.terms() == brief.terms()));
        let space = same.as_ref().map_or(Ok(&brief.space), Site::record_space)?;
        if let Some(site) = &same {
            self.refuse_own_sheet(site)?;
        }
        let History { rows, has_errors, columns, skipped, mut notes } =
            self.reading.read(&self.file, space, &brief)?;
        let mut site = self.state.open(self.privacy.settings()?)?;
        site.accept(brief).map_err(|error| match error {
            AgentError::OtherStudy(_) => Failure::bad_input(format!(
                "{error}. If it is this study, changed, `ask --accept-changes` first"
            )),
            other => other.into(),
        })?;
        let imported = site.import_outcomes(rows)?;
        notes.extend(unused_errors(&site).filter(|_| has_errors));
        let (added, known, answered) = (imported.added, imported.known, imported.answered);
        let mut json = json!({
            "imported": added,
            "already_known": known,
            "answered": answered,
            "skipped": skipped,
            "result_column": columns[0],
            "notes": notes,
        });
        if !site.brief()?.outcomes.is_empty() {
            (json["result_columns"], json["completed"]) =
                (json!(columns), imported.completed.into());
        }
        let (plural, columns) = (if columns.len() > 1 { "s" } else { "" }, columns.join("`, `"));
        let mut text =
            format!("Imported {added} records, with results from the column{plural} `{columns}`.");
        for (count, what) in [
            (answered, "answered points in hand"),
            (known, "were already here"),
            (imported.completed, "of those gave their records further outcomes"),
            (skipped.len(), "were skipped"),
        ] {
            if count > 0 {
                text += &format!(" {count} row(s) {what}.");
            }
        }
        self.output.print(json, [notes, vec![text]].concat().join("\n"))
    }
}

#[derive(Args)]
pub struct Export {
    /// Also list failed evaluations, and each record's number and origin
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    state: State,
}

impl Export {
    pub fn execute(self) -> Result<(), Failure> {
        let site = self.state.inspect()?;
        let failed = site.status().failed;
        if failed > 0 && !self.all {
            tracing::info!("{failed} failed evaluation(s) have no value; --all lists them too");
        }
        Ok(console::print(site.export(self.all)?.trim_end_matches('\n'))?)
    }
}

#[derive(Args)]
pub struct Audit {
    /// The folder that holds this site's records
    #[arg(long, value_name = "DIR", env = "COKG_STATE", required_unless_present = "history")]
    state: Option<PathBuf>,
    /// Audit the first message that this study would get, under any privacy flags given; nothing
    /// is sent or stored
    #[arg(long, value_name = "STUDY")]
    study: Option<PathBuf>,
    /// With --study, take the records from this table, not from --state
    #[arg(long, value_name = "FILE", requires = "study")]
    history: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    reading: Reading,
    #[command(flatten)]
    privacy: PrivacyFlags,
}

impl Audit {
    pub fn execute(self) -> Result<(), Failure> {
        let study = self.study.as_deref().map(load_study).transpose()?;
        let site = match self.history.as_ref().zip(study.as_ref()) {
            Some((history, study)) => {
                let mut site = Site::open(Store::in_memory()?, Settings::default())?;
                site.accept(study.brief.clone())?;
                let History { rows, notes, .. } =
                    self.reading.read(history, &study.brief.space, &study.brief)?;
                notes.iter().for_each(|note| tracing::info!("{note}"));
                site.import_outcomes(rows)?;
                site
            }
            None => State { folder: self.state.unwrap_or_default() }.inspect()?,
        };
        let flags = self.privacy.for_a_trial();
        let audit = match (study, flags.chosen()?) {
            (Some(study), _) => site.audit_preview_under(&study, flags.settings()?)?,
            (None, None) => site.audit()?,
            (None, Some(_)) => {
                return Err(Failure::bad_input("add --study FILE to try out privacy flags"));
            }
        };
        self.output.print(json!(audit), audit)
    }
}
