//! A vector or matrix as text, the way `numpy.savetxt`, pandas and spreadsheets write one.

use std::io::{self, Write};

use super::Problem;
use crate::tensor::Origin;
use crate::{DType, Tensor};

struct Row {
    line: usize,
    cells: Vec<String>,
}

/// `expected` is the number of values in the template, where one is known.
pub(super) fn read(text: &str, expected: Option<usize>) -> Result<Tensor, Problem> {
    let lines: Vec<(usize, &str)> = (1..)
        .zip(text.lines())
        .filter(|(_, line)| !line.trim().is_empty() && !is_comment(line.trim()))
        .collect();
    let numeric: Vec<&str> = lines
        .iter()
        .map(|line| line.1)
        .filter(|line| looks_numeric(line))
        .collect();
    let sample = if numeric.is_empty() {
        lines.iter().rev().take(1).map(|line| line.1).collect()
    } else {
        numeric
    };
    let mut delimiter = [';', '\t', ',']
        .into_iter()
        .find(|&mark| sample.iter().any(|line| line.contains(mark)));

    let mut ambiguous = false;
    let named_columns = lines
        .iter()
        .any(|(_, line)| !looks_numeric(line) && line.contains(','));
    if delimiter == Some(',') && !named_columns && could_be_decimal_commas(&sample) {
        let certain = sample.iter().any(|line| match line.trim().split_once(',') {
            Some((_, fraction)) => fraction.len() > 1 && fraction.starts_with('0'),
            None => true,
        });
        ambiguous = !certain;
        if expected == Some(sample.len()) || certain {
            delimiter = Some('\t');
        } else if expected.is_none() {
            return Err(Problem::Ambiguous(format!(
                "{:?} is either two whole numbers or one with a decimal comma; use decimal \
                 points, or put a space after each comma that separates",
                sample[0].trim()
            )));
        }
    }
    let mut rows = split(&lines, delimiter)?;
    drop_headings(&mut rows, delimiter.is_none());
    ambiguous |= drop_column_numbers(&mut rows, expected)?;
    let mut tensor = to_tensor(&rows, delimiter == Some(';'))?;
    if ambiguous {
        tensor.origin = Origin::AmbiguousText(text.to_owned().into());
    }
    Ok(tensor)
}

/// A spreadsheet's `#DIV/0!` or `#N/A` is a broken value, and its row must not vanish.
fn is_comment(line: &str) -> bool {
    let word = line.split([',', ';', '\t', ' ']).next().unwrap_or_default();
    line.starts_with('#') && !word.ends_with(['!', '?']) && !["#N/A", "#NV"].contains(&word)
}

fn looks_numeric(line: &str) -> bool {
    line.contains(|c: char| c.is_ascii_digit())
        && !line.contains(|c: char| c.is_alphabetic() && !"eE".contains(c))
}

/// Whether every line is an integer, perhaps followed by a comma, digits and an exponent.
fn could_be_decimal_commas(lines: &[&str]) -> bool {
    lines.iter().all(|line| {
        let line = line.trim();
        let bare = line
            .split_once(',')
            .is_none_or(|(_, rest)| rest.starts_with(|c: char| c.is_ascii_digit()));
        bare && !line.contains('.') && line.replacen(',', ".", 1).parse::<f64>().is_ok()
    })
}

/// Cuts lines into trimmed cells, and drops the empty margins of a spreadsheet.
fn split(lines: &[(usize, &str)], delimiter: Option<char>) -> Result<Vec<Row>, Problem> {
    let mut rows = Vec::new();
    for &(line, text) in lines {
        let clean = |cell: &str| {
            cell.trim()
                .trim_matches('"')
                .trim()
                .replace('\u{2212}', "-")
        };
        let mut cells: Vec<String> = match delimiter {
            None => text.split_whitespace().map(clean).collect(),
            Some(mark) if !text.contains('"') => text.split(mark).map(clean).collect(),
            Some(mark) => {
                let mut builder = csv::ReaderBuilder::new();
                builder
                    .has_headers(false)
                    .delimiter(mark as u8)
                    .buffer_capacity(256);
                let record = builder
                    .from_reader(text.as_bytes())
                    .records()
                    .next()
                    .transpose()?;
                record.iter().flatten().map(clean).collect()
            }
        };
        while cells.pop_if(|cell| cell.is_empty()).is_some() {}
        if !cells.is_empty() {
            rows.push(Row { line, cells });
        }
    }
    let indent = |row: &Row| row.cells.iter().take_while(|cell| cell.is_empty()).count();
    let margin = rows.iter().map(indent).min().unwrap_or(0);
    rows.iter_mut()
        .for_each(|row| drop(row.cells.drain(..margin)));
    Ok(rows)
}

/// Whether a cell is meant as a value, well formed or not. Those are never skipped as headings.
fn is_value(cell: &str) -> bool {
    let missing =
        ["na", "n/a", "#n/a", "null", "none", "true", "false"].contains(&&*cell.to_lowercase());
    missing
        || cell.parse::<f64>().is_ok()
        || cell.starts_with(|c: char| c.is_ascii_digit() || "+-.#".contains(c))
}

fn counts_from_zero(cells: &[String]) -> bool {
    cells
        .iter()
        .enumerate()
        .all(|(index, cell)| *cell == index.to_string())
}

/// Drops titles and column names, and the index column under an unnamed first heading.
fn drop_headings(rows: &mut Vec<Row>, split_on_spaces: bool) {
    let unnamed = |row: &Row| ["", "Unnamed: 0"].contains(&&*row.cells[0]);
    let is_heading = |row: &&Row| {
        let words = if split_on_spaces {
            &row.cells[..1]
        } else {
            &row.cells[..]
        };
        !words.iter().any(|cell| is_value(cell))
            || (unnamed(row) && counts_from_zero(&row.cells[1..]))
    };
    let headings = rows.iter().take_while(is_heading).count();
    let indexed = rows
        .drain(..headings)
        .next_back()
        .is_some_and(|row| unnamed(&row));
    if indexed {
        rows.iter_mut().for_each(|row| drop(row.cells.remove(0)));
    }
}

/// pandas heads unnamed columns `0, 1, 2`, which looks like data. It writes every float with a
/// point or an exponent, and that tells the two apart, short of proof.
/// Returns whether `expected` decided.
fn drop_column_numbers(rows: &mut Vec<Row>, expected: Option<usize>) -> Result<bool, Problem> {
    let [first, rest @ ..] = &rows[..] else {
        return Ok(false);
    };
    let cells = || rest.iter().flat_map(|row| &row.cells);
    if rest.is_empty() || !counts_from_zero(&first.cells) {
        return Ok(false);
    }
    let floats = cells().all(|cell| cell.parse::<i128>().is_err());
    let fits_without = expected == Some(cells().count());
    if floats && fits_without {
        rows.remove(0);
    } else if (floats && expected.is_none()) || fits_without {
        return Err(Problem::Ambiguous(format!(
            "line {} is either values or the column numbers that pandas adds; save with \
             header=False, or write the values as 0.0",
            first.line
        )));
    }
    Ok(floats)
}

fn to_tensor(rows: &[Row], semicolons: bool) -> Result<Tensor, Problem> {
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
    let cells = || {
        rows.iter()
            .flat_map(|row| row.cells.iter().map(|cell| (row.line, cell.as_str())))
    };
    check_commas(cells(), semicolons)?;

    let shape = if rows.len() == 1 || width == 1 {
        vec![rows.len() * width]
    } else {
        vec![rows.len(), width]
    };
    let truth = |cell: &str| cell.to_lowercase().parse::<bool>().map(u8::from);
    let mut tensor = if let Ok(values) = cells()
        .map(|cell| cell.1.parse())
        .collect::<Result<Vec<i64>, _>>()
    {
        Tensor::from_values("", &shape, &values)?
    } else if let Ok(values) = cells()
        .map(|cell| cell.1.parse())
        .collect::<Result<Vec<u64>, _>>()
    {
        Tensor::from_values("", &shape, &values)?
    } else if let Ok(values) = cells()
        .map(|cell| truth(cell.1))
        .collect::<Result<Vec<u8>, _>>()
    {
        Tensor::from_bytes(crate::TensorSpec::new("", DType::Bool, &shape)?, values)?
    } else {
        let float = |(line, cell): (usize, &str)| {
            cell.replacen(',', ".", 1).parse::<f64>().map_err(|_| {
                let shown: String = cell.chars().take(40).collect();
                format!("line {line} has {shown:?} where a number should be; write plain numbers such as -1234.5")
            })
        };
        Tensor::from_values(
            "",
            &shape,
            &cells().map(float).collect::<Result<Vec<f64>, _>>()?,
        )?
    };
    tensor.origin = Origin::Text;
    Ok(tensor)
}

/// Refuses commas and points that might group thousands.
fn check_commas<'a>(
    cells: impl Iterator<Item = (usize, &'a str)> + Clone,
    semicolons: bool,
) -> Result<(), Problem> {
    let groups_thousands = |cell: &str| {
        let (whole, rest) = cell
            .trim_start_matches(['-', '+'])
            .split_once(',')
            .unwrap_or_default();
        whole.len() <= 3 && !whole.starts_with('0') && rest.len() == 3
    };
    let mut commas = cells.clone().filter(|(_, cell)| cell.contains(','));
    let Some((line, cell)) = commas.clone().next() else {
        return Ok(());
    };
    let mut points = cells.filter(|(_, cell)| cell.contains('.'));
    if points.next().is_some() || (!semicolons && commas.all(|(_, cell)| groups_thousands(cell))) {
        return Err(format!(
            "line {line} has {cell:?}, and it is unclear which marks are decimal and which group \
             thousands; write plain numbers such as -1234.5"
        )
        .into());
    }
    Ok(())
}

/// Writes a vector as one column and a matrix row by row, with digits enough to read back exactly.
pub(super) fn write(out: &mut dyn Write, tensor: &Tensor, delimiter: u8) -> io::Result<()> {
    let (spec, dtype) = (tensor.spec(), tensor.spec().dtype());
    let width = spec.shape().get(1).copied().unwrap_or(1);
    // Two whole numbers with only a comma between them would read as one decimal.
    let gap: &[u8] = if delimiter == b',' && width == 2 && !dtype.is_float() {
        b", "
    } else {
        &[delimiter]
    };
    for index in 0..spec.count() {
        let (mut float, mut integer) = ([0.0], [0]);
        dtype.read_floats(tensor.tail(index), &mut float);
        dtype.read_integers(tensor.tail(index), &mut integer);
        match dtype {
            DType::F64 => write!(out, "{:?}", float[0])?,
            _ if dtype.is_float() => write!(out, "{:?}", float[0] as f32)?,
            _ => write!(out, "{}", integer[0])?,
        }
        out.write_all(if (index + 1) % width == 0 { b"\n" } else { gap })?;
    }
    Ok(())
}
