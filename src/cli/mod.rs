//! The commands of `cokg`.

pub mod outcomes;
pub mod run;
pub mod simulate;
pub mod study;
