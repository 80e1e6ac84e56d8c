//! The real binaries, on loopback port 0 or in network namespaces of their own.

mod aggregation;
mod faults;
mod harness;
mod lan;
mod liar;
mod lies;
mod membership;
mod released;
mod repeats;
mod roster;
mod tools;
mod upgrades;
mod weights;
