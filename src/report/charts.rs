//! Heat maps, box plots and curves.

use plotters::prelude::*;
use plotters::style::text_anchor::HPos;

use super::figure::{Area, Drawn, FAINT, Figure, INK, colour, font, legend, short};
use super::html::percent;
use crate::error::Result;
use crate::experiment::Tables;
use crate::text::counted;

/// A figure shows no more subtasks than this.
pub(super) const MOST_SUBTASKS: usize = 16;
const MOST_POINTS: usize = 300;

/// One axis of a figure: its title, and the number and the name of each entry that is shown.
pub(super) struct Axis {
    title: String,
    numbers: Vec<usize>,
    names: Vec<String>,
}

impl Axis {
    pub fn new(mut title: String, entries: impl Iterator<Item = (usize, String)>) -> Self {
        let (mut numbers, mut names): (Vec<_>, Vec<_>) = entries.unzip();
        if names.len() > MOST_SUBTASKS {
            title = format!("first {MOST_SUBTASKS} of {}, {title}", names.len());
        }
        numbers.truncate(MOST_SUBTASKS);
        names.truncate(MOST_SUBTASKS);
        Self { title, numbers, names }
    }
}

fn margin_for(names: &[String]) -> usize {
    16 + 7 * names.iter().map(|name| name.chars().count().min(16)).max().unwrap_or(0)
}

/// Draws each count as a percentage of its row's total.
pub(super) fn heat_map(counts: &[Vec<usize>], down: &Axis, across: &Axis) -> Result<Figure> {
    let (rows, columns) = (&down.names, &across.names);
    let left = margin_for(rows) as i32 + 10;
    let top = 62;
    let cell_height = 28;
    let cell_width = (margin_for(columns) - 8).clamp(46, (800 / columns.len()).max(46)) as i32;
    let width = (left + cell_width * columns.len() as i32 + 4).max(260);
    Figure::draw(width as usize, (top + cell_height * rows.len() as i32 + 6) as usize, |area| {
        area.draw(&Text::new(format!("rows: {}", short(&down.title, 34)), (0, 10), font(HPos::Left)))?;
        area.draw(&Text::new(format!("columns: {}", short(&across.title, 32)), (0, 28), font(HPos::Left)))?;
        for (column, name) in (0..).zip(columns) {
            area.draw(&Text::new(
                short(name, cell_width as usize / 7),
                (left + cell_width * column + cell_width / 2, top - 11),
                font(HPos::Center),
            ))?;
        }
        for ((row, name), counts) in (0..).zip(rows).zip(down.numbers.iter().map(|&row| &counts[row])) {
            let y = top + cell_height * row;
            let total: usize = counts.iter().sum();
            area.draw(&Text::new(short(name, 16), (left - 8, y + cell_height / 2), font(HPos::Right)))?;
            for (column, &count) in (0..).zip(across.numbers.iter().map(|&column| &counts[column])) {
                let x = left + cell_width * column;
                let fraction = count as f64 / total.max(1) as f64;
                area.draw(&Rectangle::new(
                    [(x, y), (x + cell_width - 2, y + cell_height - 2)],
                    colour(0).mix(0.04 + 0.96 * fraction).filled(),
                ))?;
                if count > 0 {
                    area.draw(&Text::new(
                        percent(fraction),
                        (x + cell_width / 2, y + cell_height / 2),
                        font(HPos::Center).color(if fraction > 0.65 { &WHITE } else { &INK }),
                    ))?;
                }
            }
        }
        Ok(())
    })
}

/// A box plot of each subtask's durations, which must be sorted. The whiskers span the 5th to the 95th percentile.
pub(super) fn durations(
    sorted: &[Vec<usize>],
    axis: &Axis,
    colour_of: impl Fn(usize) -> usize,
) -> Result<Figure> {
    let percentile = |values: &[usize], rank: usize| values[(values.len() - 1) * rank / 100];
    let names = &axis.names;
    let shown = || (0..).zip(axis.numbers.iter().map(|&subtask| &sorted[subtask]).zip(names));
    let longest = shown()
        .filter(|(_, (values, _))| !values.is_empty())
        .map(|(_, (values, _))| percentile(values, 95))
        .max()
        .unwrap_or(1);
    let left = margin_for(names) as i32;
    Figure::draw(left as usize + 440, 68 + 28 * shown().count(), |area| {
        area.draw(&Text::new("steps that a subtask lasts", (0, 10), font(HPos::Left)))?;
        area.draw(&Text::new(
            "line: 5th to 95th percentile; bar: middle half; gap: median",
            (0, 28),
            font(HPos::Left),
        ))?;
        for (row, (values, name)) in shown() {
            let y = 76 + 28 * row;
            let fill = colour(colour_of(axis.numbers[row as usize])).filled();
            area.draw(&Text::new(short(name, 16), (left - 8, y), font(HPos::Right)))?;
            if values.is_empty() {
                area.draw(&Text::new("never held", (left, y), font(HPos::Left)))?;
                continue;
            }
            let [low, lower, median, upper, high] =
                [5, 25, 50, 75, 95].map(|rank| left + (250 * percentile(values, rank) / longest) as i32);
            area.draw(&Rectangle::new([(low, y - 1), (high, y + 1)], fill))?;
            area.draw(&Rectangle::new([(lower - 3, y - 8), (upper + 3, y + 8)], fill))?;
            area.draw(&Rectangle::new([(median - 1, y - 8), (median + 1, y + 8)], WHITE.filled()))?;
            area.draw(&Text::new(
                format!("median {}, of {}", percentile(values, 50), counted(values.len(), "bout")),
                (left + 265, y),
                font(HPos::Left),
            ))?;
        }
        Ok(())
    })
}

/// Draws a line chart. Each series is the number of its colour, and its points.
pub(super) fn lines(
    area: &Area<'_>,
    title: &str,
    across: &str,
    series: &[(usize, Vec<(f64, f64)>)],
) -> Drawn {
    let span = |axis: fn(&(f64, f64)) -> f64| {
        let values = series.iter().flat_map(|(_, points)| points).map(axis);
        let (low, high) = (values.clone().fold(f64::MAX, f64::min), values.fold(f64::MIN, f64::max));
        let room = ((high - low) * 0.04).max(1e-3 * high.abs()).max(1e-6);
        if low <= high { low - room..high + room } else { 0.0..1.0 }
    };
    let mut chart = ChartBuilder::on(area);
    chart
        .caption(title, ("sans-serif", 16))
        .margin(10)
        .margin_right(22)
        .x_label_area_size(38)
        .y_label_area_size(52);
    let mut chart = chart.build_cartesian_2d(span(|point| point.0), span(|point| point.1))?;
    let tick_label = |value: &f64| {
        if *value >= 10_000.0 {
            format!("{}k", value / 1000.0)
        } else {
            format!("{}", (value * 100.0).round() / 100.0)
        }
    };
    let mut mesh = chart.configure_mesh();
    mesh.x_labels(5)
        .y_labels(5)
        .max_light_lines(0)
        .bold_line_style(FAINT)
        .axis_style(FAINT)
        .label_style(("sans-serif", 13));
    mesh.x_desc(across).x_label_formatter(&tick_label).draw()?;
    for (index, points) in series {
        // A long series is thinned by averaging neighbouring points.
        let mean = |chunk: &[(f64, f64)]| {
            let count = chunk.len() as f64;
            chunk.iter().fold((0.0, 0.0), |(mean_x, mean_y), (x, y)| (mean_x + x / count, mean_y + y / count))
        };
        let line = LineSeries::new(
            points.chunks(points.len().div_ceil(MOST_POINTS).max(1)).map(mean),
            colour(*index).filled().stroke_width(2),
        );
        chart.draw_series(line.point_size(if points.len() < 3 { 3 } else { 0 }))?;
    }
    Ok(())
}

/// Team return against environment steps: a panel for each domain of a sweep, with each method's mean over seeds.
///
/// # Errors
/// If the figure cannot be drawn.
pub fn learning_curves(tables: &Tables) -> Result<Figure> {
    let has_curve = |row: &&String| tables.domains.iter().any(|domain| !tables.curve(row, domain).is_empty());
    let rows: Vec<&String> = tables.rows.iter().filter(has_curve).collect();
    let (across, down) = (tables.domains.len().min(2), tables.domains.len().div_ceil(2));
    Figure::draw(480 * across, 64 + 300 * down, |area| {
        let (key, panels) = area.split_vertically(64);
        legend(&key, rows.iter().map(|&row| row.clone()).enumerate())?;
        panels.split_evenly((down, across)).iter().zip(&tables.domains).try_for_each(|(panel, domain)| {
            let series: Vec<_> = rows.iter().map(|row| tables.curve(row, domain)).enumerate().collect();
            lines(panel, &format!("team return on {domain}"), "environment steps", &series)
        })
    })
}
