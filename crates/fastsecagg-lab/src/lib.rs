//! Experiments and benchmarks, and the local clusters that they run on.
//!
//! This crate serves the binaries and is no stable interface: their flags, files and exit codes
//! are.

mod bench;
mod cluster;
mod experiment;
mod statistics;
mod unix;

pub use bench::BenchFlags;
pub use experiment::ExperimentFlags;
