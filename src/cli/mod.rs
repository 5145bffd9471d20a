//! The `dtil` command: arguments in, library calls, text out.

mod arguments;
mod commands;
mod input;
mod labelling;
mod scoring;
mod terminal;
mod training;

use std::ffi::OsString;

use arguments::{Cli, Command};
use clap::Parser;

/// Why a command did not succeed.
enum Failure {
    Library(crate::Error),
    /// The library's messages name no flags, so the hint does.
    WithHint(crate::Error, &'static str),
    Output(std::io::Error),
    Interrupted(String),
}

impl From<crate::Error> for Failure {
    fn from(error: crate::Error) -> Self {
        Self::Library(error)
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self::Output(error)
    }
}

type Outcome = Result<(), Failure>;

/// Runs a command line, whose first word is the program's name, and returns the exit code.
pub fn run(words: impl IntoIterator<Item = OsString>) -> u8 {
    let command = Cli::parse_from(words).command;
    let has_python_world = command.env().is_some_and(|name| name.starts_with("python:"));
    let outcome = match command {
        Command::Demos(arguments) => commands::demos(arguments),
        Command::Train(arguments) => training::train(arguments),
        Command::Eval(arguments) => scoring::eval(arguments),
        Command::Decode(arguments) => commands::decode(arguments),
        Command::Suggest(arguments) => labelling::suggest(arguments),
        Command::Rename(arguments) => commands::rename(arguments),
        Command::Inspect(arguments) => commands::inspect(arguments),
        Command::Convert(arguments) => commands::convert(arguments),
        Command::Split(arguments) => commands::split(arguments),
        Command::Check(arguments) => commands::check(arguments),
        Command::Report(arguments) => commands::report(arguments),
        Command::Sweep(arguments) => training::sweep(arguments),
    };
    let (message, code) = match outcome {
        Ok(()) => return 0,
        // Whoever reads the output, such as `head`, has all that it wants.
        Err(Failure::Output(error)) if error.kind() == std::io::ErrorKind::BrokenPipe => {
            return 0;
        }
        Err(Failure::Output(error)) => (format!("error: cannot write the output: {error}"), 1),
        Err(Failure::Library(error @ crate::Error::Environment(_))) if has_python_world => (
            format!(
                "error: {error}\nhint: `--python` chooses the interpreter, and `--timeout` limits each call"
            ),
            1,
        ),
        Err(Failure::WithHint(error, hint)) => (format!("error: {error}\nhint: {hint}"), 1),
        Err(Failure::Library(error)) => (format!("error: {error}"), 1),
        Err(Failure::Interrupted(advice)) => (format!("interrupted: {advice}"), terminal::INTERRUPTED),
    };
    terminal::tell(message);
    code
}
