//! The largest inputs that dtil takes. Anything larger is refused before memory is set aside for it.

use crate::error::{Error, Result, ensure};

/// Agents in a team.
pub const AGENTS: usize = 16_384;
/// Subtasks of one agent.
pub const SUBTASKS: usize = 256;
/// Values in one observation or one continuous action, and choices of one discrete action.
pub const WIDTH: usize = 65_536;
/// Earlier steps that π may see.
pub const HISTORY: usize = 64;
/// Actions that an agent takes from one chunk.
pub const RUN: usize = 16;
/// Copies of an environment that a team practises in at once.
pub const COPIES: usize = 4096;
/// Channels in a recogniser's layers.
pub const RECOGNISER_WIDTH: usize = 1024;
/// Steps in one set of demonstrations.
pub const STEPS: usize = 1_000_000_000;
/// Values in one array of a file, or in one replay buffer.
pub const VALUES: usize = 4_000_000_000;
/// Bytes in a CSV or pickle file. Both are read whole, so larger data belongs in NPZ.
pub const FILE_BYTES: usize = 4_000_000_000;
/// Deflate cannot shrink data by more than this, so an entry that claims more is lying.
pub(crate) const BEST_COMPRESSION: u64 = 1032;
/// Steps in one episode of an environment, unless the environment sets its own cap.
pub const EPISODE_STEPS: usize = 100_000;
/// The absolute value of a discrete action. Up to this limit, `f32` holds every whole number.
pub const ACTION_VALUE: usize = 1 << 24;

pub(crate) fn check(what: &str, count: usize, limit: usize) -> Result<()> {
    ensure!(count <= limit, Error::data, "{count} {what} is past the limit of {limit}");
    Ok(())
}
