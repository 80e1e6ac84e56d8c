//! From values to residues: to weighted integers, and then modulo each prime.

use std::ops::Range;

use fastshare_core::{Backend, Field, Multiplier, prefetch};
use rand::Rng;

use super::round::{Weighting, clip, round};
use super::spread::{SPREAD_TYPES, spread};
use super::{BATCH, Codec, Input, Slice};
use crate::DType;
use crate::precision::Precision;

/// One batch of values in each of its forms, and its random bits.
struct Batch {
    floats: [f64; BATCH],
    integers: [i128; BATCH],
    weighted: [i64; BATCH],
    dither: [u64; BATCH],
    spreading: [u32; BATCH],
}

impl Codec {
    /// Writes a range of a section modulo each field, to the front of the matching `residues`.
    /// Every field sees the same rounding.
    pub fn encode(
        &self,
        input: &Input,
        slice: &Slice,
        fields: &[Field],
        rng: &mut impl Rng,
        residues: &mut [&mut [u32]],
    ) {
        let section = slice.section;
        let range = slice.values.clone();
        let reducers: Vec<Reducer> = fields.iter().map(|&field| Reducer::new(field)).collect();
        if section == 0 && range.start == 0 {
            for (reducer, residues) in reducers.iter().zip(residues.iter_mut()) {
                residues[0] = reducer.wide(input.weight.into());
            }
        }
        // The first field's buffer holds the rounding noise until the residues replace it.
        let section = &self.sections[section];
        if section
            .parts
            .iter()
            .any(|&(tensor, _)| self.schema.specs()[tensor].dtype().is_float())
        {
            let skip = section.parts[0].1.start.saturating_sub(range.start);
            rng.fill_bytes(bytemuck::cast_slice_mut(
                &mut residues[0][skip..range.len()],
            ));
        }
        let mut batch = Batch {
            floats: [0.0; BATCH],
            integers: [0; BATCH],
            weighted: [0; BATCH],
            dither: [0; BATCH],
            spreading: [0; BATCH],
        };

        for piece in section.pieces(range) {
            let tensor = &input.tensors[piece.tensor];
            let dtype = tensor.spec().dtype();
            let bytes = tensor.tail(piece.first);
            let stride = BATCH * dtype.size();
            prefetch(bytes.get(2 * stride..3 * stride).unwrap_or_default());

            if !self.schema.specs()[piece.tensor].dtype().is_float() {
                dtype.read_integers(bytes, &mut batch.integers[..piece.place.len()]);
                for (reducer, residues) in reducers.iter().zip(residues.iter_mut()) {
                    let residues = &mut residues[piece.place.clone()];
                    for (residue, value) in residues.iter_mut().zip(&batch.integers) {
                        *residue = reducer.wide(value * i128::from(input.weight));
                    }
                }
                continue;
            }
            let noise = &residues[0][piece.place.clone()];
            if self.encoding.max_weight == 1 {
                self.round_unweighted(dtype, bytes, input.weight, noise, &mut batch);
            } else {
                self.round_weighted(dtype, bytes, input.weight, noise, &mut batch, rng);
            }
            reduce(&batch.weighted, &reducers, piece.place, residues);
        }
    }

    /// Fills `batch.weighted`, one value for each word of noise. The weight is 0 or 1.
    fn round_unweighted(
        &self,
        dtype: DType,
        bytes: &[u8],
        weight: u64,
        noise: &[u32],
        batch: &mut Batch,
    ) {
        let levels = self.encoding.levels();
        let scale = levels / self.encoding.range;
        let kept_bits = (weight as i64).wrapping_neg();
        Backend::best().vectorise(
            #[inline(always)]
            || {
                dtype.read_floats(bytes, &mut batch.floats[..noise.len()]);
                let values = batch.floats.iter().zip(noise);
                for (level, (&value, &noise)) in batch.weighted.iter_mut().zip(values) {
                    *level = round(clip(value * scale, levels), noise) & kept_bits;
                }
            },
        );
    }

    /// Fills `batch.weighted`, one value for each word of noise.
    fn round_weighted(
        &self,
        dtype: DType,
        bytes: &[u8],
        weight: u64,
        noise: &[u32],
        batch: &mut Batch,
        rng: &mut impl Rng,
    ) {
        let count = noise.len();
        let levels = self.encoding.levels();
        let scale = levels / self.encoding.range;
        let weighting = Weighting::new(weight, levels);
        let coarse = Precision::of(dtype).filter(|_| SPREAD_TYPES.contains(&dtype));
        if coarse.is_some() {
            rng.fill_bytes(bytemuck::cast_slice_mut(&mut batch.spreading[..count]));
        }
        rng.fill_bytes(bytemuck::cast_slice_mut(&mut batch.dither[..count]));
        Backend::best().vectorise(
            #[inline(always)]
            || {
                let floats = &mut batch.floats[..count];
                dtype.read_floats(bytes, floats);
                if let Some(precision) = coarse {
                    spread(precision, floats, &batch.spreading);
                }
                for index in 0..count {
                    let value = clip(floats[index] * scale, levels);
                    batch.weighted[index] =
                        weighting.apply(value, batch.dither[index], noise[index]);
                }
            },
        );
    }
}

/// Writes the front of `weighted` to `place` in each field's residues.
fn reduce(
    weighted: &[i64],
    reducers: &[Reducer],
    place: Range<usize>,
    residues: &mut [&mut [u32]],
) {
    Backend::best().vectorise(
        #[inline(always)]
        || {
            if let [Reducer { field, .. }] = *reducers {
                // One prime holds the whole sum, so a weighted value lies in (-q, q).
                for (residue, &value) in residues[0][place].iter_mut().zip(weighted) {
                    *residue = field.add(value as u32, field.modulus());
                }
                return;
            }
            for (reducer, residues) in reducers.iter().zip(residues) {
                for (residue, &value) in residues[place.clone()].iter_mut().zip(weighted) {
                    *residue = reducer.narrow(value);
                }
            }
        },
    );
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
        Self {
            field,
            limbs,
            offset_64: field.pow(2, 63),
            offset_128: field.pow(2, 127),
        }
    }

    #[inline(always)]
    fn narrow(self, value: i64) -> u32 {
        let (field, value) = (self.field, value as u64 ^ (1 << 63));
        let low = field.scale(value as u32, self.limbs[0]);
        field.sub(
            field.add(low, field.scale((value >> 32) as u32, self.limbs[1])),
            self.offset_64,
        )
    }

    fn wide(self, value: i128) -> u32 {
        let (field, value) = (self.field, value as u128 ^ (1 << 127));
        let limb = |index: usize| field.scale((value >> (32 * index)) as u32, self.limbs[index]);
        field.sub(
            (0..4).fold(0, |sum, index| field.add(sum, limb(index))),
            self.offset_128,
        )
    }
}
