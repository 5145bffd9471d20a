//! ELAN's tab-delimited export, which has no header.

use crate::demos::source::{Cell, Kind};

pub(super) const TIER: &str = "Tier";
/// The tier, the participant and the annotator may come before the times.
const BEFORE_TIMES: [&str; 3] = [TIER, "Participant", "Annotator"];
const MOST_NOTATIONS: usize = 4;

/// Where a row's times start, how many notations each has, and how many cells they fill.
type Times = (usize, usize, usize);

/// The names of a row's columns, if it is one of ELAN's: the tier, perhaps the participant, then the start, the end and
/// perhaps the duration, each in one notation or several, the annotation, and perhaps the file.
pub(super) fn names(cells: &[String], has_header: bool) -> Option<Vec<String>> {
    let (first, notations, count) = with_duration(cells).or_else(|| without_duration(cells))?;
    if has_header || is_time(&cells[0]) && first == 1 {
        return None;
    }
    let unit = if cells[first].contains([':', '.', ',']) { "s" } else { "ms" };
    let name = |position: usize| match position.checked_sub(first) {
        None => BEFORE_TIMES[position].into(),
        Some(0) => format!("Begin ({unit})"),
        Some(own) if own == notations => format!("End ({unit})"),
        Some(own) if own < count => format!("Duration {own}"),
        Some(own) if own == count => "Annotation".into(),
        Some(own) if own == count + 1 && cells[position].ends_with(".eaf") => "Episode".into(),
        Some(own) => format!("File {}", own - count),
    };
    Some((0..cells.len()).map(name).collect())
}

/// A participant or an annotation may be a number too, so the times are known by a duration that fits them.
fn with_duration(cells: &[String]) -> Option<Times> {
    let fits = |&(first, each, count): &Times| {
        let time = |position: usize| seconds(cells.get(first + position * each)?);
        first + count < cells.len()
            && matches!([0, 1, 2].map(time), [Some(start), Some(end), Some(duration)] if duration > 0.0 && (end - start - duration).abs() < 0.002)
    };
    (1..=BEFORE_TIMES.len())
        .flat_map(|first| (1..=MOST_NOTATIONS).map(move |each| (first, each, 3 * each)))
        .find(fits)
}

fn without_duration(cells: &[String]) -> Option<Times> {
    let first = (1..cells.len().min(BEFORE_TIMES.len() + 1)).find(|&position| is_time(&cells[position]))?;
    let count = cells[first..].iter().take_while(|cell| is_time(cell)).count();
    // An annotation may be a number too.
    let count = count - usize::from(first + count == cells.len());
    (count >= 2 && count.is_multiple_of(2)).then_some((first, count / 2, count))
}

fn is_time(cell: &str) -> bool {
    Cell::Text(cell).kind() == Kind::Number
}

fn seconds(text: &str) -> Option<f64> {
    text.split(':')
        .try_fold(0.0, |total, part| Some(60.0 * total + part.replace(',', ".").parse::<f64>().ok()?))
}
