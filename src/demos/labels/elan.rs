//! ELAN's tab-delimited export, which has no header.

use crate::demos::source::{Cell, Kind};

pub(super) const TIER: &str = "Tier";
/// The tier, the participant and the annotator may come before the times.
const BEFORE_TIMES: [&str; 3] = [TIER, "Participant", "Annotator"];
/// ELAN can write each time in several notations, one cell for each.
const MOST_NOTATIONS: usize = 4;

/// Which cells of a row hold times.
struct TimeCells {
    first: usize,
    /// How many cells each time fills.
    notations: usize,
    /// How many cells all the times fill.
    count: usize,
}

/// Names the columns, if the row looks like one of ELAN's. Such a row has the tier, perhaps the participant and the
/// annotator, the start, the end, perhaps the duration, the annotation, and perhaps the file.
pub(super) fn names(cells: &[String], has_header: bool) -> Option<Vec<String>> {
    let TimeCells { first, notations, count } = with_duration(cells).or_else(|| without_duration(cells))?;
    if has_header || is_time(&cells[0]) && first == 1 {
        return None;
    }
    let unit = if cells[first].contains([':', '.', ',']) { "s" } else { "ms" };
    let name = |position: usize| match position.checked_sub(first) {
        None => BEFORE_TIMES[position].into(),
        Some(0) => format!("Begin ({unit})"),
        Some(offset) if offset == notations => format!("End ({unit})"),
        Some(offset) if offset < count => format!("Duration {offset}"),
        Some(offset) if offset == count => "Annotation".into(),
        Some(offset) if offset == count + 1 && cells[position].ends_with(".eaf") => "Episode".into(),
        Some(offset) => format!("File {}", offset - count),
    };
    Some((0..cells.len()).map(name).collect())
}

/// Finds a start, an end and a duration that equals their difference. Looking for numbers would not be enough, since
/// a participant or an annotation may be a number too.
fn with_duration(cells: &[String]) -> Option<TimeCells> {
    let fits = |&TimeCells { first, notations, count }: &TimeCells| {
        let time = |position: usize| seconds(cells.get(first + position * notations)?);
        let [Some(start), Some(end), Some(duration)] = [0, 1, 2].map(time) else { return false };
        first + count < cells.len() && duration > 0.0 && (end - start - duration).abs() < 0.002
    };
    let starting_at = |first: usize| {
        (1..=MOST_NOTATIONS).map(move |notations| TimeCells { first, notations, count: 3 * notations })
    };
    (1..=BEFORE_TIMES.len()).flat_map(starting_at).find(fits)
}

/// Takes the first run of numbers after the tier as a start and an end.
fn without_duration(cells: &[String]) -> Option<TimeCells> {
    let first = (1..cells.len().min(BEFORE_TIMES.len() + 1)).find(|&position| is_time(&cells[position]))?;
    let count = cells[first..].iter().take_while(|cell| is_time(cell)).count();
    // If the numbers run to the end of the row, the last is the annotation.
    let count = count - usize::from(first + count == cells.len());
    (count >= 2 && count.is_multiple_of(2)).then_some(TimeCells { first, notations: count / 2, count })
}

fn is_time(cell: &str) -> bool {
    Cell::Text(cell).kind() == Kind::Number
}

fn seconds(text: &str) -> Option<f64> {
    text.split(':')
        .try_fold(0.0, |total, part| Some(60.0 * total + part.replace(',', ".").parse::<f64>().ok()?))
}
