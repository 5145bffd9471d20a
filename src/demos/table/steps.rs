//! Divides sorted rows into unbroken runs of steps.

use super::part::Part;
use super::sheet::{Row, Sheet};
use crate::demos::source::Cell;
use crate::demos::time::{Spacing, Timeline};

/// An episode with fewer gaps between its times than this takes the spacing of the whole table.
pub(super) const FEW_GAPS: usize = 4;

/// An unbroken run of steps.
pub(super) struct Chain<'a> {
    /// Each row with its step, in order.
    pub rows: Vec<(usize, &'a Row)>,
    /// The time between steps.
    pub spacing: f64,
}

/// Each name's rank: by value if all are integers, or else by first appearance.
pub(super) fn ranks(names: &[String]) -> Vec<usize> {
    let mut order: Vec<usize> = (0..names.len()).collect();
    if let Some(numbers) = names.iter().map(|name| name.parse().ok()).collect::<Option<Vec<i64>>>() {
        order.sort_by_key(|&index| numbers[index]);
    }
    let mut ranks = vec![0; names.len()];
    for (rank, index) in order.into_iter().enumerate() {
        ranks[index] = rank;
    }
    ranks
}

/// Divides the sorted rows into chains. Each episode starts a chain, and so does a long gap within one.
pub(super) fn chains(sheet: &Sheet) -> Vec<Chain<'_>> {
    let episodes: Vec<&[Row]> =
        sheet.rows.chunk_by(|first, second| first.episode == second.episode).collect();
    let gaps = |rows: &[Row]| -> Vec<f64> {
        rows.array_windows()
            .map(|[first, second]| second.time - first.time)
            .filter(|&gap| gap > 0.0)
            .collect()
    };
    let overall = Spacing::of(episodes.iter().flat_map(|rows| gaps(rows)).collect());
    let mut chains: Vec<Chain<'_>> = Vec::new();
    for rows in episodes {
        let episode_gaps = gaps(rows);
        let spacing = if episode_gaps.len() < FEW_GAPS { overall } else { Spacing::of(episode_gaps) };
        let mut latest: Option<(usize, f64)> = None;
        for row in rows {
            let next = |(step, time): (usize, f64)| {
                if row.time == time { Some(step) } else { Some(step + spacing.steps(row.time - time)?) }
            };
            let step = latest.and_then(next);
            match chains.last_mut().zip(step) {
                Some((chain, step)) => chain.rows.push((step, row)),
                None => chains.push(Chain { rows: vec![(0, row)], spacing: spacing.usual }),
            }
            latest = Some((step.unwrap_or(0), row.time));
        }
    }
    chains
}

impl Sheet {
    pub fn has_action(&self, row: &Row) -> bool {
        row.has_unknown_action
            || [Part::Discrete, Part::Continuous].into_iter().any(|part| !self.part(row, part).is_empty())
    }

    /// Whether a row has any value. In a wide table, columns that all agents share do not count.
    pub fn has_values(&self, row: &Row) -> bool {
        let is_value = |part: Part| (Part::Observation..=Part::Position).contains(&part);
        let mut cells = self.fields.iter().zip(self.values(row));
        row.has_unknown_action
            || row.is_lost
            || cells.any(|(field, value)| is_value(field.part) && !field.is_shared && !value.is_nan())
    }

    pub fn flag(&self, row: &Row, part: Part) -> Option<bool> {
        self.part(row, part).first().map(|&value| value == 1.0)
    }
}

impl Chain<'_> {
    pub fn first_row(&self) -> &Row {
        let (_, row) = self.rows[0];
        row
    }
    /// The times of steps 0 to `steps`, inclusive. It is empty if the times are plain integers that count up by one.
    pub fn timeline(&self, steps: usize) -> Timeline {
        let first = self.first_row().time;
        let counts_up = |&(step, row): &(usize, &Row)| {
            let is_plain = row
                .time_text
                .as_deref()
                .is_none_or(|text| Cell::Text(text).number(None).is_ok() || !text.contains(['-', ':', '/']));
            is_plain && row.time == first + step as f64
        };
        let mut timeline = Timeline::default();
        if first.fract() == 0.0 && first.abs() < 1e15 && self.rows.iter().all(counts_up) {
            return timeline;
        }
        let mut rows = self.rows.iter().peekable();
        for step in 0..=steps {
            let at_step = std::iter::from_fn(|| rows.next_if(|(row_step, _)| *row_step == step));
            let row = at_step.last().map(|(_, row)| *row);
            let value = row.map_or_else(|| timeline.values[step - 1] + self.spacing, |row| row.time);
            timeline.texts.push(row.map_or_else(|| value.to_string().into(), Row::written_time));
            timeline.values.push(value);
        }
        timeline
    }
}
