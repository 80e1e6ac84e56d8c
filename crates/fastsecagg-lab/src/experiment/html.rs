//! `report.html`: one page with its figures inline, and no script or outside resource.

use fastsecagg_common::failure::Result;
use fastsecagg_common::units;

use super::charts::{self, Axis, Series};
use super::results::{PointResult, Results, Run};

/// Points that get a bar, and grids that are drawn. The tables always have every point.
const MOST_BARS: usize = 12;
const MOST_GRIDS: usize = 8;

const STYLE: &str = "body{font:15px/1.5 system-ui,sans-serif;color:#1a1a1a;max-width:1120px;margin:2em auto;padding:0 1em}\
    h1{margin-bottom:0}h2{margin-top:1.8em;border-bottom:1px solid #ccc}p{color:#444}\
    .figures{display:grid;grid-template-columns:repeat(auto-fill,minmax(min(100%,480px),1fr));gap:1.5em 2em}\
    figure{margin:0;break-inside:avoid}svg{max-width:100%;height:auto}figcaption{font-size:13.5px;color:#444;padding:0 24px}\
    .table{overflow-x:auto}table{border-collapse:collapse;width:100%;font-size:13.5px;font-variant-numeric:tabular-nums;border-block:2px solid}\
    th,td{padding:.25em .6em;text-align:right}th{border-bottom:1px solid}td{white-space:nowrap}\
    th:nth-child(-n+2),td:nth-child(-n+2){text-align:left;white-space:normal}.unexpected{background:#fde3dc}";

fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}

fn figure(svg: String, caption: &str) -> String {
    format!(
        "<figure>{svg}<figcaption>{}</figcaption></figure>\n",
        escape(caption)
    )
}

fn section(title: &str, figures: Vec<String>) -> String {
    if figures.is_empty() {
        String::new()
    } else {
        format!(
            "<h2>{title}</h2>\n<div class=figures>{}</div>\n",
            figures.concat()
        )
    }
}

pub fn render(results: &Results) -> Result<String> {
    let (title, points) = (escape(&results.title), &results.points[..]);
    let cells = |tag: &str, cells: &[String]| {
        cells
            .iter()
            .map(|cell| format!("<{tag}>{}</{tag}>", escape(cell)))
            .collect::<String>()
    };
    let row = |point: &PointResult| {
        format!(
            "<tr{}>{}</tr>\n",
            if point.as_expected {
                ""
            } else {
                " class=unexpected"
            },
            cells("td", &point.cells())
        )
    };
    Ok(format!(
        "<!doctype html>\n<html lang=en><head><meta charset=utf-8><meta name=viewport content='width=device-width'>\
         <title>{title}</title><style>{STYLE}</style></head><body>\n<h1>{title}</h1>\n\
         <p>FastSecAgg {}, seed {}.{}</p>\n{}{}{}{}{}\
         <h2>All points</h2>\n<p>N clients with L values each, private against T colluders, allowed D dropouts. \
         <i>Lost</i> counts the sum-shares that the script withholds, <i>predicted</i> is the planner's chance of an \
         abort, and <i>error</i> is the largest distance of a float from the plain aggregate.</p>\n\
         <div class=table><table><tr>{}</tr>\n{}</table></div>\n</body></html>\n",
        env!("CARGO_PKG_VERSION"),
        results.seed,
        if results.complete {
            ""
        } else {
            " <b>The experiment was interrupted; these are the runs that finished.</b>"
        },
        section("Success against dropout rate", success(points)?),
        section("Time and bytes by round and role", rounds(points)?),
        section(
            "Cost against the number of clients",
            growth(points, "clients, N", 2, |point| point.sharing.clients)?
        ),
        section(
            "Cost against the length of an update",
            growth(points, "values, L", 3, |point| point.sharing.length)?
        ),
        section("Lost shares, and when they came back", grids(points)?),
        cells("th", &Results::HEADINGS.map(str::to_owned)),
        points.iter().map(row).collect::<String>(),
    ))
}

/// What tells points apart: scenario, layout, N, L, T, D and rate.
fn traits(point: &PointResult) -> [String; 7] {
    let cells = point.cells();
    let named = |name: &str, index: usize| format!("{name} = {}", cells[index]);
    let rate = point
        .dropout_rate
        .map_or_else(String::new, |rate| format!("rate {rate}"));
    [
        cells[0].chars().take(40).collect(),
        cells[1].clone(),
        named("N", 2),
        named("L", 3),
        named("T", 4),
        named("D", 5),
        rate,
    ]
}

/// Names each point by the traits that vary, leaving out those in `ignored`.
fn names(points: &[&PointResult], ignored: &[usize]) -> Vec<String> {
    let all: Vec<_> = points.iter().map(|point| traits(point)).collect();
    let mut shown: Vec<usize> = Vec::new();
    for index in (0..7).filter(|index| !ignored.contains(index)) {
        // A trait earns its place if it splits points that the ones before it do not.
        let splits = |a: &[String; 7]| {
            all.iter()
                .any(|b| a[index] != b[index] && shown.iter().all(|&other| a[other] == b[other]))
        };
        if all.iter().any(splits) {
            shown.push(index);
        }
    }
    shown.extend(shown.is_empty().then_some(0));
    all.iter()
        .map(|traits| {
            shown
                .iter()
                .map(|&index| &*traits[index])
                .collect::<Vec<_>>()
                .join(", ")
        })
        .collect()
}

fn group(
    points: &[&PointResult],
    ignored: &[usize],
    place: impl Fn(&PointResult) -> Option<[f64; 4]>,
) -> Vec<Series> {
    let mut series: Vec<Series> = Vec::new();
    for (point, name) in points.iter().zip(names(points, ignored)) {
        match series.iter_mut().find(|series| series.name == name) {
            Some(series) => series.points.extend(place(point)),
            None => series.push(Series {
                name,
                points: place(point).into_iter().collect(),
            }),
        }
    }
    series
        .iter_mut()
        .for_each(|series| series.points.sort_by(|a, b| a[0].total_cmp(&b[0])));
    series
}

fn success(points: &[PointResult]) -> Result<Vec<String>> {
    let rate = |point: &PointResult| {
        point.dropout_rate.or(point
            .scripted_dropouts
            .map(|lost| lost as f64 / point.sharing.clients as f64))
    };
    let axis = |title| Axis {
        title,
        logarithmic: false,
        format: |value| format!("{}%", (1e4 * value).round() / 100.0),
    };
    // Each sweep of the rate gets a figure. Without one, all points share a figure.
    let swept: Vec<&PointResult> = points
        .iter()
        .filter(|point| point.dropout_rate.is_some())
        .collect();
    let others: Vec<&PointResult> = points
        .iter()
        .filter(|point| rate(point).is_some())
        .collect();
    let varied = swept.is_empty()
        && others
            .iter()
            .any(|point| point.successes < point.trials || rate(point) != rate(others[0]));
    let sets = swept
        .chunk_by(|a, b| a.scenario == b.scenario)
        .chain(varied.then_some(&others[..]));
    sets.map(|set| {
        let series = group(set, &[6], |point| {
            Some([
                rate(point)?,
                point.success_rate(),
                point.success_interval[0],
                point.success_interval[1],
            ])
        });
        let name = if varied {
            String::new()
        } else {
            format!("{}. ", set[0].cells()[0])
        };
        let caption =
            format!("{name}The share of runs that gave a result. Bars are 95% Wilson intervals.");
        Ok(figure(
            charts::lines(
                axis("clients that drop out"),
                axis("runs that succeed"),
                &series,
            )?,
            &caption,
        ))
    })
    .collect()
}

fn timed(points: &[PointResult]) -> impl Iterator<Item = &PointResult> {
    points
        .iter()
        .filter(|point| point.median(Run::seconds).is_some())
}

fn rounds(points: &[PointResult]) -> Result<Vec<String>> {
    const ROUNDS: &[&str] = &["round 0: keys", "round 1: shares", "round 2: sum-shares"];
    let all: Vec<&PointResult> = timed(points).collect();
    let shown: Vec<&PointResult> = all
        .iter()
        .copied()
        .step_by(all.len().div_ceil(MOST_BARS).max(1))
        .collect();
    let chart = |parts: &[&str], format, caption: &str, value: fn(&Run, usize, f64) -> f64| {
        let values = |point: &PointResult| {
            (0..parts.len())
                .filter_map(|part| {
                    point.median(|run| value(run, part, point.sharing.clients as f64))
                })
                .collect()
        };
        let rows: Vec<_> = names(&shown, &[])
            .into_iter()
            .zip(shown.iter().map(|point| values(point)))
            .collect();
        Ok(figure(charts::bars(&rows, parts, format)?, caption))
    };
    if shown.is_empty() {
        return Ok(Vec::new());
    }
    [
        chart(ROUNDS, units::seconds, "Wall time by round: the median of the runs that succeeded. All roles share one machine.", |run, round, _| run.rounds[round].seconds),
        chart(&["server: relay", "server: reconstruction", "one client"], units::seconds, "CPU time by role.", |run, part, _| {
            [run.server_cpu_seconds - run.reconstruction_seconds, run.reconstruction_seconds, run.client_cpu_seconds][part]
        }),
        chart(ROUNDS, units::bytes, "Bytes that the server sends, by round.", |run, round, _| run.rounds[round].bytes_out as f64),
        chart(ROUNDS, units::bytes, "Bytes that a client sends, by round: the mean over all N.", |run, round, clients| run.rounds[round].bytes_in as f64 / clients),
    ]
    .into_iter()
    .collect()
}

/// Cost against the trait numbered `varying`, for the scenarios that sweep it.
fn growth(
    points: &[PointResult],
    title: &'static str,
    varying: usize,
    size: fn(&PointResult) -> usize,
) -> Result<Vec<String>> {
    let sweeps =
        |a: &&PointResult| timed(points).any(|b| a.scenario == b.scenario && size(a) != size(b));
    let points: Vec<&PointResult> = timed(points).filter(sweeps).collect();
    // By default T and D follow N. They tell series apart only if they vary by themselves.
    let repeats = names(&points, &[4, 5])
        .iter()
        .collect::<std::collections::HashSet<_>>()
        .len()
        < points.len();
    let ignored = if repeats {
        &[varying][..]
    } else {
        &[varying, 4, 5]
    };
    let x = Axis {
        title,
        logarithmic: true,
        format: |value| units::count(value.round() as usize),
    };
    let chart = |title, format, value: fn(&Run, f64) -> f64| {
        let series = group(&points, ignored, |point| {
            let of = |run: &Run| value(run, point.sharing.clients as f64);
            let all = || point.runs.iter().filter(|run| run.reason.is_none()).map(of);
            Some([
                size(point) as f64,
                point.median(of)?,
                all().reduce(f64::min)?,
                all().reduce(f64::max)?,
            ])
        });
        let caption =
            format!("{title}, on logarithmic axes. Points are medians; bars span the runs.");
        Ok(figure(
            charts::lines(
                x,
                Axis {
                    title,
                    logarithmic: true,
                    format,
                },
                &series,
            )?,
            &caption,
        ))
    };
    if points.is_empty() {
        return Ok(Vec::new());
    }
    [
        chart("CPU time of a client", units::seconds, |run, _| {
            run.client_cpu_seconds
        }),
        chart("CPU time of the server", units::seconds, |run, _| {
            run.server_cpu_seconds
        }),
        chart("Time to reconstruct", units::seconds, |run, _| {
            run.reconstruction_seconds
        }),
        chart("Bytes that a client sends", units::bytes, |run, clients| {
            run.bytes_in() / clients
        }),
    ]
    .into_iter()
    .collect()
}

fn grids(points: &[PointResult]) -> Result<Vec<String>> {
    let mut examples: Vec<(&PointResult, bool, &[usize])> = Vec::new();
    for point in points {
        for (stalled, erased) in [
            (false, &point.decoded_example),
            (true, &point.stalled_example),
        ] {
            let Some(erased) = erased else { continue };
            // One figure for each geometry and outcome: the one with the most losses.
            match examples
                .iter_mut()
                .find(|known| known.0.geometry == point.geometry && known.1 == stalled)
            {
                Some(known) if known.2.len() < erased.len() => *known = (point, stalled, erased),
                Some(_) => {}
                None => examples.push((point, stalled, erased)),
            }
        }
    }
    examples.sort_by_key(|(point, ..)| point.sharing.grid.is_none());
    let draw = |(point, stalled, erased): (&PointResult, bool, &[usize])| {
        let shape = match point.sharing.grid.zip(point.sharing.parity) {
            Some(([n0, n1], [z0, z1])) => format!("a {n0}×{n1} grid with parity {z0},{z1}"),
            None => "one line, which is mended in a single step".into(),
        };
        let outcome = if stalled {
            "Decoding stalls, and the server aborts"
        } else {
            "All come back"
        };
        let caption = format!(
            "{}: {} shares lost on {shape}. {outcome}.",
            point.label(),
            erased.len()
        );
        Ok(figure(
            charts::peeling(&point.geometry, point.sharing.clients, erased)?,
            &caption,
        ))
    };
    examples.into_iter().take(MOST_GRIDS).map(draw).collect()
}
