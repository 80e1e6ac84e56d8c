//! The state machines, driven without sockets.

mod cases;
mod dishonest;
mod identities;
mod simulation;
mod table;
mod wire;
