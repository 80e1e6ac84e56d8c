//! From residues to the integer: the Chinese remainder theorem, by Garner's mixed radix.
//!
//! Over primes `q0, q1, ...`, write `x - least = d0 + q0 * (d1 + q1 * (d2 + ...))` with each digit
//! below its prime. Modulo `qi`, subtracting each earlier digit and dividing by its prime in turn
//! leaves `di`, since the later terms are multiples of `qi`.

use std::ops::Range;

use fastshare_core::{Field, Multiplier};

/// Finds the least integer from `least` on that has the given residues. It lies below `least` plus
/// the product of the primes, of which there are at most four.
pub(super) struct Lifter {
    least: i128,
    primes: Vec<Prime>,
}

struct Prime {
    field: Field,
    /// The lifter's `least`, modulo this prime.
    least: u32,
    /// Scaling by one reduces an earlier digit, which may exceed this prime.
    one: Multiplier,
    /// The inverses of the earlier primes.
    inverses: Vec<Multiplier>,
}

impl Lifter {
    pub fn new(fields: &[Field], least: i128) -> Self {
        let mut primes = Vec::new();
        for (index, &field) in fields.iter().enumerate() {
            let mut inverses = Vec::new();
            for earlier in &fields[..index] {
                inverses.push(field.multiplier(field.invert(earlier.modulus())));
            }
            primes.push(Prime {
                field,
                least: least.rem_euclid(field.modulus().into()) as u32,
                one: field.multiplier(1),
                inverses,
            });
        }
        Self { least, primes }
    }

    /// Lifts the value at `index`. `residues` has a slice of reduced elements for each prime.
    #[inline]
    pub fn lift(&self, residues: &[&[u32]], index: usize) -> i128 {
        let mut digits = [0; 4];
        let mut value = self.least;
        let mut radix = 1;
        for (place, (prime, residues)) in self.primes.iter().zip(residues).enumerate() {
            let field = prime.field;
            let mut digit = field.sub(residues[index], prime.least);
            for (&earlier, &inverse) in digits.iter().zip(&prime.inverses) {
                let earlier = field.scale(earlier, prime.one);
                digit = field.scale(field.sub(digit, earlier), inverse);
            }
            digits[place] = digit;
            value += i128::from(digit) * radix;
            radix *= i128::from(field.modulus());
        }
        value
    }

    /// Lifts the values at `place` into `sums`.
    #[inline]
    pub fn lift_all(&self, residues: &[&[u32]], place: Range<usize>, sums: &mut [i128]) {
        if let [prime] = &self.primes[..] {
            for (sum, &residue) in sums.iter_mut().zip(&residues[0][place]) {
                *sum = self.least + i128::from(prime.field.sub(residue, prime.least));
            }
        } else {
            for (sum, index) in sums.iter_mut().zip(place) {
                *sum = self.lift(residues, index);
            }
        }
    }
}
