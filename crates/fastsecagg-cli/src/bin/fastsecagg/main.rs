//! `fastsecagg`: everything but the server and the client.

mod keygen;
mod plan;

use std::process::ExitCode;

use fastsecagg_common::config;
use fastsecagg_common::failure::{self, Result};
use fastsecagg_lab::{BenchFlags, ExperimentFlags};

/// Plan, test and measure secure aggregation. fastsecagg-server and fastsecagg-client run it.
#[derive(clap::Parser)]
#[command(name = "fastsecagg", version)]
enum Tool {
    /// Show what an aggregation would cost in each layout
    #[command(allow_negative_numbers = true, long_about = None)]
    Plan(Box<plan::PlanFlags>),
    Experiment(ExperimentFlags),
    Bench(BenchFlags),
    Keygen(keygen::Keygen),
}

fn main() -> ExitCode {
    failure::exit(run())
}

fn run() -> Result {
    match config::parse()? {
        Tool::Plan(flags) => flags.run(),
        Tool::Experiment(flags) => flags.run(),
        Tool::Bench(flags) => flags.run(),
        Tool::Keygen(flags) => flags.run(),
    }
}
