//! The keys and contexts that flags name.

use std::path::{Path, PathBuf};

pub use fastsecagg_net::keys::load;
use fastsecagg_net::{Context, Identity};

use crate::failure::{Failure, Result};

/// Extensions that make a context look like the name of a file.
const MODEL_EXTENSIONS: [&str; 10] = [
    "safetensors",
    "npz",
    "npy",
    "csv",
    "tsv",
    "txt",
    "pt",
    "pth",
    "bin",
    "onnx",
];

pub struct KeyFiles {
    pub secret: PathBuf,
    pub public: PathBuf,
}

pub fn generate(name: &str, directory: &Path) -> Result<KeyFiles> {
    let identity = Identity::generate(name, &mut fastsecagg_proto::driver::system_rng())?;
    let [secret, public] = fastsecagg_net::keys::save(&identity, directory)?;
    Ok(KeyFiles { secret, public })
}

pub fn load_identity(path: &Path) -> Result<Identity> {
    let identity = load(path)?;
    if crate::unix::others_can_read(path)? {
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
        MODEL_EXTENSIONS
            .iter()
            .any(|known| extension.eq_ignore_ascii_case(known))
    };
    if let Some(text) = value.strip_prefix("text:") {
        Ok(Context::new(text.as_bytes()))
    } else if path.is_file() {
        let bytes = std::fs::read(path).map_err(|error| Failure::usage(error).within(value))?;
        Ok(Context::new(&bytes))
    } else if value.contains('/') || path.extension().is_some_and(is_model) {
        // The same mistyped path on every client would otherwise bind nothing, unnoticed.
        Err(Failure::Usage(format!(
            "--context {value:?} looks like a file, and there is none; mend the path, \
             or write text:{value}"
        )))
    } else {
        Ok(Context::new(value.as_bytes()))
    }
}
