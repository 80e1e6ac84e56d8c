//! The FastSecAgg protocol without I/O: messages, keys, and the two state machines.
//!
//! Frames, time and randomness are arguments, so TCP, the fault simulator and Flower all drive the
//! same code. `proto-spec.md` defines the bytes. To aggregate over TCP, use `fastsecagg-net`.

mod client;
#[doc(hidden)]
pub mod crypto;
mod error;
mod identity;
mod parallel;
mod plan;
mod server;
mod settings;
mod stripes;
#[cfg(test)]
mod vectors;
#[doc(hidden)]
pub mod wire;

pub use client::{Client, ClientSettings, Completion, Offer, Session};
#[doc(hidden)]
pub use client::{Limits, MOST_ANSWERS, ValueLimits};
pub use crypto::{Cipher, Context};
pub use error::{Dismissal, Error};
pub use identity::{Identity, PublicIdentity, Roster};
pub use plan::Plan;
pub use server::{
    Aggregated, DropCause, Dropped, PeerId, Phase, Progress, Report, RoundCost, Server, SumShares,
    Transmit,
};
pub use settings::Settings;
