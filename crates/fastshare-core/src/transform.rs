//! The mixed-radix transform `X[k] = sum of x[j] * root^(j*k)`, down the columns of a tile.
//!
//! The length splits into coprime prime powers (Good-Thomas, no twiddles between them), and each
//! of those into decimation-in-frequency passes. Everything runs in place. Callers put point `j`
//! in row `input_row[j]` and find point `k` in row `output_row[k]`, so no pass reorders rows.

use crate::field::prime_factors;
use crate::simd::{Backend, Lanes, Modulus, kernel};
use crate::tile::{Row, TILE_BLOCKS};
use crate::{Field, Multiplier};

/// The largest prime factor of a length. A pass of prime radix `p` costs `p/2` products a point.
pub(crate) const MAX_RADIX: usize = 257;
/// Rows that fit the first-level cache. Longer blocks are finished one part at a time.
const CACHED_ROWS: usize = 128;

pub(crate) struct Transform {
    field: Field,
    passes: Vec<Pass>,
    pub input_row: Vec<u32>,
    pub output_row: Vec<u32>,
}

struct Pass {
    radix: usize,
    /// Rows between the legs of a butterfly.
    stride: usize,
    /// Consecutive butterflies that share their twiddles.
    run: usize,
    /// Radix 4: the fourth root. Odd radix: `(w^k + w^-k)/2` for each `k`, then `(w^k - w^-k)/2`.
    constants: Vec<Multiplier>,
    /// `radix - 1` factors for each run but the first, whose factors are all one.
    twiddles: Vec<Multiplier>,
}

/// The radices of each coprime factor of `length`.
fn radices(length: usize) -> Vec<Vec<usize>> {
    let primes = prime_factors(length);
    let powers = primes.chunk_by(|a, b| a == b);
    powers
        .map(|power| match power[0] {
            2 => power.chunks(2).map(|pair| 1 << pair.len()).collect(),
            _ => power.to_vec(),
        })
        .collect()
}

/// The work of a transform, roughly in vector multiplications, for comparing lengths.
pub(crate) fn cost(length: usize) -> f64 {
    let pass = |radix: usize| match radix {
        2 => 0.5,
        4 => 1.1,
        _ => ((radix - 1) * (radix - 1)) as f64 * 0.65 / radix as f64 + 0.5,
    };
    let twiddles = |radix: usize| (radix - 1) as f64 / radix as f64;
    let factor = |radices: &Vec<usize>| {
        let all: f64 = radices
            .iter()
            .map(|&radix| pass(radix) + twiddles(radix))
            .sum();
        all - twiddles(radices[radices.len() - 1])
    };
    length as f64 * radices(length).iter().map(factor).sum::<f64>()
}

impl Transform {
    /// `root` has order `length`, whose prime factors are at most [`MAX_RADIX`].
    pub fn new(field: Field, length: usize, root: u32) -> Self {
        let powers = field.powers(root, length);
        let mut passes = Vec::new();
        let (mut input_row, mut output_row) = (vec![0; length], vec![0; length]);
        let mut run = length;
        for radices in radices(length) {
            let size: usize = radices.iter().product();
            run /= size;
            // Point j is the sum of j_i * (length / size_i) over the factors. Then root^(j*k)
            // splits into one small transform a factor, from j_i to k mod size_i.
            for digit in 0..size {
                let first = digit * (length / size) % size;
                for row in input_row[first..].iter_mut().step_by(size) {
                    *row += (digit * run) as u32;
                }
            }
            let (mut block, mut done) = (size, 1);
            for radix in radices {
                let stride = block / radix * run;
                for (point, row) in output_row.iter_mut().enumerate() {
                    *row += (point / done % radix * stride) as u32;
                }
                let exponents = (1..block / radix).flat_map(|i| (1..radix).map(move |leg| i * leg));
                let twiddles = exponents.map(|e| field.multiplier(powers[e * (length / block)]));
                let constants = constants(field, radix, powers[length / radix]);
                passes.push(Pass {
                    radix,
                    stride,
                    run,
                    constants,
                    twiddles: twiddles.collect(),
                });
                (block, done) = (block / radix, done * radix);
            }
        }
        Self {
            field,
            passes,
            input_row,
            output_row,
        }
    }

    pub fn length(&self) -> usize {
        self.input_row.len()
    }

    /// The row that holds `length * x[j]` after transforming `X`: the inverse is the same
    /// transform read backwards.
    pub fn inverse_row(&self, point: usize) -> usize {
        self.output_row[if point == 0 { 0 } else { self.length() - point }] as usize
    }

    /// Transforms the first `columns` columns. Inputs and outputs lie in `[0, q)`.
    pub fn run(&self, backend: Backend, rows: &mut [Row], columns: usize) {
        self.run_passes(backend, &self.passes, &mut rows[..self.length()], columns);
    }

    fn run_passes(&self, backend: Backend, passes: &[Pass], rows: &mut [Row], columns: usize) {
        let Some((pass, rest)) = passes.split_first() else {
            return;
        };
        run_pass(backend, self.field, pass, rows, columns);
        let part = pass.stride * (CACHED_ROWS / pass.stride).max(1);
        for rows in rows.chunks_mut(part) {
            self.run_passes(backend, rest, rows, columns);
        }
    }
}

fn constants(field: Field, radix: usize, root: u32) -> Vec<Multiplier> {
    if radix.is_multiple_of(2) {
        return vec![field.multiplier(root)];
    }
    let (powers, half) = (field.powers(root, radix), field.invert(2));
    let pairs = || (0..radix).map(|k| (powers[k], powers[(radix - k) % radix]));
    let even = pairs().map(|(a, b)| field.add(a, b));
    let odd = pairs().map(|(a, b)| field.sub(a, b));
    even.chain(odd)
        .map(|value| field.multiplier(field.mul(value, half)))
        .collect()
}

kernel! {
    fn run_pass(lanes, field: Field, pass: &Pass, rows: &mut [Row], columns: usize) {
        let q = Modulus::new(lanes, field);
        // A literal radix lets the compiler unroll the butterfly and keep it in registers.
        match pass.radix {
            2 => butterflies::<L, 2>(q, 2, pass, rows, columns),
            3 => butterflies::<L, 3>(q, 3, pass, rows, columns),
            4 => butterflies::<L, 4>(q, 4, pass, rows, columns),
            5 => butterflies::<L, 5>(q, 5, pass, rows, columns),
            7 => butterflies::<L, 7>(q, 7, pass, rows, columns),
            11 => butterflies::<L, 11>(q, 11, pass, rows, columns),
            13 => butterflies::<L, 13>(q, 13, pass, rows, columns),
            radix => butterflies::<L, MAX_RADIX>(q, radix, pass, rows, columns),
        }
    }
}

#[inline(always)]
fn butterflies<L: Lanes, const LEGS: usize>(
    q: Modulus<L>,
    radix: usize,
    pass: &Pass,
    rows: &mut [Row],
    columns: usize,
) {
    let (lanes, stride) = (q.lanes, pass.stride);
    let (mut x, mut y) = ([lanes.splat(0); LEGS], [lanes.splat(0); LEGS]);
    for block in rows.chunks_exact_mut(radix * stride) {
        let mut runs = pass.twiddles.chunks_exact(radix - 1);
        let (mut twiddles, mut next_run) = (None, pass.run);
        for first in 0..stride {
            if first == next_run {
                (twiddles, next_run) = (runs.next(), next_run + pass.run);
            }
            for vector in 0..columns.min(TILE_BLOCKS) / L::COUNT {
                let column = vector * L::COUNT;
                for leg in 0..radix {
                    x[leg] = lanes.load(&block[first + leg * stride].0[column..]);
                }
                butterfly(q, &pass.constants, &mut x[..radix], &mut y[..radix]);
                if let Some(twiddles) = twiddles {
                    for leg in 1..radix {
                        y[leg] = q.scale(y[leg], twiddles[leg - 1]);
                    }
                }
                for leg in 0..radix {
                    lanes.store(&mut block[first + leg * stride].0[column..], y[leg]);
                }
            }
        }
    }
}

/// Sets `y` to the transform of `x`, which it overwrites.
#[inline(always)]
fn butterfly<L: Lanes>(
    q: Modulus<L>,
    constants: &[Multiplier],
    x: &mut [L::Vector],
    y: &mut [L::Vector],
) {
    let radix = x.len();
    if radix == 2 {
        (y[0], y[1]) = (q.add(x[0], x[1]), q.sub(x[0], x[1]));
    } else if radix == 4 {
        let (a, b) = (q.add(x[0], x[2]), q.sub(x[0], x[2]));
        let (c, d) = (
            q.add(x[1], x[3]),
            q.scale(q.sub_unreduced(x[1], x[3]), constants[0]),
        );
        (y[0], y[1], y[2], y[3]) = (q.add(a, c), q.add(b, d), q.sub(a, c), q.sub(b, d));
    } else {
        // Outputs j and radix - j share their even part and differ in the sign of their odd part,
        // which halves the products.
        let (even_factors, odd_factors) = constants[..2 * radix].split_at(radix);
        let half = radix / 2 + 1;
        y[0] = x[0];
        for k in 1..half {
            (x[k], x[radix - k]) = (
                q.add(x[k], x[radix - k]),
                q.sub_unreduced(x[k], x[radix - k]),
            );
            y[0] = q.add(y[0], x[k]);
        }
        for j in 1..half {
            let mut even = q.add(x[0], q.scale(x[1], even_factors[j]));
            let mut odd = q.scale(x[radix - 1], odd_factors[j]);
            let mut power = j;
            for k in 2..half {
                power = if power + j >= radix {
                    power + j - radix
                } else {
                    power + j
                };
                even = q.add(even, q.scale(x[k], even_factors[power]));
                odd = q.add(odd, q.scale(x[radix - k], odd_factors[power]));
            }
            (y[j], y[radix - j]) = (q.add(even, odd), q.sub(even, odd));
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    fn assert_equals_naive(field: Field, length: usize) {
        let (q, root) = (
            u64::from(field.modulus()),
            field.root_of_unity(length).unwrap(),
        );
        let mut powers = vec![1];
        for i in 1..length {
            powers.push(powers[i - 1] * u64::from(root) % q);
            assert_ne!(powers[i], 1, "the root is not primitive");
        }
        let mut rng = StdRng::seed_from_u64(length as u64);
        let top = field.modulus() - 1;
        let mut draw = |column| match column {
            0 => top,
            1 => [0, 1, top][rng.random_range(0..3)],
            _ => rng.random_range(0..=top),
        };
        let signal: Vec<Row> = (0..length)
            .map(|_| Row(std::array::from_fn(&mut draw)))
            .collect();
        let naive = |k: usize, column: usize| {
            let terms =
                (0..length).map(|j| u64::from(signal[j].0[column]) * powers[j * k % length]);
            (terms.map(|term| term % q).sum::<u64>() % q) as u32
        };
        let expected: Vec<[u32; TILE_BLOCKS]> = (0..length)
            .map(|k| std::array::from_fn(|column| naive(k, column)))
            .collect();

        let transform = Transform::new(field, length, root);
        for backend in Backend::available() {
            let mut rows = vec![Row::ZERO; length];
            for (point, &row) in transform.input_row.iter().enumerate() {
                rows[row as usize] = signal[point];
            }
            transform.run(backend, &mut rows, TILE_BLOCKS);
            for (point, &row) in transform.output_row.iter().enumerate() {
                let place = format!("{} length {length} point {point}", backend.name());
                assert_eq!(rows[row as usize].0, expected[point], "{place}");
            }
        }
    }

    #[test]
    fn every_backend_equals_the_naive_transform() {
        for length in (2..=66).chain([100, 121, 125, 128, 130, 243, 257, 343, 420, 1000, 1024]) {
            for span in [1, (1 << 30) + 1] {
                assert_equals_naive(Field::covering(span, length).unwrap()[0], length);
            }
        }
    }

    #[test]
    fn the_papers_grid_over_131_equals_the_naive_transform() {
        assert_equals_naive(Field::new(131).unwrap(), 130);
    }
}
