//! What the three cokg programs need from the machine they run on.
//!
//! # Layout
//!
//! - [`state`]: private state folders, their lock and their SQLite database.
//! - [`console`]: logs and progress on standard error, results on standard output.
//! - [`program`]: start-up, signals and exit statuses.

pub mod console;
pub mod program;
pub mod state;
