//! Making a Python world, and spreading its copies over processes.

use std::sync::{Arc, Mutex};

use super::process::Process;
use super::{Connection, MODULES, PettingZoo, Python};
use crate::env::may_disturb_each_other;
use crate::error::Result;

/// Everything that is needed to make a world again.
#[derive(Clone)]
pub(super) struct Origin {
    pub python: Python,
    pub factory: String,
}

impl Origin {
    pub fn open_in_new_process(&self) -> Result<PettingZoo> {
        let channel = Arc::new(Mutex::new(Process::start(&self.python.interpreter)?));
        let connection = Connection { channel, world: 0, timeout: self.python.timeout };
        connection.with_starting_timeout().call::<()>("install", MODULES)?;
        PettingZoo::open(connection, Some(self.clone()))
    }

    fn open_beside(&self, neighbour: &PettingZoo) -> Result<PettingZoo> {
        PettingZoo::open(
            Connection { world: neighbour.connection.world + 1, ..neighbour.connection.clone() },
            Some(self.clone()),
        )
    }

    /// Spreads the copies over one new process for each thread. If copies cannot share a process, each gets its own.
    pub fn open_copies(&self, count: usize) -> Result<Vec<PettingZoo>> {
        let threads = rayon::current_num_threads();
        let processes = if count > threads && self.can_share_a_process() { threads } else { count };
        let mut copies: Vec<PettingZoo> = Vec::new();
        for copy in 0..count {
            copies.push(match copy.checked_sub(processes) {
                Some(neighbour) => self.open_beside(&copies[neighbour])?,
                None => self.open_in_new_process()?,
            });
        }
        Ok(copies)
    }

    /// Some simulators keep their state in global variables, or refuse to start twice. The trial runs in a
    /// separate process, since it may leave the process broken.
    fn can_share_a_process(&self) -> bool {
        let trial = || {
            let mut first = self.open_in_new_process()?;
            let mut second = self.open_beside(&first)?;
            may_disturb_each_other(&mut first, &mut second)
        };
        matches!(trial(), Ok(false))
    }
}
