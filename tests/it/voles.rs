//! Made-up tracks of two voles, which rest, walk or run in any direction.

use dtil::Demonstrations;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg32;

use crate::patrol::Table;

pub const COLUMNS: &str = "step = 'time'\nobservations = ['x', 'y']\nmovement = ['x', 'y']\n";
pub const FRAMES: usize = 300;
pub const GAITS: [(&str, f64); 3] = [("rest", 0.2), ("walk", 2.0), ("run", 6.0)];

/// Days of 300 frames at 30 a second, in an arena of 500 by 500. Its columns lie as those of [`Table::new`] do, with
/// `gap`, the distance between the voles, in place of the action.
pub fn tracks(days: usize, seed: u64) -> Table {
    let mut rng = Pcg32::seed_from_u64(seed);
    let mut rows = vec!["episode time agent x y gap subtask".split(' ').map(String::from).collect()];
    for day in 0..days {
        let mut voles = [(); 2].map(|()| ([(); 2].map(|()| rng.random_range(0.0..500.0)), 0.0_f64, 0));
        for frame in 0..FRAMES {
            let ([a, b], [c, d]): ([f64; 2], [f64; 2]) = (voles[0].0, voles[1].0);
            for (name, (place, heading, gait)) in ["a", "b"].iter().zip(&mut voles) {
                if frame == 0 || rng.random_bool(0.04) {
                    (*gait, *heading) = (rng.random_range(0..3), rng.random_range(0.0..6.3));
                }
                let ([x, y], gap, (label, speed)) = (*place, (a - c).hypot(b - d), GAITS[*gait]);
                let row = format!("{day} {:.4} {name} {x:.2} {y:.2} {gap:.1} {label}", frame as f64 / 30.0);
                rows.push(row.split(' ').map(String::from).collect());
                let is_outside = x.min(y) < 0.0 || x.max(y) > 500.0;
                *heading = if is_outside { (250.0 - y).atan2(250.0 - x) } else { *heading }
                    + rng.random_range(-0.2..0.2);
                let speed = speed * rng.random_range(0.8..1.2);
                *place = [x + speed * heading.cos(), y + speed * heading.sin()];
            }
        }
    }
    Table(rows)
}

impl Table {
    pub fn voles(&self) -> Demonstrations {
        self.read_with(COLUMNS).unwrap()
    }

    /// Changes both coordinates of the rows that pass.
    pub fn moved(self, passes: impl Fn(&[String]) -> bool, change: impl Fn(f64) -> f64) -> Self {
        [("x", 3), ("y", 4)].into_iter().fold(self, |table, (name, column)| {
            table.set(name, |_, row| {
                if passes(row) {
                    change(row[column].parse().unwrap()).to_string()
                } else {
                    row[column].clone()
                }
            })
        })
    }

    /// Keeps the frames that pass, by their numbers.
    pub fn frames(mut self, keep: impl Fn(usize) -> bool) -> Self {
        let mut numbers = 0_usize..;
        self.0.retain(|_| numbers.next().unwrap().checked_sub(1).is_none_or(|row| keep(row / 2 % FRAMES)));
        self
    }
}
