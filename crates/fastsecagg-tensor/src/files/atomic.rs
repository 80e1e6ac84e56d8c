//! Replacing a file in one step.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use crate::Error;

/// Checks that [`write_atomically`] could create this file now, and leaves nothing behind.
pub fn check_writable(path: &Path) -> Result<(), Error> {
    stage(path).map(drop).map_err(|error| failed(path, &error))
}

/// Writes a temporary file beside `path`, syncs it and renames it over `path`.
/// A device or a pipe, such as `/dev/stdout`, is written in place.
pub fn write_atomically(
    path: &Path,
    fill: impl FnOnce(&mut BufWriter<&File>) -> io::Result<()>,
) -> Result<(), Error> {
    let write = |file: &File| {
        let mut out = BufWriter::with_capacity(1 << 16, file);
        fill(&mut out).and_then(|()| out.flush())
    };
    let result = stage(path).and_then(|staged| match staged {
        None => write(&File::options().write(true).open(path)?),
        Some(Staged { file, target }) => {
            write(file.as_file())?;
            file.as_file().sync_all()?;
            file.persist(&target).map_err(|error| error.error)?;
            // So that the new name survives a power cut. Not every file system can do this.
            let _ = File::open(target.parent().unwrap_or(&target))
                .and_then(|directory| directory.sync_all());
            Ok(())
        }
    });
    result.map_err(|error| failed(path, &error))
}

/// A temporary file, and what it will replace.
struct Staged {
    file: NamedTempFile,
    target: PathBuf,
}

/// `None` for a device.
fn stage(path: &Path) -> io::Result<Option<Staged>> {
    let existing = path.metadata().ok();
    match &existing {
        Some(metadata) if metadata.is_dir() => return Err(io::ErrorKind::IsADirectory.into()),
        Some(metadata) if !metadata.is_file() => return Ok(None),
        _ => {}
    }
    // Through a symbolic link, replace the file and keep the link.
    let target = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let mut builder = tempfile::Builder::new();
    builder.prefix(".fastsecagg-");
    builder.permissions(match existing {
        Some(metadata) => metadata.permissions(),
        None => crate::unix::new_file_permissions(),
    });
    let file = builder.tempfile_in(target.parent().unwrap_or(&target));
    let file = file.map_err(|error| io::Error::from(error.kind()))?;
    Ok(Some(Staged { file, target }))
}

fn failed(path: &Path, error: &io::Error) -> Error {
    let cause = match error.kind() {
        io::ErrorKind::NotFound => "its directory does not exist; create it first".into(),
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded | io::ErrorKind::FileTooLarge => {
            format!("{error}; free some space or choose another disk")
        }
        _ => format!("{error}; choose a path that you can write to"),
    };
    Error::Write {
        path: path.into(),
        cause,
    }
}
