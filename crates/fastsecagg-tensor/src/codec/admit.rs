//! Check A6 of `proto-spec.md`: the whole update fits, before anything is sent.

use std::fmt;

use fastshare_core::Backend;
use rayon::prelude::*;

use super::spread::looks_widened;
use super::{BATCH, Codec, Rounding};
use crate::{DType, Error, Tensor, TensorSpec, Tensors};

/// A tensor this large is worth scanning on several cores.
const PARALLEL_BYTES: usize = 16 << 20;

/// An update that a [`Codec`] has accepted.
#[derive(Clone)]
pub struct Input {
    pub(super) tensors: Vec<Tensor>,
    pub(super) weight: u64,
    /// Floats that lie outside the range and will be clipped.
    pub clipped: u64,
    /// Float tensors that are not zero but lie wholly within one step of it, as messages name them.
    pub below_step: Vec<String>,
    /// Weighted tensors whose values all fit a 16-bit type that they are not held in.
    pub widened: Vec<String>,
    /// How its floats will be rounded.
    pub rounding: Rounding,
}

impl Input {
    /// The tensors in the template's order.
    pub fn tensors(&self) -> &[Tensor] {
        &self.tensors
    }

    /// The weight.
    pub fn weight(&self) -> u64 {
        self.weight
    }
}

impl fmt::Debug for Input {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Input").finish_non_exhaustive()
    }
}

impl Codec {
    /// Matches an update to the template and checks every value and the weight.
    pub fn admit(&self, update: &Tensors, weight: u64, clip: bool) -> Result<Input, Error> {
        if weight > self.encoding.max_weight {
            return Err(Error::Value {
                message: format!(
                    "the weight {weight} is above the maximum of {}; lower `weight` or raise the \
                     server's `max_weight`",
                    self.encoding.max_weight
                ),
                public: "its weight is above `max_weight`",
            });
        }
        let tensors = update.arrange(&self.schema)?;
        let mut clipped = 0;
        let mut below_step = Vec::new();
        let mut widened = Vec::new();
        for (tensor, wanted) in tensors.iter().zip(self.schema.specs()) {
            if wanted.dtype().is_float() {
                let (outside, largest) = self.check_floats(tensor, wanted, clip)?;
                clipped += outside;
                if largest > 0.0 && largest < self.encoding.step() {
                    below_step.push(wanted.label());
                }
                if self.encoding.max_weight > 1 && looks_widened(tensor) {
                    widened.push(wanted.label());
                }
            } else {
                self.check_integers(tensor, wanted)?;
            }
        }
        let rounding = self.rounding(tensors.iter().map(Tensor::spec));
        Ok(Input {
            tensors,
            weight,
            clipped,
            below_step,
            widened,
            rounding,
        })
    }

    /// Returns the number of values outside the range, and the largest magnitude.
    fn check_floats(
        &self,
        tensor: &Tensor,
        wanted: &TensorSpec,
        clip: bool,
    ) -> Result<(u64, f64), Error> {
        let (range, dtype) = (self.encoding.range, tensor.spec().dtype());
        let limit = if dtype == DType::F32 {
            self.encoding.float32_limit()
        } else {
            range
        };
        let scan = |part: &[u8]| largest_magnitude(dtype, part);
        let largest = f64::from_bits(if tensor.bytes().len() < PARALLEL_BYTES {
            scan(tensor.bytes())
        } else {
            tensor
                .bytes()
                .par_chunks(1 << 20)
                .map(scan)
                .max()
                .unwrap_or(0)
        });
        if largest <= limit {
            return Ok((0, largest));
        }
        let (mut outside, mut batch) = (0, [0.0; BATCH]);
        for first in (0..wanted.count()).step_by(BATCH) {
            let values = &mut batch[..BATCH.min(wanted.count() - first)];
            dtype.read_floats(tensor.tail(first), values);
            for (offset, &value) in values.iter().enumerate() {
                let refuse = |cure: &str, public| {
                    let text = if dtype == DType::F32 {
                        (value as f32).to_string()
                    } else {
                        value.to_string()
                    };
                    Err(bad_value(wanted, first + offset, &text, cure, public))
                };
                if !value.is_finite() {
                    let cure = "which no aggregate can carry; look for a diverged training run";
                    return refuse(cure, "its input holds NaN or infinity");
                } else if value.abs() > limit && !clip {
                    let cure = format!(
                        "outside [-{range}, {range}]; raise the server's `range`, or pass `clip`"
                    );
                    return refuse(&cure, "its input has a value outside `range`");
                }
                outside += u64::from(value.abs() > limit);
            }
        }
        Ok((outside, largest))
    }

    fn check_integers(&self, tensor: &Tensor, wanted: &TensorSpec) -> Result<(), Error> {
        let ((low, high), dtype) = (self.encoding.limits(wanted.dtype()), tensor.spec().dtype());
        if !dtype.is_float() && dtype.limits().0 >= low && dtype.limits().1 <= high {
            return Ok(());
        }
        let (mut floats, mut integers) = ([0.0; BATCH], [0; BATCH]);
        for first in (0..wanted.count()).step_by(BATCH) {
            let count = BATCH.min(wanted.count() - first);
            if dtype.is_float() {
                dtype.read_floats(tensor.tail(first), &mut floats[..count]);
                let inexact = |value: &f64| value.fract() != 0.0 || value.abs() >= 2f64.powi(53);
                if let Some(offset) = floats[..count].iter().position(inexact) {
                    let cure = format!(
                        "not an exact whole number, and the template has {}; give the template a \
                         float type, or save the input as integers",
                        wanted.dtype()
                    );
                    let public = "its input has a fraction where the template has integers";
                    return Err(bad_value(
                        wanted,
                        first + offset,
                        &floats[offset],
                        &cure,
                        public,
                    ));
                }
            }
            dtype.read_integers(tensor.tail(first), &mut integers[..count]);
            if let Some(offset) = integers[..count]
                .iter()
                .position(|v| !(low..=high).contains(v))
            {
                let cure = format!(
                    "outside [{low}, {high}]; raise the server's `int_range`, or widen the \
                     template's type {}",
                    wanted.dtype()
                );
                let public = "its input has an integer outside `int_range` or its type";
                return Err(bad_value(
                    wanted,
                    first + offset,
                    &integers[offset],
                    &cure,
                    public,
                ));
            }
        }
        Ok(())
    }
}

/// The bits of the largest magnitude as a float64. Magnitudes order as their bits do, NaN on top.
pub(super) fn largest_magnitude(dtype: DType, bytes: &[u8]) -> u64 {
    Backend::best().vectorise(
        #[inline(always)]
        || {
            let (mut single, mut double) = (0, 0);
            if dtype == DType::F32 {
                for bytes in bytes.as_chunks().0 {
                    single = f32::from_le_bytes(*bytes).abs().to_bits().max(single);
                }
                return f64::from(f32::from_bits(single)).to_bits();
            }
            let mut batch = [0.0; BATCH];
            for part in bytes.chunks(BATCH * dtype.size()) {
                dtype.read_floats(part, &mut batch);
                for value in &batch[..part.len() / dtype.size()] {
                    double = value.abs().to_bits().max(double);
                }
            }
            double
        },
    )
}

fn bad_value(
    spec: &TensorSpec,
    mut flat: usize,
    value: &dyn fmt::Display,
    cure: &str,
    public: &'static str,
) -> Error {
    let mut index = vec![0; spec.shape().len()];
    for (slot, &side) in index.iter_mut().zip(spec.shape()).rev() {
        (*slot, flat) = (flat % side, flat / side);
    }
    Error::Value {
        message: format!("{} has {value} at index {index:?}, {cure}", spec.label()),
        public,
    }
}
