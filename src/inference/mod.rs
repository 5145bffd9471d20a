//! Telling which subtask an agent pursued, for any [`AgentModel`].

mod batch;
mod corpus;
mod evidence;
mod factored;
mod filter;
mod forward;
mod forward_backward;
mod passage;
mod potentials;
mod scores;
mod tables;
mod team_filter;
mod tensors;
mod viterbi;

pub use batch::Batch;
pub(crate) use corpus::{Corpus, Entry, Next, Stretch};
pub(crate) use evidence::{examples, feature_rows, features_of, gather_evidence};
pub use filter::{Filter, Filtering};
pub(crate) use forward::Forward;
pub use forward_backward::ForwardBackward;
pub(crate) use passage::Passage;
pub use potentials::Potentials;
pub(crate) use potentials::{SourcePotentials, weigh};
pub(crate) use scores::Scores;
pub(crate) use tables::Tables;
pub use team_filter::TeamFilter;
pub use viterbi::Viterbi;

use crate::demos::Trajectory;
use crate::error::{Error, Place, Result, ensure};
use crate::fused::wide_exps;
use crate::model::{AgentModel, View};
use crate::numeric::argmax;
use crate::text::counted;

/// Turns a model and a trajectory into subtasks. Labels in the trajectory are constraints, and always kept.
///
/// The built-in ones are [`Viterbi`], [`ForwardBackward`] and [`Filtering`]. Your own needs only
/// [`solve`](Self::solve). Give it to [`decode_with`](crate::eval::decode_with), or for the E-step to
/// [`Builder::inference`](crate::learn::Builder::inference).
///
/// ```
/// use dtil::inference::{Inference, Potentials};
/// use dtil::{Result, SubtaskInference, Viterbi};
///
/// /// Takes the best subtask at each step, and never looks back.
/// struct Greedy;
///
/// impl SubtaskInference for Greedy {
///     fn solve(&self, table: &Potentials) -> Result<Inference> {
///         let mut path: Vec<usize> = Vec::new();
///         for step in 0..table.steps() {
///             let (entering, acting) = (table.transitions(step, path.last().copied()), table.emissions(step));
///             let score = |subtask: &usize| entering[*subtask] + acting[*subtask];
///             path.extend((0..table.subtasks()).max_by(|left, right| score(left).total_cmp(&score(right))));
///         }
///         Inference::from_path(table, path)
///     }
/// }
///
/// # use dtil::{Device, Hbc, Trainer, domains::Domain};
/// let demos = Domain::Flood.demonstrations(10, 0)?;
/// let team = Trainer::new(Hbc::builder().build(&demos, &Device::flex())?).run()?;
/// let trajectory = demos.episode(0).agent(0).without_labels();
/// let greedy = Greedy.infer(team.agent(0), &trajectory)?;
/// let best = Viterbi.infer(team.agent(0), &trajectory)?;
/// assert!(greedy.log_likelihood() <= best.log_likelihood() + 1e-3);
/// # Ok::<(), dtil::Error>(())
/// ```
pub trait SubtaskInference: Send + Sync {
    /// Works on a table that a model has already filled.
    ///
    /// # Errors
    /// The built-in ones give [`Error::Data`] if no path through the table is possible.
    fn solve(&self, potentials: &Potentials) -> Result<Inference>;

    /// Works on many tables, and gives an answer for each. All E-steps and all decoding come through here.
    ///
    /// By default, the tables are read back once from any device, and solved side by side. The built-in solvers work
    /// on the device itself. An error's [`Place`] has the table's number as its episode.
    ///
    /// # Errors
    /// As [`solve`](Self::solve), or if the device fails.
    fn solve_batch(&self, batch: &Batch) -> Result<Vec<Inference>> {
        batch.each(|table| self.solve(table))
    }

    /// Fills the table from a model in one batch, and solves it.
    ///
    /// # Errors
    /// As [`solve`](Self::solve), or [`Error::Mismatch`] if the trajectory does not have the model's shape.
    fn infer(&self, model: &dyn AgentModel, trajectory: &Trajectory<'_>) -> Result<Inference> {
        tables::infer(self, model, &Corpus::new(model.layout(), [*trajectory])?)
    }

    /// Whether an answer may depend on later steps. If not, the table is filled from the past alone.
    fn sees_the_future(&self) -> bool {
        true
    }

    /// Whether EM may take a stretch that has a label at every step from its labels, without solving it.
    #[doc(hidden)]
    fn skips_labelled_stretches(&self) -> bool {
        false
    }
}

/// The steps that fill the table for this inference.
pub(crate) fn view_of(inference: &(impl SubtaskInference + ?Sized)) -> View {
    if inference.sees_the_future() { View::Whole } else { View::Past }
}

/// What inference says of one trajectory. It has one entry for each step at which the agent is present.
#[derive(Clone, Debug, PartialEq)]
pub struct Inference {
    width: usize,
    subtasks: Vec<usize>,
    probabilities: Vec<f32>,
    /// Each step's probabilities given the past alone. Empty if unknown.
    filtered: Vec<f32>,
    /// For each step but the first, the joint probability of the subtask before and its own. Empty if unknown.
    pairs: Vec<f32>,
    is_path: bool,
    log_likelihood: f64,
}

impl Inference {
    /// An answer that is certain of one path through the table. Its likelihood is that path's.
    ///
    /// # Errors
    /// [`Error::Mismatch`] unless the path has one of the table's subtasks for each of its steps.
    pub fn from_path(potentials: &Potentials, subtasks: Vec<usize>) -> Result<Self> {
        let (steps, width) = (potentials.steps(), potentials.subtasks());
        let fits = subtasks.len() == steps && subtasks.iter().all(|&subtask| subtask < width);
        ensure!(fits, Error::Mismatch, "a path needs {}, each below {width}", counted(steps, "subtask"));
        let log_likelihood = potentials.log_joint(&subtasks);
        Ok(Self::of_path(subtasks, width, log_likelihood))
    }

    fn of_path(subtasks: Vec<usize>, width: usize, log_likelihood: f64) -> Self {
        let mut probabilities = vec![0.0; subtasks.len() * width];
        subtasks.iter().enumerate().for_each(|(step, subtask)| probabilities[step * width + subtask] = 1.0);
        Self {
            width,
            subtasks,
            probabilities,
            filtered: Vec::new(),
            pairs: Vec::new(),
            is_path: true,
            log_likelihood,
        }
    }

    /// An answer with a distribution over subtasks at each step, one step after another.
    ///
    /// # Errors
    /// [`Error::Mismatch`] unless there is a probability from 0 to 1 for each step and subtask.
    pub fn from_probabilities(
        potentials: &Potentials,
        probabilities: Vec<f32>,
        log_likelihood: f64,
    ) -> Result<Self> {
        let (steps, width) = (potentials.steps(), potentials.subtasks());
        let fits = probabilities.len() == steps * width
            && probabilities.iter().all(|probability| (0.0..=1.001).contains(probability));
        ensure!(
            fits,
            Error::Mismatch,
            "a table of {} and {} needs {} probabilities, each from 0 to 1",
            counted(steps, "step"),
            counted(width, "subtask"),
            steps * width
        );
        Ok(Self::of_probabilities(probabilities, width, log_likelihood))
    }

    fn of_probabilities(probabilities: Vec<f32>, width: usize, log_likelihood: f64) -> Self {
        let subtasks = probabilities.chunks(width).map(argmax).collect();
        Self {
            width,
            subtasks,
            probabilities,
            filtered: Vec::new(),
            pairs: Vec::new(),
            is_path: false,
            log_likelihood,
        }
    }

    /// This answer with its pairwise posteriors, from which ζ learns. Without them, an answer from probabilities
    /// has its steps independent, which makes ζ switch too often.
    ///
    /// For each step but the first, `pairs` has K × K joint probabilities: a row for each subtask at the step before.
    ///
    /// # Errors
    /// [`Error::Mismatch`] unless there are that many, each from 0 to 1.
    pub fn with_pairs(self, pairs: Vec<f32>) -> Result<Self> {
        let size = self.subtasks.len().saturating_sub(1) * self.width * self.width;
        ensure!(
            pairs.len() == size && pairs.iter().all(|probability| (0.0..=1.001).contains(probability)),
            Error::Mismatch,
            "an answer of {} and {} needs {size} pairwise probabilities, each from 0 to 1",
            counted(self.subtasks.len(), "step"),
            counted(self.width, "subtask")
        );
        Ok(Self { pairs, ..self })
    }

    /// The subtask at each step.
    pub fn subtasks(&self) -> &[usize] {
        &self.subtasks
    }

    /// The probability of each subtask at one entry.
    ///
    /// # Panics
    /// If there is no such entry.
    pub fn probabilities(&self, entry: usize) -> &[f32] {
        &self.probabilities[entry * self.width..][..self.width]
    }

    /// The log probability of the actions and any labels, given the observations. For a single path, such as
    /// Viterbi's, it is that of the actions and the path together.
    pub fn log_likelihood(&self) -> f64 {
        self.log_likelihood
    }

    /// Moves all that is said of each subtask to the one that it was merged into.
    pub(crate) fn merge(&mut self, merges: &[usize]) {
        if merges.is_empty() {
            return;
        }
        self.probabilities
            .chunks_mut(self.width)
            .for_each(|probabilities| merge_probabilities(probabilities, merges));
        self.subtasks = match self.is_path {
            true => self.subtasks.iter().map(|&subtask| merges[subtask]).collect(),
            false => self.probabilities.chunks(self.width).map(argmax).collect(),
        };
    }

    /// The probability of each subtask at the entry before this one, given this one's. The table is the one that
    /// was solved. An answer that does not say how steps depend on each other has them independent.
    pub(crate) fn previous_probabilities(
        &self,
        potentials: &Potentials,
        entry: usize,
        subtask: usize,
    ) -> Vec<f32> {
        let (count, size) = (self.width, self.width * self.width);
        let before = self.filtered.get((entry - 1) * count..entry * count).unwrap_or_default();
        let weights: Vec<f64> = match self.pairs.get((entry - 1) * size..entry * size) {
            Some(pairs) => pairs[subtask..].iter().step_by(count).map(|&joint| joint.into()).collect(),
            None => {
                let mut arrivals = wide_exps(&potentials.arrivals(entry, subtask));
                arrivals.truncate(before.len());
                arrivals.iter_mut().zip(before).for_each(|(weight, &belief)| *weight *= f64::from(belief));
                arrivals
            }
        };
        let total: f64 = weights.iter().sum();
        if total.is_normal() {
            weights.iter().map(|weight| (weight / total) as f32).collect()
        } else {
            self.probabilities(entry - 1).to_vec()
        }
    }
}

fn merge_probabilities(probabilities: &mut [f32], merges: &[usize]) {
    for (subtask, &into) in merges.iter().enumerate().filter(|(subtask, into)| subtask != *into) {
        probabilities[into] = (probabilities[into] + std::mem::take(&mut probabilities[subtask])).min(1.0);
    }
}

fn no_path(step: usize) -> Error {
    Place { step: Some(step as i64), ..Place::default() }
        .fault("no sequence of subtasks fits the labels and actions up to here")
}

/// Records which table of a batch an error comes from, by storing the table's number as the error's episode.
fn in_table(error: Error, number: usize) -> Error {
    error.within(Place { episode: Some(number.to_string()), ..Place::default() })
}
