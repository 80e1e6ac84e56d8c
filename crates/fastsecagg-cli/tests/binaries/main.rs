//! The real binaries, on loopback port 0 or in network namespaces of their own.

mod aggregation;
mod faults;
mod harness;
mod lan;
mod membership;
mod roster;
mod tools;
