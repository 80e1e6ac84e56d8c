//! Keys and rosters on disk.

use std::fs::{self, OpenOptions};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use crate::{Error, Identity, ProtocolError, files};

/// Reads an [`Identity`], a [`crate::PublicIdentity`] or a [`crate::Roster`].
pub fn load<T: FromStr<Err = ProtocolError>>(path: &Path) -> Result<T, Error> {
    let text = zeroize::Zeroizing::new(
        files::read_text(path).map_err(|error| Error::settings(error.to_string()))?,
    );
    text.parse()
        .map_err(|error| Error::settings(format!("{}: {error}", path.display())))
}

/// Writes `NAME.key` with mode 0600 and `NAME.pub`, and never replaces either. Returns their paths.
pub fn save(identity: &Identity, directory: &Path) -> Result<[PathBuf; 2], Error> {
    let [secret, public] = ["key", "pub"]
        .map(|extension| directory.join(format!("{}.{extension}", identity.public().name())));
    let create = |path: &Path, mode, text: &str| {
        let file = fs::create_dir_all(directory).and_then(|()| {
            OpenOptions::new()
                .write(true)
                .create_new(true)
                .mode(mode)
                .open(path)
        });
        let written = file.and_then(|mut file| {
            file.write_all(text.as_bytes())
                .and_then(|()| file.sync_all())
                .inspect_err(|_| drop(fs::remove_file(path)))
        });
        written.map_err(|error| {
            Error::settings(match error.kind() {
                ErrorKind::AlreadyExists => format!(
                    "{} exists, and keys are never overwritten; choose another `name` or `out`",
                    path.display()
                ),
                _ => format!(
                    "cannot write {}: {error}; choose another `out`",
                    path.display()
                ),
            })
        })
    };
    create(&secret, 0o600, &identity.to_secret_text())?;
    create(&public, 0o644, &format!("{}\n", identity.public()))
        .inspect_err(|_| drop(fs::remove_file(&secret)))?;
    Ok([secret, public])
}
