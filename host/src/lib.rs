//! What the three cokg programs need from the machine they run on.
//!
//! Only what `cokg` and `cokg-agent` expose of this library stays between releases.
//!
//! # Layout
//!
//! - [`state`]: private state folders, their lock and their SQLite database.
//! - [`backup`]: copies of those, made while they are in use.
//! - [`console`]: logs and progress on standard error, results on standard output.
//! - [`input`]: the study files and tables that a command line names.
//! - [`program`]: start-up, signals and exit statuses.

pub mod backup;
pub mod console;
pub mod input;
pub mod program;
pub mod state;
