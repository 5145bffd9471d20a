//! The native half of the Python package. It passes plain values and JSON, and `dtil/` gives them Python's shapes.

mod demos;
mod frames;
mod job;
mod live;
mod team;
mod training;

use std::ffi::OsString;

use pyo3::prelude::*;

/// Raises the class of `dtil/errors.py` that fits, with the library's message.
fn raise(error: dtil::Error) -> PyErr {
    let class = match &error {
        dtil::Error::Io { source, .. } if source.kind() == std::io::ErrorKind::NotFound => "MissingFileError",
        dtil::Error::Io { .. } => "FileError",
        dtil::Error::Environment(_)
        | dtil::Error::Diverged(_)
        | dtil::Error::Device(_)
        | dtil::Error::Run(_) => "RunError",
        _ => "InputError",
    };
    Python::attach(|py| {
        match py.import("dtil.errors").and_then(|errors| errors.call_method1(class, (error.to_string(),))) {
            Ok(exception) => PyErr::from_value(exception),
            Err(cause) => cause,
        }
    })
}

/// Each warning's kind, in snake case, and its message.
type Warnings = Vec<(String, String)>;

fn to_python(warnings: &[dtil::Warning]) -> Warnings {
    let kind =
        |warning: &dtil::Warning| serde_json::json!(warning.kind()).as_str().unwrap_or_default().to_owned();
    warnings.iter().map(|warning| (kind(warning), warning.to_string())).collect()
}

/// Runs the `dtil` command, and returns its exit code.
#[pyfunction]
fn main(py: Python<'_>, words: Vec<OsString>) -> u8 {
    py.detach(|| dtil::cli::run(words))
}

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("VERSION", env!("CARGO_PKG_VERSION"))?;
    module.add("MODULES", dtil::bridge::MODULES)?;
    module.add_class::<demos::Demos>()?;
    module.add_class::<team::Team>()?;
    module.add_class::<live::Actor>()?;
    module.add_class::<live::Filter>()?;
    module.add_function(wrap_pyfunction!(training::train, module)?)?;
    module.add_function(wrap_pyfunction!(training::record, module)?)?;
    module.add_function(wrap_pyfunction!(main, module)?)
}
