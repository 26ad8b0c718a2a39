//! `cokg._native`: the Rust side of the Python package. Its types are in `cokg/_native.pyi`.
//!
//! No Rust thread ever takes the GIL. Whatever is slow runs as a `job`, which Python polls for
//! points to evaluate, for `logs` and for its result. So an objective runs in its caller's thread,
//! Ctrl-C works, and nothing is left to call into an interpreter that is shutting down.
//!
//! Keyword arguments fill the same typed options as the programs' flags do, and results go as the
//! programs' JSON, so both have one meaning. `local`, `site`, `coordinator` and `solo` each serve one part
//! of the package. `keywords` and `convert` have what crosses between the languages.
#![cfg(feature = "extension")]

mod convert;
mod coordinator;
mod job;
mod keywords;
mod local;
mod logs;
mod site;
mod solo;

// As in cokg-server.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[pyo3::pymodule]
mod _native {
    use std::ffi::OsString;

    use cokg_common::wording::Interface;
    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::{
        coordinator::{coordinator_status, invite, revoke, serve},
        job::{Evaluation, Job},
        local::{optimize, simulate},
        logs::take_logs,
        site::Member,
        solo::Solo,
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
    #[pymodule_export]
    const MAX_PARAMETERS: usize = cokg_common::space::MAX_PARAMETERS;
    #[pymodule_export]
    const MAX_OUTCOMES: usize = cokg_common::study::MAX_OUTCOMES;

    #[pymodule_init]
    fn init(_module: &Bound<'_, PyModule>) -> PyResult<()> {
        Interface::Python.adopt();
        Ok(())
    }

    /// Runs the program that the first argument names, and gives its exit status.
    #[pyfunction]
    fn run_program(py: Python<'_>, arguments: Vec<OsString>) -> u8 {
        Interface::CommandLine.adopt();
        py.detach(|| match arguments.first().and_then(|name| name.to_str()) {
            Some("cokg-agent") => cokg_agent::cli::main(arguments),
            Some("cokg-server") => cokg_server::cli::main(arguments),
            _ => cokg::cli::main(arguments),
        })
    }
}
