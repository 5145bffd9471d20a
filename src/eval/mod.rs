//! Scoring a team: by its play in an environment, and against demonstrations.

mod decode;
mod marks;
mod returns;
mod score;
mod suggest;

pub use decode::{Decoded, Decoding, Segment, decode};
pub use marks::SubtaskScore;
use rayon::prelude::*;
pub use returns::{Returns, returns};
pub use score::{AgentScore, score};
pub use suggest::{Request, Strategy, Suggestions, suggest};

use crate::error::{Result, in_order};
use crate::inference::{Corpus, Decoder, Stretch};
use crate::model::Cast;

/// Episodes are encoded in groups of about this many steps, which bounds the memory that a large file needs.
const GROUP_STEPS: usize = 8192;
/// A longer trajectory is solved in pieces that overlap by the second number on each side. A chain of subtasks
/// forgets its past long before that.
const PIECE_STEPS: (usize, usize) = (16_384, 512);

/// Runs `study` on every trajectory, side by side, and returns its results by agent and episode. It is given a
/// decoder of some stretches, and returns one result for each step of each.
fn each_step<T: Send>(
    cast: &Cast,
    keep_labels: bool,
    study: impl Fn(&Decoder<'_>) -> Result<Vec<Vec<T>>> + Sync,
) -> Result<Vec<Vec<Vec<T>>>> {
    let (demos, mut groups, mut steps) = (&cast.demos, vec![0], 0);
    for (index, episode) in demos.episodes().enumerate() {
        steps += episode.len();
        if steps >= GROUP_STEPS || index + 1 == demos.episode_count() {
            groups.push(index + 1);
            steps = 0;
        }
    }
    let of_group = |agent: usize, episodes: &[usize]| {
        let model = cast.team.agent(agent);
        let trajectories = (episodes[0]..episodes[1]).map(|episode| demos.episode(episode).agent(agent));
        let corpus = Corpus::new(
            model.layout(),
            trajectories.map(|one| if keep_labels { one } else { one.without_labels() }),
        )?;
        let mut results: Vec<Vec<T>> = corpus.trajectories.iter().map(|_| Vec::new()).collect();
        let (short, long): (Vec<Stretch>, Vec<Stretch>) =
            corpus.stretches().partition(|stretch| stretch.len() <= PIECE_STEPS.0);
        for (stretch, steps) in short.iter().zip(study(&Decoder::new(model, &corpus, &short)?)?) {
            results[stretch.trajectory] = steps;
        }
        for whole in long {
            let of_piece = |piece: Stretch| {
                let start = piece.entries.start.saturating_sub(PIECE_STEPS.1).max(whole.entries.start);
                let wider = [Stretch {
                    entries: start..whole.entries.end.min(piece.entries.end + PIECE_STEPS.1),
                    ..piece
                }];
                let steps = study(&Decoder::new(model, &corpus, &wider)?)?.into_iter().flatten();
                Ok(steps.skip(piece.entries.start - start).take(piece.len()).collect::<Vec<T>>())
            };
            let pieces: Vec<Stretch> = whole.pieces(PIECE_STEPS.0).collect();
            for steps in in_order(pieces.into_par_iter().map(of_piece))? {
                results[whole.trajectory].extend(steps);
            }
        }
        Ok(results)
    };
    let of_agent = |agent: usize| {
        Ok(in_order(groups.par_windows(2).map(|episodes| of_group(agent, episodes)))?
            .into_iter()
            .flatten()
            .collect())
    };
    in_order((0..demos.agent_count()).into_par_iter().map(of_agent))
}
