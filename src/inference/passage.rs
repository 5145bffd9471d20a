//! Encoding a trajectory's steps in order, and cutting a long one so that its parts can be encoded by themselves.

use std::ops::Range;
use std::sync::Arc;

use crate::demos::Trajectory;
use crate::error::{Error, Result, ensure};
use crate::model::{Layout, RawObservation};

/// Consecutive steps of one trajectory, with the state that encoding them needs from its other steps.
#[derive(Clone)]
pub(crate) struct Passage<'a> {
    pub(super) reader: Reader<'a>,
    /// Counted from the episode's start.
    steps: Range<usize>,
    /// The mean of the whole trajectory's encoded observations, if these steps are not all of it.
    pub(super) mean: Option<Arc<[f32]>>,
}

/// Encodes a trajectory's steps in order. Each row depends on the row and action before it.
#[derive(Clone)]
pub(super) struct Reader<'a> {
    pub layout: &'a Layout,
    pub trajectory: Trajectory<'a>,
    /// The encoded row and action of the latest step. Both are empty before the first.
    pub row: Vec<f32>,
    pub action: Vec<f32>,
    /// The sums of the observations that it has encoded, and their number.
    sums: Vec<f64>,
    count: usize,
}

impl<'a> Passage<'a> {
    pub fn whole(layout: &'a Layout, trajectory: Trajectory<'a>) -> Result<Self> {
        let (expected, given) = (layout.space(), trajectory.space());
        ensure!(
            expected.matches(given),
            Error::Mismatch,
            "the model has {expected}, but the trajectory has {given}"
        );
        let sums = vec![0.0; expected.observation_width];
        let reader = Reader { layout, trajectory, row: Vec::new(), action: Vec::new(), sums, count: 0 };
        Ok(Self { reader, steps: 0..trajectory.episode().len(), mean: None })
    }

    /// The steps at which the agent is present.
    pub fn steps(&self) -> impl Iterator<Item = usize> + use<'a> {
        let trajectory = self.reader.trajectory;
        self.steps.clone().filter(move |&step| trajectory.is_present(step))
    }

    /// Cuts one passage out of a whole trajectory for each range of entries. The ranges may overlap, but none may be
    /// empty, and both their starts and their ends must be in order.
    pub fn parts(mut self, entries: &[Range<usize>]) -> Vec<Self> {
        let mut parts: Vec<Self> = Vec::new();
        let mut ended = 0;
        for (entry, step) in self.steps().enumerate() {
            while entries.get(parts.len()).is_some_and(|next| next.start == entry) {
                parts.push(Self { steps: step..step, ..self.clone() });
            }
            while entries.get(ended).is_some_and(|open| open.end == entry + 1) {
                parts[ended].steps.end = step + 1;
                ended += 1;
            }
            self.reader.read(step);
        }
        let mean = Some(self.reader.mean());
        parts.into_iter().map(|part| Self { mean: mean.clone(), ..part }).collect()
    }
}

impl Reader<'_> {
    /// Moves on to the agent's next step.
    pub fn read(&mut self, step: usize) {
        let Self { layout, trajectory, .. } = *self;
        let (given, expected) = (&trajectory.space().actions, &layout.space().actions);
        let mask = trajectory.mask(step).and_then(|mask| given.translate_mask(Some(mask), expected));
        let (observation, remainders) = (trajectory.observation(step), trajectory.remainder(step));
        self.row = self.next_row(RawObservation { observation, remainders, mask: mask.as_deref() });
        self.action = layout.encode_action(trajectory.action_values(step));
        self.sums.iter_mut().zip(&self.row).for_each(|(sum, &value)| *sum += f64::from(value));
        self.count += 1;
    }

    pub fn next_row(&self, seen: RawObservation<'_>) -> Vec<f32> {
        self.layout.row(seen, &self.row, &self.action)
    }

    pub fn mean(&self) -> Arc<[f32]> {
        self.sums.iter().map(|sum| (sum / self.count.max(1) as f64) as f32).collect()
    }
}
