//! An environment together with the function that made it, so that it can be copied.

use super::{Environment, Observation, Step};
use crate::error::Result;
use crate::space::{Action, AgentSpace};

pub(crate) struct Factory<E, F> {
    first: E,
    make: F,
}

impl<E, F: FnMut() -> E> Factory<E, F> {
    pub fn new(mut make: F) -> Self {
        Self { first: make(), make }
    }
}

/// A factory is used only in training, so it does not forward the methods that only reports call.
impl<E: Environment + 'static, F: FnMut() -> E> Environment for Factory<E, F> {
    fn spaces(&self) -> Vec<AgentSpace> {
        self.first.spaces()
    }
    fn reset(&mut self, seed: u64) -> Result<Vec<Observation>> {
        self.first.reset(seed)
    }
    fn step(&mut self, actions: &[Action]) -> Result<Step> {
        self.first.step(actions)
    }
    fn step_cap(&self) -> usize {
        self.first.step_cap()
    }
    fn copies(&mut self, count: usize) -> Result<Vec<Box<dyn Environment>>> {
        Ok((0..count).map(|_| Box::new((self.make)()) as _).collect())
    }
    fn announce_step(&mut self, actions: &[Action]) -> Result<()> {
        self.first.announce_step(actions)
    }
}
