//! The advert's nonce, whose last five bytes say how its client rounds.
//!
//! Version 1 has no field for that. In the nonce it is signed, it reaches the server over any
//! transport, and peers of release 0.1 take it for random. No privacy rests on it: the server only
//! words its error bound and its warning by it.

use fastsecagg_tensor::codec::Rounding;
use rand::{CryptoRng, RngExt};

/// A wholly random nonce has this by a chance of 2^-32.
const MARK: [u8; 4] = *b"WGHT";
const SPREADS_FLOAT16: u8 = 1;
const SPREADS_BFLOAT16: u8 = 2;

/// Eleven fresh bytes, the mark, and the flags.
pub(crate) fn draw(rounding: Rounding, rng: &mut impl CryptoRng) -> [u8; 16] {
    let mut nonce: [u8; 16] = rng.random();
    nonce[11..15].copy_from_slice(&MARK);
    nonce[15] = u8::from(rounding.spreads_float16) * SPREADS_FLOAT16
        + u8::from(rounding.spreads_bfloat16) * SPREADS_BFLOAT16;
    nonce
}

/// What a nonce says of its client.
pub(crate) fn rounding(nonce: &[u8; 16]) -> Rounding {
    if nonce[11..15] != MARK {
        return Rounding::default();
    }
    Rounding {
        weighs_first: true,
        spreads_float16: nonce[15] & SPREADS_FLOAT16 != 0,
        spreads_bfloat16: nonce[15] & SPREADS_BFLOAT16 != 0,
    }
}
