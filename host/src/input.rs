//! Flags, and the files that they name.

use std::path::{Path, PathBuf};

use clap::builder::{PossibleValuesParser, TypedValueParser};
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

/// What a table cannot say for itself.
#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Reading tables")]
pub struct TableFlags {
    /// The column of results [default: `value`, or the only other column of numbers]
    #[arg(long, value_name = "NAME")]
    pub result_column: Option<String>,
    /// The column of the results' standard deviations [default: one named like `sd` or `value_sd`]
    #[arg(long, value_name = "NAME")]
    pub sd_column: Option<String>,
    /// A column that is neither a parameter nor the result; can be repeated
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    pub ignore: Vec<String>,
    /// The decimal mark, where a number such as 1,234 can be read both ways
    #[arg(long, value_name = "MARK", value_parser = decimal_mark())]
    pub decimal: Option<Decimal>,
    /// The sheet of a workbook
    #[arg(long, value_name = "NAME")]
    pub sheet: Option<String>,
}

fn decimal_mark() -> impl TypedValueParser<Value = Decimal> {
    let names = PossibleValuesParser::new(Decimal::NAMES.iter().map(|(name, _)| *name));
    names.try_map(|name| Decimal::from_name(&name).ok_or("no such mark"))
}

impl TableFlags {
    /// The same, for the table reader, in a study with these named outcomes.
    pub fn options(&self, outcomes: &[NamedOutcome]) -> Options {
        Options {
            outcomes: outcomes.iter().map(|outcome| outcome.name.clone()).collect(),
            decimal: self.decimal,
            sheet: self.sheet.clone(),
            result_column: self.result_column.clone(),
            sd_column: self.sd_column.clone(),
            ignore: self.ignore.clone(),
            ..Options::default()
        }
    }
}
