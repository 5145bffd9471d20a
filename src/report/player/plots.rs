//! The few values that tell a role's subtasks apart, which a player plots along time.

use std::ops::Range;

use serde::Serialize;

use super::packing::{pack, range};
use crate::demos::Trajectory;
use crate::report::marks::Sample;
use crate::report::measures::Measure;
use crate::space::AgentSpace;

/// A plot's usual range leaves out this fraction of the role's steps at each end.
const OUTLIERS: f64 = 0.01;

/// One value over a clip.
#[derive(Serialize)]
pub(super) struct Plot {
    pub name: String,
    range: [f64; 2],
    packed: String,
}

/// A value that every clip of a role plots, on one scale.
#[derive(Clone)]
pub(super) struct PlotDesign {
    measure: Measure,
    usual_range: [f64; 2],
}

impl PlotDesign {
    /// Chooses up to `count` measures: each subtask's strongest mark, then each subtask's second, and so on. If those
    /// are too few, it adds any other measures that vary.
    pub fn most_informative(sample: &Sample<'_>, measures: &[Measure], count: usize) -> Vec<Self> {
        let mut marks: Vec<_> = sample.marks(measures).into_iter().enumerate().collect();
        marks.sort_by_key(|(subtask, _)| std::cmp::Reverse(sample.size_of(*subtask)));
        let ranks = 0..marks.iter().map(|(_, marks)| marks.len()).max().unwrap_or(0);
        let by_rank = ranks.flat_map(|rank| marks.iter().filter_map(move |(_, marks)| marks.get(rank)));
        let mut chosen: Vec<Self> = Vec::new();
        for measure in by_rank.map(|mark| &mark.measure).chain(measures) {
            if chosen.len() < count && chosen.iter().all(|other| other.measure != *measure) {
                chosen.extend(Self::new(measure, sample));
            }
        }
        chosen
    }

    /// `None` for a value that never changes.
    fn new(measure: &Measure, sample: &Sample<'_>) -> Option<Self> {
        let values: Vec<f64> = sample.sorted(measure).into_iter().map(|(value, _)| value).collect();
        let trimmed = |count: usize| Some([*values.get(count)?, values[values.len() - 1 - count]]);
        let outliers = (OUTLIERS * values.len() as f64) as usize;
        let usual_range = [outliers, 0].into_iter().filter_map(trimmed).find(|[low, high]| low < high)?;
        Some(Self { measure: measure.clone(), usual_range })
    }

    pub fn plot(&self, space: &AgentSpace, trajectory: &Trajectory<'_>, steps: Range<usize>) -> Plot {
        let values: Vec<f64> = steps.map(|step| self.measure.at(trajectory, step)).collect();
        let range = range(values.iter().copied().chain(self.usual_range)).unwrap_or(self.usual_range);
        let packed = values.into_iter().flat_map(|value| pack(value, range)).collect();
        Plot { name: self.measure.name(space), range, packed }
    }
}
