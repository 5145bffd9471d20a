//! What BORIS adds to its events: an offset on every time, and videos that follow one another.

use std::collections::BTreeSet;

use super::intervals::{Interval, Labels, Media};
use crate::demos::source::{Cell, Record, Table, plain};
use crate::demos::time::{EPOCH_SECONDS, Moment};
use crate::error::{Error, Result};
use crate::text::listed;

/// What BORIS writes as the subject of an event that has none.
pub(super) const NOBODY: &str = "No focal subject";
/// Prefixes of the columns that BORIS writes as a matter of course. No note reports these as ignored.
const ROUTINE: [&str; 9] = [
    "observation",
    "description",
    "source",
    "timeoffset",
    "media",
    "totallength",
    "totalduration",
    "codingduration",
    "image",
];

/// Where an export keeps its time offset, videos and modifiers. The `usize` fields are indices of columns.
pub(super) struct Boris {
    /// The offset in the lines above the header, which older versions write.
    preamble_offset: f64,
    /// The first player's videos, which older versions also list above the header.
    preamble_playlist: Vec<String>,
    offset: Option<usize>,
    video: Option<usize>,
    source: Option<usize>,
    durations: Option<usize>,
    modifiers: Vec<usize>,
    decimal_mark: Option<char>,
}

pub(super) fn is_export(table: &Table) -> bool {
    let has = |known: &[&str]| table.names.iter().any(|name| known.contains(&&plain(name)[..]));
    has(&["subject"]) && has(&["behavior"]) && has(&["status", "behaviortype"]) && has(&["time", "starts"])
}

pub(super) fn is_routine(plain_name: &str) -> bool {
    ROUTINE.iter().any(|start| plain_name.starts_with(start))
}

/// The first player's numbers in a cell such as `25.000;30.000|25.000`.
pub(super) fn numbers(cell: Cell<'_>, decimal_mark: Option<char>) -> Vec<f64> {
    let text = cell.text();
    let parts = text.split('|').next().unwrap_or_default().split(';');
    parts
        .map_while(|part| {
            Cell::Text(part.trim()).number(decimal_mark).ok().filter(|number| number.is_finite())
        })
        .collect()
}

pub(super) fn stem(path: &str) -> String {
    let name = path.rsplit(['/', '\\']).next().unwrap_or_default().trim();
    name.rsplit_once('.').map_or(name, |(stem, _)| stem).into()
}

fn offset(cell: Cell<'_>, decimal_mark: Option<char>) -> Result<f64> {
    let offset =
        cell.number(decimal_mark).map_err(|cause| Error::data(format!("the time offset: {cause}")))?;
    Ok(if offset.is_finite() { offset } else { 0.0 })
}

impl Boris {
    pub fn new(table: &Table, decimal_mark: Option<char>) -> Result<Self> {
        let names: Vec<String> = table.names.iter().map(|name| plain(name)).collect();
        let column = |known: &[&str]| names.iter().position(|name| known.contains(&&name[..]));
        let offset_line =
            table.preamble.iter().find(|cells| cells.len() > 1 && plain(&cells[0]) == "timeoffsets");
        let videos = table.preamble.iter().filter(|cells| cells.len() > 1 && plain(&cells[0]) == "player1");
        Ok(Self {
            preamble_playlist: videos.map(|cells| stem(&cells[1])).collect(),
            preamble_offset: offset_line
                .map_or(Ok(0.0), |cells| offset(Cell::Text(&cells[1]), decimal_mark))?,
            offset: column(&["timeoffsets"]),
            video: column(&["mediafilename", "mediafilepath", "mediafile"]),
            source: column(&["source"]),
            durations: column(&["mediadurations"]),
            modifiers: (0..names.len()).filter(|&position| names[position].starts_with("modifier")).collect(),
            decimal_mark,
        })
    }

    pub fn modifiers(&self, record: &Record<'_>) -> String {
        self.modifiers.iter().map(|&position| record.cell(position).text()).collect::<Vec<_>>().join("|")
    }

    pub fn media(&self, record: &Record<'_>, rates: Vec<f64>) -> Result<Media> {
        let cell = |position: Option<usize>| position.map_or(Cell::EMPTY, |position| record.cell(position));
        // The cell looks like `player #1:first.mp4;second.mp4|player #2:other.mp4`.
        let source = cell(self.source).text();
        let first_player = source
            .split('|')
            .next()
            .and_then(|player| player.split_once(':'))
            .map_or("", |(_, videos)| videos);
        Ok(Media {
            offset: self.offset.map_or(Ok(self.preamble_offset), |position| {
                offset(record.cell(position), self.decimal_mark)
            })?,
            video: Some(cell(self.video))
                .filter(|cell| !cell.is_missing())
                .map_or(String::new(), |cell| stem(&cell.text())),
            playlist: match first_player {
                "" => self.preamble_playlist.clone(),
                videos => videos.split(';').map(stem).filter(|video| !video.is_empty()).collect(),
            },
            durations: numbers(cell(self.durations), self.decimal_mark),
            rates,
        })
    }
}

impl Labels {
    /// Subtracts BORIS's time offset from every time. If the recording's times are dates, an offset large enough to
    /// be a date is kept, since it turns the labels' times into dates too.
    pub fn undo_offsets(&mut self, table_has_dates: bool) {
        let mut first = None;
        for interval in &mut self.intervals {
            let offset = interval.media.as_ref().map_or(0.0, |media| media.offset);
            if offset != 0.0 && !(table_has_dates && offset >= EPOCH_SECONDS) {
                interval.times = interval.times.map(|time| earlier(time, offset));
                first.get_or_insert(offset);
            }
        }
        self.notes.extend(first.map(|offset| {
            format!("took BORIS's time offset of {offset} s off the times, to get those of the video")
        }));
    }

    /// If the episodes are named after the videos, moves each interval to the episode of its video. An observation's
    /// times run on from one video to the next, so they are shifted to count from the start of that video.
    pub fn split_among_videos(&mut self, episodes: &BTreeSet<String>, table: &Table) -> Result<()> {
        if self.intervals.iter().all(|interval| interval.media.is_none()) {
            return Ok(());
        }
        let mut unsplit_observations = BTreeSet::new();
        let mut prefix_matches = BTreeSet::new();
        let mut originals = std::mem::take(&mut self.intervals);
        let mut split = Vec::new();
        originals.sort_by(|first, second| first.episode.cmp(&second.episode));
        for observation in originals.chunk_by(|first, second| first.episode == second.episode) {
            let videos = videos_of(observation);
            let video_episodes: Vec<Option<&String>> =
                videos.iter().map(|video| episode_of(video, episodes)).collect();
            let name = &observation[0].episode;
            if episodes.contains(name) && videos.len() < 2 || video_episodes.iter().all(Option::is_none) {
                if videos.len() > 1 {
                    unsplit_observations.insert(name.clone());
                }
                split.extend(observation.iter().cloned());
                continue;
            }
            for (video, episode) in videos.iter().zip(&video_episodes) {
                if let Some(episode) = episode.filter(|episode| *episode != video) {
                    prefix_matches.insert(format!("{episode} for {video}"));
                }
            }
            for interval in observation {
                let starts = starts_of(interval, videos.len()).ok_or_else(|| {
                    table.place(interval.line).fault(format!(
                        "the times of `{name}` run on across its videos, and the file does not say how long each is; \
                         export it from a newer BORIS, or make an observation for each video"
                    ))
                })?;
                let [first, last] = interval.times.map(|time| time.bare_number().unwrap_or(f64::NAN));
                for (number, &start) in starts.iter().enumerate() {
                    let is_elsewhere =
                        last < start || starts.get(number + 1).is_some_and(|&next| first >= next);
                    if is_elsewhere {
                        continue;
                    }
                    let video_rate =
                        interval.media.as_ref().and_then(|media| media.rates.get(number).copied());
                    split.push(Interval {
                        episode: video_episodes[number].unwrap_or(&videos[number]).clone(),
                        times: interval.times.map(|time| earlier(time, start)),
                        rate: video_rate.filter(|&rate| rate > 0.0).or(interval.rate),
                        ..interval.clone()
                    });
                }
            }
        }
        self.intervals = split;
        if let Some(pairs) = listed(prefix_matches.iter()) {
            self.notes.push(format!("took episodes for videos by how their names start: {pairs}"));
        }
        if let Some(names) = listed(unsplit_observations.iter()) {
            self.notes.push(format!(
                "{names} has several videos, and no episode is named after one, \
                 so its times are taken to run on across them"
            ));
        }
        Ok(())
    }
}

fn earlier(time: Moment, by: f64) -> Moment {
    if let Moment::Number(seconds) = time { Moment::Number(seconds - by) } else { time }
}

/// An observation's videos in order. That is its playlist, unless an event names a video that the playlist lacks.
/// Then it is the videos that the events name, in order of time.
fn videos_of(observation: &[Interval]) -> Vec<String> {
    let start = |interval: &Interval| interval.times[0].bare_number().unwrap_or(0.0);
    let mut events: Vec<(f64, &Media)> =
        observation.iter().filter_map(|interval| Some((start(interval), interval.media.as_ref()?))).collect();
    events.sort_by(|left, right| left.0.total_cmp(&right.0));
    let mut seen: Vec<String> = Vec::new();
    for (_, Media { video, .. }) in &events {
        if !video.is_empty() && video != "Not found" && !seen.contains(video) {
            seen.push(video.clone());
        }
    }
    let playlist = events.first().map_or(Vec::new(), |(_, media)| media.playlist.clone());
    if seen.iter().all(|video| playlist.contains(video)) { playlist } else { seen }
}

/// When each video starts on the observation's clock, or `None` if the event's durations do not settle that.
fn starts_of(interval: &Interval, videos: usize) -> Option<Vec<f64>> {
    let media = interval.media.as_ref()?;
    // `videos` may leave out a video that has no events. The export has one rate for each video, which reveals that.
    let knows_all = media.rates.len() <= videos && (videos == 1 || media.rates.len() == videos);
    let earlier = media.durations.get(..videos - 1).filter(|_| knows_all)?;
    Some((0..videos).map(|video| earlier[..video].iter().sum()).collect())
}

/// The episode with a video's name, or else the only episode whose name starts with it. DeepLabCut and SLEAP name
/// their files by adding a suffix to the video's name.
fn episode_of<'a>(video: &str, episodes: &'a BTreeSet<String>) -> Option<&'a String> {
    let is_suffix = |rest: &str| {
        rest.starts_with(['.', '_', '-', ' ']) || rest.starts_with("DLC") || rest.starts_with("DeepCut")
    };
    let mut longer = episodes.iter().filter(|name| name.strip_prefix(video).is_some_and(is_suffix));
    episodes.get(video).or_else(|| longer.next().filter(|_| longer.next().is_none()))
}
