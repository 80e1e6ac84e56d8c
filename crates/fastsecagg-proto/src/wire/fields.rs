//! The one place that knows the serialiser: fixed-width little-endian fields, in order.

use bincode::config;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{MAX_FRAME, MAX_SMALL_FRAME};

pub(crate) fn to_bytes(value: &impl Serialize) -> Vec<u8> {
    bincode::serde::encode_to_vec(value, config::legacy()).expect("plain fields always serialise")
}

/// Refuses leftovers.
pub(crate) fn from_bytes<T: DeserializeOwned>(mut bytes: &[u8]) -> Option<T> {
    take(&mut bytes).filter(|_| bytes.is_empty())
}

/// Reads a value off the front. The limit caps what a length inside can make the decoder reserve.
pub(super) fn take<T: DeserializeOwned>(rest: &mut &[u8]) -> Option<T> {
    let bytes = *rest;
    let decoded = if bytes.len() <= MAX_SMALL_FRAME {
        bincode::serde::decode_from_slice(bytes, config::legacy().with_limit::<MAX_SMALL_FRAME>())
    } else {
        bincode::serde::decode_from_slice(bytes, config::legacy().with_limit::<MAX_FRAME>())
    };
    let (value, used) = decoded.ok()?;
    *rest = &bytes[used..];
    Some(value)
}
