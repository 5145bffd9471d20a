use std::fs;

use dtil::Device;
use dtil::experiment::{Grid, Status, Sweep};

use crate::support::*;

const GRID: &str = "
methods = ['bc', 'btil']
labelled = [0.2]
seeds = [0, 1]
test_episodes = 3
domains = [{ name = 'broken', env = 'flood', train = 'missing.npz' }, 'flood', 'multi-jobs-2']
config.bc = { updates = 5, hidden = [4] }
";

#[test]
fn a_sweep_outlives_a_failure_and_goes_on_where_it_stopped() {
    let folder = tempfile::tempdir().unwrap();
    let (file, out) = (folder.path().join("grid.toml"), folder.path().join("out"));
    let sweep = |text: &str| {
        fs::write(&file, text)
            .map(|()| Grid::load(&file).map(|grid| Sweep::new(grid, &out, &Device::flex())))
            .unwrap()
    };
    let first = sweep(GRID).unwrap().only(vec!["flood_bc_l0_s0".into()]).run(|_| ()).unwrap();
    let records = sweep(GRID).unwrap().run(|_| ()).unwrap();
    // The wall time would differ, had it run again.
    assert!(records.contains(&first[0]));
    let count = |kind: fn(&Status) -> bool| records.iter().filter(|record| kind(&record.status)).count();
    assert_eq!(
        [
            count(|status| *status == Status::Done),
            count(|status| matches!(status, Status::Failed(_))),
            count(|status| matches!(status, Status::Unsupported(_)))
        ],
        [6, 4, 2]
    );

    let returns: Vec<f64> = records
        .iter()
        .filter(|record| record.id.starts_with("multi-jobs-2_bc"))
        .map(|record| record.returns.as_ref().unwrap().team_return)
        .collect();
    let line = format!("multi-jobs-2,bc,0,team_return,2,{:.4},", returns[0].midpoint(returns[1]));
    assert!(fs::read_to_string(out.join("results.csv")).unwrap().contains(&line));
    assert!(fs::read_to_string(out.join("results.md")).unwrap().contains("missing.npz"));

    let changed = sweep(&GRID.replace("updates = 5", "updates = 6"))
        .unwrap()
        .only(vec!["flood_bc_l0_s0".into()])
        .run(|_| ())
        .unwrap();
    assert!(matches!(&changed[0].status, Status::Failed(error) if error.contains("other data or settings")));
    assert_fails(sweep(&GRID.replace("seeds", "seds")), &["did you mean `seeds`"]);
}

#[test]
fn the_shipped_grids_and_settings_load() {
    let path = |name: &str| format!("{}/examples/{name}.toml", env!("CARGO_MANIFEST_DIR"));
    assert_eq!(
        ["grids/paper", "grids/smax", "grids/smax-gail"]
            .map(|name| Grid::load(path(name)).unwrap().runs().len()),
        [156, 6, 2]
    );
    assert_eq!(dtil::experiment::Recipe::load(path("configs/starcraft")).unwrap().subtasks, "3".parse().ok());
}

#[test]
fn the_kept_records_redraw_the_kept_tables() {
    let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR"));
    for name in ["paper", "smax", "smax-gail"] {
        let (kept, out) = (root.join("benches/results").join(name), tempfile::tempdir().unwrap());
        let grid = Grid::load(root.join(format!("examples/grids/{name}.toml"))).unwrap();
        Sweep::new(grid, &kept, &Device::flex()).tables().unwrap().save(out.path()).unwrap();
        assert!(
            fs::read(out.path().join("results.csv")).unwrap() == fs::read(kept.join("results.csv")).unwrap(),
            "{name}"
        );
    }
}

#[test]
fn only_the_settings_that_a_method_reads_outdate_its_record() {
    let folder = tempfile::tempdir().unwrap();
    let run = |text: &str| {
        fs::write(folder.path().join("grid.toml"), text).unwrap();
        let sweep =
            Sweep::new(Grid::load(folder.path().join("grid.toml")).unwrap(), folder.path(), &Device::flex());
        sweep.only(vec!["flood_bc_l0_s0".into()]).run(|_| ()).unwrap()
    };
    assert_eq!(run(GRID), run(&format!("{GRID}config.hbc.batch = 7")));
}

#[test]
fn a_kept_record_spares_its_run_until_the_settings_change() {
    let folder = tempfile::tempdir().unwrap();
    let run = |text: &str, out: &str| {
        fs::write(folder.path().join("grid.toml"), text).unwrap();
        let grid = Grid::load(folder.path().join("grid.toml")).unwrap();
        let sweep = Sweep::new(grid, folder.path().join(out), &Device::flex());
        sweep.only(vec!["flood_bc_l0_s0".into()]).run(|_| ()).unwrap().remove(0)
    };
    let first = run(GRID, "first");
    let kept = folder.path().join("kept");
    fs::create_dir(&kept).unwrap();
    fs::write(kept.join("records.jsonl"), serde_json::to_string(&first).unwrap()).unwrap();

    // A failure to read the data says nothing against the record, and must not hide it.
    let unreadable =
        run(&GRID.replace("'flood', 'multi", "{ name = 'flood', train = 'gone.npz' }, 'multi"), "kept");
    assert!(matches!(unreadable.status, Status::Failed(_)));
    assert_eq!(run(GRID, "kept"), first);
    assert!(!kept.join("runs").exists() && !kept.join("records").exists());

    let changed = run(&GRID.replace("updates = 5", "updates = 6"), "kept");
    assert!(changed.status == Status::Done && changed.inputs_sha256 != first.inputs_sha256);
    assert!(kept.join("records/flood_bc_l0_s0.json").exists());
}
