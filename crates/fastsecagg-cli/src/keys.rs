//! Key files, rosters and contexts on disk.

use std::fs::OpenOptions;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use fastsecagg_net::{Context, Identity, ProtocolError};
use fastsecagg_tensor::files::read_text;

use crate::failure::{Failure, Result};

/// Make an Ed25519 identity for roster mode, on the machine that will use it
#[derive(clap::Args)]
pub struct Keygen {
    /// The name in rosters, logs and reports
    #[arg(long)]
    name: String,
    /// Where NAME.key (secret) and NAME.pub go
    #[arg(long, value_name = "DIR", default_value = ".")]
    out: PathBuf,
}

impl Keygen {
    pub fn run(&self) -> Result {
        let [secret, public] = generate(&self.name, &self.out)?;
        crate::say(format!(
            "{} is secret: keep it on this machine\n{} is public: hand it out",
            secret.display(),
            public.display()
        ));
        Ok(())
    }
}

/// Writes `NAME.key` and `NAME.pub`, and never replaces either.
pub fn generate(name: &str, directory: &Path) -> Result<[PathBuf; 2]> {
    let identity = Identity::generate(name, &mut rand::rng())?;
    let [secret, public] =
        ["key", "pub"].map(|extension| directory.join(format!("{name}.{extension}")));
    let create = |path: &Path, mode, text: &str| {
        let file = std::fs::create_dir_all(directory)
            .and_then(|()| OpenOptions::new().write(true).create_new(true).mode(mode).open(path));
        let written = file.and_then(|mut file| {
            file.write_all(text.as_bytes())
                .and_then(|()| file.sync_all())
                .inspect_err(|_| drop(std::fs::remove_file(path)))
        });
        written.map_err(|error| match error.kind() {
            ErrorKind::AlreadyExists => Failure::Usage(format!(
                "{} exists, and keys are never overwritten; choose another --name or --out",
                path.display()
            )),
            _ => Failure::Usage(format!(
                "cannot write {}: {error}; choose another --out",
                path.display()
            )),
        })
    };
    create(&secret, 0o600, &identity.to_secret_text())?;
    create(&public, 0o644, &format!("{}\n", identity.public()))
        .inspect_err(|_| drop(std::fs::remove_file(&secret)))?;
    Ok([secret, public])
}

/// Reads a roster or a key.
pub fn load<T: FromStr<Err = ProtocolError>>(path: &Path) -> Result<T> {
    read_text(path)?.parse().map_err(|error| Failure::usage(error).within(path.display()))
}

pub fn load_identity(path: &Path) -> Result<Identity> {
    let identity = load(path)?;
    if path.metadata()?.permissions().mode() & 0o077 != 0 {
        tracing::warn!(
            "other users can read the secret key {}; run chmod 600 on it",
            path.display()
        );
    }
    Ok(identity)
}

/// The bytes of the file of this name, or else of the text itself.
pub fn context(value: &str) -> Result<Context> {
    let path = Path::new(value);
    let is_model = |extension: &std::ffi::OsStr| {
        ["safetensors", "npz", "npy", "csv", "tsv", "txt", "pt", "pth", "bin", "onnx"]
            .iter()
            .any(|known| extension.eq_ignore_ascii_case(known))
    };
    if let Some(text) = value.strip_prefix("text:") {
        Ok(Context::new(text.as_bytes()))
    } else if path.is_file() {
        Ok(Context::new(&std::fs::read(path).map_err(|error| Failure::usage(error).within(value))?))
    } else if value.contains('/') || path.extension().is_some_and(is_model) {
        // The same mistyped path on every client would otherwise bind nothing, and nobody would know.
        Err(Failure::Usage(format!(
            "--context {value:?} looks like a file, and there is none; mend the path, or write text:{value}"
        )))
    } else {
        Ok(Context::new(value.as_bytes()))
    }
}
