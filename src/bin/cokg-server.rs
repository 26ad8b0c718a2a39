//! `cokg-server`: the coordinator of a study.

// The system allocator gives each large matrix back to the kernel, and the page faults then cost
// as much as the arithmetic.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    cokg_server::cli::main(std::env::args_os().collect()).into()
}
