//! From values to residues: round, then multiply by the weight, then reduce.

use std::ops::Range;

use fastshare_core::{Backend, Field, Multiplier};
use rand::Rng;

use super::{BATCH, Codec, Input};

/// Adding this to a float64 below 2^51 rounds it to an integer, which lands in the low bits.
const ROUNDER: f64 = (3u64 << 51) as f64;

impl Codec {
    /// Writes a range of a section modulo each field, to the front of the matching `residues`.
    /// Every field sees the same rounding.
    pub fn encode(
        &self,
        input: &Input,
        (section, range): (usize, Range<usize>),
        fields: &[Field],
        rng: &mut impl Rng,
        residues: &mut [&mut [u32]],
    ) {
        let reducers: Vec<Reducer> = fields.iter().map(|&field| Reducer::new(field)).collect();
        if section == 0 && range.start == 0 {
            for (reducer, residues) in reducers.iter().zip(residues.iter_mut()) {
                residues[0] = reducer.wide(input.weight.into());
            }
        }
        // The first field's buffer holds the random bits until the residues replace them.
        let section = &self.sections[section];
        if section.parts.iter().any(|&(tensor, _)| self.schema.specs()[tensor].dtype().is_float()) {
            let skip = section.parts[0].1.start.saturating_sub(range.start);
            rng.fill_bytes(bytemuck::cast_slice_mut(&mut residues[0][skip..range.len()]));
        }
        let (mut floats, mut rounded, mut integers) = ([0.0; BATCH], [0; BATCH], [0; BATCH]);
        let (levels, weight) = (self.encoding.levels(), input.weight as i64);
        let scale = levels / self.encoding.range;

        for piece in section.pieces(range) {
            let (tensor, count) = (&input.tensors[piece.tensor], piece.place.len());
            let (dtype, bytes) = (tensor.spec().dtype(), tensor.tail(piece.first));
            let stride = BATCH * dtype.size();
            Backend::prefetch(bytes.get(2 * stride..3 * stride).unwrap_or_default());
            if !self.schema.specs()[piece.tensor].dtype().is_float() {
                dtype.read_integers(bytes, &mut integers[..count]);
                for (reducer, residues) in reducers.iter().zip(residues.iter_mut()) {
                    for (residue, value) in residues[piece.place.clone()].iter_mut().zip(&integers)
                    {
                        *residue = reducer.wide(value * i128::from(weight));
                    }
                }
                continue;
            }
            Backend::best().vectorise(
                #[inline(always)]
                || {
                    dtype.read_floats(bytes, &mut floats[..count]);
                    let first = &mut residues[0][piece.place.clone()];
                    if let [field] = fields {
                        // One prime holds the whole sum, so a weighted value lies in (-q, q).
                        for (residue, &value) in first.iter_mut().zip(&floats) {
                            let level = round(value * scale, levels, *residue) as u32;
                            let weighted = level.wrapping_mul(weight as u32);
                            *residue = field.add(weighted, field.modulus());
                        }
                        return;
                    }
                    for ((level, &value), &noise) in rounded.iter_mut().zip(&floats).zip(&*first) {
                        *level = round(value * scale, levels, noise).wrapping_mul(weight);
                    }
                    for (reducer, residues) in reducers.iter().zip(residues.iter_mut()) {
                        for (residue, &level) in
                            residues[piece.place.clone()].iter_mut().zip(&rounded)
                        {
                            *residue = reducer.narrow(level);
                        }
                    }
                },
            );
        }
    }
}

/// Clips to `[-levels, levels]` and rounds away from the nearest integer with a probability equal
/// to the distance from it. That is unbiased to 2^-32 of a step, and whole numbers never move.
#[inline(always)]
fn round(value: f64, levels: f64, noise: u32) -> i64 {
    let value = std::hint::select_unpredictable(value < levels, value, levels);
    let value = std::hint::select_unpredictable(value > -levels, value, -levels);
    let nearest = value + ROUNDER;
    let pull =
        (value - (nearest - ROUNDER)) + f64::from(noise as i32) * (1.0 / (1u64 << 32) as f64);
    let level = nearest.to_bits().wrapping_sub(ROUNDER.to_bits()) as i64;
    level.wrapping_add(i64::from(pull >= 0.5)).wrapping_sub(i64::from(pull < -0.5))
}

/// Reduces signed integers by 32-bit limbs, without dividing. Flipping the sign bit makes a value
/// unsigned at the price of a known offset.
#[derive(Clone, Copy)]
struct Reducer {
    field: Field,
    limbs: [Multiplier; 4],
    offset_64: u32,
    offset_128: u32,
}

impl Reducer {
    fn new(field: Field) -> Self {
        let limbs = [0, 32, 64, 96].map(|shift| field.multiplier(field.pow(2, shift)));
        Self { field, limbs, offset_64: field.pow(2, 63), offset_128: field.pow(2, 127) }
    }

    #[inline(always)]
    fn narrow(self, value: i64) -> u32 {
        let (field, value) = (self.field, value as u64 ^ (1 << 63));
        let low = field.scale(value as u32, self.limbs[0]);
        field.sub(field.add(low, field.scale((value >> 32) as u32, self.limbs[1])), self.offset_64)
    }

    fn wide(self, value: i128) -> u32 {
        let (field, value) = (self.field, value as u128 ^ (1 << 127));
        let limb = |index: usize| field.scale((value >> (32 * index)) as u32, self.limbs[index]);
        field.sub((0..4).fold(0, |sum, index| field.add(sum, limb(index))), self.offset_128)
    }
}
