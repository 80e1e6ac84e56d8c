//! Cryptography, all of it from library primitives. For benchmarks and tests; not a stable
//! interface.

mod agreement;
mod cipher;
mod keystream;
mod schedule;
mod wiped;

pub use agreement::{KeyPair, X25519, is_sound_key};
pub use cipher::{Cipher, ShareKey, TAG_BYTES, has_fast_aes};
pub use keystream::Keystream;
pub use schedule::{Context, Digest, PairSecret, SALT_BYTES, Transcript, advert_statement, digest};
pub(crate) use wiped::{Wiped, wipe};
