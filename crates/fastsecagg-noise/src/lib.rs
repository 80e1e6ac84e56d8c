//! The distributed discrete Gaussian mechanism of Kairouz, Liu and Steinke (ICML 2021), in integers.
//!
//! Read it in this order: [`Mechanism`] says how much noise each client adds and what one sum then
//! costs, [`epsilon`] turns costs into a guarantee, and [`Sampler`] draws the noise. Each has its
//! error analysis beside it. Nothing here knows about tensors or the protocol.

mod accountant;
mod exact;
mod mechanism;
mod sampler;

pub use accountant::{covers_samples, epsilon};
pub use mechanism::Mechanism;
pub use sampler::Sampler;
