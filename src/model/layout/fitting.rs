//! Fitting a layout to demonstrations.

use super::Layout;
use crate::demos::Demonstrations;
use crate::error::{Error, Result, ensure};
use crate::model::column::Column;
use crate::model::encoder::CLIP;
use crate::model::geometry::Geometry;
use crate::model::reference::Reference;
use crate::model::{Head, SubtaskNames};
use crate::numeric::{range, remainder};
use crate::space::ActionSpace;

/// About this many pairs of consecutive steps are sampled to measure how observation values move.
const MOVEMENT_SAMPLE: usize = 5000;
/// A value moves smoothly, as a position does, if it changes by less than this many standard deviations a step.
const MOST_SMOOTH_CHANGE: f32 = 0.4;

/// Which observation values ζ remembers the extremes of.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Memory {
    None,
    /// Flags, categories and counts. The extremes of a real value only tell a network which episode it is in.
    FewValued,
    All,
}

impl Layout {
    /// The layout for one agent of the demonstrations, with observations and continuous actions brought to unit
    /// scale. With `memory`, ζ also sees the highest and lowest observation values of the episode so far.
    ///
    /// # Errors
    ///
    /// [`Error::Settings`] if the demonstrations have no such agent, or if `subtasks` is 0 or above the limit.
    pub fn fitted(demos: &Demonstrations, agent: usize, subtasks: usize, memory: bool) -> Result<Self> {
        let memory = if memory { Memory::All } else { Memory::None };
        let layout = Self::raw(demos, agent, subtasks)?.scaled(demos, &[agent], memory);
        Ok(layout.standardised(demos, &[agent], Head::Gaussian))
    }

    /// An unscaled layout for one agent, with the demonstrations' subtask names.
    pub(crate) fn raw(demos: &Demonstrations, agent: usize, subtasks: usize) -> Result<Self> {
        let agents = demos.agent_count();
        ensure!(agent < agents, Error::Settings, "there is no agent {agent} among {agents}");
        let layout = Self::new(demos.space(agent).clone(), subtasks)?.with_reference(demos, &[agent]);
        Ok(layout.with_names(subtasks, SubtaskNames::new(demos.subtask_names(agent).to_vec(), subtasks)))
    }

    /// Stores statistics of these agents' demonstrations, against which new data is later checked.
    pub(crate) fn with_reference(self, demos: &Demonstrations, agents: &[usize]) -> Self {
        Self { reference: Reference::of(demos, agents), ..self }
    }

    /// Takes over an earlier layout's statistics of its training data.
    pub(crate) fn with_reference_of(self, earlier: &Self) -> Self {
        Self { reference: earlier.reference.clone(), ..self }
    }

    /// Fits the observations' scaling, gap flags and memory to these agents' demonstrations.
    pub(crate) fn scaled(mut self, demos: &Demonstrations, agents: &[usize], memory: Memory) -> Self {
        let steps: usize = agents.iter().map(|&agent| demos.observed(agent).count()).sum();
        let has_remainders = agents.iter().any(|&agent| demos.has_remainders(agent));
        for index in 0..self.space.observation_width {
            let column = Column::observed(demos, agents, index, steps);
            let (offset, unit) = column.scaling();
            self.encoder.scaling.push([offset as f32, unit]);
            if has_remainders {
                self.encoder.offset_remainders.push(remainder(offset));
            }
            if agents.iter().flat_map(|&agent| demos.column(agent, index)).count() < steps {
                self.encoder.gaps.push(index);
            }
            let is_remembered =
                memory == Memory::All || (memory == Memory::FewValued && column.has_few_values());
            if is_remembered && self.subtasks() > 1 {
                self.encoder.memory.extend(column.extremes(index));
            }
        }
        self
    }

    /// Gives continuous actions a mean of 0 and a deviation of 1.
    pub(crate) fn standardised(
        mut self,
        demos: &Demonstrations,
        agents: &[usize],
        head: fn(Vec<[f32; 2]>) -> Head,
    ) -> Self {
        let actions = agents.iter().map(|&agent| demos.taken(agent).count()).sum();
        let scaling = |axis: usize| {
            let column = Column::taken(demos, agents, axis, actions);
            [column.mean as f32, usable_unit(column.deviation as f32)]
        };
        if !self.is_discrete() {
            self.head = head((0..self.space.actions.width()).map(scaling).collect());
        }
        self
    }

    /// Finds the observation values that move smoothly in these agents' demonstrations, and the position if there is
    /// one. The recogniser derives features from both.
    pub(crate) fn with_movement_features(mut self, demos: &Demonstrations, agents: &[usize]) -> Self {
        let mut pairs = Vec::new();
        for trajectory in demos.trajectories_of(agents) {
            let steps = trajectory.steps();
            let stride = (demos.step_count() * agents.len()).div_ceil(MOVEMENT_SAMPLE);
            let consecutive = steps.clone().zip(steps.skip(1));
            pairs.extend(consecutive.step_by(stride).map(|(before, after)| (trajectory, before, after)));
        }
        for (index, &[_, unit]) in self.encoder.scaling.iter().enumerate() {
            let values = pairs.iter().map(|(trajectory, before, after)| {
                [*before, *after].map(|step| trajectory.exact_observation(step, index) / f64::from(unit))
            });
            if let Some(change) = usual_change(values)
                && !self.encoder.muted.contains(&index)
            {
                self.encoder.moving.push((index, change));
            }
        }
        self.encoder.geometry = Geometry::of(&self, demos, agents);
        self
    }

    /// Maps continuous actions' bounds to ±1, or the demonstrated range where a side is open.
    pub(crate) fn bounded(
        mut self,
        demos: &Demonstrations,
        agent: usize,
        head: fn(Vec<[f32; 2]>) -> Head,
    ) -> Self {
        if let ActionSpace::Continuous { low, high } = &self.space.actions {
            let scaling = |axis: usize| {
                let (lowest_taken, highest_taken) = range(demos.taken(agent).map(|action| action[axis]));
                let low = if low[axis] > f32::MIN { low[axis] } else { lowest_taken };
                let high = if high[axis] < f32::MAX { high[axis] } else { highest_taken };
                [low.midpoint(high), usable_unit(high / 2.0 - low / 2.0)]
            };
            self.head = head((0..low.len()).map(scaling).collect());
        }
        self
    }
}

/// The mean size of a scaled value's change from one step to the next, if it is a real value that moves smoothly.
fn usual_change(pairs: impl Iterator<Item = [f64; 2]>) -> Option<f32> {
    let pairs: Vec<[f64; 2]> = pairs.filter(|[before, after]| !(after - before).is_nan()).collect();
    let sizes = pairs.iter().map(|[before, after]| (after - before).abs().min(CLIP.into()));
    let change = (sizes.sum::<f64>() / pairs.len() as f64) as f32;
    let is_real = !Column::of(pairs.iter().map(|[before, _]| *before), pairs.len()).has_few_values();
    (is_real && change.is_normal() && change < MOST_SMOOTH_CHANGE).then_some(change)
}

fn usable_unit(unit: f32) -> f32 {
    if unit.is_normal() && unit > 0.0 { unit } else { 1.0 }
}
