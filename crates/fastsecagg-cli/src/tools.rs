//! `fastsecagg`: everything but the server and the client.

use crate::failure::Result;
use crate::{bench, config, experiment, keys, plan};

/// Plan, test and measure secure aggregation. fastsecagg-server and fastsecagg-client run it.
#[derive(clap::Parser)]
#[command(name = "fastsecagg", version)]
enum Tool {
    /// Show what an aggregation would cost in each layout
    #[command(allow_negative_numbers = true, long_about = None)]
    Plan(Box<plan::PlanFlags>),
    Experiment(experiment::ExperimentFlags),
    Bench(bench::BenchFlags),
    Keygen(keys::Keygen),
}

pub fn main() -> Result {
    match config::parse()? {
        Tool::Plan(flags) => flags.run(),
        Tool::Experiment(flags) => flags.run(),
        Tool::Bench(flags) => flags.run(),
        Tool::Keygen(flags) => flags.run(),
    }
}
