//! The state machines, driven without sockets.

mod cases;
mod checks;
mod dishonest;
mod identities;
mod limits;
mod masks;
mod released;
mod simulation;
mod table;
mod wire;
