//! Selecting episodes, and splitting them into two sets.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use rand::seq::SliceRandom;

use super::FiledLabel;
use super::track::Track;
use super::{Demonstrations, Header};
use crate::error::{Error, Result, ensure};
use crate::random::{self, Stream};
use crate::text::{counted, listed};

impl Demonstrations {
    /// The episodes with these numbers, in this order. Each keeps its name and its labels.
    ///
    /// ```
    /// let demos = dtil::domains::Domain::Flood.demonstrations(10, 0)?;
    /// let last_two = demos.select(8..10)?;
    /// let long = demos.select((0..10).filter(|&number| demos.episode(number).len() >= 30))?;
    /// assert_eq!(last_two.episode(0).name(), "8");
    /// assert!(long.episodes().all(|episode| episode.len() >= 30));
    /// # Ok::<(), dtil::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::Settings`] if there are no numbers, or one is too high or comes twice.
    pub fn select(&self, episodes: impl IntoIterator<Item = usize>) -> Result<Self> {
        let (mut seen, mut selected) = (BTreeSet::new(), Vec::new());
        for episode in episodes {
            let count = self.episode_count();
            ensure!(episode < count, Error::Settings, "there is no episode {episode} among {count}");
            ensure!(
                seen.insert(episode),
                Error::Settings,
                "episode {} is selected twice",
                self.episode(episode).name()
            );
            selected.push(episode);
        }
        ensure!(!selected.is_empty(), Error::Settings, "no episode is selected");
        Ok(self.take_episodes(&selected))
    }

    /// The episodes with these names, in this order. An episode with no name goes by its number. `FIRST..LAST` stands
    /// for those two and all between them. Where the two differ only in their numbers, as `0..49` and `day1..day5` do,
    /// that is by number, so `day10` is not among them. Otherwise it is by their order in the file.
    ///
    /// Where gaps cut a recording into several episodes of one name, that name selects them all.
    ///
    /// # Errors
    /// [`Error::Settings`] if no name is given, a name is not there, a range runs backwards, or an episode is selected
    /// twice.
    pub fn select_named(&self, names: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self> {
        let known: Vec<String> = self.episodes().map(|episode| episode.name()).collect();
        let numbers_of = |name: &str| -> Result<Vec<usize>> {
            let numbers: Vec<usize> = (0..known.len()).filter(|&number| known[number] == name).collect();
            let all = || listed(self.recordings().iter().map(|parts| &known[parts[0]])).unwrap_or_default();
            ensure!(
                !numbers.is_empty(),
                Error::Settings,
                "there is no episode `{name}`; the episodes are {}",
                all()
            );
            Ok(numbers)
        };
        let mut selected = Vec::new();
        for name in names {
            let name = name.as_ref();
            match name.split_once("..").filter(|_| !known.iter().any(|own| own == name)) {
                Some((first, last)) => {
                    let (start, end) = (numbers_of(first)?[0], numbers_of(last)?.pop().unwrap_or_default());
                    let range =
                        numbered_between(&known, first, last).unwrap_or_else(|| (start..=end).collect());
                    ensure!(!range.is_empty(), Error::Settings, "the range `{name}` runs backwards");
                    selected.extend(range);
                }
                None => selected.extend(numbers_of(name)?),
            }
        }
        self.select(selected)
    }

    /// Splits the recordings at random into a training set and a test set, which has about `test_share` of them. Each
    /// set gets at least one, and keeps their order. Consecutive episodes of one name are one recording, and stay
    /// together.
    ///
    /// ```
    /// let demos = dtil::domains::Domain::Flood.demonstrations(10, 0)?;
    /// let (train, test) = demos.split(0.2, 0)?;
    /// assert_eq!((train.episode_count(), test.episode_count()), (8, 2));
    /// # Ok::<(), dtil::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::Settings`] if `test_share` is not between 0 and 1, or there is only one recording.
    pub fn split(&self, test_share: f64, seed: u64) -> Result<(Self, Self)> {
        ensure!(
            test_share > 0.0 && test_share < 1.0,
            Error::Settings,
            "the test set's share is {test_share}, and must be above 0 and below 1"
        );
        let mut recordings = self.recordings();
        let count = recordings.len();
        ensure!(
            count > 1,
            Error::Settings,
            "{} cannot be split; it takes two or more",
            counted(count, "recording")
        );
        recordings.shuffle(&mut random::generator(seed, Stream::Episodes, 0));
        let (test, train) =
            recordings.split_at(((test_share * count as f64).round() as usize).clamp(1, count - 1));
        let in_order = |recordings: &[Vec<usize>]| self.select(BTreeSet::from_iter(recordings.concat()));
        Ok((in_order(train)?, in_order(test)?))
    }

    /// The numbers of each recording's episodes. Those of one recording have one name, and follow each other.
    fn recordings(&self) -> Vec<Vec<usize>> {
        let numbers: Vec<usize> = (0..self.episode_count()).collect();
        let have_one_name =
            |&one: &usize, &next: &usize| self.episode(one).name() == self.episode(next).name();
        numbers.chunk_by(have_one_name).map(<[usize]>::to_vec).collect()
    }

    /// [`select`](Self::select), for numbers that are known to be valid.
    pub(crate) fn take_episodes(&self, episodes: &[usize]) -> Self {
        let (mut headers, mut rows) = (Vec::<Header>::new(), Vec::new());
        for (position, &episode) in episodes.iter().enumerate() {
            let (old, first_row) = (&self.headers[episode], headers.last().map_or(0, |last| last.rows.end));
            // An episode with no name goes by its number, which may be about to change.
            let name = old.name.clone().or_else(|| (position != episode).then(|| episode.to_string()));
            headers.push(Header { rows: first_row..first_row + old.rows.len(), name, ..old.clone() });
            rows.push(old.rows.clone());
        }
        let mut tracks: Vec<Track> =
            self.tracks.iter().map(|track| track.take_episodes(episodes, &rows)).collect();
        tracks.iter_mut().for_each(Track::tidy);
        Self {
            headers,
            tracks: Arc::new(tracks),
            source: self.source.clone(),
            notes: self.notes.clone(),
            columns: self.columns.clone(),
            id_columns: self.id_columns.clone(),
            clock: self.clock.clone(),
        }
    }
}

/// The positions of the names that are numbered from `first` to `last`. `None` unless those differ only in numbers.
fn numbered_between(names: &[String], first: &str, last: &str) -> Option<Vec<usize>> {
    let ((words, low), (last_words, high)) = (words_and_numbers(first), words_and_numbers(last));
    let is_between = |&position: &usize| {
        let (own_words, numbers) = words_and_numbers(&names[position]);
        own_words == words && low <= numbers && numbers <= high
    };
    (words == last_words).then(|| (0..names.len()).filter(is_between).collect())
}

/// `day3_cam12` gives `day#_cam#`, and 3 and 12.
fn words_and_numbers(name: &str) -> (Vec<u8>, Vec<u128>) {
    let (mut words, mut numbers) = (Vec::new(), Vec::new());
    for run in name.as_bytes().chunk_by(|one, next| one.is_ascii_digit() == next.is_ascii_digit()) {
        match str::from_utf8(run).ok().and_then(|digits| digits.parse().ok()) {
            Some(number) => {
                words.push(b'#');
                numbers.push(number);
            }
            None => words.extend(run),
        }
    }
    (words, numbers)
}

impl Track {
    /// `rows` has the rows of each of the `episodes`.
    fn take_episodes(&self, episodes: &[usize], rows: &[Range<usize>]) -> Self {
        let labels_of = |(position, &episode): (usize, &usize)| {
            let own = self.filed_labels.iter().filter(move |label| label.episode == episode);
            own.map(move |label| FiledLabel { episode: position, ..label.clone() })
        };
        let width = self.space.observation_width;
        Self {
            space: self.space.clone(),
            observations: take_rows(&self.observations, rows, width),
            remainders: take_rows(&self.remainders, rows, width),
            actions: take_rows(&self.actions, rows, self.space.actions.width()),
            subtasks: take_rows(&self.subtasks, rows, 1),
            masks: take_rows(&self.masks, rows, self.choices()),
            rewards: take_rows(&self.rewards, rows, 1),
            present: take_rows(&self.present, rows, 1),
            waiting: take_rows(&self.waiting, rows, 1),
            positions: take_rows(&self.positions, rows, 1),
            lines: take_rows(&self.lines, rows, 1),
            times: take_rows(&self.times, rows, 1),
            final_observations: episodes
                .iter()
                .map(|&episode| self.final_observations[episode].clone())
                .collect(),
            subtask_names: self.subtask_names.clone(),
            filed_labels: episodes.iter().enumerate().flat_map(labels_of).collect(),
        }
    }
}

/// A column that the data lacks is empty, and stays so.
fn take_rows<T: Clone>(column: &[T], rows: &[Range<usize>], width: usize) -> Vec<T> {
    let values = |rows: &Range<usize>| column.get(rows.start * width..rows.end * width).unwrap_or_default();
    rows.iter().map(values).collect::<Vec<_>>().concat()
}
