//! From the residues of the sum to the aggregate's tensors.

use std::ops::Range;

use fastshare_core::{Field, Multiplier};

use super::{BATCH, Codec, Slice};
use crate::{Aggregate, Error, Schema, Tensor, TensorSpec, Tensors};

/// Builds the aggregate from ranges of each section, which must come in order.
pub struct Assembler<'a> {
    codec: &'a Codec,
    clients: usize,
    schema: Schema,
    outputs: Vec<Vec<u8>>,
    total_weight: i128,
}

impl<'a> Assembler<'a> {
    /// For a sum over this many clients.
    pub fn new(codec: &'a Codec, clients: usize) -> Self {
        let schema = codec.encoding.result_schema(&codec.schema);
        let outputs = schema
            .specs()
            .iter()
            .map(|spec| Vec::with_capacity(spec.byte_len()))
            .collect();
        Self {
            codec,
            clients,
            schema,
            outputs,
            total_weight: 0,
        }
    }

    /// Takes the next range, as its residues modulo each field.
    pub fn push(
        &mut self,
        slice: &Slice,
        fields: &[Field],
        residues: &[&[u32]],
    ) -> Result<(), Error> {
        let section = slice.section;
        let range = slice.values.clone();
        let encoding = &self.codec.encoding;
        if section == 0 && range.start == 0 {
            self.total_weight = Lifter::new(fields, 0).lift(residues, 0);
            if self.total_weight > i128::from(encoding.max_weight) * self.clients as i128 {
                return Err(impossible());
            } else if self.total_weight == 0 {
                return Err(Error::Result(format!(
                    "the {} included clients have a total weight of 0; give one a `weight` of 1 or more",
                    self.clients
                )));
            }
        }
        let (section, weight) = (&self.codec.sections[section], self.total_weight);
        let lifter = Lifter::new(fields, section.low * weight);
        let divisor = if encoding.aggregate == Aggregate::Mean {
            weight
        } else {
            1
        };
        let (mut sums, mut floats) = ([0; BATCH], [0.0; BATCH]);

        for piece in section.pieces(range) {
            let (spec, output) = (
                &self.schema.specs()[piece.tensor],
                &mut self.outputs[piece.tensor],
            );
            let sums = &mut sums[..piece.place.len()];
            lifter.lift_all(residues, piece.place, sums);
            if sums.iter().any(|&sum| sum > section.high * weight) {
                return Err(impossible());
            }
            if spec.dtype().is_float() {
                let (step, divisor) = (encoding.step(), divisor as f64);
                for (float, &sum) in floats.iter_mut().zip(&*sums) {
                    // Converting from i128 is a library call, and few sums need it.
                    *float = i64::try_from(sum).map_or_else(|_| to_float(sum), |sum| sum as f64);
                }
                let floats = &mut floats[..sums.len()];
                floats
                    .iter_mut()
                    .for_each(|float| *float = *float / divisor * step);
                if !spec.dtype().write_floats(floats, output) {
                    return Err(overflow(
                        spec,
                        "a narrower `range`, or a wider type in the template",
                    ));
                }
                continue;
            }
            let (low, high) = spec.dtype().limits();
            for value in sums.iter().map(|&sum| divide_to_nearest(sum, divisor)) {
                if !(low..=high).contains(&value) {
                    return Err(overflow(
                        spec,
                        "`aggregate mean`, or smaller values or weights",
                    ));
                }
                output.extend_from_slice(&value.to_le_bytes()[..spec.dtype().size()]);
            }
        }
        Ok(())
    }

    /// The sum of the weights, once the first range has come.
    pub fn total_weight(&self) -> u128 {
        self.total_weight as u128
    }

    /// The aggregate.
    pub fn finish(self) -> Result<Tensors, Error> {
        let mut tensors = Vec::new();
        for (spec, bytes) in self.schema.0.into_iter().zip(self.outputs) {
            tensors.push(Tensor::from_bytes(spec, bytes)?);
        }
        Tensors::new(tensors)
    }
}

#[cold]
#[inline(never)]
fn to_float(sum: i128) -> f64 {
    sum as f64
}

fn impossible() -> Error {
    Error::Result(
        "the sum lies outside what the inputs allow: a client shared values out of range".into(),
    )
}

fn overflow(spec: &TensorSpec, cure: &str) -> Error {
    Error::Result(format!(
        "the aggregate of {} does not fit {}; use {cure}",
        spec.label(),
        spec.dtype()
    ))
}

/// Ties go to the even neighbour, as in NumPy.
fn divide_to_nearest(sum: i128, divisor: i128) -> i128 {
    if divisor == 1 {
        return sum;
    }
    let (floor, twice_rest) = (sum.div_euclid(divisor), 2 * sum.rem_euclid(divisor));
    floor + i128::from(twice_rest > divisor || (twice_rest == divisor && floor % 2 != 0))
}

/// The Chinese remainder theorem, by Garner's mixed radix: the least integer from `least` on
/// that has the given residues.
struct Lifter {
    least: i128,
    primes: Vec<Prime>,
}

struct Prime {
    field: Field,
    least: u32,
    one: Multiplier,
    /// The inverses of the earlier primes.
    inverses: Vec<Multiplier>,
}

impl Lifter {
    fn new(fields: &[Field], least: i128) -> Self {
        let prime = |(index, &field): (usize, &Field)| {
            let inverse = |other: &Field| field.multiplier(field.invert(other.modulus()));
            Prime {
                field,
                least: least.rem_euclid(field.modulus().into()) as u32,
                one: field.multiplier(1),
                inverses: fields[..index].iter().map(inverse).collect(),
            }
        };
        Self {
            least,
            primes: fields.iter().enumerate().map(prime).collect(),
        }
    }

    fn lift(&self, residues: &[&[u32]], index: usize) -> i128 {
        let (mut digits, mut value, mut radix) = ([0; 4], self.least, 1);
        for (place, (prime, residues)) in self.primes.iter().zip(residues).enumerate() {
            let field = prime.field;
            let mut digit = field.sub(residues[index], prime.least);
            for (&earlier, &inverse) in digits.iter().zip(&prime.inverses) {
                digit = field.scale(field.sub(digit, field.scale(earlier, prime.one)), inverse);
            }
            digits[place] = digit;
            value += i128::from(digit) * radix;
            radix *= i128::from(field.modulus());
        }
        value
    }

    fn lift_all(&self, residues: &[&[u32]], place: Range<usize>, sums: &mut [i128]) {
        if let [prime] = &self.primes[..] {
            for (sum, &residue) in sums.iter_mut().zip(&residues[0][place]) {
                *sum = self.least + i128::from(prime.field.sub(residue, prime.least));
            }
        } else {
            sums.iter_mut()
                .zip(place)
                .for_each(|(sum, index)| *sum = self.lift(residues, index));
        }
    }
}
