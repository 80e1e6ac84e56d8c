//! Mending the erasures of one line.
//!
//! A line holds the values `f(w^u)` of a polynomial with a window of vanishing coefficients. With
//! the locator `L(x)`, the product of `1 - x / w^e` over the erased places `e`, every value of
//! `g = f * L` is known, since `L` vanishes where `f` is missing. One transform gives the
//! coefficients of `g`, another the values of `x * g'(x)`, and at an erased place
//! `f = g' / L'`. Unlike division on a coset, this also works when the roots fill the field, as
//! they do for the paper's 130 points modulo 131.

use super::moves::{Move, apply};
use crate::layout::Axis;
use crate::simd::{MAX_LANES, Modulus, kernel};
use crate::tile::Row;
use crate::transform::Transform;
use crate::{Field, Scheme};

/// What all lines of an axis have in common. Their root `w` has order `axis.length`.
pub(crate) struct LineCode {
    axis: Axis,
    transform: Transform,
    /// From the coefficients of `g` to those of `x * g'(x)`.
    differentiate: Vec<Move>,
    locator_factors: LocatorFactors,
}

/// `1 - w^d` for `d` from `-length` on, with 1 in place of 0. The halves of each multiplier lie in
/// separate arrays, so that vectors can load them.
struct LocatorFactors {
    values: Vec<u32>,
    quotients: Vec<u32>,
}

/// The part of mending a line that depends on which of its places are erased.
pub(crate) struct Repair {
    /// From the line's shares to the values of `g`. An erased row may hold anything: its factor
    /// is zero.
    gather: Vec<Move>,
    /// From the values of `x * g'(x)` to the missing shares.
    scatter: Vec<Move>,
}

impl LocatorFactors {
    fn new(field: Field, root: u32, length: usize) -> Self {
        let mut period = Vec::with_capacity(length);
        for power in field.powers(root, length) {
            period.push(field.multiplier(field.sub(1, power).max(1)));
        }
        // Reading starts at most `length` entries in, and covers a line rounded up to whole
        // vectors.
        let factors = period.iter().cycle().take(2 * length + MAX_LANES);
        Self {
            values: factors.clone().map(|factor| factor.value).collect(),
            quotients: factors.map(|factor| factor.quotient).collect(),
        }
    }
}

impl LineCode {
    pub fn new(scheme: &Scheme, axis: Axis) -> Self {
        let field = scheme.field;
        let length = axis.length;
        let root = field.pow(scheme.root, axis.count as u64);
        let transform = Transform::new(field, length, root);
        // `x * d/dx` multiplies each coefficient by its exponent, but the transform knows exponents
        // only modulo `length`. Those of `g` fill at most `length` consecutive places from the
        // start of the support, so counting from there unwraps them. It adds a multiple of `g` to
        // the derivative, which is zero where the derivative is used.
        let mut differentiate = Vec::with_capacity(length);
        for index in 0..length {
            let exponent = (index + length - axis.support) % length;
            differentiate.push(Move {
                from: transform.inverse_row(index) as u32,
                to: transform.input_row[index],
                by: field.multiplier(exponent as u32),
            });
        }
        Self {
            axis,
            transform,
            differentiate,
            locator_factors: LocatorFactors::new(field, root, length),
        }
    }

    /// The shares on a line.
    pub fn length(&self) -> usize {
        self.axis.length
    }

    /// Plans the repair of a line. `erased` lists distinct places, no more than the parity.
    pub fn plan(&self, scheme: &Scheme, line: usize, erased: &[usize]) -> Repair {
        let field = scheme.field;
        let Axis { length, count, .. } = self.axis;
        let tile_row = |place: usize| scheme.transform.input_row[line + place * count];
        let mut locator = vec![1; length.next_multiple_of(MAX_LANES)];
        multiply_locator(scheme.backend, field, self, erased, &mut locator);

        let mut scatter = Vec::with_capacity(erased.len());
        for &place in erased {
            // At an erased place the product lacks its zero factor, which makes it -x * L'(x).
            // The factor `length` undoes the scale of the inverse transform.
            let divisor = field.mul(locator[place], length as u32);
            scatter.push(Move {
                from: self.transform.output_row[place],
                to: tile_row(place),
                by: field.multiplier(field.sub(0, field.invert(divisor))),
            });
            locator[place] = 0;
        }

        // With those zeros in place, `locator` holds the values of L.
        let mut gather = Vec::with_capacity(length);
        for (place, &value) in locator[..length].iter().enumerate() {
            gather.push(Move {
                from: tile_row(place),
                to: self.transform.input_row[place],
                by: field.multiplier(value),
            });
        }
        Repair { gather, scatter }
    }

    /// Writes a line's missing shares into `tile`, in `[0, q)`, and changes no other row of it.
    /// `product` and `derivative` are working memory of at least a line's length.
    pub fn mend(
        &self,
        scheme: &Scheme,
        repair: &Repair,
        tile: &mut [Row],
        product: &mut [Row],
        derivative: &mut [Row],
        columns: usize,
    ) {
        let Scheme { backend, field, .. } = *scheme;
        // The values of g, and then its coefficients times `length`.
        apply(backend, field, &repair.gather, tile, product, columns);
        self.transform.run(backend, product, columns);
        // The coefficients of x * g'(x), and then its values, both times `length`.
        apply(
            backend,
            field,
            &self.differentiate,
            product,
            derivative,
            columns,
        );
        self.transform.run(backend, derivative, columns);
        apply(backend, field, &repair.scatter, derivative, tile, columns);
    }
}

kernel! {
    /// Multiplies `locator[u]` by `1 - w^(u - e)` for each erased `e` other than `u`.
    /// Inputs and outputs lie in `[0, q)`, and all are public.
    fn multiply_locator(
        lanes,
        field: Field,
        line: &LineCode,
        erased: &[usize],
        locator: &mut [u32],
    ) {
        let q = Modulus::new(lanes, field);
        let LocatorFactors { values, quotients } = &line.locator_factors;
        for &place in erased {
            // Entry `start + u` is the factor for `d = u - place`.
            let start = line.axis.length - place;
            let factors = values[start..].chunks_exact(L::COUNT);
            let factors = factors.zip(quotients[start..].chunks_exact(L::COUNT));
            for (product, (value, quotient)) in locator.chunks_exact_mut(L::COUNT).zip(factors) {
                let before = lanes.load(product);
                let after = q.scale_each(before, lanes.load(value), lanes.load(quotient));
                lanes.store(product, after);
            }
        }
    }
}
