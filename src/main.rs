//! `cokg`: studies on one machine, simulations, and help with study files.

// As in cokg-server.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    cokg::cli::main(std::env::args_os().collect()).into()
}
