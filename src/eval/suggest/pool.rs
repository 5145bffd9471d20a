//! One role's stretches that could be suggested, and samples of its steps to judge them by.

use std::ops::Range;

use super::Request;
use crate::error::Result;
use crate::eval::{Decoded, Decoding, Segment};
use crate::inference::{Corpus, Stretch, feature_rows};
use crate::model::{Features, RoleInfo, View};

/// A team has about this many windows at most, and each role as many witnesses and labelled probes.
const MOST_WINDOWS: usize = 3000;
const WITNESSES: usize = 1500;
const LABELLED_PROBES: usize = 10_000;
/// A window is known by so many of its steps.
const PROBES: usize = 8;
/// A step that the model is sure of still has this much doubt, since a model is often surest where it is lost.
const LEAST_DOUBT: f32 = 0.1;
/// A subtask that is half as common is worth 2 to this power times as much, up to the second number.
const RARITY: (f32, f32) = (0.25, 3.0);

/// Consecutive unlabelled steps of one trajectory.
pub(super) struct Window {
    pub segment: Segment,
    /// The mean negative log-likelihood of its steps.
    pub surprise: f32,
    /// How many subtasks the model sees in it, in effect: the exponential of their entropy.
    pub variety: f32,
    /// Its steps among the pool's probes.
    pub probes: Range<usize>,
}

/// Some steps, with the features of each and the model's guess.
#[derive(Default)]
pub(super) struct Sample {
    pub features: Vec<f32>,
    pub guesses: Vec<usize>,
}

#[derive(Default)]
pub(super) struct Pool {
    pub windows: Vec<Window>,
    pub probes: Sample,
    /// Steps that have labels, as thinly spread as a window's probes.
    pub labelled: Sample,
    /// Unlabelled steps that stand for all, and how much each is in need of a label.
    pub witnesses: Sample,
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
        let (mut pool, mut sizes) = (Self { subtasks, ..Self::default() }, vec![0; subtasks]);
        for (episode, agent) in trajectories.clone() {
            let trajectory = demos.episode(episode).agent(agent);
            for decoded in decoding.trajectory(episode, agent) {
                sizes[decoded.subtask] += 1;
                pool.labelled_steps += usize::from(trajectory.subtask(decoded.step).is_some());
            }
        }
        let unlabelled_steps = sizes.iter().sum::<usize>() - pool.labelled_steps;
        let most_windows = MOST_WINDOWS.max(request.count.saturating_mul(4));
        let team_steps = demos.step_count() * demos.agent_count();
        let window_stride = (request.length / 2).max(team_steps / most_windows).max(1);
        let witness_stride = unlabelled_steps.div_ceil(WITNESSES).max(1);
        let labelled_stride = request.length.div_ceil(PROBES).max(pool.labelled_steps / LABELLED_PROBES);
        let rarities = rarities(&sizes);
        // Without labels, the model's probabilities are unchecked.
        let doubt = |step: &Decoded| role.validation.map_or(0.5, |_| 1.0 - step.probability);

        let mut unlabelled_before = 0;
        for (episode, agent) in trajectories {
            let (layout, trajectory) =
                (decoding.team().agent(agent).layout(), demos.episode(episode).agent(agent));
            let (decoded, chosen) =
                (decoding.trajectory(episode, agent), Features::new(layout).describable());
            let whole = [Stretch { trajectory: 0, entries: 0..decoded.len() }];
            let rows =
                feature_rows(layout, &Corpus::new(layout, [trajectory])?, &whole, &chosen, View::Whole);
            let add = |sample: &mut Sample, entry: usize| {
                sample.features.extend_from_slice(&rows[entry * chosen.len()..][..chosen.len()]);
                sample.guesses.push(decoded[entry].subtask);
            };
            let is_labelled = |step: &Decoded| trajectory.subtask(step.step).is_some();
            let joins = |before: &Decoded, after: &Decoded| {
                is_labelled(before) == is_labelled(after)
                    && (before.step + 1..after.step).all(|step| trajectory.is_waiting(step))
            };
            let mut run = 0..0;
            for steps in decoded.chunk_by(joins) {
                run = run.end..run.end + steps.len();
                if is_labelled(&steps[0]) {
                    spread(run.clone(), run.len().div_ceil(labelled_stride))
                        .for_each(|entry| add(&mut pool.labelled, entry));
                    continue;
                }
                for entry in run.clone() {
                    unlabelled_before += 1;
                    if unlabelled_before % witness_stride == 0 {
                        let need = (LEAST_DOUBT + doubt(&decoded[entry])) * rarities[decoded[entry].subtask];
                        add(&mut pool.witnesses, entry);
                        pool.needs.push(need * witness_stride as f32);
                    }
                }
                let length = request.length.min(run.len());
                let last_start = run.end - length;
                for start in (run.start..last_start).step_by(window_stride).chain([last_start]) {
                    let first_probe = pool.probes.guesses.len();
                    spread(start..start + length, PROBES).for_each(|entry| add(&mut pool.probes, entry));
                    let own = &decoded[start..start + length];
                    pool.windows.push(Window {
                        segment: Segment::commonest(own, episode, agent),
                        surprise: own.iter().map(|step| -step.log_likelihood).sum::<f32>() / length as f32,
                        variety: variety(own, subtasks),
                        probes: first_probe..pool.probes.guesses.len(),
                    });
                }
            }
        }
        Ok(pool)
    }
}

/// The middles of so many equal parts of a range, or all of it if it is no longer.
fn spread(range: Range<usize>, parts: usize) -> impl Iterator<Item = usize> {
    let parts = parts.min(range.len());
    (0..parts).map(move |part| range.start + (2 * part + 1) * range.len() / (2 * parts))
}

/// For each subtask, how rare it seems to be. One of the usual size has 1.
fn rarities(sizes: &[usize]) -> Vec<f32> {
    let usual = sizes.iter().sum::<usize>() as f32 / sizes.len() as f32;
    sizes.iter().map(|&size| (usual / size.max(1) as f32).powf(RARITY.0).min(RARITY.1)).collect()
}

fn variety(steps: &[Decoded], subtasks: usize) -> f32 {
    let mut shares = vec![0.0_f32; subtasks];
    steps.iter().for_each(|step| shares[step.subtask] += 1.0 / steps.len() as f32);
    shares.iter().filter(|&&share| share > 0.0).map(|share| -share * share.ln()).sum::<f32>().exp()
}
