//! Stacked horizontal bars.

use fastsecagg_common::failure::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::HPos;

use super::{Key, WIDTH, colour, figure, font};

const ROW_HEIGHT: u32 = 40;

pub struct Bar {
    pub name: String,
    /// One for each part.
    pub values: Vec<f64>,
}

/// One bar a row, stacked from `parts`, with its total at the end.
pub fn bars(bars: &[Bar], parts: &[&str], format: fn(f64) -> String) -> Result<String> {
    let mut legend = Vec::new();
    for (index, &name) in parts.iter().enumerate() {
        legend.push(Key::new(colour(index), name));
    }
    let mut longest = f64::MIN_POSITIVE;
    for bar in bars {
        longest = longest.max(bar.values.iter().sum());
    }
    let x = |total: f64| 24 + (total / longest * f64::from(WIDTH - 110)) as i32;
    let height = bars.len() as u32 * ROW_HEIGHT + 12;
    figure(height, &legend, parts.len().min(3), |area| {
        let style = font(15, HPos::Left);
        for (row, bar) in bars.iter().enumerate() {
            let top = 8 + row as i32 * ROW_HEIGHT as i32;
            area.draw_text(&bar.name, &style, (24, top + 7))?;
            let mut total = 0.0;
            for (index, value) in bar.values.iter().enumerate() {
                let corners = [(x(total), top + 17), (x(total + value), top + 32)];
                area.draw(&Rectangle::new(corners, colour(index).filled()))?;
                total += value;
            }
            area.draw_text(&format(total), &style, (x(total) + 6, top + 25))?;
        }
        Ok(())
    })
}
