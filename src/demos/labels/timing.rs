//! Turning the times of labels into those of the recording's steps.

use std::collections::{BTreeSet, HashMap};

use super::intervals::{Interval, Labels};
use crate::demos::source::Table;
use crate::demos::time::{Clock, DAY, EPOCH_SECONDS, Moment, Origin, Spacing, Unit};
use crate::demos::{Columns, Demonstrations};
use crate::error::{Error, Result, ensure};

/// Times that differ by less than this are equal, whatever rounding did to them.
const SLACK: f64 = 1e-6;
/// Tools that label videos round to milliseconds, so a time in seconds may be off by this.
const ROUNDING: f64 = 0.0005;
/// If the steps are whole numbers of no known unit and `rate` is given, they are frames when at most this far apart.
const WIDEST_FRAME_GAP: f64 = 10.0;
/// Labels that all end within this first fraction of their recordings may well be in another unit.
const SUSPICIOUSLY_EARLY: f64 = 0.1;

/// An interval, with its start and end on the recording's clock.
pub(super) struct Timed {
    pub interval: Interval,
    pub span: [f64; 2],
    /// A step this close to the span still belongs to the interval.
    pub slack: f64,
}

/// How a file's clock faces, such as `1:15` and `1:15:00`, are read.
#[derive(Clone, Copy, PartialEq)]
struct FaceReading {
    starts_with_minutes: bool,
    /// Whether they count from the start of the recording. Otherwise they are times of day.
    is_elapsed: bool,
}

/// Converts the times of one table of labels to the recording's clock.
struct Timing<'a> {
    clock: &'a Clock,
    columns: Columns,
    /// Each episode's first and last time, by its name.
    spans: HashMap<String, [f64; 2]>,
    /// The usual time between steps.
    spacing: f64,
    /// The unit of the labels' bare numbers, or `None` if it is the same as the steps'.
    unit: Option<Unit>,
    /// Whether a label's seconds count from its episode's first step, where the steps are dates or times of day.
    counts_from_first_step: bool,
    notes: BTreeSet<String>,
}

/// Takes the intervals out of `labels` and puts them on the recording's clock. Adds a note for each assumption.
pub(super) fn convert_intervals(
    labels: &mut Labels,
    table: &Table,
    demos: &Demonstrations,
) -> Result<Vec<Timed>> {
    let mut timing = Timing::new(demos);
    timing.unit = timing.label_unit(labels, demos);
    let reading = timing.choose_reading(labels).map_err(|error| error.within(table.place(table.line)))?;
    timing.settle_origin(labels, reading);
    let convert = |interval: Interval| {
        let place = table.place(interval.line);
        timing.convert(interval, reading).map_err(|error| error.within(place))
    };
    let converted = std::mem::take(&mut labels.intervals).into_iter().map(convert).collect();
    labels.notes.extend(timing.notes);
    converted
}

impl<'a> Timing<'a> {
    fn new(demos: &'a Demonstrations) -> Self {
        let mut spans = HashMap::<String, [f64; 2]>::new();
        for episode in demos.episodes() {
            let [first, last] = [0, episode.len() - 1].map(|step| episode.time_value(step));
            spans.entry(episode.name()).or_insert([first, last])[1] = last;
        }
        let longest = demos.episodes().max_by_key(|episode| episode.len());
        let gaps = longest.iter().flat_map(|episode| {
            (1..episode.len().min(1000)).map(|step| episode.time_value(step) - episode.time_value(step - 1))
        });
        Self {
            clock: &demos.clock,
            columns: demos.columns().cloned().unwrap_or_default(),
            spans,
            spacing: Spacing::of(gaps.collect()).usual,
            unit: None,
            counts_from_first_step: true,
            notes: BTreeSet::new(),
        }
    }

    /// Works out the unit of the labels' bare numbers. `None` means the same unit as the steps.
    fn label_unit(&mut self, labels: &Labels, demos: &Demonstrations) -> Option<Unit> {
        let times = labels.intervals.iter().flat_map(|interval| interval.times.map(|time| (interval, time)));
        let numbers: Vec<(&Interval, f64)> =
            times.filter_map(|(interval, time)| Some((interval, time.bare_number()?))).collect();
        if labels.is_written_by_dtil && labels.unit.is_none() && self.columns.label_unit.is_some() {
            self.notes.insert(
                "it has `probability`, as dtil's own files do, \
                 so its times are the steps', whatever `label_unit` says"
                    .into(),
            );
        }
        if let Some(unit) = labels.unit.or(self.columns.label_unit.filter(|_| !labels.is_written_by_dtil)) {
            return Some(unit);
        }
        let steps = || demos.headers.iter().flat_map(|header| &header.timeline.texts);
        if steps().next().is_some_and(|text| text.contains(':')) {
            return Some(Unit::Seconds);
        }
        let steps_are_whole = steps().all(|text| text.parse::<i64>().is_ok());
        let is_early = |&(interval, number): &(&Interval, f64)| {
            self.spans
                .get(&interval.episode)
                .is_none_or(|&[first, last]| number < first + SUSPICIOUSLY_EARLY * (last - first))
        };
        let advice = "`label_unit` in a columns file settles it";
        if steps_are_whole && numbers.iter().any(|(_, number)| number.fract() != 0.0) {
            self.notes.insert(format!(
                "took the labels' times as seconds, since they have fractions and the steps have none; {advice}"
            ));
            return Some(Unit::Seconds);
        }
        let has_other_unit = self.columns.rate.is_some() && self.clock.unit == Some(Unit::Frames)
            || !matches!(self.clock.unit, Some(Unit::Frames | Unit::Seconds));
        if !numbers.is_empty()
            && !labels.is_written_by_dtil
            && (has_other_unit || numbers.len() > 4 && numbers.iter().all(is_early))
        {
            let unit = self.clock.unit.map_or("the same unit".into(), |unit| unit.to_string());
            self.notes.insert(format!("took the labels' times as {unit}, like the steps; {advice}"));
        }
        None
    }

    /// Decides how to read the file's clock faces. Of two possible readings, it takes the one that puts more
    /// intervals within the recordings.
    fn choose_reading(&mut self, labels: &Labels) -> Result<FaceReading> {
        let elapsed = FaceReading { starts_with_minutes: true, is_elapsed: true };
        let of_day = FaceReading { starts_with_minutes: true, is_elapsed: false };
        let elapsed_hours = FaceReading { starts_with_minutes: false, is_elapsed: true };
        let hours_of_day = FaceReading { starts_with_minutes: false, is_elapsed: false };

        let example = labels.notation.two_parts.as_ref();
        let has_two_parts = example.is_some();
        let mut times = labels.intervals.iter().flat_map(|interval| interval.times);
        let has_hours = times.any(|time| matches!(time, Moment::ClockFace(_)));
        let from_start = self.clock.origin == Origin::Start;
        let is_unit_given = self.columns.label_unit.is_some() && !labels.is_written_by_dtil;
        let starts_with_minutes = is_unit_given
            .then_some(true)
            .or(labels.notation.starts_with_minutes)
            .or(self.clock.notation.starts_with_minutes)
            .or((has_hours && from_start).then_some(true));
        // The likelier reading comes first.
        let options = match starts_with_minutes {
            _ if !has_two_parts && (from_start || is_unit_given) => vec![elapsed],
            _ if !has_two_parts => vec![of_day, elapsed],
            Some(true) => vec![elapsed],
            Some(false) => vec![if from_start { elapsed_hours } else { hours_of_day }],
            None if from_start => vec![elapsed, elapsed_hours],
            None => vec![hours_of_day, elapsed],
        };
        let with_faces: Vec<&Interval> = labels
            .intervals
            .iter()
            .filter(|interval| matches!(interval.times[0], Moment::ClockFace(_) | Moment::TwoParts(_)))
            .filter(|interval| self.spans.contains_key(&interval.episode))
            .collect();
        if with_faces.is_empty() || options.len() == 1 {
            return Ok(options[0]);
        }
        let inside_by_first = self.starts_inside(&with_faces, options[0])?;
        let inside_by_second = self.starts_inside(&with_faces, options[1]).unwrap_or(0);
        let example =
            example.map_or("the labels' times".into(), |example| format!("times such as `{example}`"));
        ensure!(
            !from_start || inside_by_second < with_faces.len(),
            Error::data,
            "{example} may be minutes and seconds, or hours and minutes; \
             write all three parts, or put `label_unit = \"s\"` in a columns file for minutes and seconds"
        );
        let chosen = if inside_by_second > inside_by_first { options[1] } else { options[0] };
        let is_like_steps = self.clock.origin == Origin::Midnight && !chosen.is_elapsed && !has_two_parts;
        if !is_like_steps {
            self.notes.insert(match (chosen.is_elapsed, has_two_parts) {
                (true, true) => format!("took {example} as minutes and seconds from the start"),
                (true, false) => format!("took {example} as the time from the start"),
                (false, _) => format!(
                    "took {example} as times of day; \
                     `label_unit = \"s\"` in a columns file makes them the time from the start"
                ),
            });
        }
        Ok(chosen)
    }

    /// A table that starts at `0:10:00` may show the time of day, or the time in a video that it is part of. In the
    /// second case the labels' seconds are on its own clock, and more of them then fall within the recordings.
    fn settle_origin(&mut self, labels: &Labels, reading: FaceReading) {
        if self.clock.origin == Origin::Midnight {
            let known: Vec<&Interval> = labels
                .intervals
                .iter()
                .filter(|interval| self.spans.contains_key(&interval.episode))
                .collect();
            let [from_first_step, on_clock] = [true, false].map(|choice| {
                self.counts_from_first_step = choice;
                self.starts_inside(&known, reading).unwrap_or(0)
            });
            self.counts_from_first_step = from_first_step >= on_clock;
        }
    }

    /// How many of the intervals start within their recordings. Trying a reading leaves no notes.
    fn starts_inside(&mut self, intervals: &[&Interval], reading: FaceReading) -> Result<usize> {
        let notes = self.notes.clone();
        let count = intervals.iter().try_fold(0, |count, interval| {
            let (start, _) = self.clock_time(interval.times[0], interval, reading)?;
            let [first, last] = self.spans[&interval.episode];
            Ok(count + usize::from((first..=last).contains(&start)))
        });
        self.notes = notes;
        count
    }

    fn convert(&mut self, interval: Interval, reading: FaceReading) -> Result<Timed> {
        if !self.spans.contains_key(&interval.episode) {
            return Ok(Timed { interval, span: [0.0; 2], slack: 0.0 });
        }
        let (start, slack) = self.clock_time(interval.times[0], &interval, reading)?;
        let (end, _) = self.clock_time(interval.times[1], &interval, reading)?;
        ensure!(start <= end, Error::data, "the interval ends before it starts");
        Ok(Timed { interval, span: [start, end], slack: slack.min(self.spacing / 4.0).max(SLACK) })
    }

    /// A time as the recording's clock counts it, and how far rounding may have moved it.
    fn clock_time(&mut self, time: Moment, interval: &Interval, reading: FaceReading) -> Result<(f64, f64)> {
        let [first, last] = self.spans[&interval.episode];
        let seconds = match (time, self.unit) {
            (Moment::Number(number), unit)
                if unit.is_none() || unit == self.clock.unit && unit == Some(Unit::Frames) =>
            {
                return Ok((number, if self.clock.unit == Some(Unit::Seconds) { ROUNDING } else { 0.0 }));
            }
            (Moment::Number(number), Some(unit)) => {
                number / unit.in_a_second().map_or_else(|| self.rate(interval), Ok)?
            }
            (Moment::TwoParts(number), _) if !reading.starts_with_minutes => 60.0 * number,
            (
                Moment::Number(seconds)
                | Moment::Duration(seconds)
                | Moment::ClockFace(seconds)
                | Moment::TwoParts(seconds),
                _,
            ) => seconds,
            (Moment::Local(local), _) => self.instant(local, None)?,
            (Moment::Zoned { instant, offset }, _) => self.instant(instant + offset, Some(offset))?,
        };
        let scale = self.clock_units_per_second(interval)?;
        let is_date = matches!(time, Moment::Local(_) | Moment::Zoned { .. });
        let is_of_day = matches!(time, Moment::ClockFace(_) | Moment::TwoParts(_)) && !reading.is_elapsed;
        let [first, last] = [first, last].map(|time| time / scale);
        let seconds = match self.clock.origin {
            Origin::Start => seconds,
            Origin::Epoch if is_date => seconds,
            Origin::Epoch if seconds >= EPOCH_SECONDS => {
                if !self.clock.has_zone() {
                    let note = "the labels count from 1970, and the table's times were taken to be in UTC";
                    self.notes.insert(note.into());
                }
                seconds
            }
            origin if is_of_day || is_date => {
                ensure!(
                    last - first <= DAY,
                    Error::data,
                    "the recording lasts over a day, so its labels need dates"
                );
                let offset = if origin == Origin::Epoch { self.clock.offset_near(first) } else { 0.0 };
                let time_of_day = seconds - offset;
                // Choose the day that puts the time nearest to the middle of the recording.
                time_of_day + DAY * ((first.midpoint(last) - time_of_day) / DAY).round()
            }
            _ if self.counts_from_first_step => {
                self.notes.insert("took the labels' times to count from each episode's first step".into());
                first + seconds
            }
            _ => {
                self.notes.insert("took the labels' times to be on the table's own clock".into());
                seconds
            }
        };
        Ok((seconds * scale, ROUNDING * scale + SLACK))
    }

    /// A date as seconds on the recording's clock. `local` is what the wall clock showed.
    fn instant(&mut self, local: f64, offset: Option<f64>) -> Result<f64> {
        ensure!(
            self.clock.origin != Origin::Start,
            Error::data,
            "the labels have dates, and the steps have none; give them in the steps' own unit"
        );
        Ok(match (offset, self.clock.has_zone()) {
            _ if self.clock.origin == Origin::Midnight => local,
            (None, true) => {
                self.notes
                    .insert("the labels' times have no zone, and were taken to be in the table's".into());
                self.clock.instant(local)
            }
            (Some(offset), false) if offset != 0.0 => {
                self.notes
                    .insert("the labels' times have a zone, and the table's were taken to be in UTC".into());
                local - offset
            }
            (offset, _) => local - offset.unwrap_or(0.0),
        })
    }

    /// How many units of the recording's clock make a second.
    fn clock_units_per_second(&mut self, interval: &Interval) -> Result<f64> {
        let unit = self.clock.unit.map_or_else(|| self.likely_unit(interval), Ok)?;
        if self.clock.unit == Some(Unit::Frames)
            && self.columns.unit.is_none()
            && self.spacing > WIDEST_FRAME_GAP
        {
            let spacing = self.spacing;
            self.notes.insert(format!(
                "took the steps as frames, although they are {spacing} apart; `unit` in a columns file settles it"
            ));
        }
        unit.in_a_second().map_or_else(|| self.rate(interval), Ok)
    }

    /// Guesses the unit of steps that are whole numbers: from the length of the video, or else from their spacing.
    fn likely_unit(&mut self, interval: &Interval) -> Result<Unit> {
        let [first, last] = self.spans[&interval.episode];
        let rate = self.columns.rate.or(interval.rate);
        let video_seconds = interval.media.as_ref().and_then(|media| media.duration());
        let fits = |unit: &Unit| {
            let seconds = unit.in_a_second().or(rate).map(|count| (last - first) / count);
            seconds
                .zip(video_seconds)
                .is_some_and(|(recording, video)| (0.8..1.25).contains(&(recording / video)))
        };
        let by_length =
            [Unit::Frames, Unit::Seconds, Unit::Milliseconds, Unit::Microseconds, Unit::Nanoseconds]
                .into_iter()
                .find(fits);
        let widest_gap = match (self.columns.rate, interval.rate) {
            (Some(_), _) => WIDEST_FRAME_GAP,
            (None, Some(_)) => 1.0,
            (None, None) => 0.0,
        };
        let are_frames = self.spacing <= widest_gap;
        let unit = by_length.or(are_frames.then_some(Unit::Frames)).ok_or_else(|| {
            Error::data(format!(
                "these labels are in seconds, and the steps are whole numbers {} apart; \
                 in a columns file, give their `unit`, such as \"ms\", or for frames their `rate` too",
                self.spacing
            ))
        })?;
        self.notes.insert(format!("took the steps as {unit}; `unit` in a columns file settles it"));
        Ok(unit)
    }

    /// The frame rate. `rate` in the columns file overrides the rate in the file of labels.
    fn rate(&mut self, interval: &Interval) -> Result<f64> {
        let rate = self.columns.rate.or(interval.rate).ok_or_else(|| {
            Error::data(
                "the labels and the steps meet only through the frames a second; \
                 give that as `rate` in a columns file",
            )
        })?;
        self.notes.extend(match (self.columns.rate, interval.rate) {
            (None, _) => {
                Some(format!("took the labels' times as seconds, at the file's own {rate} steps a second"))
            }
            (_, Some(file_rate)) if (file_rate / rate - 1.0).abs() > 1e-4 => Some(format!(
                "the labels' file says {file_rate} frames a second, but `rate` is {rate}, which was taken"
            )),
            _ => None,
        });
        Ok(rate)
    }
}
