//! The report's figures, as SVG from `plotters`.

mod bars;
mod lines;
mod peeling;

use fastsecagg_common::failure::{Failure, Result};
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

pub use bars::{Bar, bars};
pub use lines::{Axis, Marker, Series, lines};
pub use peeling::peeling;

/// Okabe and Ito's palette, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(213, 94, 0),
    RGBColor(70, 70, 70),
];
const FAINT: RGBColor = RGBColor(232, 232, 232);
const WIDTH: u32 = 520;
const LEGEND_LINE: u32 = 19;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = Result<(), Box<dyn std::error::Error>>;

/// An entry of a legend.
struct Key {
    colour: RGBColor,
    name: String,
}

impl Key {
    fn new(colour: RGBColor, name: impl Into<String>) -> Self {
        Self {
            colour,
            name: name.into(),
        }
    }
}

/// Black text, centred vertically on its anchor.
fn font(size: u32, anchor: HPos) -> TextStyle<'static> {
    let style = ("sans-serif", size).into_font().color(&BLACK);
    style.pos(Pos::new(anchor, VPos::Center))
}

fn colour(index: usize) -> RGBColor {
    COLOURS[index % COLOURS.len()]
}

/// A figure of the given height, with a legend of `columns` columns below it.
fn figure(
    height: u32,
    legend: &[Key],
    columns: usize,
    draw: impl FnOnce(&Area<'_>) -> Drawn,
) -> Result<String> {
    let mut svg = String::new();
    let legend_height = LEGEND_LINE * legend.len().div_ceil(columns) as u32 + 8;
    let paint = |svg: &mut String| -> Drawn {
        let backend = SVGBackend::with_string(svg, (WIDTH, height + legend_height));
        let root = backend.into_drawing_area();
        root.fill(&WHITE)?;
        let (plot, below) = root.split_vertically(height);
        draw(&plot)?;
        draw_legend(&below, legend, columns)?;
        Ok(root.present()?)
    };
    paint(&mut svg).map_err(Failure::other)?;
    Ok(svg)
}

fn draw_legend(area: &Area<'_>, legend: &[Key], columns: usize) -> Drawn {
    for (index, key) in legend.iter().enumerate() {
        let x = 24 + (index % columns * (WIDTH as usize - 30) / columns) as i32;
        let y = 4 + (index / columns) as i32 * LEGEND_LINE as i32;
        let swatch = [(x, y), (x + 12, y + 12)];
        area.draw(&Rectangle::new(swatch, key.colour.filled()))?;
        area.draw_text(&key.name, &font(15, HPos::Left), (x + 18, y + 7))?;
    }
    Ok(())
}
