//! The `dtil` command.

/// Every update allocates and frees the same large buffers, which the system's allocator hands back to the kernel.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    dtil::cli::run(std::env::args_os()).into()
}
