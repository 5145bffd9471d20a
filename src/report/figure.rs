//! An SVG figure, and the colours and font that all figures share.

use std::path::Path;

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::error::{Error, Result};
use crate::files;

pub(super) type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
pub(super) type Drawn = Result<(), DrawingAreaErrorKind<std::io::Error>>;

pub(super) const INK: RGBColor = RGBColor(51, 51, 51);
pub(super) const FAINT: RGBColor = RGBColor(225, 225, 225);

/// Okabe and Ito's colours, then four of Paul Tol's. Colour-blind readers can tell them apart.
const PALETTE: [u32; 12] = [
    0x0072b2, 0xe69f00, 0x009e73, 0xcc79a7, 0x56b4e9, 0xd55e00, 0xf0e442, 0x000000, 0x332288, 0x999933,
    0x882255, 0x999999,
];

pub(super) fn colour(index: usize) -> RGBColor {
    let Some(known) = PALETTE.get(index) else {
        // Steps of the golden angle keep neighbours far apart in hue.
        let (red, green, blue) =
            HSLColor((index as f64 * 0.381_966).fract(), 0.6, [0.35, 0.55, 0.72][index % 3]).rgb();
        return RGBColor(red, green, blue);
    };
    let [_, red, green, blue] = known.to_be_bytes();
    RGBColor(red, green, blue)
}

pub(super) fn hex(index: usize) -> String {
    let RGBColor(red, green, blue) = colour(index);
    format!("#{red:02x}{green:02x}{blue:02x}")
}

pub(super) fn font(align: HPos) -> TextStyle<'static> {
    ("sans-serif", 15).into_font().color(&INK).pos(Pos::new(align, VPos::Center))
}

/// A name cut to fit a figure, without the control characters that XML forbids.
pub(super) fn short(name: &str, max_letters: usize) -> String {
    let letters = name.chars().map(|letter| if letter.is_control() { ' ' } else { letter });
    if name.chars().count() > max_letters {
        letters.take(max_letters - 1).chain(['…']).collect()
    } else {
        letters.collect()
    }
}

/// Draws a legend in a row, which wraps at the area's edge.
pub(super) fn legend(area: &Area<'_>, entries: impl Iterator<Item = (usize, String)>) -> Drawn {
    let (mut x, mut y) = (10, 12);
    for (index, name) in entries {
        let width = 34 + 7 * name.chars().count() as i32;
        if x + width > area.dim_in_pixel().0 as i32 {
            (x, y) = (10, y + 18);
        }
        area.draw(&Rectangle::new([(x, y - 5), (x + 12, y + 5)], colour(index).filled()))?;
        area.draw(&Text::new(name, (x + 17, y), font(HPos::Left)))?;
        x += width;
    }
    Ok(())
}

/// A drawing, as SVG.
#[derive(Clone, Debug)]
pub struct Figure(pub(super) String);

impl Figure {
    pub(super) fn draw(width: usize, height: usize, paint: impl FnOnce(&Area<'_>) -> Drawn) -> Result<Self> {
        let mut svg = String::new();
        let area = SVGBackend::with_string(&mut svg, (width as u32, height as u32)).into_drawing_area();
        let drawn = area.fill(&WHITE).and_then(|()| paint(&area)).and_then(|()| area.present());
        drop(area);
        drawn.map_err(|cause| Error::Unsupported(format!("a figure could not be drawn: {cause}")))?;
        // These attributes only repeat SVG's defaults, and take a quarter of the bytes.
        Ok(Self(svg.replace(" opacity=\"1\"", "").replace(" stroke=\"none\"", "")))
    }

    /// The SVG text.
    pub fn svg(&self) -> &str {
        &self.0
    }

    /// Writes the figure as an SVG file.
    ///
    /// # Errors
    /// If the file cannot be written.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        files::write(path.as_ref(), self.0.as_bytes())
    }
}
