//! The least memory that a run needs, so that one which cannot fit is refused before it starts.

use std::path::{Path, PathBuf};

use super::Settings;
use crate::error::{Error, Result, ensure};
use crate::inference::Corpus;
use crate::model::{Layout, Level};

/// A lower bound on the bytes that one role holds at once.
pub(super) fn of_role(
    algorithm: &str,
    settings: &Settings,
    layout: &Layout,
    corpus: &Corpus,
    spare_rows: usize,
) -> f64 {
    let subtasks = layout.subtasks() as f64;
    let rows = (corpus.rows.len() / layout.row_width()) as f64;
    let outputs = (layout.outputs(Level::Subtask) + layout.outputs(Level::Action)) as f64;
    // The paper's methods have a network for each subtask, and score every row under each pair of subtasks.
    let (hidden, networks, scores_per_row) = match algorithm {
        "dtil" | "hbc" => (&settings.hbc.hidden[..], 2.0, 0.0),
        "bc" => (&settings.bc.hidden[..], 1.0, 0.0),
        "btil" => (&[][..], 0.0, outputs),
        other if other.starts_with("ma-") => (&settings.gail.hidden[..], subtasks, outputs),
        _ => (&settings.paper.hidden[..], subtasks, outputs),
    };
    let widths = [&[layout.action_inputs()], hidden].concat();
    let weights: f64 = widths.windows(2).map(|pair| pair[0] as f64 * pair[1] as f64).sum();
    // Each weight also has a gradient and Adam's two sums.
    let network_values = 4.0 * networks * weights;
    let table_values = (rows + spare_rows as f64) * layout.row_width() as f64;
    size_of::<f32>() as f64 * (network_values + rows * scores_per_row + table_values)
}

/// Fails if the process is known to have less memory than this.
pub(super) fn check(bytes: f64) -> Result<()> {
    let Some(limit) = memory_limit(Path::new("/")) else { return Ok(()) };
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

/// The smallest of these, in bytes: the machine's memory plus swap, the limits of the process's control groups, and its
/// address space limit. They are read from Linux's files under `root`, so other systems give `None`.
fn memory_limit(root: &Path) -> Option<f64> {
    let read = |path: &Path| std::fs::read_to_string(root.join(path)).unwrap_or_default();
    let field = |text: &str, name: &str| {
        text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse::<f64>().ok())
    };
    let machine = read("proc/meminfo".as_ref());
    let total =
        field(&machine, "MemTotal:").map(|total| total + field(&machine, "SwapTotal:").unwrap_or(0.0));
    let address_space = field(&read("proc/self/limits".as_ref()), "Max address space");
    let groups = limit_files(&read("proc/self/cgroup".as_ref()));
    let group_limits = groups.iter().filter_map(|file| field(&read(file), ""));
    group_limits.chain(total.map(|kibibytes| 1024.0 * kibibytes)).chain(address_space).reduce(f64::min)
}

/// The files that may limit a process in these control groups, under either version of them. Slurm and systemd often
/// set the limit on a group above the process's own, and a container shows its own group as the root.
fn limit_files(memberships: &str) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for (_, membership) in memberships.lines().filter_map(|line| line.split_once(':')) {
        let (hierarchy, name, group) = match membership.split_once(':') {
            Some(("", group)) => ("sys/fs/cgroup", "memory.max", group),
            Some((controllers, group)) if controllers.split(',').any(|controller| controller == "memory") => {
                ("sys/fs/cgroup/memory", "memory.limit_in_bytes", group)
            }
            _ => continue,
        };
        let groups = Path::new(group.trim_start_matches('/')).ancestors();
        files.extend(groups.map(|group| Path::new(hierarchy).join(group).join(name)));
    }
    files
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_is_the_least_among_the_processs_own_groups() {
        let limit = |membership: &str, limits: &[(&str, &str)]| {
            let root = tempfile::tempdir().unwrap();
            let process =
                [("proc/self/cgroup".into(), membership), ("proc/meminfo".into(), "MemTotal: 1000 kB\n")];
            let groups = limits.iter().map(|&(file, text)| (format!("sys/fs/cgroup/{file}"), text));
            for (file, text) in groups.chain(process) {
                std::fs::create_dir_all(root.path().join(&file).parent().unwrap()).unwrap();
                std::fs::write(root.path().join(file), text).unwrap();
            }
            memory_limit(root.path()).unwrap()
        };
        let slurm = [
            ("slurm/job_7/memory.max", "500\n"),
            ("slurm/job_7/step_0/memory.max", "max\n"),
            ("slurm/job_8/memory.max", "9\n"),
        ];
        assert_eq!(limit("0::/slurm/job_7/step_0\n", &slurm), 500.0);
        assert_eq!(limit("0::/user.slice\n", &slurm), 1_024_000.0);
        let first_version =
            [("memory/a/memory.limit_in_bytes", "300\n"), ("memory/b/memory.limit_in_bytes", "9\n")];
        assert_eq!(limit("5:cpu,cpuacct:/b\n4:memory:/a\n0::/\n", &first_version), 300.0);
        assert_eq!(limit("4:memory:/docker/1f\n", &[("memory/memory.limit_in_bytes", "700\n")]), 700.0);
    }
}
