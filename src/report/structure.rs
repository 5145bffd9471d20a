//! Counts over the decoded subtasks.

use super::Study;
use crate::eval::Decoded;

impl Study<'_> {
    fn trajectories(&self, agent: usize) -> impl Iterator<Item = &[Decoded]> {
        (0..self.demos.episode_count()).map(move |episode| self.decoding.trajectory(episode, agent))
    }

    fn count(&self, agent: usize) -> usize {
        self.team.agent(agent).layout().subtasks()
    }

    /// How often each subtask gives way to each other one.
    pub fn switches(&self, agent: usize) -> Vec<Vec<usize>> {
        let mut counts = vec![vec![0; self.count(agent)]; self.count(agent)];
        for [before, after] in self.trajectories(agent).flat_map(|steps| steps.array_windows()) {
            counts[before.subtask][after.subtask] += usize::from(before.subtask != after.subtask);
        }
        counts
    }

    /// The length of every spell of each subtask, sorted.
    pub fn spells(&self, agent: usize) -> Vec<Vec<usize>> {
        let mut lengths = vec![Vec::new(); self.count(agent)];
        for spell in self
            .trajectories(agent)
            .flat_map(|steps| steps.chunk_by(|before, after| before.subtask == after.subtask))
        {
            lengths[spell[0].subtask].push(spell.len());
        }
        lengths.iter_mut().for_each(|lengths| lengths.sort_unstable());
        lengths
    }

    /// At how many steps two agents hold each pair of subtasks.
    pub fn held_together(&self, first: usize, second: usize) -> Vec<Vec<usize>> {
        let mut counts = vec![vec![0; self.count(second)]; self.count(first)];
        for (own, others) in self.trajectories(first).zip(self.trajectories(second)) {
            for decoded in own {
                if let Ok(other) = others.binary_search_by_key(&decoded.step, |other| other.step) {
                    counts[decoded.subtask][others[other].subtask] += 1;
                }
            }
        }
        counts
    }

    /// Every episode with its log-likelihood a step, the least likely first.
    pub fn episodes_by_likelihood(&self) -> Vec<(usize, f64)> {
        let mean = |episode: usize| {
            let steps = self.agents().flat_map(|agent| self.decoding.trajectory(episode, agent));
            (
                episode,
                crate::numeric::mean_and_deviation(steps.map(|decoded| decoded.log_likelihood.into())).0,
            )
        };
        let mut episodes: Vec<_> = (0..self.demos.episode_count()).map(mean).collect();
        episodes.sort_by(|left, right| left.1.total_cmp(&right.1));
        episodes
    }

    /// Each trajectory's least likely step, with its episode and agent, the least likely first.
    pub fn worst_moments(&self) -> Vec<(usize, usize, Decoded)> {
        let order = |left: &Decoded, right: &Decoded| left.log_likelihood.total_cmp(&right.log_likelihood);
        let of_agent = |agent| {
            self.trajectories(agent).enumerate().filter_map(move |(episode, steps)| {
                Some((episode, agent, steps.iter().copied().min_by(order)?))
            })
        };
        let mut moments: Vec<_> = self.agents().flat_map(of_agent).collect();
        moments.sort_by(|left, right| order(&left.2, &right.2));
        moments
    }
}
