//! ELAN's tab-delimited export, which has no header.

use crate::demos::source::{Cell, Kind};

/// The names of a row's columns, if it is one of ELAN's: the tier, perhaps the participant, then the start, the end and
/// perhaps the duration, each in one notation or several, and the annotation.
pub(super) fn names(cells: &[String], has_header: bool) -> Option<Vec<String>> {
    let is_time = |cell: &&String| Cell::Text(cell).kind() == Kind::Number;
    let first = (1..cells.len().min(4)).find(|&position| is_time(&&cells[position]))?;
    let mut count = cells[first..].iter().take_while(is_time).count();
    // An annotation may be a number too.
    count -= usize::from(first + count == cells.len());
    let number = |position: usize| seconds(&cells[first + position]);
    let notations = (1..=4).find(|&each| {
        3 * each == count
            && number(0)
                .zip(number(each))
                .zip(number(2 * each))
                .is_some_and(|((start, end), duration)| (end - start - duration).abs() < 0.002)
    });
    let notations = notations.or((count >= 2 && count.is_multiple_of(2)).then_some(count / 2))?;
    if has_header || Cell::Text(&cells[0]).kind() == Kind::Number && first == 1 {
        return None;
    }
    let unit = if cells[first].contains([':', '.', ',']) { "s" } else { "ms" };
    let name = |position: usize| match position.checked_sub(first) {
        None => ["Tier", "Participant", "Annotator"][position].into(),
        Some(0) => format!("Begin ({unit})"),
        Some(own) if own == notations => format!("End ({unit})"),
        Some(own) if own < count => format!("Duration {own}"),
        Some(own) if own == count => "Annotation".into(),
        Some(own) => format!("File {}", own - count),
    };
    Some((0..cells.len()).map(name).collect())
}

fn seconds(text: &str) -> Option<f64> {
    text.split(':')
        .try_fold(0.0, |total, part| Some(60.0 * total + part.replace(',', ".").parse::<f64>().ok()?))
}
