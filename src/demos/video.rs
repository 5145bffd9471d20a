//! The time at which each step appears in a video of its episode.

use super::time::{Origin, Unit};
use super::{Demonstrations, Trajectory};

impl Demonstrations {
    /// Whether the steps' times are known to be in a unit of time, rather than in frames.
    pub(crate) fn counts_time(&self) -> bool {
        self.clock.unit.and_then(Unit::in_a_second).is_some()
    }
}

impl<'a> Trajectory<'a> {
    /// Returns a function from a step to its time in the video, and the time of the recording's last step. Times are
    /// in seconds if the table [counts time](Demonstrations::counts_time), and otherwise in its own frames.
    pub(crate) fn video_clock(self) -> (impl Fn(usize) -> f64 + use<'a>, f64) {
        let (episode, demos) = (self.episode(), self.episode().demos);
        // A gap cuts a recording into episodes of one name, which share a video.
        let is_same_recording = |&other: &usize| demos.episode(other).name() == episode.name();
        let first = (0..episode.index).rev().take_while(is_same_recording).last();
        let last = (episode.index..demos.episode_count()).take_while(is_same_recording).last();
        let [first, last] = [first, last].map(|index| demos.episode(index.unwrap_or(episode.index)));
        let start = if demos.clock.origin == Origin::Start { 0.0 } else { first.time_value(0) };
        let in_a_second = demos.clock.unit.and_then(Unit::in_a_second).unwrap_or(1.0);
        let since_start = move |time: f64| (time - start) / in_a_second;
        (move |step| since_start(self.time_value(step)), since_start(last.time_value(last.len() - 1)))
    }
}
