//! The JSON reports that the server and the client write, and that the lab reads back.

mod client;
mod server;
mod sharing;

pub use client::ClientReport;
pub use server::{Dropped, Round, ServerReport};
pub use sharing::Sharing;

/// The version of the report, plan and results formats. Fields are only ever added.
pub const FORMAT_VERSION: u32 = 1;
