//! What BORIS adds to its events: an offset on every time, and videos that follow one another.

use std::collections::BTreeSet;

use super::file::{Interval, Labels};
use crate::demos::source::{Cell, Record, Table, plain};
use crate::demos::time::{EPOCH_SECONDS, Moment};
use crate::error::{Error, Result};

pub(super) const NOBODY: &str = "No focal subject";
/// How the plain names of the columns start that every export has, and that say nothing of the labels.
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

/// Where an export has what it says of the videos.
pub(super) struct Boris {
    /// The offset in the lines above the header, which older versions write.
    titled_offset: f64,
    /// The first player's videos, which they list there too.
    titled_playlist: Vec<String>,
    offset: Option<usize>,
    video: Option<usize>,
    source: Option<usize>,
    durations: Option<usize>,
    modifiers: Vec<usize>,
    mark: Option<char>,
}

/// What an event says of its observation's videos.
#[derive(Clone)]
pub(super) struct Media {
    offset: f64,
    /// The event's own video, and all those of the first player in order. Each is a name without folder or ending.
    video: String,
    playlist: Vec<String>,
    durations: Vec<f64>,
    rates: Vec<f64>,
}

pub(super) fn wrote(table: &Table) -> bool {
    let has = |known: &[&str]| table.names.iter().any(|name| known.contains(&&plain(name)[..]));
    has(&["subject"]) && has(&["behavior"]) && has(&["status", "behaviortype"]) && has(&["time", "starts"])
}

pub(super) fn is_routine(plain_name: &str) -> bool {
    ROUTINE.iter().any(|start| plain_name.starts_with(start))
}

/// The first player's numbers in a cell such as `25.000;30.000|25.000`.
pub(super) fn numbers(cell: Cell<'_>, mark: Option<char>) -> Vec<f64> {
    let text = cell.text();
    let parts = text.split('|').next().unwrap_or_default().split(';');
    parts
        .map_while(|part| Cell::Text(part.trim()).number(mark).ok().filter(|number| number.is_finite()))
        .collect()
}

pub(super) fn stem(path: &str) -> String {
    let name = path.rsplit(['/', '\\']).next().unwrap_or_default().trim();
    name.rsplit_once('.').map_or(name, |(stem, _)| stem).into()
}

fn offset(cell: Cell<'_>, mark: Option<char>) -> Result<f64> {
    let offset = cell.number(mark).map_err(|cause| Error::data(format!("the time offset: {cause}")))?;
    Ok(if offset.is_finite() { offset } else { 0.0 })
}

impl Boris {
    pub fn new(table: &Table, mark: Option<char>) -> Result<Self> {
        let names: Vec<String> = table.names.iter().map(|name| plain(name)).collect();
        let column = |known: &[&str]| names.iter().position(|name| known.contains(&&name[..]));
        let titled = table.preamble.iter().find(|cells| cells.len() > 1 && plain(&cells[0]) == "timeoffsets");
        let videos = table.preamble.iter().filter(|cells| cells.len() > 1 && plain(&cells[0]) == "player1");
        Ok(Self {
            titled_playlist: videos.map(|cells| stem(&cells[1])).collect(),
            titled_offset: titled.map_or(Ok(0.0), |cells| offset(Cell::Text(&cells[1]), mark))?,
            offset: column(&["timeoffsets"]),
            video: column(&["mediafilename", "mediafilepath", "mediafile"]),
            source: column(&["source"]),
            durations: column(&["mediadurations"]),
            modifiers: (0..names.len()).filter(|&position| names[position].starts_with("modifier")).collect(),
            mark,
        })
    }

    pub fn modifiers(&self, record: &Record<'_>) -> String {
        self.modifiers.iter().map(|&position| record.cell(position).text()).collect::<Vec<_>>().join("|")
    }

    pub fn media(&self, record: &Record<'_>, rates: Vec<f64>) -> Result<Media> {
        let cell = |position: Option<usize>| position.map_or(Cell::EMPTY, |position| record.cell(position));
        // It reads `player #1:first.mp4;second.mp4|player #2:other.mp4`.
        let source = cell(self.source).text();
        let first_player =
            source.split('|').next().and_then(|own| own.split_once(':')).map_or("", |(_, videos)| videos);
        Ok(Media {
            offset: self
                .offset
                .map_or(Ok(self.titled_offset), |position| offset(record.cell(position), self.mark))?,
            video: Some(cell(self.video))
                .filter(|cell| !cell.is_missing())
                .map_or(String::new(), |cell| stem(&cell.text())),
            playlist: match first_player {
                "" => self.titled_playlist.clone(),
                videos => videos.split(';').map(stem).filter(|video| !video.is_empty()).collect(),
            },
            durations: numbers(cell(self.durations), self.mark),
            rates,
        })
    }
}

impl Media {
    /// The seconds that its videos last, if it says.
    pub fn duration(&self) -> Option<f64> {
        self.durations.iter().copied().reduce(|total, own| total + own)
    }
}

impl Labels {
    /// Takes BORIS's offset off every time. Where the table has dates, an offset that makes them dates stays.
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

    /// Where the episodes are named after the videos, moves each bout into its video. An observation's times run on from
    /// one video to the next.
    pub fn share_among_videos(&mut self, episodes: &BTreeSet<String>, table: &Table) -> Result<()> {
        if self.intervals.iter().all(|interval| interval.media.is_none()) {
            return Ok(());
        }
        let (mut shared, mut joined, mut matched) = (Vec::new(), BTreeSet::new(), BTreeSet::new());
        let mut all = std::mem::take(&mut self.intervals);
        all.sort_by(|first, second| first.episode.cmp(&second.episode));
        for observation in all.chunk_by(|first, second| first.episode == second.episode) {
            let videos = videos_of(observation);
            let own: Vec<Option<&String>> = videos.iter().map(|video| episode_of(video, episodes)).collect();
            let name = &observation[0].episode;
            if episodes.contains(name) && videos.len() < 2 || own.iter().all(Option::is_none) {
                joined.extend((videos.len() > 1).then_some(name.clone()));
                shared.extend(observation.iter().cloned());
                continue;
            }
            for (video, episode) in videos.iter().zip(&own) {
                matched.extend(episode.filter(|own| *own != video).map(|own| format!("{own} for {video}")));
            }
            for interval in observation {
                let starts = starts_of(interval, videos.len()).ok_or_else(|| {
                    table.place(interval.line).fault(format!(
                        "the times of `{name}` run on across its videos, and the file does not say how long each is; \
                         export it from a newer BORIS, or make an observation for each video"
                    ))
                })?;
                for (number, &start) in starts.iter().enumerate() {
                    let [first, last] = interval
                        .times
                        .map(|time| if let Moment::Number(seconds) = time { seconds } else { f64::NAN });
                    let is_elsewhere =
                        last < start || starts.get(number + 1).is_some_and(|&next| first >= next);
                    if !is_elsewhere {
                        let rate = interval
                            .media
                            .as_ref()
                            .and_then(|media| media.rates.get(number))
                            .copied()
                            .filter(|&rate| rate > 0.0);
                        let (episode, times) = (
                            own[number].unwrap_or(&videos[number]).clone(),
                            interval.times.map(|time| earlier(time, start)),
                        );
                        shared.push(Interval {
                            episode,
                            times,
                            rate: rate.or(interval.rate),
                            ..interval.clone()
                        });
                    }
                }
            }
        }
        self.intervals = shared;
        self.notes.extend(
            crate::text::listed(matched.iter())
                .map(|pairs| format!("took episodes for videos by how their names start: {pairs}")),
        );
        self.notes.extend(crate::text::listed(joined.iter()).map(|names| {
            format!("{names} has several videos, and no episode is named after one, so its times are taken to run on across them")
        }));
        Ok(())
    }
}

fn earlier(time: Moment, by: f64) -> Moment {
    if let Moment::Number(seconds) = time { Moment::Number(seconds - by) } else { time }
}

/// An observation's videos in order: its playlist if that has them all, and otherwise as its events come.
fn videos_of(observation: &[Interval]) -> Vec<String> {
    let seconds =
        |interval: &Interval| if let Moment::Number(seconds) = interval.times[0] { seconds } else { 0.0 };
    let mut events: Vec<(f64, &Media)> =
        observation.iter().filter_map(|own| Some((seconds(own), own.media.as_ref()?))).collect();
    events.sort_by(|left, right| left.0.total_cmp(&right.0));
    let mut seen: Vec<String> = Vec::new();
    for (_, media) in events.iter().filter(|(_, media)| !media.video.is_empty() && media.video != "Not found")
    {
        seen.extend((!seen.contains(&media.video)).then(|| media.video.clone()));
    }
    let playlist = events.first().map_or(Vec::new(), |(_, media)| media.playlist.clone());
    if seen.iter().all(|video| playlist.contains(video)) { playlist } else { seen }
}

/// When each of so many videos starts, if the event says enough of them all.
fn starts_of(interval: &Interval, videos: usize) -> Option<Vec<f64>> {
    let media = interval.media.as_ref()?;
    // A video with no events may be missing from those that were seen.
    let knows_all = media.rates.len() <= videos && (videos == 1 || media.rates.len() == videos);
    let earlier = media.durations.get(..videos - 1).filter(|_| knows_all)?;
    Some((0..videos).map(|video| earlier[..video].iter().sum()).collect())
}

/// The episode with a video's name, or else the only one that starts with it, as DeepLabCut's and SLEAP's files do.
fn episode_of<'a>(video: &str, episodes: &'a BTreeSet<String>) -> Option<&'a String> {
    let goes_on = |rest: &str| {
        rest.starts_with(['.', '_', '-', ' ']) || rest.starts_with("DLC") || rest.starts_with("DeepCut")
    };
    let mut longer = episodes.iter().filter(|name| name.strip_prefix(video).is_some_and(goes_on));
    episodes.get(video).or_else(|| longer.next().filter(|_| longer.next().is_none()))
}
