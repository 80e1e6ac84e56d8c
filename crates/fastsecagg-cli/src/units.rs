//! Reading and printing durations, sizes and other flag values.

use std::fmt::Display;
use std::str::FromStr;
use std::time::Duration;

use fastsecagg_net::FaultAction;

pub fn duration(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text)
        .map_err(|_| "write a number with a unit, such as 500ms, 30s or 5m".into())
}

pub fn size(text: &str) -> Result<u64, String> {
    let size = text
        .parse::<bytesize::ByteSize>()
        .map_err(|_| "write a size such as 500KB or 128MiB")?;
    Ok(size.as_u64())
}

pub fn weight(text: &str) -> Result<u64, String> {
    text.parse()
        .map_err(|_| "a weight is a whole number from 0, such as a count of examples".into())
}

/// `10x13` or `1,1`.
pub fn pair(text: &str) -> Result<[usize; 2], String> {
    let (first, second) = text.split_once(['x', 'X', '×', ',']).unwrap_or((text, "0"));
    match (first.trim().parse(), second.trim().parse()) {
        (Ok(first), Ok(second)) => Ok([first, second]),
        _ => Err("write two whole numbers, such as 10x13 for a grid or 1,1 for parity".into()),
    }
}

/// A choice, or `auto` for none.
#[derive(Debug, Clone, Copy)]
pub struct Auto<T>(pub Option<T>);

impl<T: FromStr<Err: Display>> FromStr for Auto<T> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        (text != "auto")
            .then(|| text.parse())
            .transpose()
            .map(Self)
            .map_err(|error: T::Err| error.to_string())
    }
}

pub fn fault_action(text: &str) -> Result<FaultAction, String> {
    match text.split_once(':').unwrap_or((text, "")) {
        ("exit", "") => Ok(FaultAction::Exit),
        ("hang", "") => Ok(FaultAction::Hang),
        ("kill", "") => Ok(FaultAction::Kill),
        ("freeze", "") => Ok(FaultAction::Freeze),
        ("delay", pause) if !pause.is_empty() => duration(pause).map(FaultAction::Delay),
        ("slow", rate) if !rate.is_empty() => {
            size(rate.trim_end_matches("/s")).map(FaultAction::Throttle)
        }
        _ => Err(
            "use exit, hang, kill, freeze, delay:DURATION (delay:2s) or slow:RATE (slow:100KB/s)"
                .into(),
        ),
    }
}

/// Decimal units, to three figures.
pub fn bytes(count: f64) -> String {
    scaled(
        count,
        &[(1e12, "TB"), (1e9, "GB"), (1e6, "MB"), (1e3, "kB")],
    )
    .unwrap_or_else(|| format!("{count:.0} B"))
}

pub fn seconds(count: f64) -> String {
    scaled(
        count,
        &[(1.0, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns")],
    )
    .unwrap_or_else(|| "0 s".into())
}

fn scaled(value: f64, units: &[(f64, &str)]) -> Option<String> {
    let (size, unit) = units.iter().find(|(size, _)| value >= size * 0.9995)?;
    let value = value / size;
    let decimals = usize::from(value < 99.95) + usize::from(value < 9.995);
    Some(format!("{value:.decimals$} {unit}"))
}

/// The whole bound of a result, and the part that its own type adds.
pub fn error_bound(encoding: f64, rounding: f64) -> String {
    let whole = at_least(encoding + rounding);
    if rounding == 0.0 {
        return whole;
    }
    format!(
        "{whole}, of which {} is rounding to the result's type",
        at_least(rounding)
    )
}

/// To three figures, rounded up, so that a printed bound is still a bound.
fn at_least(value: f64) -> String {
    let nearest = format!("{value:.2e}");
    if nearest.parse().is_ok_and(|printed: f64| printed >= value) {
        return nearest;
    }
    let last_figure = 10f64.powi(value.log10().floor() as i32 - 2);
    format!("{:.2e}", value + last_figure / 2.0)
}

/// With commas between the thousands.
pub fn count(value: usize) -> String {
    indicatif::HumanCount(value as u64).to_string()
}

/// Lines of columns, each as wide as its widest cell.
pub fn table(rows: &[Vec<String>]) -> String {
    let width = |column: usize| {
        rows.iter()
            .filter_map(|row| row.get(column))
            .map(|cell| cell.chars().count())
            .max()
    };
    let line = |row: &Vec<String>| {
        let cells = row
            .iter()
            .enumerate()
            .map(|(i, cell)| format!("{cell:0$}", width(i).unwrap_or(0)));
        cells.collect::<Vec<_>>().join("   ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}
