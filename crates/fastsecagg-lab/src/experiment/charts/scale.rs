//! Axes. Ticks are placed here because plotters spaces them badly on short logarithmic axes.

use std::ops::Range;

use plotters::prelude::*;
use plotters::style::text_anchor::HPos;

use super::{Area, Drawn, FAINT, font, upright};

/// The height of a horizontal axis's ticks and label.
pub const AXIS_HEIGHT: i32 = 48;

#[derive(Clone)]
pub struct Axis {
    pub label: String,
    spacing: Spacing,
    format: fn(f64) -> String,
}

#[derive(Clone)]
enum Spacing {
    Linear,
    Logarithmic,
    /// Named bands from 0 to 1, from 1 to 2, and so on.
    Bands(Vec<String>),
}

/// An axis fitted to its values and its pixels.
pub(super) struct Scale<'a> {
    axis: &'a Axis,
    range: Range<f64>,
    pixels: Range<i32>,
    /// Round values, some of them within the range.
    ticks: Vec<f64>,
}

impl Axis {
    pub fn linear(label: &str, format: fn(f64) -> String) -> Self {
        Self {
            label: label.into(),
            spacing: Spacing::Linear,
            format,
        }
    }

    pub fn logarithmic(label: &str, format: fn(f64) -> String) -> Self {
        Self {
            spacing: Spacing::Logarithmic,
            ..Self::linear(&format!("{label} (log scale)"), format)
        }
    }

    pub fn bands(label: &str, names: &[&str]) -> Self {
        let names = names.iter().map(|name| name.to_string()).collect();
        Self {
            spacing: Spacing::Bands(names),
            ..Self::linear(label, |_| String::new())
        }
    }

    fn place(&self, value: f64) -> f64 {
        match self.spacing {
            Spacing::Logarithmic => value.max(1e-15).log10(),
            _ => value,
        }
    }

    pub(super) fn fit(&self, values: impl Iterator<Item = f64>, pixels: Range<i32>) -> Scale<'_> {
        let mut low = f64::MAX;
        let mut high = f64::MIN;
        for value in values {
            low = low.min(self.place(value));
            high = high.max(self.place(value));
        }
        let (range, ticks) = match &self.spacing {
            Spacing::Bands(names) => (
                0.0..names.len() as f64,
                (0..=names.len()).map(|edge| edge as f64).collect(),
            ),
            Spacing::Logarithmic => {
                let multiples: &[f64] = if high - low > 2.3 {
                    &[1.0]
                } else if high - low > 0.8 {
                    &[1.0, 2.0, 5.0]
                } else {
                    &[1.0, 2.0, 3.0, 5.0, 7.0]
                };
                let stride = ((high - low) / 7.0).max(0.0) as usize + 1;
                // Wide enough for two ticks.
                let margin = f64::max(0.1, (0.8 - (high - low)) / 2.0);
                (
                    low - margin..high + margin,
                    round_numbers(multiples).step_by(stride).collect(),
                )
            }
            Spacing::Linear => {
                let end = if high > 0.0 { high } else { 1.0 };
                let step = round_numbers(&[1.0, 2.0, 5.0])
                    .find(|step| step * 6.0 > end)
                    .unwrap_or(end);
                (
                    -0.03 * end..1.03 * end,
                    (0..8).map(|index| f64::from(index) * step).collect(),
                )
            }
        };
        Scale {
            axis: self,
            range,
            pixels,
            ticks,
        }
    }
}

/// These multiples of each power of ten, rising.
fn round_numbers(multiples: &[f64]) -> impl Iterator<Item = f64> {
    (-15..15).flat_map(move |power| {
        multiples
            .iter()
            .map(move |multiple| multiple * 10f64.powi(power))
    })
}

impl Scale<'_> {
    pub fn pixel(&self, value: f64) -> i32 {
        let along =
            (self.axis.place(value) - self.range.start) / (self.range.end - self.range.start);
        self.pixels.start
            + (along.clamp(0.0, 1.0) * f64::from(self.pixels.end - self.pixels.start)).round()
                as i32
    }

    fn ticks(&self) -> impl Iterator<Item = f64> {
        let shown = self.range.start..=self.range.end;
        self.ticks
            .iter()
            .copied()
            .filter(move |&tick| shown.contains(&self.axis.place(tick)))
    }

    /// Below a plot that covers these rows of pixels.
    pub fn draw_horizontal(&self, area: &Area<'_>, rows: Range<i32>) -> Drawn {
        let style = font(15, HPos::Center);
        for tick in self.ticks() {
            let x = self.pixel(tick);
            area.draw(&PathElement::new([(x, rows.start), (x, rows.end)], FAINT))?;
            area.draw_text(&(self.axis.format)(tick), &style, (x, rows.end + 14))?;
        }
        if let Spacing::Bands(names) = &self.axis.spacing {
            for (index, name) in names.iter().enumerate() {
                area.draw_text(
                    name,
                    &style,
                    (self.pixel(index as f64 + 0.5), rows.end + 14),
                )?;
            }
        }
        let Range { start, end } = self.pixels;
        area.draw(&PathElement::new(
            [(start, rows.end), (end, rows.end)],
            BLACK,
        ))?;
        Ok(area.draw_text(
            &self.axis.label,
            &font(17, HPos::Center),
            ((start + end) / 2, rows.end + 35),
        )?)
    }

    /// Left of a plot that covers these columns of pixels.
    pub fn draw_vertical(&self, area: &Area<'_>, columns: Range<i32>) -> Drawn {
        for tick in self.ticks() {
            let y = self.pixel(tick);
            area.draw(&PathElement::new(
                [(columns.start, y), (columns.end, y)],
                FAINT,
            ))?;
            area.draw_text(
                &(self.axis.format)(tick),
                &font(15, HPos::Right),
                (columns.start - 7, y),
            )?;
        }
        let Range { start, end } = self.pixels;
        area.draw(&PathElement::new(
            [(columns.start, start), (columns.start, end)],
            BLACK,
        ))?;
        upright(area, &self.axis.label, (start + end) / 2)
    }
}
