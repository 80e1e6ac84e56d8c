//! Which figures the report has, and what each shows.

use std::collections::HashSet;

use fastsecagg_common::failure::Result;
use fastsecagg_common::units;
use fastsecagg_proto::wire::printable;

use super::charts::{self, Axis, Bar, Marker};
use super::results::{PointResult, Run};
use super::series::{Trait, group, names};

/// Points that get a bar, and grids that are drawn. The tables always have every point.
const MOST_BARS: usize = 12;
const MOST_GRIDS: usize = 8;

pub struct Figure {
    pub svg: String,
    pub caption: String,
}

/// Each sweep of the rate gets a figure. Without one, all points share a figure.
pub fn success(points: &[PointResult]) -> Result<Vec<Figure>> {
    let swept: Vec<&PointResult> = points
        .iter()
        .filter(|point| point.dropout_rate.is_some())
        .collect();
    let mut figures = Vec::new();
    for set in swept.chunk_by(|a, b| a.scenario == b.scenario) {
        let heading = format!("{}. ", printable(&set[0].scenario));
        figures.push(success_figure(set, &heading)?);
    }
    if swept.is_empty() {
        let rated: Vec<&PointResult> = points
            .iter()
            .filter(|point| rate(point).is_some())
            .collect();
        let varied = rated
            .iter()
            .any(|point| point.successes < point.trials || rate(point) != rate(rated[0]));
        if varied {
            figures.push(success_figure(&rated, "")?);
        }
    }
    Ok(figures)
}

fn rate(point: &PointResult) -> Option<f64> {
    let scripted = point
        .scripted_dropouts
        .map(|lost| lost as f64 / point.sharing.clients as f64);
    point.dropout_rate.or(scripted)
}

fn success_figure(points: &[&PointResult], heading: &str) -> Result<Figure> {
    let axis = |title| Axis {
        title,
        logarithmic: false,
        format: |value| format!("{}%", (1e4 * value).round() / 100.0),
    };
    let series = group(points, &[Trait::Rate], |point| {
        Some(Marker {
            x: rate(point)?,
            y: point.success_rate(),
            low: point.success_interval.low,
            high: point.success_interval.high,
        })
    });
    let x = axis("clients that drop out");
    let y = axis("runs that succeed");
    Ok(Figure {
        svg: charts::lines(x, y, &series)?,
        caption: format!(
            "{heading}The share of runs that gave a result. Bars are 95% Wilson intervals."
        ),
    })
}

fn timed(points: &[PointResult]) -> Vec<&PointResult> {
    points
        .iter()
        .filter(|point| point.successful_runs().next().is_some())
        .collect()
}

pub fn rounds(points: &[PointResult]) -> Result<Vec<Figure>> {
    const ROUNDS: &[&str] = &["round 0: keys", "round 1: shares", "round 2: sum-shares"];
    const ROLES: &[&str] = &["server: relay", "server: reconstruction", "one client"];
    let all = timed(points);
    if all.is_empty() {
        return Ok(Vec::new());
    }
    let stride = all.len().div_ceil(MOST_BARS);
    let shown: Vec<&PointResult> = all.into_iter().step_by(stride).collect();
    Ok(vec![
        stacked(
            &shown,
            ROUNDS,
            units::seconds,
            "Wall time by round: the median of the runs that succeeded. \
             All roles share one machine.",
            |run, round, _| run.rounds[round].seconds,
        )?,
        stacked(
            &shown,
            ROLES,
            units::seconds,
            "CPU time by role.",
            |run, role, _| cpu_by_role(run)[role],
        )?,
        stacked(
            &shown,
            ROUNDS,
            units::bytes,
            "Bytes that the server sends, by round.",
            |run, round, _| run.rounds[round].bytes_out as f64,
        )?,
        stacked(
            &shown,
            ROUNDS,
            units::bytes,
            "Bytes that a client sends, by round: the mean over all N.",
            |run, round, clients| run.rounds[round].bytes_in as f64 / clients,
        )?,
    ])
}

fn cpu_by_role(run: &Run) -> [f64; 3] {
    let relay = run.server_cpu_seconds - run.reconstruction_seconds;
    [relay, run.reconstruction_seconds, run.client_cpu_seconds]
}

/// A bar for each point. `value` takes a run, the index of a part and the number of clients.
fn stacked(
    points: &[&PointResult],
    parts: &[&str],
    format: fn(f64) -> String,
    caption: &str,
    value: fn(&Run, usize, f64) -> f64,
) -> Result<Figure> {
    let mut bars = Vec::new();
    for (point, name) in points.iter().zip(names(points, &[])) {
        let clients = point.sharing.clients as f64;
        let values = (0..parts.len())
            .filter_map(|part| point.median(|run| value(run, part, clients)))
            .collect();
        bars.push(Bar { name, values });
    }
    Ok(Figure {
        svg: charts::bars(&bars, parts, format)?,
        caption: caption.into(),
    })
}

pub fn growth_with_clients(points: &[PointResult]) -> Result<Vec<Figure>> {
    growth(points, "clients, N", Trait::Clients, |point| {
        point.sharing.clients
    })
}

pub fn growth_with_length(points: &[PointResult]) -> Result<Vec<Figure>> {
    growth(points, "values, L", Trait::Length, |point| {
        point.sharing.length
    })
}

/// Cost against the trait `varying`, for the scenarios that sweep it.
fn growth(
    points: &[PointResult],
    title: &'static str,
    varying: Trait,
    size: fn(&PointResult) -> usize,
) -> Result<Vec<Figure>> {
    let all = timed(points);
    let mut swept = all.clone();
    swept.retain(|a| {
        all.iter()
            .any(|b| a.scenario == b.scenario && size(a) != size(b))
    });
    if swept.is_empty() {
        return Ok(Vec::new());
    }
    // By default T and D follow N. They tell series apart only if they vary by themselves.
    let thresholds = [Trait::Privacy, Trait::Dropouts];
    let distinct: HashSet<String> = names(&swept, &thresholds).into_iter().collect();
    let mut ignored = vec![varying];
    if distinct.len() == swept.len() {
        ignored.extend(thresholds);
    }
    let x = Axis {
        title,
        logarithmic: true,
        format: |value| units::count(value.round() as usize),
    };
    let chart = |title, format, value: fn(&Run, f64) -> f64| -> Result<Figure> {
        let series = group(&swept, &ignored, |point| spread(point, size(point), value));
        let y = Axis {
            title,
            logarithmic: true,
            format,
        };
        Ok(Figure {
            svg: charts::lines(x, y, &series)?,
            caption: format!(
                "{title}, on logarithmic axes. Points are medians; bars span the runs."
            ),
        })
    };
    Ok(vec![
        chart("CPU time of a client", units::seconds, |run, _| {
            run.client_cpu_seconds
        })?,
        chart("CPU time of the server", units::seconds, |run, _| {
            run.server_cpu_seconds
        })?,
        chart("Time to reconstruct", units::seconds, |run, _| {
            run.reconstruction_seconds
        })?,
        chart("Bytes that a client sends", units::bytes, |run, clients| {
            run.bytes_in() / clients
        })?,
    ])
}

/// The median and the extremes of `value`, which takes a run and the number of clients.
fn spread(point: &PointResult, size: usize, value: fn(&Run, f64) -> f64) -> Option<Marker> {
    let of = |run: &Run| value(run, point.sharing.clients as f64);
    Some(Marker {
        x: size as f64,
        y: point.median(of)?,
        low: point.successful_runs().map(of).reduce(f64::min)?,
        high: point.successful_runs().map(of).reduce(f64::max)?,
    })
}

/// The shares that one run lost.
struct Example<'a> {
    point: &'a PointResult,
    stalled: bool,
    erased: &'a [usize],
}

pub fn grids(points: &[PointResult]) -> Result<Vec<Figure>> {
    let mut examples = Vec::new();
    for point in points {
        if let Some(erased) = &point.decoded_example {
            keep_worst(
                &mut examples,
                Example {
                    point,
                    stalled: false,
                    erased,
                },
            );
        }
        if let Some(erased) = &point.stalled_example {
            keep_worst(
                &mut examples,
                Example {
                    point,
                    stalled: true,
                    erased,
                },
            );
        }
    }
    examples.sort_by_key(|example| example.point.sharing.grid.is_none());
    examples.iter().take(MOST_GRIDS).map(grid_figure).collect()
}

/// One figure for each geometry and outcome: the one with the most losses.
fn keep_worst<'a>(examples: &mut Vec<Example<'a>>, new: Example<'a>) {
    for known in examples.iter_mut() {
        if known.point.geometry == new.point.geometry && known.stalled == new.stalled {
            if known.erased.len() < new.erased.len() {
                *known = new;
            }
            return;
        }
    }
    examples.push(new);
}

fn grid_figure(example: &Example<'_>) -> Result<Figure> {
    let point = example.point;
    let shape = match point.sharing.grid.zip(point.sharing.parity) {
        Some(([n0, n1], [z0, z1])) => format!("a {n0}×{n1} grid with parity {z0},{z1}"),
        None => "one line, which is mended in a single step".into(),
    };
    let outcome = if example.stalled {
        "Decoding stalls, and the server aborts"
    } else {
        "All come back"
    };
    let lost = example.erased.len();
    Ok(Figure {
        svg: charts::peeling(&point.geometry, point.sharing.clients, example.erased)?,
        caption: format!(
            "{}: {lost} shares lost on {shape}. {outcome}.",
            point.label()
        ),
    })
}
