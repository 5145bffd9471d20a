//! Choosing the stretches that are most worth labelling next.

mod coverage;
mod pool;

use std::io::{self, Write};
use std::str::FromStr;

use coverage::Coverage;
use pool::Pool;
use rand::RngExt;

use super::guessed_labels::missing_files_warning;
use super::{DecodedTable, Decoding, Segment};
use crate::demos::Demonstrations;
use crate::error::{Error, Result, ensure};
use crate::model::Team;
use crate::random::{self, Stream};
use crate::text;

/// How stretches are chosen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Strategy {
    /// Stretches that resemble many steps which the model is unsure of, and which resemble no labelled step. Those
    /// of a rare subtask count for more.
    #[default]
    Doubt,
    /// Those whose actions the model expected least.
    Surprise,
    /// Any. Labels on these give an unbiased check of a model.
    Random,
}

impl FromStr for Strategy {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match name {
            "doubt" => Ok(Self::Doubt),
            "surprise" => Ok(Self::Surprise),
            "random" => Ok(Self::Random),
            _ => Err(Error::Settings(text::unknown("strategy", name, &["doubt", "surprise", "random"]))),
        }
    }
}

/// What to suggest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Request {
    /// How many stretches, over the whole team.
    pub count: usize,
    /// The steps in each. One is shorter only where no unlabelled run is as long.
    pub length: usize,
    /// How they are chosen.
    pub strategy: Strategy,
    /// The seed of [`Strategy::Random`].
    pub seed: u64,
}

impl Request {
    /// `count` stretches of `length` steps each, by the default strategy.
    pub fn new(count: usize, length: usize) -> Self {
        Self { count, length, strategy: Strategy::Doubt, seed: 0 }
    }
}

/// Stretches to label, the most valuable first.
#[derive(Clone, Debug)]
pub struct Suggestions<'a> {
    decoding: Decoding<'a>,
    stretches: Vec<Segment>,
}

impl<'a> Suggestions<'a> {
    /// Each stretch, with the subtask that the model sees most of in it. There are fewer than were asked for if
    /// too few steps are unlabelled.
    pub fn stretches(&self) -> &[Segment] {
        &self.stretches
    }

    /// The stretches, cut wherever the model's guess changes.
    pub fn segments(&self) -> Vec<Segment> {
        let cut = |stretch: &Segment| {
            let (start, end) = (stretch.start, stretch.end);
            self.decoding.segments_within(stretch.episode, stretch.agent, start..end + 1)
        };
        self.stretches.iter().flat_map(cut).collect()
    }

    /// The decoding that the guesses come from.
    pub fn decoding(&self) -> &Decoding<'a> {
        &self.decoding
    }

    /// Writes the stretches as `episode,agent,start,end,subtask,probability`, which is a file of labels.
    ///
    /// # Errors
    /// If `out` fails.
    pub fn write_csv(&self, out: impl Write) -> io::Result<()> {
        DecodedTable::of_segments(&self.decoding, self.stretches.iter().copied()).write_csv(out)
    }

    /// Writes the [`segments`](Self::segments) in the same columns.
    ///
    /// # Errors
    /// If `out` fails.
    pub fn write_segments(&self, out: impl Write) -> io::Result<()> {
        DecodedTable::of_segments(&self.decoding, self.segments()).write_csv(out)
    }
}

/// Picks the unlabelled stretches that are most worth labelling next. No two overlap.
///
/// # Errors
/// [`Error::Settings`] if the count or the length is 0, and otherwise as [`decode`](super::decode).
pub fn suggest<'a>(team: &'a Team, demos: &'a Demonstrations, request: Request) -> Result<Suggestions<'a>> {
    ensure!(
        request.count > 0 && request.length > 0,
        Error::Settings,
        "the count and the length must be 1 or more"
    );
    let mut decoding = super::decode(team, demos)?;
    if let Some(warning) = missing_files_warning(team, demos) {
        decoding.warn(warning);
    }
    let roles = decoding.team().roles().iter();
    let pools: Vec<Pool> = roles.map(|role| Pool::new(&decoding, role, request)).collect::<Result<_>>()?;
    let stretches = match request.strategy {
        Strategy::Doubt => choose(&pools, pools.iter().map(Coverage::new).collect::<Result<_>>()?, request),
        Strategy::Surprise => {
            let surprises = |pool: &Pool| pool.windows.iter().map(|window| window.surprise).collect();
            choose::<Vec<f32>>(&pools, pools.iter().map(surprises).collect(), request)
        }
        Strategy::Random => {
            // Each round of labelling draws afresh.
            let labelled_steps = pools.iter().map(|pool| pool.labelled_steps).sum();
            let mut rng = random::generator(request.seed, Stream::Episodes, labelled_steps);
            let draws = |pool: &Pool| pool.windows.iter().map(|_| rng.random()).collect();
            choose::<Vec<f32>>(&pools, pools.iter().map(draws).collect(), request)
        }
    };
    Ok(Suggestions { decoding, stretches })
}

/// What labels on each of a pool's windows would be worth.
trait Worth {
    fn of(&self, window: usize) -> f32;
    /// Counts a window as labelled from now on.
    fn take(&mut self, _window: usize) {}
}

impl Worth for Vec<f32> {
    fn of(&self, window: usize) -> f32 {
        self[window]
    }
}

/// Takes windows one by one, the worthiest first, and a short one only when no longer one is left.
fn choose<W: Worth>(pools: &[Pool], mut worths: Vec<W>, request: Request) -> Vec<Segment> {
    let segment = |(role, window): (usize, usize)| pools[role].windows[window].segment;
    let mut open: Vec<(usize, usize)> = Vec::new();
    for (role, pool) in pools.iter().enumerate() {
        open.extend((0..pool.windows.len()).map(|window| (role, window)));
    }
    let mut chosen = Vec::new();
    while chosen.len() < request.count {
        let scored = open.iter().map(|&(role, window)| {
            let Segment { start, end, .. } = segment((role, window));
            ((role, window), request.length.min(end - start + 1), worths[role].of(window))
        });
        let best = scored.max_by(|left, right| left.1.cmp(&right.1).then(left.2.total_cmp(&right.2)));
        let Some(((role, window), ..)) = best else { break };
        let taken = segment((role, window));
        worths[role].take(window);
        open.retain(|&other| !overlap(segment(other), taken));
        chosen.push(taken);
    }
    chosen
}

fn overlap(left: Segment, right: Segment) -> bool {
    (left.episode, left.agent) == (right.episode, right.agent)
        && left.start <= right.end
        && right.start <= left.end
}
