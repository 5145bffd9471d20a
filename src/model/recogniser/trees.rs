//! The evidence of boosted trees, which see short events and sharp thresholds that the networks blur.

use burn::tensor::{Device, Tensor};

use super::boosting::{Column, boost};
use super::gaussians::separation;
use super::growing::{DEPTH, LEAVES};
use super::spans::{Sums, TimeScales, Window};
use super::{Features, best_columns};
use crate::device::{self, matrix};
use crate::error::{Error, Result, ensure};
use crate::fused::log_normalise_rows;
use crate::model::{Evidence, Steps, View};
use crate::numeric::evenly;
use crate::random::{self, Stream};

/// How many trees each [`View`] gets.
const ROUNDS: [usize; 2] = [80, 40];
/// Neighbouring steps say much the same, so more than this many add little.
const MOST_EXAMPLES: usize = 10_000;
/// The most that one step can say against a subtask.
const LEAST_LOG_PROBABILITY: f32 = -6.0;
/// One example in so many hides which member of the role it shows, so that the trees also serve a stranger.
const ANONYMOUS_EVERY: usize = 4;
/// The logits of so many subtasks are added up at once, in registers.
const LANES: usize = 16;

#[derive(Clone)]
pub(crate) struct Trees {
    pub scales: TimeScales,
    /// For each [`View`], a row for each node of each tree: its span, its feature and its threshold.
    splits: [Tensor<2>; 2],
    /// For each [`View`], a row for each leaf of each tree: what it adds to each subtask's logit.
    leaves: [Tensor<2>; 2],
}

/// A labelled step.
#[derive(Clone)]
struct Example<'a> {
    sums: &'a Sums,
    step: usize,
    label: usize,
}

impl Trees {
    pub fn unfitted(scales: TimeScales, device: &Device) -> Self {
        let blank = || [(); 2].map(|()| Tensor::zeros([1, 1], device));
        Self { scales, splits: blank(), leaves: blank() }
    }
}

impl Evidence for Trees {
    fn name(&self) -> &str {
        "trees"
    }

    fn log_potentials(&self, steps: &Steps<'_>, view: View) -> Result<Vec<f32>> {
        Ok(self.log_potentials_of_all(std::slice::from_ref(steps), view)?.concat())
    }

    fn log_potentials_of_all(&self, runs: &[Steps<'_>], view: View) -> Result<Vec<Vec<f32>>> {
        let Some(layout) = runs.first().map(Steps::layout) else { return Ok(Vec::new()) };
        let (count, width, spans) =
            (layout.subtasks(), Features::new(layout).width(), self.scales.spans(view));
        let [splits, leaves] =
            [&self.splits, &self.leaves].map(|own| device::read(own[view as usize].clone()));
        let (splits, leaves) = (splits?, leaves?);
        let split = |&[span, feature, threshold]: &[f32; 3]| (span as usize, feature as usize, threshold);
        let splits: Vec<(usize, usize, f32)> = splits.as_chunks().0.iter().map(split).collect();
        ensure!(
            splits.len() * LEAVES * count == leaves.len() * (LEAVES - 1)
                && splits.iter().all(|&(span, feature, _)| span < spans.len() && feature <= width),
            Error::Mismatch,
            "the decoder's trees do not fit the model"
        );
        let lanes_from = |first: usize| {
            let of_leaf =
                |gains: &[f32]| std::array::from_fn(|lane| gains.get(first + lane).copied().unwrap_or(0.0));
            leaves.chunks_exact(count).map(of_leaf).collect()
        };
        let by_lanes: Vec<Vec<[f32; LANES]>> = (0..count).step_by(LANES).map(lanes_from).collect();
        let of_run = |steps: &Steps<'_>| {
            let (sums, mut logs) = (Sums::of(steps), vec![0.0; steps.len() * count]);
            let (mut windows, mut nodes) = (Vec::new(), vec![0; splits.len() / (LEAVES - 1)]);
            for (step, logs) in logs.chunks_mut(count).enumerate() {
                windows.clear();
                windows.extend(spans.iter().map(|&span| sums.window(step, span)));
                nodes.fill(0);
                // All trees go down a level together, so that the processor need not wait for one answer to ask the next.
                for _ in 0..DEPTH {
                    for (node, splits) in nodes.iter_mut().zip(splits.chunks_exact(LEAVES - 1)) {
                        let (span, feature, threshold) = splits[*node];
                        *node = 2 * *node + 1 + usize::from(windows[span].value(feature) > threshold);
                    }
                }
                for (logs, leaves) in logs.chunks_mut(LANES).zip(&by_lanes) {
                    let mut sums = [0.0; LANES];
                    for (node, leaves) in nodes.iter().zip(leaves.chunks_exact(LEAVES)) {
                        sums.iter_mut().zip(leaves[node + 1 - LEAVES]).for_each(|(sum, gain)| *sum += gain);
                    }
                    logs.copy_from_slice(&sums[..logs.len()]);
                }
            }
            log_normalise_rows(&mut logs, count);
            logs.iter_mut().for_each(|log| *log = log.max(LEAST_LOG_PROBABILITY));
            logs
        };
        Ok(runs.iter().map(of_run).collect())
    }

    fn context(&self) -> usize {
        self.scales.reach() + Features::WARM_UP
    }

    fn fit(&mut self, runs: &[Steps<'_>], device: &Device) -> Result<()> {
        let Some(layout) = runs.first().map(Steps::layout) else { return Ok(()) };
        let (count, flags, all_sums) =
            (layout.subtasks(), layout.member_flags(), runs.iter().map(Sums::of).collect::<Vec<_>>());
        let mut examples = Vec::new();
        for (steps, sums) in runs.iter().zip(&all_sums) {
            let labelled = (0..steps.len()).filter_map(|step| Some((step, steps.label(step)?)));
            examples.extend(labelled.map(|(step, label)| Example { sums, step, label }));
        }
        let examples = evenly(&examples, MOST_EXAMPLES);
        let labels: Vec<usize> = examples.iter().map(|example| example.label).collect();
        let windows = |span| examples.iter().map(|own| own.sums.window(own.step, span)).collect::<Vec<_>>();
        let values = |windows: &[Window<'_>], feature: usize| -> Vec<f32> {
            let is_hidden =
                |example: usize| flags.contains(&feature) && example.is_multiple_of(ANONYMOUS_EVERY);
            let value = |(example, window): (usize, &Window<'_>)| {
                if is_hidden(example) { 0.0 } else { window.value(feature) }
            };
            windows.iter().enumerate().map(value).collect()
        };

        let (candidates, now) = (Features::new(layout).describable(), windows([0, 0]));
        let best = best_columns(candidates.len(), |column| {
            separation(values(&now, candidates[column]).iter(), &labels, count)
        });
        let features: Vec<usize> = best
            .into_iter()
            .map(|column| candidates[column])
            .chain(flags.clone())
            .chain([Features::new(layout).width()])
            .collect();
        for view in [View::Whole, View::Past] {
            let mut columns = Vec::new();
            for span in self.scales.spans(view) {
                let windows = windows(span);
                columns.extend(features.iter().map(|&feature| Column::new(&values(&windows, feature))));
            }
            let rng = &mut random::generator(0, Stream::Probe, 0);
            let trees = boost(&columns, &labels, count, ROUNDS[view as usize], rng);
            let splits = trees.iter().flat_map(|tree| &tree.splits).flat_map(|split| {
                let (span, feature) =
                    (split.column / features.len(), features[split.column % features.len()]);
                [span as f32, feature as f32, split.threshold]
            });
            self.splits[view as usize] = matrix(splits.collect(), 3, device);
            self.leaves[view as usize] =
                matrix(trees.into_iter().flat_map(|tree| tree.leaves).collect(), count, device);
        }
        Ok(())
    }

    fn parameters(&mut self) -> Vec<(String, &mut Tensor<2>)> {
        let names = ["whole.splits", "past.splits", "whole.leaves", "past.leaves"];
        let tensors = self.splits.iter_mut().chain(&mut self.leaves);
        names.into_iter().map(|name| format!("trees.{name}")).zip(tensors).collect()
    }
}
