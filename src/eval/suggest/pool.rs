//! One role's stretches that could be suggested, and samples of its steps to judge them by.

use std::ops::Range;

use super::Request;
use crate::error::Result;
use crate::eval::{Decoded, Decoding, Segment};
use crate::inference::{Corpus, Stretch, feature_rows};
use crate::model::{Features, RoleInfo, View};

/// About the most windows for a whole team, unless the request needs more.
const MOST_WINDOWS: usize = 3000;
/// The most targets for a role.
const MOST_TARGETS: usize = 1500;
/// A role's labelled steps are thinned as much as a window's probes, and further if many more than this would remain.
const LABELLED_PROBES: usize = 10_000;
/// A window is represented by this many of its steps, which are called its probes.
const PROBES: usize = 8;
/// This is added to every step's uncertainty, since a model is often most confident where it is badly wrong.
const LEAST_UNCERTAINTY: f32 = 0.1;
/// A subtask's weight is its inverse relative frequency to this power.
const RARITY_EXPONENT: f32 = 0.25;
/// The largest weight that a subtask gets for being rare.
const MOST_RARITY: f32 = 3.0;

/// Consecutive unlabelled steps of one trajectory.
pub(super) struct Window {
    pub segment: Segment,
    /// The mean negative log-likelihood of its steps.
    pub surprise: f32,
    /// The effective number of subtasks that are decoded in it: the exponential of their entropy.
    pub variety: f32,
    /// Where its probes lie in [`Pool::probes`].
    pub probes: Range<usize>,
}

/// Some steps, each with its features and its decoded subtask.
#[derive(Default)]
pub(super) struct Sample {
    pub features: Vec<f32>,
    pub subtasks: Vec<usize>,
}

#[derive(Default)]
pub(super) struct Pool {
    pub windows: Vec<Window>,
    pub probes: Sample,
    /// Steps that have labels, as thinly spread as a window's probes.
    pub labelled: Sample,
    /// An even sample of the unlabelled steps, which the chosen windows should cover.
    pub targets: Sample,
    /// How much each target needs a label, multiplied by the number of steps that it stands for.
    pub needs: Vec<f32>,
    pub labelled_steps: usize,
    pub subtasks: usize,
}

impl Pool {
    pub fn new(decoding: &Decoding<'_>, role: &RoleInfo, request: Request) -> Result<Self> {
        let demos = decoding.demonstrations();
        let trajectories = role
            .members
            .iter()
            .flat_map(|&agent| (0..demos.episode_count()).map(move |episode| (episode, agent)));
        let subtasks = decoding.team().agent(role.members[0]).layout().subtasks();
        let mut pool = Self { subtasks, ..Self::default() };
        let mut step_counts = vec![0; subtasks];
        for (episode, agent) in trajectories.clone() {
            let trajectory = demos.episode(episode).agent(agent);
            for decoded in decoding.trajectory(episode, agent) {
                step_counts[decoded.subtask] += 1;
                pool.labelled_steps += usize::from(trajectory.subtask(decoded.step).is_some());
            }
        }
        let unlabelled_steps = step_counts.iter().sum::<usize>() - pool.labelled_steps;
        let most_windows = MOST_WINDOWS.max(request.count.saturating_mul(4));
        let team_steps = demos.step_count() * demos.agent_count();
        let window_stride = (request.length / 2).max(team_steps / most_windows).max(1);
        let target_stride = unlabelled_steps.div_ceil(MOST_TARGETS).max(1);
        let labelled_stride = request.length.div_ceil(PROBES).max(pool.labelled_steps / LABELLED_PROBES);
        let rarities = rarities(&step_counts);
        // Without labels, the model's probabilities are unchecked.
        let uncertainty = |step: &Decoded| role.validation.map_or(0.5, |_| 1.0 - step.probability);

        let mut unlabelled_before = 0;
        for (episode, agent) in trajectories {
            let layout = decoding.team().agent(agent).layout();
            let trajectory = demos.episode(episode).agent(agent);
            let decoded = decoding.trajectory(episode, agent);
            let chosen = Features::new(layout).informative();
            let whole = [Stretch { trajectory: 0, entries: 0..decoded.len() }];
            let rows =
                feature_rows(layout, &Corpus::new(layout, [trajectory])?, &whole, &chosen, View::Whole);
            let add = |sample: &mut Sample, entry: usize| {
                sample.features.extend_from_slice(&rows[entry * chosen.len()..][..chosen.len()]);
                sample.subtasks.push(decoded[entry].subtask);
            };
            let is_labelled = |step: &Decoded| trajectory.subtask(step.step).is_some();
            // A run is all labelled or all unlabelled. An absence ends it, but waiting for a turn does not.
            let same_run = |before: &Decoded, after: &Decoded| {
                is_labelled(before) == is_labelled(after)
                    && (before.step + 1..after.step).all(|step| trajectory.is_waiting(step))
            };
            let mut run = 0..0;
            for steps in decoded.chunk_by(same_run) {
                run = run.end..run.end + steps.len();
                if is_labelled(&steps[0]) {
                    for entry in spread(run.clone(), run.len().div_ceil(labelled_stride)) {
                        add(&mut pool.labelled, entry);
                    }
                    continue;
                }
                for entry in run.clone() {
                    unlabelled_before += 1;
                    if unlabelled_before % target_stride == 0 {
                        let need = (LEAST_UNCERTAINTY + uncertainty(&decoded[entry]))
                            * rarities[decoded[entry].subtask];
                        add(&mut pool.targets, entry);
                        pool.needs.push(need * target_stride as f32);
                    }
                }
                let length = request.length.min(run.len());
                let last_start = run.end - length;
                for start in (run.start..last_start).step_by(window_stride).chain([last_start]) {
                    let first_probe = pool.probes.subtasks.len();
                    spread(start..start + length, PROBES).for_each(|entry| add(&mut pool.probes, entry));
                    let window = &decoded[start..start + length];
                    pool.windows.push(Window {
                        segment: Segment::commonest(window, episode, agent),
                        surprise: window.iter().map(|step| -step.log_likelihood).sum::<f32>() / length as f32,
                        variety: variety(window, subtasks),
                        probes: first_probe..pool.probes.subtasks.len(),
                    });
                }
            }
        }
        Ok(pool)
    }
}

/// Cuts a range into `parts` equal parts, and gives the middle of each. A range shorter than `parts` is given whole.
fn spread(range: Range<usize>, parts: usize) -> impl Iterator<Item = usize> {
    let parts = parts.min(range.len());
    (0..parts).map(move |part| range.start + (2 * part + 1) * range.len() / (2 * parts))
}

/// Each subtask's weight for rarity, from the number of steps decoded as it. A subtask of average size has weight 1.
fn rarities(step_counts: &[usize]) -> Vec<f32> {
    let average = step_counts.iter().sum::<usize>() as f32 / step_counts.len() as f32;
    step_counts
        .iter()
        .map(|&size| (average / size.max(1) as f32).powf(RARITY_EXPONENT).min(MOST_RARITY))
        .collect()
}

fn variety(steps: &[Decoded], subtasks: usize) -> f32 {
    let mut fractions = vec![0.0_f32; subtasks];
    steps.iter().for_each(|step| fractions[step.subtask] += 1.0 / steps.len() as f32);
    fractions
        .iter()
        .filter(|&&fraction| fraction > 0.0)
        .map(|fraction| -fraction * fraction.ln())
        .sum::<f32>()
        .exp()
}
