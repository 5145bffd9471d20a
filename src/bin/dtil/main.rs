//! The `dtil` command: arguments in, library calls, text out.

mod arguments;
mod commands;
mod scoring;
mod terminal;
mod training;

use std::process::ExitCode;

use arguments::{Cli, Command};
use clap::Parser;

/// Every update allocates and frees the same large buffers, which the system's allocator hands back to the kernel.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Why a command did not succeed.
enum Failure {
    Library(dtil::Error),
    Output(std::io::Error),
    Interrupted(String),
}

impl From<dtil::Error> for Failure {
    fn from(error: dtil::Error) -> Self {
        Self::Library(error)
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self::Output(error)
    }
}

type Outcome = Result<(), Failure>;

fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Demos(arguments) => commands::demos(arguments),
        Command::Train(arguments) => training::train(arguments),
        Command::Eval(arguments) => scoring::eval(arguments),
        Command::Decode(arguments) => commands::decode(arguments),
        Command::Inspect(arguments) => commands::inspect(arguments),
        Command::Convert(arguments) => commands::convert(arguments),
        Command::Check(arguments) => commands::check(arguments),
        Command::Report(arguments) => commands::report(arguments),
        Command::Sweep(arguments) => training::sweep(arguments),
    };
    let (message, code) = match outcome {
        Ok(()) => return ExitCode::SUCCESS,
        // Whoever reads the output, such as `head`, has all that it wants.
        Err(Failure::Output(error)) if error.kind() == std::io::ErrorKind::BrokenPipe => {
            return ExitCode::SUCCESS;
        }
        Err(Failure::Output(error)) => (format!("error: cannot write the output: {error}"), 1),
        Err(Failure::Library(error)) => (format!("error: {error}"), 1),
        Err(Failure::Interrupted(advice)) => (format!("interrupted: {advice}"), terminal::INTERRUPTED),
    };
    terminal::tell(message);
    ExitCode::from(code)
}
