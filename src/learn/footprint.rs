//! The least memory that a run needs, so that one which cannot fit is refused before it starts.

use super::Settings;
use crate::error::{Error, Result, ensure};
use crate::inference::Corpus;
use crate::model::{Layout, Level};

/// The bytes that one role is sure to hold at once.
pub(super) fn of_role(
    algorithm: &str,
    settings: &Settings,
    layout: &Layout,
    corpus: &Corpus,
    spare_rows: usize,
) -> f64 {
    let (count, rows) = (layout.subtasks() as f64, (corpus.rows.len() / layout.row_width()) as f64);
    // The paper's methods have a network for each subtask, and score every row under each pair of them.
    let (hidden, networks, scores) = match algorithm {
        "dtil" | "hbc" => (&settings.hbc.hidden[..], 2.0, 0.0),
        "bc" => (&settings.bc.hidden[..], 1.0, 0.0),
        "btil" => (&[][..], 0.0, (layout.outputs(Level::Subtask) + layout.outputs(Level::Action)) as f64),
        other => {
            let hidden =
                if other.starts_with("ma-") { &settings.gail.hidden } else { &settings.paper.hidden };
            (&hidden[..], count, (layout.outputs(Level::Subtask) + layout.outputs(Level::Action)) as f64)
        }
    };
    let widths = [&[layout.action_inputs()], hidden].concat();
    let weights: f64 = widths.windows(2).map(|pair| pair[0] as f64 * pair[1] as f64).sum();
    // Each weight has a gradient and Adam's two sums.
    4.0 * (4.0 * networks * weights + rows * scores + (rows + spare_rows as f64) * layout.row_width() as f64)
}

pub(super) fn check(bytes: f64) -> Result<()> {
    let Some(limit) = memory_limit() else { return Ok(()) };
    ensure!(
        bytes <= limit,
        Error::Unsupported,
        "this run needs at least {:.1} GB of memory, and {:.1} GB is all there is; use fewer episodes or subtasks, \
         smaller networks or a smaller replay. `dtil` and `hbc` need the least",
        bytes / 1e9,
        limit / 1e9
    );
    Ok(())
}

/// The least of the machine's memory with its swap, the container's limit and the process's. Only Linux tells.
fn memory_limit() -> Option<f64> {
    let read = |path: &str| std::fs::read_to_string(path).unwrap_or_default();
    let field = |text: &str, name: &str| {
        text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse::<f64>().ok())
    };
    let machine = read("/proc/meminfo");
    let limits = [
        field(&machine, "MemTotal:")
            .map(|total| 1024.0 * (total + field(&machine, "SwapTotal:").unwrap_or(0.0))),
        field(&read("/sys/fs/cgroup/memory.max"), ""),
        field(&read("/sys/fs/cgroup/memory/memory.limit_in_bytes"), ""),
        field(&read("/proc/self/limits"), "Max address space"),
    ];
    limits.into_iter().flatten().reduce(f64::min)
}
