//! The commands of `cokg`.

pub mod run;
pub mod simulate;
pub mod study;
