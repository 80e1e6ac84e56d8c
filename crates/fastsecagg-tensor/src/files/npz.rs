//! NumPy's `.npz`: a zip archive of `.npy` files.

use std::io::{self, Cursor, Read, Seek, Write};

use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipArchive, ZipWriter};

use super::{Problem, SAVE_SAFETENSORS, npy, stored_name};
use crate::Tensor;

/// Deflate cannot expand its input further than this.
const MAX_EXPANSION: u64 = 1032;

pub(super) fn read(bytes: &[u8]) -> Result<Vec<Tensor>, Problem> {
    let damaged = |error| {
        format!("it is truncated or not a zip archive ({error}); write it with numpy.savez")
    };
    let mut archive = ZipArchive::new(Cursor::new(bytes)).map_err(damaged)?;
    // One allowance for all entries, so that they cannot multiply it by overlapping.
    let mut allowance = bytes.len() as u64 * MAX_EXPANSION;
    let mut tensors = Vec::new();
    for index in 0..archive.len() {
        let entry = archive.by_index(index).map_err(damaged)?;
        let file_name = entry.name()?.to_string();
        let size = entry.size();
        if entry.is_dir() || file_name.starts_with("__MACOSX/") {
            continue;
        } else if file_name.ends_with(".pkl") {
            return Err(SAVE_SAFETENSORS.into());
        }
        let name = file_name.strip_suffix(".npy").unwrap_or(&file_name);
        allowance = allowance.checked_sub(size).ok_or_else(|| {
            format!("array {name:?} claims {size} bytes, more than the file can hold")
        })?;
        tensors.push(
            read_entry(name, entry, size).map_err(|problem| match problem {
                Problem::Invalid(cause) | Problem::Ambiguous(cause) => {
                    format!("array {name:?}: {cause}")
                }
            })?,
        );
    }
    Ok(tensors)
}

fn read_entry(name: &str, mut entry: impl Read, size: u64) -> Result<Tensor, Problem> {
    let damaged = |error| format!("the archive is damaged ({error})");
    let mut bytes = Vec::new();
    entry
        .by_ref()
        .take(npy::MAX_HEADER as u64 + 12)
        .read_to_end(&mut bytes)
        .map_err(damaged)?;
    npy::header(name, &bytes)?.check_size(size)?;
    // The buffer grows with the data that really comes. Reading to the end checks the CRC.
    entry
        .take(size + 1)
        .read_to_end(&mut bytes)
        .map_err(damaged)?;
    bytes.shrink_to_fit();
    npy::read(name, bytes.into())
}

pub(super) fn write(out: impl Write + Seek, tensors: &[Tensor]) -> io::Result<()> {
    let mut archive = ZipWriter::new(out);
    let options = SimpleFileOptions::default()
        .compression_method(CompressionMethod::Stored)
        .large_file(true);
    for tensor in tensors {
        archive.start_file(format!("{}.npy", stored_name(tensor)), options)?;
        npy::write(&mut archive, tensor)?;
    }
    archive.finish()?;
    Ok(())
}
