//! Scoring a team: by its play in an environment, and against demonstrations.

mod decode;
pub(crate) mod guessed_labels;
mod marks;
mod returns;
mod score;
mod suggest;
mod table;

pub use decode::{Decoded, Decoding, Segment, decode, decode_with};
pub use marks::SubtaskScore;
use rayon::prelude::*;
pub use returns::{Returns, returns};
pub use score::{AgentScore, score, score_with};
pub use suggest::{Request, Strategy, Suggestions, suggest};
pub use table::{DecodedRow, DecodedTable};

use crate::demos::{Demonstrations, Episode, resampled_step};
use crate::device::is_accelerator;
use crate::error::{Result, in_order};
use crate::inference::{Corpus, Passage, Stretch, Tables};
use crate::model::{AgentModel, Cast};

/// Episodes are encoded in groups of fewer steps than this, which bounds the memory that a large file needs.
const GROUP_STEPS: usize = 4096;
/// An accelerator takes larger groups, since each group costs one slow read from it.
const ACCELERATOR_GROUP_STEPS: usize = 16_384;
/// A longer trajectory is solved in pieces of this length.
const PIECE_STEPS: usize = 16_384;
/// Each piece is solved with this many more steps on both sides. A chain of subtasks forgets its past long before that.
const PIECE_OVERLAP: usize = 512;

/// What a study finds at one step.
trait StepResult: Clone + Send {
    /// Turns the result at a resampled step into that at a recorded step, whose label wins if it has one.
    fn restore(&mut self, _step: usize, _label: Option<usize>) {}
}

/// Runs `study` on every trajectory, side by side, and returns its results by agent and episode. It is given the
/// tables of some stretches, and returns one result for each step of each. An agent that was recorded at another rate
/// than its model's is studied at the model's.
fn each_step<T: StepResult>(
    cast: &Cast,
    keep_labels: bool,
    study: impl Fn(&Tables<'_>) -> Result<Vec<Vec<T>>> + Sync,
) -> Result<Vec<Vec<Vec<T>>>> {
    let of_agent = |agent: usize| {
        let model = cast.team.agent(agent);
        let Some(retimed) = &cast.retimed[agent] else {
            return study_agent(model, (&cast.demos, agent), keep_labels, &study);
        };
        let subtasks = model.layout().subtasks_of_labels(cast.demos.subtask_names(agent));
        let restore = |((found, factor), episode): ((Vec<T>, f64), Episode<'_>)| {
            let own = episode.agent(agent);
            let answer = |(number, step): (usize, usize)| {
                let mut answer = found[resampled_step(number, factor)].clone();
                answer.restore(
                    step,
                    own.subtask(step).filter(|_| keep_labels).and_then(|label| subtasks[label]),
                );
                answer
            };
            own.steps().enumerate().map(answer).collect()
        };
        let found = study_agent(model, (&retimed.demos, 0), keep_labels, &study)?;
        Ok(found.into_iter().zip(retimed.applied_factors()).zip(cast.demos.episodes()).map(restore).collect())
    };
    in_order((0..cast.demos.agent_count()).into_par_iter().map(of_agent))
}

fn study_agent<T: Send>(
    model: &dyn AgentModel,
    (demos, agent): (&Demonstrations, usize),
    keep_labels: bool,
    study: &(impl Fn(&Tables<'_>) -> Result<Vec<Vec<T>>> + Sync),
) -> Result<Vec<Vec<T>>> {
    let (mut groups, mut steps) = (vec![0], 0);
    let most = if is_accelerator(&model.device()) { ACCELERATOR_GROUP_STEPS } else { GROUP_STEPS };
    for (index, episode) in demos.episodes().enumerate() {
        if steps > 0 && steps + episode.len() >= most {
            groups.push(index);
            steps = 0;
        }
        steps += episode.len();
    }
    groups.push(demos.episode_count());
    let of_group = |episodes: &[usize]| {
        let passage = |episode: usize| {
            let trajectory = demos.episode(episode).agent(agent);
            Passage::whole(model.layout(), if keep_labels { trajectory } else { trajectory.without_labels() })
        };
        let solve = |passages: Vec<Passage<'_>>| {
            let corpus = Corpus::of_passages(passages);
            study(&Tables::new(model, &corpus, &corpus.stretches().collect::<Vec<_>>()))
        };
        let passages: Vec<Passage<'_>> = (episodes[0]..episodes[1]).map(passage).collect::<Result<_>>()?;
        let is_short = |passage: &Passage<'_>| (1..=PIECE_STEPS).contains(&passage.steps().count());
        let mut short = solve(passages.iter().filter(|one| is_short(one)).cloned().collect())?.into_iter();
        let results = passages.into_iter().map(|passage| match is_short(&passage) {
            true => Ok(short.next().unwrap_or_default()),
            false => in_pieces(passage, solve),
        });
        results.collect::<Result<Vec<Vec<T>>>>()
    };
    Ok(in_order(groups.par_windows(2).map(of_group))?.into_iter().flatten().collect())
}

/// Solves a long trajectory a few pieces at a time, so that it is never encoded whole.
fn in_pieces<'a, T: Send>(
    whole: Passage<'a>,
    solve: impl Fn(Vec<Passage<'a>>) -> Result<Vec<Vec<T>>> + Sync,
) -> Result<Vec<T>> {
    let length = whole.steps().count();
    let pieces: Vec<Stretch> = Stretch { trajectory: 0, entries: 0..length }.pieces(PIECE_STEPS).collect();
    let widened = |piece: &Stretch| piece.widened(PIECE_OVERLAP, &(0..length)).entries;
    let parts = whole.parts(&pieces.iter().map(widened).collect::<Vec<_>>());
    let of_piece = |(piece, part): &(Stretch, Passage<'a>)| {
        let steps = solve(vec![part.clone()])?.into_iter().flatten();
        Ok(steps.skip(piece.entries.start - widened(piece).start).take(piece.len()).collect::<Vec<T>>())
    };
    let (jobs, mut all): (Vec<_>, _) = (pieces.into_iter().zip(parts).collect(), Vec::with_capacity(length));
    // A thread that waits inside one piece would start another. Waves of one piece a thread bound the memory.
    for wave in jobs.chunks(rayon::current_num_threads()) {
        all.extend(in_order(wave.par_iter().map(of_piece))?.into_iter().flatten());
    }
    Ok(all)
}
