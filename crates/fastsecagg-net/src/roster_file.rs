//! A roster that is edited while a run goes on.

use std::path::PathBuf;

use crate::{ProtocolError, Roster, files};

pub(crate) struct RosterFile {
    path: PathBuf,
    /// The text, or the error, of the last look.
    seen: Option<Result<String, String>>,
}

impl RosterFile {
    /// `None` for a pipe, which can be read only once.
    pub fn new(path: Option<PathBuf>) -> Option<Self> {
        let path = path.filter(|path| path.is_file())?;
        Some(Self {
            path: std::path::absolute(path).ok()?,
            seen: None,
        })
    }

    pub fn has_been_read(&self) -> bool {
        self.seen.is_some()
    }

    /// Hands the roster to `apply` if the file has changed. A bad edit gets one warning, which is
    /// also returned, and changes nothing.
    pub fn reload(
        &mut self,
        apply: impl FnOnce(Roster) -> Result<(), ProtocolError>,
    ) -> Option<String> {
        let read = match self.path.is_file() {
            true => files::read_text(&self.path).map_err(|error| error.to_string()),
            false => Err("it is gone".into()),
        };
        if self.seen.as_ref() == Some(&read) {
            return None;
        }
        let applied = match self.seen.insert(read) {
            Ok(text) => text
                .parse()
                .and_then(apply)
                .map_err(|error| error.to_string()),
            Err(problem) => Err(problem.clone()),
        };
        let warning = format!(
            "the last good roster stays in force, because {} cannot be used: {}",
            self.path.display(),
            applied.err()?
        );
        tracing::warn!("{warning}");
        Some(warning)
    }
}
