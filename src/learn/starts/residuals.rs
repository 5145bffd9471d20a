//! What a continuous π leaves unexplained.

use crate::error::Result;
use crate::inference::{Corpus, Stretch, Tables, Viterbi};
use crate::model::AgentModel;

/// Residuals are clipped to this many standard deviations of the action, so that one jerk does not dominate.
const CLIP: f32 = 3.0;

/// How actions differ from π's mean under the decoded subtasks.
#[derive(Default)]
pub(super) struct Residuals {
    /// The sum of the squared residuals.
    pub error: f64,
    /// The error that would remain if each residual were also regressed on the previous one.
    pub error_given_last: f64,
}

impl Residuals {
    pub fn measure(model: &dyn AgentModel, corpus: &Corpus, stretches: &[Stretch]) -> Result<Self> {
        let tables = Tables::new(model, corpus, stretches);
        let (scores, corpus) = tables.scores()?;
        let width = model.layout().space().actions.width();
        let (mut products, mut squares) = (vec![0.0; width], vec![0.0; width]);
        let paths = tables.solve(&mut tables.policy_tables_from(&scores, &corpus), &Viterbi)?;
        for (entries, path) in corpus.trajectories.iter().zip(paths) {
            let mut last_residuals = vec![0.0; width];
            for (entry, &subtask) in entries.clone().zip(path.subtasks()) {
                let means = scores.policies(corpus.entries[entry].row()).nth(subtask).unwrap_or_default();
                for (axis, (value, mean)) in corpus.action(entry).iter().zip(means).enumerate() {
                    let residual =
                        if value.is_nan() { 0.0 } else { f64::from((value - mean).clamp(-CLIP, CLIP)) };
                    products[axis] += residual * last_residuals[axis];
                    squares[axis] += residual * residual;
                    last_residuals[axis] = residual;
                }
            }
        }
        let unexplained =
            |(product, square): (&f64, &f64)| square - product * product / square.max(f64::EPSILON);
        Ok(Self {
            error: squares.iter().sum(),
            error_given_last: products.iter().zip(&squares).map(unexplained).sum(),
        })
    }
}
