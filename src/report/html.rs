//! The pieces of HTML that sections share. All text from a user passes through [`escape`].

use super::figure::{Figure, hex};
use crate::error::Result;

/// Escapes text for HTML, and replaces control characters with spaces.
pub(super) fn escape(text: &str) -> String {
    let plain = text.replace(|letter: char| letter.is_control(), " ");
    plain
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace('\'', "&#39;")
}

/// A whole document. `head` is appended to the elements that every page has in its `<head>`.
pub(super) fn page(title: &str, head: &str, body: &str) -> String {
    format!(
        "<!doctype html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\"><title>{title}</title>\
         {head}</head>\n<body>{body}</body></html>\n"
    )
}

pub(super) fn table(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let header: String = header.iter().map(|cell| format!("<th>{}</th>", escape(cell))).collect();
    let line = |row: Vec<String>| {
        format!(
            "<tr>{}</tr>\n",
            row.iter().map(|cell| format!("<td>{}</td>", escape(cell))).collect::<String>()
        )
    };
    format!("<table><tr>{header}</tr>\n{}</table>", rows.into_iter().map(line).collect::<String>())
}

/// Lays figures side by side, in a row that wraps.
pub(super) fn row(figures: impl IntoIterator<Item = Result<Figure>>) -> Result<String> {
    let figures: String =
        figures.into_iter().map(|figure| Ok(figure?.svg().to_owned())).collect::<Result<_>>()?;
    Ok(if figures.is_empty() { figures } else { format!("<div class=\"row\">{figures}</div>") })
}

/// Puts an introductory paragraph before the body. An empty body stays empty.
pub(super) fn introduced(introduction: &str, body: String) -> String {
    if body.is_empty() { body } else { format!("<p>{introduction}</p>\n{body}") }
}

pub(super) fn heading(text: &str) -> String {
    let mut letters = text.chars();
    let first: String = letters.next().into_iter().flat_map(char::to_uppercase).collect();
    format!("<h3>{}</h3>", escape(&(first + letters.as_str())))
}

/// One entry of a legend: a coloured square, and then the name.
pub(super) fn key(colour: usize, name: &str) -> String {
    format!("<span class=\"key\"><i style=\"background:{}\"></i>{}</span>", hex(colour), escape(name))
}

pub(super) fn percent(fraction: f64) -> String {
    if fraction > 0.0 && fraction < 0.005 { "<1%".into() } else { format!("{:.0}%", 100.0 * fraction) }
}

/// A value with enough decimals to show a difference of `scale`.
pub(super) fn number(value: f64, scale: f64) -> String {
    let decimals = if scale.is_normal() { (1.0 - scale.abs().log10().floor()).clamp(0.0, 12.0) } else { 0.0 };
    let text = format!("{value:.0$}", decimals as usize);
    if text.trim_matches(['-', '0', '.']).is_empty() { "0".into() } else { text }
}
