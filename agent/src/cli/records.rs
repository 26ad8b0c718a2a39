//! `import`, `export` and `audit`: commands on the site's own records.

use std::path::PathBuf;

use crate::{AgentError, LastingPrivacy, Outcome, Privacy, PrivacyFlags, Settings, Site, Store};
use clap::Args;
use cokg_common::space::{Point, Space};
use cokg_common::study::{Brief, Study};
use cokg_common::table::{self, Rows};
use cokg_common::wording::{ASK_ACCEPTING_CHANGES, PRIVACY, SKIP_BAD_ROWS, STUDY};
use cokg_host::console;
use cokg_host::input::{TableFile, TableFlags, load_study};
use cokg_host::program::Failure;
use serde_json::{Value, json};

use super::flags::{Output, State};
use super::words::unused_errors;

/// How a table of past results is read.
#[derive(Args)]
pub struct TableReading {
    /// Use the other rows when some cannot be used; each is still reported
    #[arg(long)]
    pub skip_bad_rows: bool,
    /// What the table cannot say for itself.
    #[command(flatten)]
    pub table: TableFlags,
}

pub struct History {
    rows: Vec<(Point, Outcome)>,
    has_errors: bool,
    columns: Vec<String>,
    skipped: Vec<String>,
    notes: Vec<String>,
}

impl TableReading {
    fn read(
        &self,
        table: &TableFile,
        space: &Space,
        brief: &Brief,
        is_private: bool,
    ) -> Result<History, Failure> {
        let (path, mut options) = (&table.path, self.table.options(&brief.outcomes));
        // Which records a private site reports on must not depend on their exact results.
        if !(is_private && self.skip_bad_rows) {
            options.plausible.clone_from(&brief.plausible);
        }
        let (rows, columns) = table::measurements(&table.bytes, space, &options)
            .map_err(|error| Failure::in_file(path, error))?;
        if !self.skip_bad_rows && !rows.faults.is_empty() {
            let remedy = format!("Nothing was imported. Mend those rows, or add {SKIP_BAD_ROWS}");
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

    /// The rows of a table of results from a similar objective, for `study`. Its notes are logged.
    pub fn related(
        &self,
        table: &TableFile,
        study: &Study,
    ) -> Result<Vec<(Point, Outcome)>, Failure> {
        let History { rows, notes, .. } =
            self.read(table, &study.brief.space, &study.brief, false)?;
        notes.iter().for_each(|note| tracing::warn!("{}: {note}", table.path.display()));
        Ok(rows)
    }

    /// An import goes by settings alone, so it would count a corrected row a second time.
    fn refuse_own_sheet(&self, table: &TableFile, site: &Site) -> Result<(), Failure> {
        let has_own_id = std::cell::Cell::new(false);
        let look_up = |id: &str| site.look_up(id).inspect(|_| has_own_id.set(id.contains('_')));
        let options = self.table.options(&site.brief()?.outcomes);
        let _ = table::plate(&table.bytes, site.record_space()?, &options, look_up);
        match has_own_id.get() {
            true => Err(Failure::in_file(
                &table.path,
                "this is a sheet from `ask`; give it to `tell --from`",
            )),
            false => Ok(()),
        }
    }

    /// A table's rows, and the study that they are for: the one given, or else the site's own.
    pub(super) fn for_import(
        &self,
        table: &TableFile,
        study: Option<Study>,
        site: Option<&Site>,
        is_private: bool,
    ) -> Result<(Brief, History), Failure> {
        let brief = study.map(|study| study.brief).or_else(|| site?.brief().ok().cloned());
        let brief =
            brief.ok_or(Failure::bad_input(format!("this site has no study yet; give {STUDY}")))?;
        let same = site.filter(|site| site.brief().is_ok_and(|own| own.terms() == brief.terms()));
        if let Some(site) = same {
            self.refuse_own_sheet(table, site)?;
        }
        let history = self.read(
            table,
            same.map_or(Ok(&brief.space), Site::record_space)?,
            &brief,
            is_private,
        )?;
        Ok((brief, history))
    }
}

impl History {
    /// Adds the rows to a site, and says what that did, for scripts and for people.
    pub fn store(self, site: &mut Site, brief: Brief) -> Result<(Value, String), Failure> {
        let Self { rows, has_errors, columns, skipped, mut notes } = self;
        site.accept(brief).map_err(|error| match error {
            AgentError::OtherStudy(_) => Failure::bad_input(format!(
                "{error}. If it is this study, changed, {ASK_ACCEPTING_CHANGES} first"
            )),
            other => other.into(),
        })?;
        let imported = site.import_outcomes(rows)?;
        notes.extend(unused_errors(site).filter(|_| has_errors));
        notes.extend(site.reconsider());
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
        Ok((json, [notes, vec![text]].concat().join("\n")))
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
    reading: TableReading,
    #[command(flatten)]
    privacy: LastingPrivacy,
}

impl Import {
    pub fn execute(self) -> Result<(), Failure> {
        let study = self.study.as_deref().map(load_study).transpose()?;
        let (stored, settings) = (self.state.inspect().ok(), self.privacy.settings()?);
        let privacy = settings.privacy.or(stored.as_ref().map(|site| site.standing.privacy));
        let is_private = privacy.is_some_and(|privacy| privacy != Privacy::Model);
        let table = TableFile::read(&self.file)?;
        let (brief, history) =
            self.reading.for_import(&table, study, stored.as_ref(), is_private)?;
        let (json, text) = history.store(&mut self.state.open(settings)?, brief)?;
        self.output.print(json, text)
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
    reading: TableReading,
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
                let History { rows, notes, .. } = self.reading.read(
                    &TableFile::read(history)?,
                    &study.brief.space,
                    &study.brief,
                    false,
                )?;
                notes.iter().for_each(|note| tracing::info!("{note}"));
                site.import_outcomes(rows)?;
                site
            }
            None => State { folder: self.state.unwrap_or_default() }.inspect()?,
        };
        let audit = audit(&site, study.as_ref(), self.privacy)?;
        self.output.print(json!(audit), audit)
    }
}

/// Of what the site has sent, or else of the first message that `study` would get.
pub fn audit(
    site: &Site,
    study: Option<&Study>,
    flags: PrivacyFlags,
) -> Result<crate::Audit, Failure> {
    let flags = flags.for_a_trial();
    match (study, flags.chosen()?) {
        (Some(study), _) => Ok(site.audit_preview_under(study, flags.settings()?)?),
        (None, None) => Ok(site.audit()?),
        (None, Some(_)) => Err(Failure::bad_input(format!("add {STUDY} to try out {PRIVACY}"))),
    }
}
