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
/// Neighbouring steps are much alike, so more examples than this add little.
const MOST_EXAMPLES: usize = 10_000;
/// A floor on log probabilities, so that no single step can rule a subtask out.
const LEAST_LOG_PROBABILITY: f32 = -6.0;
/// One example in this many has its member flags zeroed, so that the trees also serve an agent that is new to them.
const ANONYMOUS_EVERY: usize = 4;
/// The logits of this many subtasks are added up at once, in registers.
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
        let count = layout.subtasks();
        let width = Features::new(layout).width();
        let spans = self.scales.spans(view);
        let splits = device::read(self.splits[view as usize].clone())?;
        let leaves = device::read(self.leaves[view as usize].clone())?;
        let split = |&[span, feature, threshold]: &[f32; 3]| (span as usize, feature as usize, threshold);
        let splits: Vec<(usize, usize, f32)> = splits.as_chunks().0.iter().map(split).collect();
        ensure!(
            splits.len() * LEAVES * count == leaves.len() * (LEAVES - 1)
                && splits.iter().all(|&(span, feature, _)| span < spans.len() && feature <= width),
            Error::Mismatch,
            "the decoder's trees do not fit the model"
        );
        // The leaves are regrouped into blocks of `LANES` subtasks, and the last block is padded with zeros.
        let lanes_from = |first: usize| {
            let leaf_lanes =
                |gains: &[f32]| std::array::from_fn(|lane| gains.get(first + lane).copied().unwrap_or(0.0));
            leaves.chunks_exact(count).map(leaf_lanes).collect()
        };
        let by_lanes: Vec<Vec<[f32; LANES]>> = (0..count).step_by(LANES).map(lanes_from).collect();
        let classify = |steps: &Steps<'_>| {
            let sums = Sums::of(steps);
            let mut logs = vec![0.0; steps.len() * count];
            let mut windows = Vec::new();
            // The node that the step has reached in each tree.
            let mut nodes = vec![0; splits.len() / (LEAVES - 1)];
            for (step, logs) in logs.chunks_mut(count).enumerate() {
                windows.clear();
                windows.extend(spans.iter().map(|&span| sums.window(step, span)));
                nodes.fill(0);
                // All trees descend a level together, so that the processor can overlap their independent lookups.
                for _ in 0..DEPTH {
                    for (node, splits) in nodes.iter_mut().zip(splits.chunks_exact(LEAVES - 1)) {
                        let (span, feature, threshold) = splits[*node];
                        *node = 2 * *node + 1 + usize::from(windows[span].value(feature) > threshold);
                    }
                }
                for (logs, leaves) in logs.chunks_mut(LANES).zip(&by_lanes) {
                    let mut logits = [0.0; LANES];
                    for (node, leaves) in nodes.iter().zip(leaves.chunks_exact(LEAVES)) {
                        logits.iter_mut().zip(leaves[node + 1 - LEAVES]).for_each(|(sum, gain)| *sum += gain);
                    }
                    logs.copy_from_slice(&logits[..logs.len()]);
                }
            }
            log_normalise_rows(&mut logs, count);
            logs.iter_mut().for_each(|log| *log = log.max(LEAST_LOG_PROBABILITY));
            logs
        };
        Ok(runs.iter().map(classify).collect())
    }

    fn context(&self) -> usize {
        self.scales.reach() + Features::WARM_UP
    }

    fn fit(&mut self, runs: &[Steps<'_>], device: &Device) -> Result<()> {
        let Some(layout) = runs.first().map(Steps::layout) else { return Ok(()) };
        let count = layout.subtasks();
        let flags = layout.member_flags();
        let all_sums: Vec<Sums> = runs.iter().map(Sums::of).collect();
        let mut examples = Vec::new();
        for (steps, sums) in runs.iter().zip(&all_sums) {
            let labelled = (0..steps.len()).filter_map(|step| Some((step, steps.label(step)?)));
            examples.extend(labelled.map(|(step, label)| Example { sums, step, label }));
        }
        let examples = evenly(&examples, MOST_EXAMPLES);
        let labels: Vec<usize> = examples.iter().map(|example| example.label).collect();
        let windows =
            |span| examples.iter().map(|example| example.sums.window(example.step, span)).collect::<Vec<_>>();
        let values = |windows: &[Window<'_>], feature: usize| -> Vec<f32> {
            let is_hidden =
                |example: usize| flags.contains(&feature) && example.is_multiple_of(ANONYMOUS_EVERY);
            let value = |(example, window): (usize, &Window<'_>)| {
                if is_hidden(example) { 0.0 } else { window.value(feature) }
            };
            windows.iter().enumerate().map(value).collect()
        };

        // The trees split on the features that best separate the subtasks, on the members' flags and on the drift.
        let candidates = Features::new(layout).informative();
        let now = windows([0, 0]);
        let best = best_columns(candidates.len(), |column| {
            separation(values(&now, candidates[column]).iter(), &labels, count)
        });
        let drift = Features::new(layout).width();
        let mut features: Vec<usize> = best.into_iter().map(|column| candidates[column]).collect();
        features.extend(flags.clone());
        features.push(drift);
        for view in [View::Whole, View::Past] {
            let mut columns = Vec::new();
            for span in self.scales.spans(view) {
                let windows = windows(span);
                columns.extend(features.iter().map(|&feature| Column::new(&values(&windows, feature))));
            }
            let rng = &mut random::generator(0, Stream::Probe, 0);
            let trees = boost(&columns, &labels, count, ROUNDS[view as usize], rng);
            let splits = trees.iter().flat_map(|tree| &tree.splits).flat_map(|split| {
                let span = split.column / features.len();
                let feature = features[split.column % features.len()];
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
