//! Fitting a policy that plans chunks of actions: its loss, its linear part, and the choice of its run and size.
//!
//! The run is the number of actions that an agent takes from a chunk before it plans again.

use burn::tensor::Tensor;
use rand::RngExt;

use super::examples::Examples;
use crate::device::{self, matrix};
use crate::error::Result;
use crate::inference::{Corpus, Next};
use crate::learn::Settings;
use crate::learn::em::{Draw, FLAG_DROP_PROBABILITY};
use crate::learn::parts::adam::{Adam, Decay, track};
use crate::learn::parts::roles::Role;
use crate::limits;
use crate::model::{ChunkDesign, ChunkPolicy, Layout};
use crate::numeric::{inverse_cholesky, prefetch, range};
use crate::random::Generator;

/// How many steps are drawn to fit the linear part, or to measure errors.
const SAMPLE_SIZE: usize = 8192;
/// Each input's mean square is raised by this fraction before whitening, so that nearly collinear inputs do not blow
/// up.
const RIDGE: f64 = 1e-3;
/// The floor on a measured error, in standard deviations of the action.
const LEAST_ERROR: f32 = 0.01;
/// The probability that a step is shown with the observation's latest change scaled down, mostly to near 0. People who
/// are slow stay slow, so an agent would otherwise take its own pause as a reason to go on pausing.
const SLOWING_PROBABILITY: f64 = 0.3;
/// The most updates of the trial policy, whose errors decide the run.
const TRIAL_UPDATES: usize = 1000;
/// How many stretches of consecutive steps the trial policy's errors are measured on.
const TRIAL_STRETCHES: usize = 512;
/// Errors persist over a lag if their common part exceeds this fraction of the action's mean change in a step.
const PERSISTENCE_THRESHOLD: f32 = 0.25;
/// The network is widened and deepened if the chunks then still have this many values for each of its weights.
const VALUES_PER_WEIGHT: usize = 2;

/// Drawn steps, each with the chunk of actions that starts there.
struct Batch {
    inputs: Tensor<2>,
    subtasks: Vec<usize>,
    /// The recorded actions. Where a value is missing, or past the episode's end, the one before it stands in.
    chunks: Tensor<2>,
    /// 0 at those stand-ins, and 1 elsewhere.
    known: Tensor<2>,
    /// 1 where a value is at the top of its range, −1 at the bottom, and 0 between.
    at_end: Tensor<2>,
}

impl Batch {
    fn new(
        policy: &ChunkPolicy,
        layout: &Layout,
        corpus: &Corpus,
        draws: &[Draw],
        rng: &mut Generator,
    ) -> Self {
        let design = &policy.design;
        let member_flags = layout.member_flags();
        let outputs = design.outputs(layout);
        let device = policy.units.device();
        let mut inputs = Vec::with_capacity(draws.len() * design.inputs(layout));
        let mut chunks = Vec::with_capacity(draws.len() * outputs);
        let mut known = Vec::with_capacity(draws.len() * outputs);
        let mut held = vec![0.0; layout.space().actions.width()];
        let last_entry = corpus.entries.len() - 1;
        prefetch(draws.iter().flat_map(|&Draw { entry, .. }| {
            let chunk_end = last_entry.min(entry + design.length());
            [
                corpus.row(entry.saturating_sub(1)),
                corpus.row(entry),
                corpus.action(entry),
                corpus.action(chunk_end),
            ]
        }));
        for draw in draws {
            let earlier_row = corpus.entry_before(draw.entry).map_or(&[][..], |before| corpus.row(before));
            let is_slowed = design.run > 1 && rng.random_bool(SLOWING_PROBABILITY);
            let pace = if is_slowed { rng.random::<f32>().powi(2) } else { 1.0 };
            design.push_inputs(layout, [earlier_row, corpus.row(draw.entry)], pace, &mut inputs);
            let row_start = inputs.len() - layout.action_inputs();
            if !member_flags.is_empty() && rng.random_bool(FLAG_DROP_PROBABILITY) {
                inputs[row_start..][member_flags.clone()].fill(0.0);
            }
            let mut entries = following(corpus, draw.entry);
            held.fill(0.0);
            for _ in 0..design.length() {
                let action = entries.next().map(|entry| corpus.action(entry));
                for (axis, held) in held.iter_mut().enumerate() {
                    let value = action.map(|action| action[axis]).filter(|value| !value.is_nan());
                    *held = value.unwrap_or(*held);
                    known.push(f32::from(value.is_some()));
                }
                chunks.extend_from_slice(&held);
            }
        }
        let ends = chunks.iter().zip(design.ranges.iter().cycle());
        let at_end = ends.map(|(value, [low, high])| f32::from(value >= high) - f32::from(value <= low));
        Self {
            at_end: matrix(at_end.collect(), outputs, &device),
            inputs: matrix(inputs, design.inputs(layout), &device),
            subtasks: draws.iter().map(|draw| draw.subtask).collect(),
            chunks: matrix(chunks, outputs, &device),
            known: matrix(known, outputs, &device),
        }
    }

    /// The recorded actions minus the planned ones, and 0 where an action is unknown. Where the recorded action is at
    /// an end of its range, a plan beyond that end is no error either, since it will be clamped there.
    fn errors(&self, policy: &ChunkPolicy) -> Tensor<2> {
        let errors = self.chunks.clone() - policy.plan(self.inputs.clone(), &self.subtasks);
        let is_beyond = (errors.clone().without_autodiff() * self.at_end.clone()).lower_elem(0.0);
        errors * self.known.clone().mask_fill(is_beyond, 0.0)
    }

    /// The root mean square of each column's known errors.
    fn rms(&self, errors: Tensor<2>) -> Tensor<2> {
        let squares = (errors.square() * self.known.clone()).sum_dim(0);
        (squares / self.known.clone().sum_dim(0).clamp_min(1.0)).sqrt().clamp_min(LEAST_ERROR)
    }
}

/// An entry, and those after it in its trajectory.
fn following(corpus: &Corpus, entry: usize) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(entry), |&entry| {
        (corpus.entries[entry].next == Next::Step).then_some(entry + 1)
    })
}

/// The mean absolute error of a planned action, with each value divided by its typical error. Absolute error is
/// minimised by the median, which follows what people mostly did, where the mean would blend in what they did now and
/// then.
pub(super) fn loss(
    policy: &ChunkPolicy,
    layout: &Layout,
    corpus: &Corpus,
    draws: &[Draw],
    rng: &mut Generator,
) -> Tensor<1> {
    let rms_errors = matrix(policy.design.errors.clone(), policy.design.errors.len(), &policy.units.device());
    let errors = Batch::new(policy, layout, corpus, draws, rng).errors(policy) / rms_errors;
    errors.abs().sum() / (draws.len() * policy.design.length()) as f32
}

/// A policy that suits the role's data, with its linear part fitted and its network untrained.
pub(super) fn untrained(role: &mut Role, examples: &Examples, settings: &Settings) -> Result<ChunkPolicy> {
    let run = choose_run(role, examples, settings)?;
    let widest = settings.hbc.hidden.iter().max().map_or(0, |width| 2 * width);
    let mut design = new_design(run, vec![widest; settings.hbc.hidden.len() + 1], &role.corpus);
    let layout = role.model.layout();
    let weights: usize =
        design.shape(layout).layers().concat().iter().map(|[rows, columns]| rows * columns).sum();
    if widest == 0 || role.corpus.entries.len() * design.outputs(layout) < VALUES_PER_WEIGHT * weights {
        design.hidden.clone_from(&settings.hbc.hidden);
    }
    with_linear_fit(design, role, examples)
}

fn new_design(run: usize, hidden: Vec<usize>, corpus: &Corpus) -> ChunkDesign {
    let range_of = |axis: usize| {
        let (low, high) = range((0..corpus.entries.len()).map(|entry| corpus.action(entry)[axis]));
        // Nothing is known of an axis that is always missing, and 0 is the middle of the model's units.
        if low <= high { [low, high] } else { [0.0; 2] }
    };
    ChunkDesign {
        run,
        hidden,
        errors: Vec::new(),
        ranges: (0..corpus.action(0).len()).map(range_of).collect(),
    }
}

/// A new policy whose whitening and linear part are fitted to a sample of steps by least squares.
fn with_linear_fit(design: ChunkDesign, role: &mut Role, examples: &Examples) -> Result<ChunkPolicy> {
    let layout = role.model.layout();
    let device = role.device();
    let width = design.linear_inputs(layout);
    let mut policy = ChunkPolicy::blank(design, layout, &mut role.rng, &device);
    let draws = examples.draw(&role.corpus, SAMPLE_SIZE, &mut role.rng);
    let sample = Batch::new(&policy, layout, &role.corpus, &draws, &mut role.rng);

    let inputs = sample.inputs.clone().narrow(1, 0, width);
    let moments = device::read(inputs.clone().transpose().matmul(inputs) / SAMPLE_SIZE as f32)?;
    let mut moments: Vec<f64> = moments.into_iter().map(f64::from).collect();
    for square in moments.iter_mut().step_by(width + 1) {
        *square = if *square > 0.0 { *square * (1.0 + RIDGE) } else { 1.0 };
    }
    // Transpose on the host. A transposed view on the device would round differently from the copy in a checkpoint.
    let inverse = inverse_cholesky(&moments, width, 0.0);
    let transposed = (0..width * width).map(|cell| inverse[cell % width * width + cell / width] as f32);
    policy.whitening = matrix(transposed.collect(), width, &device);

    // On whitened inputs, least squares is a mean of products.
    let whitened = policy.whitened(sample.inputs.clone());
    policy.linear = whitened.clone().transpose().matmul(sample.chunks.clone()) / SAMPLE_SIZE as f32;
    policy.units = sample.rms(sample.chunks.clone() - whitened.matmul(policy.linear.clone()));
    policy.design.errors = device::read(policy.units.clone())?;
    Ok(policy)
}

/// Measures the errors that a trained policy still makes, and stores them in its design.
pub(super) fn measure_errors(policy: &mut ChunkPolicy, role: &mut Role, examples: &Examples) -> Result<()> {
    let draws = examples.draw(&role.corpus, SAMPLE_SIZE, &mut role.rng);
    let sample = Batch::new(policy, role.model.layout(), &role.corpus, &draws, &mut role.rng);
    policy.design.errors = device::read(sample.rms(sample.errors(policy)))?;
    Ok(())
}

/// For how many steps an agent should keep to a plan.
///
/// A script acts on what it sees, so a policy with the same observations errs little, or at random. A person follows a
/// plan that the observation does not show, so that policy errs to one side for several steps. The run is twice the
/// longest lag over which the errors persist, since a plan extends that far on both sides of a step.
fn choose_run(role: &mut Role, examples: &Examples, settings: &Settings) -> Result<usize> {
    let trial = trial_policy(role, examples, settings)?;
    let layout = role.model.layout();
    let corpus = &role.corpus;
    let rng = &mut role.rng;
    let mut stretches = Vec::new();
    let mut draws = Vec::new();
    for start in examples.draw(corpus, TRIAL_STRETCHES, rng) {
        let first = draws.len();
        let entries = following(corpus, start.entry).take(limits::RUN);
        draws.extend(entries.map(|entry| examples.at(corpus, entry)));
        stretches.push(first..draws.len());
    }
    let errors = device::read(Batch::new(&trial, layout, corpus, &draws, rng).errors(&trial))?;
    let errors: Vec<&[f32]> = errors.chunks(layout.space().actions.width()).collect();
    let mean_over_pairs = |lag: usize, term: &dyn Fn(usize, usize) -> f32| {
        let firsts = stretches.iter().flat_map(|stretch| stretch.start..stretch.end.saturating_sub(lag));
        firsts.clone().map(|first| term(first, first + lag)).sum::<f32>() / firsts.count().max(1) as f32
    };
    let step_change = mean_over_pairs(1, &|first, second| {
        let [first, second] = [first, second].map(|draw| corpus.action(draws[draw].entry));
        let changes = first.iter().zip(second).map(|(first, second)| (second - first).abs());
        changes.filter(|change| !change.is_nan()).sum()
    });
    let step_change = step_change + LEAST_ERROR * layout.space().actions.width() as f32;
    let persisting_error = |lag: usize| {
        mean_over_pairs(lag, &|first, second| errors[first].iter().zip(errors[second]).map(common_part).sum())
    };
    let threshold = PERSISTENCE_THRESHOLD * step_change;
    let longest_lag = (1..=limits::RUN / 2).take_while(|&lag| persisting_error(lag) > threshold).count();
    Ok((2 * longest_lag).max(1))
}

/// The magnitude of the smaller of two errors, negated if they have opposite signs.
fn common_part((first, second): (&f32, &f32)) -> f32 {
    first.abs().min(second.abs()).copysign(first * second)
}

/// A small policy that plans one action at a time, briefly trained.
fn trial_policy(role: &mut Role, examples: &Examples, settings: &Settings) -> Result<ChunkPolicy> {
    let design = new_design(1, settings.hbc.hidden.clone(), &role.corpus);
    let mut policy = with_linear_fit(design, role, examples)?;
    let mut adam = Adam::new(policy.network.parameters(), 0.0, Decay::None);
    let updates = TRIAL_UPDATES.min(settings.dtil.fit_updates);
    for update in 0..updates {
        adam.rate = settings.dtil.fit_rate * (1.0 - update as f32 / updates as f32);
        let draws = examples.draw(&role.corpus, settings.hbc.batch, &mut role.rng);
        track(policy.network.parameters());
        let loss = loss(&policy, role.model.layout(), &role.corpus, &draws, &mut role.rng);
        adam.step(policy.network.parameters(), loss);
    }
    Ok(policy)
}
