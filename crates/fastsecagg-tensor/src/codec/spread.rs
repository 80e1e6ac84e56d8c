//! Weighted 16-bit floats, spread over the numbers that would round to them.
//!
//! Checkpoints that each moved by a unit or two of their type are a lattice, and their exact
//! weighted sum determines every one of them. Spreading fills the lattice in.

use std::hint::select_unpredictable as select;

use super::BATCH;
use crate::precision::{Precision, power_of_two_below};
use crate::{DType, Tensor};

/// The types that are spread in a weighted aggregation.
pub(super) const SPREAD_TYPES: [DType; 2] = [DType::F16, DType::BF16];

/// Moves each value to a uniform point of its own rounding interval. Zero stays.
#[inline(always)]
pub(super) fn spread(precision: Precision, values: &mut [f64], noise: &[u32]) {
    for (value, &noise) in values.iter_mut().zip(noise) {
        let magnitude = value.abs();
        let above = precision.half_unit(magnitude);
        // Below a power of two the type's numbers are twice as dense, unless they are subnormal.
        let at_boundary =
            (magnitude == power_of_two_below(magnitude)) & (magnitude > precision.least_normal);
        let below = select(at_boundary, above / 2.0, above);

        // Strictly between 0 and 1, so that no tie arises.
        let uniform = (f64::from(noise as i32) + 0.5) / (1u64 << 32) as f64 + 0.5;
        let moved = magnitude - below + uniform * (below + above);
        *value = select(magnitude == 0.0, 0.0, moved.copysign(*value));
    }
}

/// Whether a large float32 or float64 tensor uses exactly the significant bits of a 16-bit type.
/// It cannot be spread on that guess, which would make a precise input wrong.
pub(super) fn looks_widened(tensor: &Tensor) -> bool {
    const FRACTION_BITS: u32 = f64::MANTISSA_DIGITS - 1;
    const FLOAT16_FRACTION_BITS: u32 = 10;
    const BFLOAT16_FRACTION_BITS: u32 = 7;

    let dtype = tensor.spec().dtype();
    if !matches!(dtype, DType::F32 | DType::F64) || tensor.spec().count() < BATCH {
        return false;
    }
    let mut batch = [0.0; BATCH];
    let mut bits_seen = 0u64;
    let mut fraction_bits_used = 0;
    for part in tensor.bytes().chunks(BATCH * dtype.size()) {
        dtype.read_floats(part, &mut batch);
        for value in &batch {
            bits_seen |= value.to_bits();
        }
        fraction_bits_used = FRACTION_BITS.saturating_sub(bits_seen.trailing_zeros());
        if fraction_bits_used > FLOAT16_FRACTION_BITS {
            return false;
        }
    }
    [FLOAT16_FRACTION_BITS, BFLOAT16_FRACTION_BITS].contains(&fraction_bits_used)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_intervals_of_neighbouring_values_meet_and_do_not_overlap() {
        for (dtype, largest) in [(DType::F16, 0x7bff), (DType::BF16, 0x7f7f)] {
            let patterns: Vec<u16> = (1..=largest).collect();
            let mut values = vec![0.0; patterns.len()];
            dtype.read_floats(bytemuck::cast_slice(&patterns), &mut values);
            let end = |noise: i32| {
                let mut moved = values.clone();
                spread(
                    Precision::of(dtype).unwrap(),
                    &mut moved,
                    &vec![noise as u32; values.len()],
                );
                moved
            };
            let lowest = end(i32::MIN);
            let highest = end(i32::MAX);
            for index in 1..values.len() {
                let midpoint = (values[index - 1] + values[index]) / 2.0;
                let gap = lowest[index] - highest[index - 1];
                assert!(
                    highest[index - 1] < midpoint && midpoint < lowest[index],
                    "{midpoint}"
                );
                assert!(
                    gap < (values[index] - values[index - 1]) * 1e-9,
                    "{midpoint}"
                );
            }
        }
    }
}
