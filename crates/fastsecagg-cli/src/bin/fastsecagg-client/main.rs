//! `fastsecagg-client`.

mod flags;
mod input;
mod lasting;
mod model;
mod once;
mod retry;
mod turn;

use std::process::ExitCode;

use fastsecagg_common::failure::{self, Result};
use fastsecagg_common::{config, runtime};

use flags::ClientFlags;

fn main() -> ExitCode {
    failure::exit(run())
}

fn run() -> Result {
    let flags: ClientFlags = config::parse()?;
    flags.log.install();
    flags.check()?;
    let client = flags.client()?;
    let early = input::read_early(&flags)?;
    let runtime = runtime::new()?;
    let result = if flags.is_numbered() && flags.iteration.is_none() {
        runtime.block_on(lasting::run(&flags, client))
    } else {
        runtime.block_on(once::run(&flags, client, early))
    };
    runtime.shutdown_background();
    result
}
