//! Where results and reports go: stdout, and files that may be numbered by iteration.

use std::fmt::Display;
use std::io::Write;
use std::path::{Path, PathBuf};

use fastsecagg_net::{Tensors, files};
use serde::Serialize;

use crate::failure::{Failure, Result};

/// Stands for the number of the aggregation in a file name.
pub const ITERATION: &str = "{iteration}";

pub fn numbered(pattern: &str, iteration: u64) -> PathBuf {
    pattern.replace(ITERATION, &iteration.to_string()).into()
}

/// Prints to stdout. A reader that has gone away is no reason to stop.
pub fn say(text: impl Display) {
    let _ = writeln!(std::io::stdout(), "{text}");
}

pub fn write_json(path: &Path, value: &impl Serialize) -> Result<(), fastsecagg_tensor::Error> {
    files::write_atomically(path, |out| {
        serde_json::to_writer_pretty(&mut *out, value)?;
        writeln!(out)
    })
}

/// The clients will not send these updates again, so a result that cannot go where it should is
/// put in the temporary directory if at all possible.
pub fn save(path: &Path, tensors: &Tensors) -> Result {
    let Err(error) = files::write(path, tensors) else {
        return Ok(());
    };
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let rescue =
        std::env::temp_dir().join(format!("fastsecagg-{:08x}-{name}", rand::random::<u32>()));
    Err(Failure::Other(match files::write(&rescue, tensors) {
        Ok(()) => format!(
            "{error}. The result was saved as {} instead",
            rescue.display()
        ),
        Err(_) => error.to_string(),
    }))
}
