//! The code behind the three binaries. Their flags, files and exit codes are the interface; this
//! library is not.

#![doc(hidden)]
#![allow(missing_docs)]

pub mod client;
pub mod server;
pub mod tools;

mod bench;
mod cluster;
mod config;
mod experiment;
mod failure;
mod keys;
mod logging;
mod plan;
mod units;
mod usage;

pub use failure::exit;

/// The runtime of a server or client. One thread carries the sockets; computation has its own.
fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    // glibc keeps freed memory for reuse only up to the size of the largest block freed so far.
    // Without this, it would hand every frame back to the kernel and fault in the next.
    drop(std::hint::black_box(Vec::<u8>::with_capacity(8 << 20)));
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
}

/// Prints to stdout. A reader that has gone away is no reason to stop.
fn say(text: impl std::fmt::Display) {
    use std::io::Write;
    let _ = writeln!(std::io::stdout(), "{text}");
}

const ITERATION: &str = "{iteration}";

fn numbered(pattern: &str, iteration: u64) -> std::path::PathBuf {
    pattern.replace(ITERATION, &iteration.to_string()).into()
}

fn write_json(
    path: &std::path::Path,
    value: &impl serde::Serialize,
) -> Result<(), fastsecagg_tensor::Error> {
    use std::io::Write;
    fastsecagg_tensor::files::write_atomically(path, |out| {
        serde_json::to_writer_pretty(&mut *out, value)?;
        writeln!(out)
    })
}
