use std::path::Path;
use std::process::{Command, Output, Stdio};
use std::time::Duration;

use serde_json::Value;

use crate::support::*;

fn dtil(folder: &Path, line: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_dtil"));
    command.current_dir(folder).args(line.split(' ')).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

fn succeed(folder: &Path, line: &str) -> String {
    let Output { status, stdout, stderr } = dtil(folder, line).output().unwrap();
    assert!(status.success(), "{line}: {}", String::from_utf8_lossy(&stderr));
    String::from_utf8(stdout).unwrap()
}

fn workspace() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("small.toml"), SMALL).unwrap();
    succeed(folder.path(), "demos --env flood --episodes 10 --seed 1 --out flood.npz");
    folder
}

#[test]
fn the_commands_work_together() {
    let folder = workspace();
    let run = |line: &str| succeed(folder.path(), line);
    run("convert flood.npz flood.csv");
    let summary: Value = serde_json::from_str(&run("inspect flood.csv --json")).unwrap();
    let steps = summary["steps"].as_u64().unwrap();
    assert_eq!([&summary["episodes"], &summary["agents"], &summary["labelled_steps"]], [10, 2, 2 * steps]);
    run("train --demos flood.csv --env flood --out model --labelled 0.5 --config small.toml");
    let scores: Value =
        serde_json::from_str(&run("eval --model model --env flood --episodes 20 --demos flood.npz --json"))
            .unwrap();
    assert!(
        scores["team_return"].as_f64().unwrap() > 1.0
            && scores["subtask_accuracy"][1].as_f64().unwrap() > 0.6,
        "{scores}"
    );
    assert_eq!(run("decode --model model --demos flood.npz").lines().count() as u64, 1 + 2 * steps);
    run("report --model model --demos flood.npz --env flood --out page.html");
    assert!(std::fs::read_to_string(folder.path().join("page.html")).unwrap().contains("Campsite"));
    run("split flood.npz train.npz test.csv --test-share 0.3");
    run("convert flood.npz some.npz --select 2..4,9");
    assert!(
        run("inspect test.csv").starts_with("3 episodes")
            && run("inspect some.npz").starts_with("4 episodes")
    );
    assert!(run("eval --model model --demos test.csv").contains("best renaming"));
    assert!(run("check --env movers").contains("passed"));

    let faults = [
        ("train --demos flood.npz --out model", "already holds"),
        ("train --demos flood.npz --out model", "`--resume`"),
        ("split flood.npz ./flood.npz test.npz", "named twice"),
        ("convert flood.npz flood.npz --select 0", "named twice"),
        ("split flood.npz one.npz two.parquet", "must end in"),
        ("eval --model model --env mover", "did you mean `movers`"),
        ("eval --model model --env movers", "45"),
        ("inspect none.npz", "none.npz"),
    ];
    for (line, words) in faults {
        let Output { status, stdout, stderr } = dtil(folder.path(), line).output().unwrap();
        assert!(
            status.code() == Some(1) && stdout.is_empty() && String::from_utf8_lossy(&stderr).contains(words),
            "{line}"
        );
    }
}

#[test]
fn the_labelling_page_passes_its_world_on_to_the_next_command() {
    let folder = workspace();
    let run = |line: &str| succeed(folder.path(), line);
    let blind =
        dtil::Demonstrations::load(folder.path().join("flood.npz")).unwrap().labelled_share(0.0).unwrap();
    blind.save(folder.path().join("blind.npz")).unwrap();
    run("train --demos flood.npz --algo hbc --out model --config small.toml");
    let page = |flags: &str| {
        run(&format!("suggest --model model --demos blind.npz --page page.html{flags}"));
        std::fs::read_to_string(folder.path().join("page.html")).unwrap()
    };
    assert!(page("").contains("--out model-2 --algo hbc"));
    assert!(page(" --env flood").contains("--out model-2 --env flood --algo hbc"));
    assert!(page(" --env flood --timeout 1.5").contains("--env flood --timeout 1.5 --algo hbc"));
}

#[cfg(unix)]
#[test]
fn a_run_that_is_killed_or_interrupted_resumes_to_the_same_bytes() {
    use rustix::process::{Pid, Signal, kill_process};

    let folder = workspace();
    let line = |out: &str| {
        format!(
            "train --demos flood.npz --env flood --labelled 0.5 --steps 15000 --config small.toml --checkpoint-every 200 --resume --out {out}"
        )
    };
    succeed(folder.path(), &(line("whole") + " --threads 1"));
    for (iterations, signal) in [
        (0, Signal::KILL),
        (3, Signal::KILL),
        (9, Signal::INT),
        (18, Signal::KILL),
        (23, Signal::KILL),
        (29, Signal::INT),
    ] {
        let mut child = dtil(folder.path(), &(line("broken") + " --threads 2")).spawn().unwrap();
        let start = dtil::train::history(folder.path().join("broken")).unwrap().len();
        while iterations > 0
            && dtil::train::history(folder.path().join("broken")).unwrap().len() < iterations.max(start + 1)
        {
            assert!(child.try_wait().unwrap().is_none(), "the run ended before it could be stopped");
            std::thread::sleep(Duration::from_millis(1));
        }
        kill_process(Pid::from_child(&child), signal).unwrap();
        assert_eq!(child.wait().unwrap().code(), (signal == Signal::INT).then_some(130));
    }
    succeed(folder.path(), &line("broken"));
    assert!(contents(&folder.path().join("whole")) == contents(&folder.path().join("broken")));
}
