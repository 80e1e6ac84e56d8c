//! The report's figures, as SVG from `plotters`.

use fastsecagg_common::failure::{Failure, Result};
use fastshare_core::{Layout, Peeler};
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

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

#[derive(Clone, Copy)]
pub struct Axis {
    pub title: &'static str,
    pub logarithmic: bool,
    pub format: fn(f64) -> String,
}

pub struct Series {
    pub name: String,
    /// `x`, `y`, and the ends of the interval around `y`.
    pub points: Vec<[f64; 4]>,
}

fn font(size: u32) -> TextStyle<'static> {
    ("sans-serif", size).into_font().color(&BLACK)
}

fn colour(index: usize) -> RGBColor {
    COLOURS[index % COLOURS.len()]
}

/// A figure of the given height, with a legend of `columns` columns below it.
fn figure(
    height: u32,
    legend: &[(RGBColor, String)],
    columns: usize,
    draw: impl FnOnce(&Area<'_>) -> Drawn,
) -> Result<String> {
    let mut svg = String::new();
    let drawn = (|| -> Drawn {
        let size = (
            WIDTH,
            height + LEGEND_LINE * legend.len().div_ceil(columns) as u32 + 8,
        );
        let root = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        root.fill(&WHITE)?;
        let (plot, key) = root.split_vertically(height);
        draw(&plot)?;
        for (index, (colour, name)) in legend.iter().enumerate() {
            let (x, y) = (
                24 + (index % columns * (WIDTH as usize - 30) / columns) as i32,
                4 + (index / columns) as i32 * LEGEND_LINE as i32,
            );
            key.draw(&Rectangle::new([(x, y), (x + 12, y + 12)], colour.filled()))?;
            key.draw(&Text::new(
                name.clone(),
                (x + 18, y + 7),
                font(15).pos(Pos::new(HPos::Left, VPos::Center)),
            ))?;
        }
        Ok(root.present()?)
    })();
    drawn.map_err(Failure::other)?;
    Ok(svg)
}

impl Axis {
    fn place(self, value: f64) -> f64 {
        if self.logarithmic {
            value.max(1e-12).log10()
        } else {
            value
        }
    }

    /// The drawn range, and round values within it to mark.
    fn span(self, values: impl Iterator<Item = f64>) -> (std::ops::Range<f64>, Vec<f64>) {
        let (low, high) = values
            .map(|value| self.place(value))
            .fold((f64::MAX, f64::MIN), |(low, high), value| {
                (low.min(value), high.max(value))
            });
        let (low, high) = if self.logarithmic {
            (low - 0.12, high + 0.12)
        } else {
            (low.min(0.0), high.max(low + 1e-9))
        };
        let round = |multiples: &'static [f64]| {
            (-12..15).flat_map(move |power| multiples.iter().map(move |m| m * 10f64.powi(power)))
        };
        let ticks: Vec<f64> = if self.logarithmic {
            round(if high - low > 2.6 {
                &[1.0]
            } else {
                &[1.0, 2.0, 5.0]
            })
            .map(f64::log10)
            .collect()
        } else {
            let step = round(&[1.0, 2.0, 5.0])
                .find(|step| step * 7.0 > high)
                .unwrap_or(1.0);
            (0..8).map(|index| f64::from(index) * step).collect()
        };
        let margin = if self.logarithmic {
            0.0
        } else {
            0.03 * (high - low)
        };
        let range = low - margin..high + margin;
        (
            range.clone(),
            ticks
                .into_iter()
                .filter(|tick| range.contains(tick))
                .collect(),
        )
    }

    fn label(self, place: f64) -> String {
        (self.format)(if self.logarithmic {
            10f64.powf(place)
        } else {
            place
        })
    }
}

/// Lines with markers and error bars.
pub fn lines(x: Axis, y: Axis, series: &[Series]) -> Result<String> {
    let legend: Vec<_> = series
        .iter()
        .enumerate()
        .map(|(index, series)| (colour(index), series.name.clone()))
        .collect();
    let columns = (62
        / legend
            .iter()
            .map(|(_, name)| name.chars().count() + 4)
            .max()
            .unwrap_or(1))
    .max(1);
    figure(310, &legend, columns, |area| {
        let all = || series.iter().flat_map(|series| &series.points);
        let ((x_range, x_ticks), (y_range, y_ticks)) = (
            x.span(all().map(|p| p[0])),
            y.span(all().flat_map(|p| [p[2], p[3]])),
        );
        let mut chart = ChartBuilder::on(area)
            .margin(12)
            .margin_right(28)
            .margin_left(92)
            .margin_bottom(52)
            .build_cartesian_2d(x_range.clone(), y_range.clone())?;
        // Ticks are drawn here because plotters spaces them badly on short logarithmic axes.
        for tick in x_ticks {
            chart.draw_series([PathElement::new(
                [(tick, y_range.start), (tick, y_range.end)],
                FAINT,
            )])?;
            let (left, top) = chart.backend_coord(&(tick, y_range.start));
            area.draw(&Text::new(
                x.label(tick),
                (left, top + 14),
                font(15).pos(Pos::new(HPos::Center, VPos::Center)),
            ))?;
        }
        for tick in y_ticks {
            chart.draw_series([PathElement::new(
                [(x_range.start, tick), (x_range.end, tick)],
                FAINT,
            )])?;
            let (left, top) = chart.backend_coord(&(x_range.start, tick));
            area.draw(&Text::new(
                y.label(tick),
                (left - 7, top),
                font(15).pos(Pos::new(HPos::Right, VPos::Center)),
            ))?;
        }
        let corner = [
            (x_range.start, y_range.end),
            (x_range.start, y_range.start),
            (x_range.end, y_range.start),
        ];
        chart.draw_series([PathElement::new(corner, BLACK)])?;
        let title = font(17).pos(Pos::new(HPos::Center, VPos::Center));
        area.draw(&Text::new(
            x.title,
            (WIDTH as i32 / 2 + 32, 294),
            title.clone(),
        ))?;
        area.draw(&Text::new(
            y.title,
            (14, 135),
            title.transform(FontTransform::Rotate270),
        ))?;
        for (index, series) in series.iter().enumerate() {
            let (colour, at) = (colour(index), |point: &[f64; 4], which: usize| {
                (x.place(point[0]), y.place(point[which]))
            });
            chart.draw_series(LineSeries::new(
                series.points.iter().map(|point| at(point, 1)),
                colour.stroke_width(2),
            ))?;
            chart.draw_series(
                series
                    .points
                    .iter()
                    .map(|point| PathElement::new([at(point, 2), at(point, 3)], colour)),
            )?;
            for end in [2, 3] {
                chart.draw_series(series.points.iter().map(|point| {
                    EmptyElement::at(at(point, end)) + PathElement::new([(-4, 0), (4, 0)], colour)
                }))?;
            }
            chart.draw_series(
                series
                    .points
                    .iter()
                    .map(|point| Circle::new(at(point, 1), 3, colour.filled())),
            )?;
        }
        Ok(())
    })
}

/// One horizontal bar a row, stacked from `parts`, with its total at the end.
pub fn bars(
    rows: &[(String, Vec<f64>)],
    parts: &[&str],
    format: fn(f64) -> String,
) -> Result<String> {
    const ROW: i32 = 40;
    let legend: Vec<_> = parts
        .iter()
        .enumerate()
        .map(|(index, name)| (colour(index), name.to_string()))
        .collect();
    let longest = rows
        .iter()
        .map(|(_, values)| values.iter().sum())
        .fold(f64::MIN_POSITIVE, f64::max);
    figure(
        rows.len() as u32 * ROW as u32 + 12,
        &legend,
        parts.len().min(3),
        |area| {
            let text = font(15).pos(Pos::new(HPos::Left, VPos::Center));
            for ((name, values), top) in rows.iter().zip((8..).step_by(ROW as usize)) {
                area.draw(&Text::new(name.clone(), (24, top + 7), text.clone()))?;
                let (mut total, left) = (0.0, |total: f64| {
                    24 + (total / longest * f64::from(WIDTH - 110)) as i32
                });
                for (index, value) in values.iter().enumerate() {
                    area.draw(&Rectangle::new(
                        [(left(total), top + 17), (left(total + value), top + 32)],
                        colour(index).filled(),
                    ))?;
                    total += value;
                }
                area.draw(&Text::new(
                    format(total),
                    (left(total) + 6, top + 25),
                    text.clone(),
                ))?;
            }
            Ok(())
        },
    )
}

/// The clients' grid: which shares were lost, and in which peeling step each came back.
pub fn peeling(layout: &Layout, clients: usize, erased: &[usize]) -> Result<String> {
    const STUCK: RGBColor = RGBColor(0, 0, 0);
    const VACANT: RGBColor = RGBColor(160, 160, 160);
    let length = layout.length();
    let mut steps = vec![None; length];
    let missing = || erased.iter().copied().chain(clients..length);
    let stuck = Peeler::new(layout).peel(missing(), |step, position| steps[position] = Some(step));

    // The longer side runs across. A line too long to see is folded, and so is the single line of packed.
    let [n0, n1] = layout.grid().map_or([length, 1], |grid| grid.sides);
    let (across, down) = (n0.max(n1), n0.min(n1));
    let folds =
        (across / down / 6)
            .max(1)
            .isqrt()
            .max(if down == 1 { (length / 3).isqrt() } else { 1 });
    let (columns, band) = (across.div_ceil(folds), down + usize::from(down > 1));
    let cell = (f64::from(WIDTH - 48) / columns as f64).min(34.0);
    let corner = |position: usize, far: f64| {
        let (x, y) = (
            position % across % columns,
            position % across / columns * band + position % down,
        );
        let gap = if cell > 6.0 { 2.0 } else { 0.0 };
        (
            (24.0 + (x as f64 + far) * cell - far * gap) as i32,
            (8.0 + (y as f64 + far) * cell - far * gap) as i32,
        )
    };

    let mut legend = vec![(FAINT, "received".to_owned())];
    legend.extend((clients < length).then(|| (VACANT, "held by no client".to_owned())));
    let mut used: Vec<usize> = erased
        .iter()
        .filter_map(|&position| steps[position])
        .collect();
    used.sort_unstable();
    used.dedup();
    for step in used.into_iter().take(COLOURS.len() - 1) {
        let direction = if layout.grid().is_none() {
            ""
        } else if (step % 2 == 0) == (n0 > n1) {
            " (rows)"
        } else {
            " (columns)"
        };
        legend.push((
            colour(step % 6),
            format!("back in step {}{direction}", step + 1),
        ));
    }
    legend.extend((stuck > 0).then(|| (STUCK, "never recovered".to_owned())));
    let rows = across.div_ceil(columns) * band - usize::from(down > 1);
    figure((rows as f64 * cell) as u32 + 18, &legend, 2, |area| {
        let square = |position, fill: RGBColor| {
            area.draw(&Rectangle::new(
                [corner(position, 0.0), corner(position, 1.0)],
                fill.filled(),
            ))
        };
        if cell > 6.0 {
            (0..length).try_for_each(|position| square(position, FAINT))?;
        } else {
            area.draw(&Rectangle::new(
                [
                    (24, 8),
                    (
                        24 + (columns as f64 * cell) as i32,
                        8 + (rows as f64 * cell) as i32,
                    ),
                ],
                FAINT.filled(),
            ))?;
        }
        for position in missing() {
            square(
                position,
                steps[position].map_or(STUCK, |step| {
                    if position < clients {
                        colour(step % 6)
                    } else {
                        VACANT
                    }
                }),
            )?;
            if let Some(step) = steps[position].filter(|_| cell >= 14.0) {
                let style = font((cell * 0.6) as u32 + 3)
                    .color(&WHITE)
                    .pos(Pos::new(HPos::Center, VPos::Center));
                area.draw(&Text::new(
                    (step + 1).to_string(),
                    corner(position, 0.5),
                    style,
                ))?;
            }
        }
        Ok(())
    })
}
