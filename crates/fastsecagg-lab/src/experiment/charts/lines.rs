//! Lines with markers and error bars.

use std::ops::Range;

use fastsecagg_common::failure::Result;
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;
use plotters::style::text_anchor::HPos;

use super::{Area, Drawn, FAINT, Key, WIDTH, colour, figure, font};

type Chart<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;

#[derive(Clone, Copy)]
pub struct Axis {
    pub title: &'static str,
    pub logarithmic: bool,
    pub format: fn(f64) -> String,
}

pub struct Series {
    pub name: String,
    pub markers: Vec<Marker>,
}

/// A point, and the ends of the interval around its `y`.
pub struct Marker {
    pub x: f64,
    pub y: f64,
    pub low: f64,
    pub high: f64,
}

/// An axis fitted to its values.
struct Scale {
    axis: Axis,
    range: Range<f64>,
    /// Round values within the range.
    ticks: Vec<f64>,
}

impl Axis {
    fn place(self, value: f64) -> f64 {
        if self.logarithmic {
            value.max(1e-12).log10()
        } else {
            value
        }
    }

    fn label(self, place: f64) -> String {
        let value = if self.logarithmic {
            10f64.powf(place)
        } else {
            place
        };
        (self.format)(value)
    }

    fn fit(self, values: impl Iterator<Item = f64>) -> Scale {
        let mut low = f64::MAX;
        let mut high = f64::MIN;
        for value in values {
            low = low.min(self.place(value));
            high = high.max(self.place(value));
        }
        let mut scale = if self.logarithmic {
            Scale::logarithmic(self, low, high)
        } else {
            Scale::linear(self, low, high)
        };
        scale.ticks.retain(|tick| scale.range.contains(tick));
        scale
    }
}

impl Scale {
    fn logarithmic(axis: Axis, low: f64, high: f64) -> Self {
        let range = low - 0.12..high + 0.12;
        let multiples: &[f64] = if range.end - range.start > 2.6 {
            &[1.0]
        } else {
            &[1.0, 2.0, 5.0]
        };
        let ticks = round_numbers(multiples).map(f64::log10).collect();
        Self { axis, range, ticks }
    }

    fn linear(axis: Axis, low: f64, high: f64) -> Self {
        let start = low.min(0.0);
        let end = high.max(low + 1e-9);
        let step = round_numbers(&[1.0, 2.0, 5.0])
            .find(|step| step * 7.0 > end)
            .unwrap_or(1.0);
        let margin = 0.03 * (end - start);
        Self {
            axis,
            range: start - margin..end + margin,
            ticks: (0..8).map(|index| f64::from(index) * step).collect(),
        }
    }
}

/// These multiples of each power of ten, rising.
fn round_numbers(multiples: &[f64]) -> impl Iterator<Item = f64> {
    (-12..15).flat_map(move |power| multiples.iter().map(move |m| m * 10f64.powi(power)))
}

pub fn lines(x: Axis, y: Axis, series: &[Series]) -> Result<String> {
    let mut legend = Vec::new();
    let mut widest = 1;
    for (index, series) in series.iter().enumerate() {
        legend.push(Key::new(colour(index), &series.name));
        widest = widest.max(series.name.chars().count() + 4);
    }
    let markers = || series.iter().flat_map(|series| &series.markers);
    let x_scale = x.fit(markers().map(|marker| marker.x));
    let y_scale = y.fit(markers().flat_map(|marker| [marker.low, marker.high]));
    figure(310, &legend, (62 / widest).max(1), |area| {
        let mut chart = ChartBuilder::on(area)
            .margin(12)
            .margin_right(28)
            .margin_left(92)
            .margin_bottom(52)
            .build_cartesian_2d(x_scale.range.clone(), y_scale.range.clone())?;
        draw_axes(area, &mut chart, &x_scale, &y_scale)?;
        for (index, series) in series.iter().enumerate() {
            draw_series(&mut chart, x, y, &series.markers, colour(index))?;
        }
        Ok(())
    })
}

/// Ticks are drawn here because plotters spaces them badly on short logarithmic axes.
fn draw_axes(area: &Area<'_>, chart: &mut Chart<'_, '_>, x: &Scale, y: &Scale) -> Drawn {
    let left = x.range.start;
    let right = x.range.end;
    let bottom = y.range.start;
    let top = y.range.end;
    for &tick in &x.ticks {
        chart.draw_series([PathElement::new([(tick, bottom), (tick, top)], FAINT)])?;
        let (across, down) = chart.backend_coord(&(tick, bottom));
        let style = font(15, HPos::Center);
        area.draw_text(&x.axis.label(tick), &style, (across, down + 14))?;
    }
    for &tick in &y.ticks {
        chart.draw_series([PathElement::new([(left, tick), (right, tick)], FAINT)])?;
        let (across, down) = chart.backend_coord(&(left, tick));
        let style = font(15, HPos::Right);
        area.draw_text(&y.axis.label(tick), &style, (across - 7, down))?;
    }
    let corner = [(left, top), (left, bottom), (right, bottom)];
    chart.draw_series([PathElement::new(corner, BLACK)])?;
    let level = font(17, HPos::Center);
    let upright = level.transform(FontTransform::Rotate270);
    area.draw_text(x.axis.title, &level, (WIDTH as i32 / 2 + 32, 294))?;
    area.draw_text(y.axis.title, &upright, (14, 135))?;
    Ok(())
}

fn draw_series(
    chart: &mut Chart<'_, '_>,
    x: Axis,
    y: Axis,
    markers: &[Marker],
    colour: RGBColor,
) -> Drawn {
    let centre = |marker: &Marker| (x.place(marker.x), y.place(marker.y));
    let low = |marker: &Marker| (x.place(marker.x), y.place(marker.low));
    let high = |marker: &Marker| (x.place(marker.x), y.place(marker.high));
    let line = LineSeries::new(markers.iter().map(centre), colour.stroke_width(2));
    chart.draw_series(line)?;
    for marker in markers {
        chart.draw_series([PathElement::new([low(marker), high(marker)], colour)])?;
    }
    for end in markers.iter().map(low).chain(markers.iter().map(high)) {
        let cap = EmptyElement::at(end) + PathElement::new([(-4, 0), (4, 0)], colour);
        chart.draw_series([cap])?;
    }
    for marker in markers {
        chart.draw_series([Circle::new(centre(marker), 3, colour.filled())])?;
    }
    Ok(())
}
