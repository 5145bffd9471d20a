//! SVG written directly, for figures with thousands of marks. All marks of one style make one path.

use std::collections::BTreeMap;

use super::figure::{Figure, hex};
use super::html::escape;

const GREY: &str = "#dddddd";

#[derive(Default)]
pub(super) struct Canvas {
    /// The commands of each path, by layer and style. Lower layers are drawn first.
    paths: BTreeMap<(u8, String), String>,
    texts: String,
}

impl Canvas {
    fn add(&mut self, layer: u8, style: String, commands: &str) {
        self.paths.entry((layer, style)).or_default().push_str(commands);
    }

    pub fn block(&mut self, colour: usize, [left, top]: [usize; 2], [width, height]: [usize; 2]) {
        self.add(
            1,
            format!("fill=\"{}\"", hex(colour)),
            &format!("M{left} {top}h{width}v{height}h-{width}z"),
        );
    }

    /// A dot with no colour is grey and lies behind the rest.
    pub fn dot(&mut self, colour: Option<usize>, [x, y]: [usize; 2]) {
        let style = format!(
            "stroke=\"{}\" stroke-width=\"3\" stroke-linecap=\"round\"",
            colour.map_or(GREY.into(), hex)
        );
        self.add(u8::from(colour.is_some()), style, &format!("M{x} {y}h.1"));
    }

    pub fn line(&mut self, colour: Option<usize>, points: impl IntoIterator<Item = [usize; 2]>) {
        let points: Vec<String> = points.into_iter().map(|[x, y]| format!("{x} {y}")).collect();
        let style = match colour {
            Some(colour) => format!(
                "stroke=\"{}\" stroke-width=\"2\" stroke-linecap=\"round\" stroke-linejoin=\"round\" opacity=\".8\"",
                hex(colour)
            ),
            None => format!("stroke=\"{GREY}\""),
        };
        self.add(u8::from(colour.is_some()), style + " fill=\"none\"", &format!("M{}", points.join(" ")));
    }

    /// `anchor` is `start`, `middle` or `end`.
    pub fn text(&mut self, text: &str, [x, y]: [usize; 2], anchor: &str) {
        self.texts +=
            &format!("<text x=\"{x}\" y=\"{}\" text-anchor=\"{anchor}\">{}</text>", y + 4, escape(text));
    }

    pub fn figure(self, width: usize, height: usize) -> Figure {
        let paths: String = self
            .paths
            .iter()
            .map(|((_, style), commands)| format!("<path {style} d=\"{commands}\"/>"))
            .collect();
        Figure(format!(
            "<svg width=\"{width}\" height=\"{height}\" viewBox=\"0 0 {width} {height}\" xmlns=\"http://www.w3.org/2000/svg\" \
             font-family=\"sans-serif\" font-size=\"12\" fill=\"#333\">{paths}{}</svg>",
            self.texts
        ))
    }
}
