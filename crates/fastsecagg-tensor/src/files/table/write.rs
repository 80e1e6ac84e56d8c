//! From a tensor to text.

use std::io::{self, Write};

use crate::{DType, Tensor};

/// Writes a vector as one column and a matrix row by row, with digits enough to read back exactly.
pub(in crate::files) fn write(
    out: &mut dyn Write,
    tensor: &Tensor,
    delimiter: u8,
) -> io::Result<()> {
    let spec = tensor.spec();
    let dtype = tensor.spec().dtype();
    let width = spec.shape().get(1).copied().unwrap_or(1);
    // Two whole numbers with only a comma between them would read as one decimal.
    let gap: &[u8] = if delimiter == b',' && width == 2 && !dtype.is_float() {
        b", "
    } else {
        &[delimiter]
    };
    for index in 0..spec.count() {
        let mut float = [0.0];
        let mut integer = [0];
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
