//! Progress, messages and Ctrl-C. All of it goes to standard error.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::train::Progress;
use indicatif::{HumanDuration, ProgressBar, ProgressFinish, ProgressStyle};

pub const INTERRUPTED: u8 = 130;
const TICKS: f64 = 10_000.0;
/// How often a line is printed where there is no terminal to draw a bar on.
const LINE_INTERVAL: Duration = Duration::from_secs(10);

/// Unlike `eprintln!`, it does not panic when standard error is closed.
pub fn tell(message: impl std::fmt::Display) {
    drop(writeln!(std::io::stderr(), "{message}"));
}

pub fn warn(warnings: &[impl std::fmt::Display]) {
    warnings.iter().for_each(|warning| tell(format!("warning: {warning}")));
}

/// Rows in aligned columns. The first `text_columns` hold text, and the rest numbers.
pub fn table(rows: &[Vec<String>], text_columns: usize) -> String {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let line = |row: &Vec<String>| {
        let cell = |(column, (text, &width)): (usize, (&String, &usize))| {
            if column < text_columns { format!("{text:<width$}") } else { format!("{text:>width$}") }
        };
        row.iter().zip(&widths).enumerate().map(cell).collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// A flag that the first Ctrl-C or termination signal sets. A second one exits at once.
pub fn interrupt_flag() -> Arc<AtomicBool> {
    let flag = Arc::new(AtomicBool::new(false));
    let set = flag.clone();
    let handler = move || {
        if set.swap(true, Ordering::Relaxed) {
            std::process::exit(INTERRUPTED.into());
        }
        tell("\nsaving after this iteration; press Ctrl-C again to stop at once");
    };
    if let Err(cause) = ctrlc::set_handler(handler) {
        tell(format!("warning: Ctrl-C will stop without saving: {cause}"));
    }
    flag
}

/// An observer that shows the rate and the time left.
pub fn progress_bar() -> impl FnMut(&Progress) {
    let style = ProgressStyle::with_template("{bar:30} {percent:>3}%  {msg}")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = ProgressBar::new(TICKS as u64).with_style(style).with_finish(ProgressFinish::AndClear);
    let (mut start, mut printed) = (None, Instant::now());
    move |progress| {
        // Rates count from the first iteration seen, so that a resumed run does not take credit for earlier work.
        let (since, first) = start.get_or_insert_with(|| (Instant::now(), progress.clone()));
        let seconds = since.elapsed().as_secs_f64();
        let Ok(left) =
            Duration::try_from_secs_f64(seconds * (1.0 - progress.share) / (progress.share - first.share))
        else {
            return;
        };
        let (unit, count, before) = if progress.steps > 0 {
            ("steps", progress.steps, first.steps)
        } else {
            ("updates", progress.updates, first.updates)
        };
        let message = format!(
            "{count} {unit}, {:.0} {unit}/s, {} left",
            (count - before) as f64 / seconds,
            HumanDuration(left)
        );
        if bar.is_hidden() && printed.elapsed() >= LINE_INTERVAL {
            tell(format!("{:>3.0}%  {message}", 100.0 * progress.share));
            printed = Instant::now();
        }
        bar.set_message(message);
        bar.set_position((progress.share * TICKS) as u64);
    }
}
