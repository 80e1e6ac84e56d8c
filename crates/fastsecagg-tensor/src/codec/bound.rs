//! How far a float of the aggregate can lie from the exact one.

use super::Codec;
use super::admit::largest_magnitude;
use super::round::MOST_STEPS_OFF;
use super::spread::SPREAD_TYPES;
use crate::precision::Precision;
use crate::{Aggregate, DType, TensorSpec, Tensors};

/// How one client turns weighted floats into integers. The default is what release 0.1 does.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Rounding {
    /// Whether it multiplies by its weight before it rounds.
    pub weighs_first: bool,
    /// Whether it holds float16 values, and spreads them.
    pub spreads_float16: bool,
    /// Whether it holds bfloat16 values, and spreads them.
    pub spreads_bfloat16: bool,
}

impl Rounding {
    fn spreads(self, dtype: DType) -> bool {
        match dtype {
            DType::F16 => self.spreads_float16,
            DType::BF16 => self.spreads_bfloat16,
            _ => false,
        }
    }
}

impl Codec {
    /// Whether there are floats, and weights other than 0 and 1.
    pub fn has_weighted_floats(&self) -> bool {
        self.encoding.max_weight > 1 && self.has_floats()
    }

    /// Whether the template has a float tensor.
    pub fn has_floats(&self) -> bool {
        self.schema
            .specs()
            .iter()
            .any(|spec| spec.dtype().is_float())
    }

    /// What this release does with an update whose tensors, in the template's order, are `held`.
    pub(super) fn rounding<'a>(&self, held: impl Iterator<Item = &'a TensorSpec>) -> Rounding {
        let mut rounding = Rounding {
            weighs_first: true,
            ..Rounding::default()
        };
        for (held, wanted) in held.zip(self.schema.specs()) {
            if self.encoding.max_weight > 1 && wanted.dtype().is_float() && wanted.count() > 0 {
                rounding.spreads_float16 |= held.dtype() == DType::F16;
                rounding.spreads_bfloat16 |= held.dtype() == DType::BF16;
            }
        }
        rounding
    }

    /// The bound before the result is rounded to its type, for these clients and their total
    /// weight.
    pub fn error_bound(&self, total_weight: u128, clients: &[Rounding]) -> f64 {
        // Every client is off by less than one step times its weight.
        let mut steps = total_weight;
        if clients.iter().all(|client| client.weighs_first) {
            steps = steps.min(u128::from(MOST_STEPS_OFF) * clients.len() as u128);
        }
        let mut spreading = 0.0f64;
        for dtype in SPREAD_TYPES {
            if clients.iter().any(|client| client.spreads(dtype))
                && let Some(precision) = Precision::of(dtype)
            {
                // A value at the range itself is clipped if it moves outwards.
                spreading = spreading.max(precision.half_unit(self.encoding.range.next_down()));
            }
        }
        self.encoding.bound(total_weight, steps, spreading)
    }

    /// The bound for any clients who hold the template's types.
    pub fn planned_error_bound(&self, total_weight: u128) -> f64 {
        let current = self.rounding(self.schema.specs().iter());
        self.error_bound(total_weight, &[current, Rounding::default()])
    }

    /// The most that rounding to the result's types adds, for any result of this total weight.
    pub fn planned_rounding_bound(&self, total_weight: u128) -> f64 {
        let largest = match self.encoding.aggregate {
            Aggregate::Mean => self.encoding.range,
            Aggregate::Sum => self.encoding.range * total_weight as f64,
        };
        let result = self.encoding.result_schema(&self.schema);
        let mut bound = 0.0f64;
        for spec in result.specs() {
            bound = bound.max(rounding_error(spec.dtype(), largest.next_down()));
        }
        bound
    }
}

/// The most that any float of this result moved when it was rounded to its type.
pub fn rounding_bound(result: &Tensors) -> f64 {
    let mut bound = 0.0f64;
    for tensor in result.as_slice() {
        let dtype = tensor.spec().dtype();
        if Precision::of(dtype).is_some() && tensor.spec().count() > 0 {
            let largest = f64::from_bits(largest_magnitude(dtype, tensor.bytes()));
            bound = bound.max(rounding_error(dtype, largest));
        }
    }
    bound
}

fn rounding_error(dtype: DType, magnitude: f64) -> f64 {
    // `half` narrows a float64 in two stages, which can add 2^-13 of a unit.
    let margin = if dtype == DType::F32 {
        1.0
    } else {
        1.0 + 2f64.powi(-11)
    };
    Precision::of(dtype).map_or(0.0, |precision| precision.half_unit(magnitude) * margin)
}
