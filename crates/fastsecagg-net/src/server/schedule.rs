//! The numbers of a run's aggregations, and the file that keeps them across restarts.

use std::io::Write;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::ServerOptions;
use crate::{Error, files};

const FORMAT_VERSION: u32 = 1;

pub(super) struct Schedule {
    /// The number of the current or latest aggregation, or the one before the first.
    pub current: u64,
    pub last: Option<u64>,
    /// The privacy that the run has spent, in zCDP.
    pub rho: f64,
    file: Option<PathBuf>,
}

/// The contents of the file.
#[derive(Serialize, Deserialize)]
pub(super) struct Progress {
    format_version: u32,
    /// No share has been sent for this number or a later one.
    next_iteration: u64,
    /// Who missed the latest aggregation, so that a restart does not wait for them again.
    #[serde(default)]
    pub away: Vec<String>,
    #[serde(default)]
    rho: f64,
}

impl Progress {
    /// Of a new run if there is no file.
    pub fn read(options: &ServerOptions) -> Result<Self, Error> {
        #[derive(Deserialize)]
        struct Versioned {
            format_version: u32,
        }

        // Where it cannot be told whether the file is there, reading it says why.
        let Some(path) = options
            .resume
            .as_ref()
            .filter(|path| path.try_exists().unwrap_or(true))
        else {
            return Ok(Self {
                format_version: FORMAT_VERSION,
                next_iteration: 1,
                away: Vec::new(),
                rho: 0.0,
            });
        };
        if !path.is_file() {
            return Err(unusable(path, "it is not a regular file"));
        }
        let text = files::read_text(path).map_err(|error| Error::settings(error.to_string()))?;
        match serde_json::from_str(&text) {
            Ok(Versioned { format_version }) if format_version > FORMAT_VERSION => Err(unusable(
                path,
                "it is from a later release; upgrade FastSecAgg",
            )),
            _ => serde_json::from_str(&text).map_err(|error| {
                unusable(
                    path,
                    &format!(
                        "it is damaged or not a run's progress ({error}); name a new file, and set \
                     `first_iteration` above every number that the run has used"
                    ),
                )
            }),
        }
    }
}

fn unusable(path: &Path, problem: &str) -> Error {
    Error::settings(format!("cannot resume from {}: {problem}", path.display()))
}

impl Schedule {
    pub fn new(options: &ServerOptions, progress: &Progress) -> Result<Self, Error> {
        let Some(before_first) = options.first_iteration.checked_sub(1) else {
            return Err(Error::settings("`first_iteration` is 1 or more"));
        };
        if let Some(path) = options.resume.as_ref().filter(|_| progress.rho < 0.0) {
            return Err(unusable(
                path,
                "it is damaged: the privacy that it has spent is negative",
            ));
        }
        let schedule = Self {
            rho: progress.rho,
            current: before_first.max(progress.next_iteration.saturating_sub(1)),
            last: options
                .iterations
                .map(|count| before_first.saturating_add(count)),
            file: options
                .resume
                .as_deref()
                .map(std::path::absolute)
                .transpose()
                .map_err(|error| {
                    Error::settings(format!("`resume` takes the name of a file: {error}"))
                })?,
        };
        schedule
            .save(progress.away.clone())
            .map_err(Error::settings)?;
        Ok(schedule)
    }

    /// `None` after the last.
    pub fn next(&self) -> Option<u64> {
        // The file must be able to name the number after it.
        let last = self.last.unwrap_or(u64::MAX).min(u64::MAX - 1);
        (self.current < last).then(|| self.current + 1)
    }

    pub fn can_resume(&self) -> bool {
        self.file.is_some() && self.next().is_some()
    }

    /// Puts on the disk that the current number is used up.
    pub fn save(&self, away: Vec<String>) -> Result<(), String> {
        let Some(path) = &self.file else {
            return Ok(());
        };
        let next_iteration = self.current + 1;
        let progress = Progress {
            format_version: FORMAT_VERSION,
            next_iteration,
            away,
            rho: self.rho,
        };
        let written = files::write_atomically(path, |out| {
            serde_json::to_writer_pretty(&mut *out, &progress)?;
            writeln!(out)
        });
        written.map_err(|error| format!("the run's progress cannot be kept: {error}"))
    }
}
