//! The real binaries, on loopback port 0 or in network namespaces of their own.

mod aggregation;
mod base;
mod cutter;
mod experiments;
mod faults;
mod harness;
mod lan;
mod liar;
mod lies;
mod long_runs;
mod membership;
mod models;
mod released;
mod repeats;
mod resume;
mod roster;
mod soak;
mod tools;
mod upgrades;
mod weights;
