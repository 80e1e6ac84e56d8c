//! From rows of cells to a tensor.

use super::{Problem, Row};
use crate::{DType, Tensor, TensorSpec};

#[derive(Clone, Copy)]
struct Cell<'a> {
    line: usize,
    text: &'a str,
}

fn cells(rows: &[Row]) -> impl Iterator<Item = Cell<'_>> {
    rows.iter().flat_map(|row| {
        row.cells.iter().map(|text| Cell {
            line: row.line,
            text,
        })
    })
}

/// The type is the first of int64, uint64, bool and float64 that can read every cell.
pub(super) fn to_tensor(rows: &[Row], semicolons: bool) -> Result<Tensor, Problem> {
    let shape = shape(rows)?;
    check_commas(rows, semicolons)?;
    if let Ok(values) = parse_all(rows, |cell| cell.text.parse::<i64>()) {
        return Ok(Tensor::from_values("", &shape, &values)?);
    }
    if let Ok(values) = parse_all(rows, |cell| cell.text.parse::<u64>()) {
        return Ok(Tensor::from_values("", &shape, &values)?);
    }
    if let Ok(values) = parse_all(rows, |cell| cell.text.to_lowercase().parse::<bool>()) {
        let spec = TensorSpec::new("", DType::Bool, &shape)?;
        let bytes: Vec<u8> = values.into_iter().map(u8::from).collect();
        return Ok(Tensor::from_bytes(spec, bytes)?);
    }
    let values = parse_all(rows, parse_float)?;
    Ok(Tensor::from_values("", &shape, &values)?)
}

/// One row or one column is a vector.
fn shape(rows: &[Row]) -> Result<Vec<usize>, Problem> {
    let first = rows.first().ok_or("it holds no numbers")?;
    let width = first.cells.len();
    if let Some(Row { line, cells }) = rows.iter().find(|row| row.cells.len() != width) {
        let found = cells.len();
        return Err(format!(
            "line {line} has {found} values but line {} has {width}; make every row as long",
            first.line
        )
        .into());
    }
    if rows.len() == 1 || width == 1 {
        Ok(vec![rows.len() * width])
    } else {
        Ok(vec![rows.len(), width])
    }
}

fn parse_all<T, E>(rows: &[Row], parse: impl Fn(Cell) -> Result<T, E>) -> Result<Vec<T>, E> {
    cells(rows).map(parse).collect()
}

fn parse_float(Cell { line, text }: Cell) -> Result<f64, String> {
    text.replacen(',', ".", 1).parse().map_err(|_| {
        let shown: String = text.chars().take(40).collect();
        format!(
            "line {line} has {shown:?} where a number should be; write plain numbers such as \
             -1234.5"
        )
    })
}

/// Refuses commas and points that might group thousands.
fn check_commas(rows: &[Row], semicolons: bool) -> Result<(), Problem> {
    let mut with_commas = cells(rows)
        .filter(|cell| cell.text.contains(','))
        .peekable();
    let Some(&Cell { line, text }) = with_commas.peek() else {
        return Ok(());
    };
    let has_points = cells(rows).any(|cell| cell.text.contains('.'));
    if has_points || (!semicolons && with_commas.all(|cell| could_group_thousands(cell.text))) {
        return Err(format!(
            "line {line} has {text:?}, and it is unclear which marks are decimal and which group \
             thousands; write plain numbers such as -1234.5"
        )
        .into());
    }
    Ok(())
}

fn could_group_thousands(cell: &str) -> bool {
    let unsigned = cell.trim_start_matches(['-', '+']);
    let (whole, rest) = unsigned.split_once(',').unwrap_or_default();
    whole.len() <= 3 && !whole.starts_with('0') && rest.len() == 3
}
