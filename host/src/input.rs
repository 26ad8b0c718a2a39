//! Flags, and the files that they name.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use cokg_common::study::{Named, NamedOutcome, Study, StudyError};
use cokg_common::table::{Decimal, Options};

use crate::program::Failure;

/// Reads a study file that the user named.
pub fn load_study(path: &Path) -> Result<Study, Failure> {
    Study::load(path).map_err(|error| match error {
        StudyError::Read(..) => error.into(),
        _ => Failure::in_file(path, error),
    })
}

/// Reads an input file that the user named.
pub fn read_input(path: &Path) -> Result<Vec<u8>, Failure> {
    cokg_common::table::read_file(path).map_err(|error| Failure::in_file(path, error))
}

/// A table that has yet to be parsed. It holds results, so it has no `Debug`.
pub struct TableFile {
    /// What messages call it.
    pub path: PathBuf,
    /// Its contents.
    pub bytes: Vec<u8>,
}

impl TableFile {
    /// Reads one that the user named.
    pub fn read(path: &Path) -> Result<Self, Failure> {
        Ok(Self { path: path.into(), bytes: read_input(path)? })
    }
}

/// Reads some of a command's flags, for a caller that is no command line.
pub fn parse_flags<A: clap::Args>(flags: Vec<OsString>) -> Result<A, Failure> {
    let command = A::augment_args(clap::Command::new("cokg").no_binary_name(true));
    let matches = command.disable_help_flag(true).try_get_matches_from(flags);
    matches.and_then(|matches| A::from_arg_matches(&matches)).map_err(|error| {
        let text = error.to_string();
        let fault = text.trim_start_matches("error: ").split("\n\n").next().unwrap_or_default();
        Failure::bad_input(fault.trim_end())
    })
}

/// What a table cannot say for itself.
#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Reading tables")]
pub struct TableFlags {
    /// The column of results [default: `value`, or the only other column of numbers]
    #[arg(long, value_name = "NAME")]
    result_column: Option<String>,
    /// The column of the results' standard deviations [default: one named like `sd` or `value_sd`]
    #[arg(long, value_name = "NAME")]
    sd_column: Option<String>,
    /// A column that is neither a parameter nor the result; can be repeated
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    ignore: Vec<String>,
    /// The decimal mark, where a number such as 1,234 can be read both ways
    #[arg(long, value_name = "MARK", value_parser = ["point", "comma"])]
    decimal: Option<String>,
    /// The sheet of a workbook
    #[arg(long, value_name = "NAME")]
    sheet: Option<String>,
}

impl TableFlags {
    /// The same, for the table reader, in a study with these named outcomes.
    pub fn options(&self, outcomes: &[NamedOutcome]) -> Options {
        Options {
            outcomes: outcomes.iter().map(|outcome| outcome.name.clone()).collect(),
            decimal: self.decimal.as_deref().and_then(Decimal::from_name),
            sheet: self.sheet.clone(),
            result_column: self.result_column.clone(),
            sd_column: self.sd_column.clone(),
            ignore: self.ignore.clone(),
            ..Options::default()
        }
    }
}
