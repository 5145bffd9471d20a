//! Made-up tables of two agents on patrol, whose true subtasks are known.

use dtil::demos::Format;
use dtil::eval::{self, AgentScore};
use dtil::{Columns, Demonstrations, Device, Hbc, Result, Settings, Team, Trainer};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg32;

pub const SUBTASKS: [&str; 3] = ["fetch", "guard", "rest"];
pub const STEPS: usize = 40;
pub const QUICK: &str = "hbc = { hidden = [32], batch = 64, learning_rate = 0.01, warm_updates = 100, max_updates = 200, \
                         restarts = 2, recogniser_width = 16, recogniser_updates = 60 }";

/// Cells by row, below a header.
#[derive(Clone)]
pub struct Table(pub Vec<Vec<String>>);

impl Table {
    /// Nine times in ten, the action is the subtask's number. `x` is higher under `guard`, and `y` is noise.
    pub fn new(episodes: usize, agents: &[&str], seed: u64) -> Self {
        let mut rng = Pcg32::seed_from_u64(seed);
        let mut rows = vec!["episode step agent x y action subtask".split(' ').map(String::from).collect()];
        for (episode, agent) in
            (0..episodes).flat_map(|episode| agents.iter().map(move |agent| (episode, agent)))
        {
            let mut held = 0;
            for step in 0..STEPS {
                if step == 0 || rng.random_bool(0.08) {
                    held = rng.random_range(0..3);
                }
                let action = if rng.random_bool(0.9) { held } else { rng.random_range(0..3) };
                let (x, y) = (rng.random::<f64>() + 0.5 * f64::from(held == 1), rng.random::<f64>());
                let row = format!("{episode} {step} {agent} {x:.3} {y:.3} {action} {}", SUBTASKS[held]);
                rows.push(row.split(' ').map(String::from).collect());
            }
        }
        Self(rows)
    }

    /// A harder world, of one agent. `x` and `y` are noise, and every subtask takes every action equally often. It
    /// shows only in which action follows which `x`.
    pub fn steering(episodes: usize, seed: u64) -> Self {
        let mut rng = Pcg32::seed_from_u64(seed);
        let table = Self::new(episodes, &["ann"], seed)
            .set("x", |_, _| format!("{:.3}", 0.999 * rng.random::<f64>()));
        table.set("action", |_, row| {
            let subtask = SUBTASKS.iter().position(|name| *name == row[6]).unwrap();
            let third = (3.0 * row[3].parse::<f64>().unwrap()) as usize;
            if rng.random_bool(0.6) { (third + subtask) % 3 } else { rng.random_range(0..3) }.to_string()
        })
    }

    /// Keeps the labels of the rows that pass, by their numbers and cells.
    pub fn labelled(self, keep: impl Fn(usize, &[String]) -> bool) -> Self {
        self.set("subtask", |number, row| if keep(number, row) { row[6].clone() } else { String::new() })
    }

    pub fn training() -> Self {
        Self::new(12, &["ann", "bob"], 0)
    }

    pub fn test() -> Self {
        Self::new(6, &["ann", "bob"], 1)
    }

    /// Sets a column, which is added if it is new, from each row's number and cells.
    pub fn set(mut self, column: &str, mut cell: impl FnMut(usize, &[String]) -> String) -> Self {
        let position = self.0[0].iter().position(|name| name == column).unwrap_or(self.0[0].len());
        for (number, row) in self.0.iter_mut().enumerate() {
            let value = if number == 0 { column.into() } else { cell(number - 1, row) };
            row.resize(row.len().max(position + 1), String::new());
            row[position] = value;
        }
        self
    }

    pub fn without(mut self, column: &str) -> Self {
        let position = self.0[0].iter().position(|name| name == column).unwrap();
        self.0.iter_mut().for_each(|row| drop(row.remove(position)));
        self
    }

    pub fn text(&self) -> String {
        self.0.iter().map(|row| row.join(",") + "\n").collect()
    }

    pub fn read_with(&self, columns: &str) -> Result<Demonstrations> {
        read(&self.text(), columns)
    }

    pub fn read(&self) -> Demonstrations {
        self.read_with("").unwrap()
    }
}

pub fn read(text: &str, columns: &str) -> Result<Demonstrations> {
    Demonstrations::from_bytes_with(text.as_bytes(), Format::Csv, &Columns::from_toml(columns)?)
}

pub fn quick() -> dtil::learn::Builder<Hbc> {
    Hbc::builder().settings(Settings::default().with_toml(QUICK).unwrap())
}

pub fn fit(builder: dtil::learn::Builder<Hbc>, demos: &Demonstrations) -> Team {
    Trainer::new(builder.build(demos, &Device::flex()).unwrap()).run().unwrap()
}

pub fn learn(demos: &Demonstrations) -> Team {
    fit(quick(), demos)
}

pub fn least(team: &Team, demos: &Demonstrations, figure: fn(&AgentScore) -> Option<f64>) -> f64 {
    eval::score(team, demos).unwrap().iter().map(|score| figure(score).unwrap()).fold(f64::MAX, f64::min)
}

/// That of the agent who is decoded worst.
pub fn accuracy(team: &Team, demos: &Demonstrations) -> f64 {
    least(team, demos, |score| score.subtask_accuracy)
}

pub fn decoded(team: &Team, demos: &Demonstrations) -> String {
    let mut text = Vec::new();
    eval::decode(team, demos).unwrap().write_csv(&mut text).unwrap();
    String::from_utf8(text).unwrap()
}

#[track_caller]
pub fn assert_says(lines: &[String], words: &[&str]) {
    assert!(
        lines.iter().any(|line| words.iter().all(|word| line.contains(word))),
        "expected {words:?} in {lines:#?}"
    );
}
