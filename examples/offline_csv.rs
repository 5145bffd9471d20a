//! Learns from a CSV file with no environment, and prints every step's subtask.
//!
//!     cargo run --release --example offline_csv -- team.csv
//!
//! With no file, it writes one from the Flood experts first.

use dtil::domains::Domain;
use dtil::{Demonstrations, Device, Dtil, Trainer, eval};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let path = match std::env::args_os().nth(1) {
        Some(path) => path.into(),
        None => {
            let (path, sites) =
                (folder.path().join("flood.csv"), ["city hall", "bridge 1", "campsite", "bridge 2"]);
            let demos = Domain::Flood
                .demonstrations(30, 0)?
                .with_subtask_names(0, sites)?
                .with_subtask_names(1, sites)?;
            demos.labelled_share(0.3)?.save(&path)?;
            path
        }
    };

    let demos = Demonstrations::load(path)?;
    eprintln!("{}", demos.summary());
    let team = Trainer::new(Dtil::builder().build(&demos, &Device::flex())?).run()?;
    Ok(eval::decode(&team, &demos)?.write_csv(std::io::stdout())?)
}
