//! From signed integers to their residues, without dividing or branching on them.

use std::ops::Range;

use fastshare_core::{Backend, Field, Multiplier};

/// Writes the front of `weighted` to `place` in each field's residues.
pub(super) fn reduce(
    weighted: &[i64],
    reducers: &[Reducer],
    place: Range<usize>,
    residues: &mut [&mut [u32]],
) {
    let [Reducer { field, .. }] = *reducers else {
        return reduce_any(weighted, reducers, place, residues);
    };
    Backend::best().vectorise(
        #[inline(always)]
        || {
            // One prime holds the whole sum, so a weighted value lies in (-q, q). Adding q
            // to its low word wraps round to (0, 2q), which `add` then reduces.
            for (residue, &value) in residues[0][place].iter_mut().zip(weighted) {
                *residue = field.add(value as u32, field.modulus());
            }
        },
    );
}

/// As [`reduce`], for values of any size.
pub(super) fn reduce_any(
    weighted: &[i64],
    reducers: &[Reducer],
    place: Range<usize>,
    residues: &mut [&mut [u32]],
) {
    Backend::best().vectorise(
        #[inline(always)]
        || {
            for (reducer, residues) in reducers.iter().zip(residues) {
                for (residue, &value) in residues[place.clone()].iter_mut().zip(weighted) {
                    *residue = reducer.narrow(value);
                }
            }
        },
    );
}

/// Reduces signed integers by 32-bit limbs. Flipping the sign bit of an `n`-bit value adds
/// `2^(n-1)` and makes it unsigned. The limbs are then scaled and summed, and that offset taken
/// off.
#[derive(Clone, Copy)]
pub(super) struct Reducer {
    field: Field,
    /// `2^(32 * i) mod q`, for limb `i`.
    limbs: [Multiplier; 4],
    /// `2^63 mod q`
    offset_64: u32,
    /// `2^127 mod q`
    offset_128: u32,
}

impl Reducer {
    pub fn new(field: Field) -> Self {
        let limbs = [0, 32, 64, 96].map(|shift| field.multiplier(field.pow(2, shift)));
        Self {
            field,
            limbs,
            offset_64: field.pow(2, 63),
            offset_128: field.pow(2, 127),
        }
    }

    /// Maps any `i64` to `[0, q)`.
    #[inline(always)]
    fn narrow(self, value: i64) -> u32 {
        let field = self.field;
        let unsigned = value as u64 ^ (1 << 63);
        let low = field.scale(unsigned as u32, self.limbs[0]);
        let high = field.scale((unsigned >> 32) as u32, self.limbs[1]);
        field.sub(field.add(low, high), self.offset_64)
    }

    /// Maps any `i128` to `[0, q)`.
    #[inline]
    pub fn wide(self, value: i128) -> u32 {
        let field = self.field;
        let unsigned = value as u128 ^ (1 << 127);
        let mut sum = 0;
        for (index, &factor) in self.limbs.iter().enumerate() {
            let limb = (unsigned >> (32 * index)) as u32;
            sum = field.add(sum, field.scale(limb, factor));
        }
        field.sub(sum, self.offset_128)
    }
}
