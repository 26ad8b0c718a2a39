//! `cokg-agent`: one site of a study.

fn main() -> std::process::ExitCode {
    cokg_agent::cli::main(std::env::args_os().collect()).into()
}
