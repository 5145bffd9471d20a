//! The paper's E-step, for a learner of your own.

use super::parts::replay::{Ending, Transitions};
use crate::demos::Demonstrations;
use crate::error::{Error, Result, ensure};
use crate::inference::{Corpus, SubtaskInference, Tables};
use crate::model::{AgentModel, Level};

/// One demonstrated step with its inferred subtasks, encoded for a model.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Transition {
    /// The input of ζ, the policy that chooses subtasks. The action policy π takes the first
    /// [`Layout::action_inputs`](crate::model::Layout::action_inputs) of these values.
    pub inputs: Vec<f32>,
    /// 1 for each discrete choice that was allowed, and 0 for each that was masked. Empty for a continuous action.
    pub mask: Vec<f32>,
    /// The subtask of the step before, or the number of subtasks at an episode's start.
    pub previous_subtask: usize,
    /// The subtask.
    pub subtask: usize,
    /// The action in the model's units: each choice's position among π's logits, or the scaled values.
    pub action: Vec<f32>,
    /// The input at the next step.
    pub next_inputs: Vec<f32>,
    /// The mask at the next step.
    pub next_mask: Vec<f32>,
    /// The subtask at the next step. After a final observation, it is this step's.
    pub next_subtask: usize,
    /// False where the task terminated. It stays true at a time limit.
    pub continues: bool,
}

impl Transition {
    /// The subtasks that a level is given at this step and the next, for [`AgentModel::outputs_given`].
    pub fn given(&self, level: Level) -> [usize; 2] {
        match level {
            Level::Subtask => [self.previous_subtask, self.subtask],
            Level::Action => [self.subtask, self.next_subtask],
        }
    }
}

/// Infers one agent's subtasks as [`SubtaskInference::infer`] does, keeping any labels, and returns the agent's
/// transitions with those subtasks. A step is left out if its action, or what followed it, was not recorded.
///
/// # Errors
///
/// [`Error::Settings`] if there is no such agent, and [`Error::Unsupported`] if no step has both its action and its
/// outcome recorded. It also fails where [`SubtaskInference::infer`] would, such as when the data does not fit the
/// model, or the labels allow no path.
pub fn e_step(
    model: &dyn AgentModel,
    demos: &Demonstrations,
    agent: usize,
    inference: &dyn SubtaskInference,
) -> Result<Vec<Transition>> {
    ensure!(
        agent < demos.agent_count(),
        Error::Settings,
        "there is no agent {agent} among {}",
        demos.agent_count()
    );
    let present = demos.trajectories(agent).filter(|trajectory| trajectory.steps().next().is_some());
    let layout = model.layout();
    let corpus = Corpus::new(layout, present)?;
    let mut paths = Vec::new();
    for stretches in corpus.batches(model) {
        paths.extend(Tables::new(model, &corpus, &stretches).decoded(inference)?);
    }
    let transitions = Transitions::along(&corpus, &paths, |_, subtask| subtask)?;
    let split = |row: usize| corpus.numbered_row(row).split_at(layout.subtask_inputs());
    let transition = |index: usize| {
        let link = transitions.links[index];
        let (inputs, mask) = split(link.row);
        let (next_inputs, next_mask) = split(link.next_row);
        Transition {
            inputs: inputs.to_vec(),
            mask: mask.to_vec(),
            previous_subtask: link.previous,
            subtask: link.subtask,
            action: transitions.action(index).to_vec(),
            next_inputs: next_inputs.to_vec(),
            next_mask: next_mask.to_vec(),
            next_subtask: link.next_subtask,
            continues: link.ending != Ending::Terminal,
        }
    };
    Ok((0..transitions.len()).map(transition).collect())
}
