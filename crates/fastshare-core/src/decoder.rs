//! FastRecon: mend the missing shares line by line, invert the transform, check the zeros.
//!
//! A line holds the values `f(w^u)` of a polynomial with a window of vanishing coefficients. With
//! the locator `L(x)`, the product of `1 - x / w^e` over the erased places `e`, every value of
//! `g = f * L` is known, since `L` vanishes where `f` is missing. One transform gives the
//! coefficients of `g`, another the values of `x * g'(x)`, and at an erased place
//! `f = g' / L'`. Unlike division on a coset, this also works when the roots fill the field, as
//! they do for the paper's 130 points modulo 131.

use crate::layout::Axis;
use crate::packing::Packer;
use crate::simd::{MAX_LANES, Modulus, kernel};
use crate::tile::{Row, TILE_BLOCKS, Tile, columns};
use crate::transform::Transform;
use crate::{Error, Field, Multiplier, Peeler, Scheme};

/// The decoding schedule for one set of shares, worked out once and applied to every block.
pub struct Decoder<'a> {
    scheme: &'a Scheme,
    /// The tile row of each share at hand.
    rows: Vec<u32>,
    lines: Vec<LineCode>,
    repairs: Vec<Repair>,
    /// From the inverse transform to the secrets, in order.
    secrets: Vec<Move>,
}

/// Row `to` becomes row `from` times `by`.
struct Move {
    from: u32,
    to: u32,
    by: Multiplier,
}

/// What all lines of an axis have in common.
struct LineCode {
    axis: Axis,
    transform: Transform,
    /// From the coefficients of `g` to those of `x * g'(x)`.
    differentiate: Vec<Move>,
    /// `1 - w^d` for `d` from `-length` on, with 1 in place of 0: multipliers and their quotients.
    locator_factors: [Vec<u32>; 2],
}

struct Repair {
    axis: usize,
    /// From the line's shares to the values of `g`.
    gather: Vec<Move>,
    /// From the values of `x * g'(x)` to the missing shares.
    scatter: Vec<Move>,
}

impl<'a> Decoder<'a> {
    /// The schedule for shares from these distinct positions.
    pub fn new(scheme: &'a Scheme, positions: &[usize]) -> Result<Self, Error> {
        let (field, transform) = (scheme.field, &scheme.transform);
        let mut missing = vec![true; transform.length()];
        for &position in positions {
            scheme.check_position(position)?;
            if !std::mem::take(&mut missing[position]) {
                return Err(Error::Parameters(format!(
                    "position {position} is listed twice"
                )));
            }
        }
        let axes = scheme.layout.axes();
        let mut mended = Vec::new();
        let erased = (0..missing.len()).filter(|&position| missing[position]);
        let stuck = Peeler::new(&scheme.layout).peel(erased, |step, position| {
            let count = axes[step % axes.len()].count;
            mended.push((step, position % count, position / count));
        });
        if stuck > 0 {
            return Err(Error::Unrecoverable { stuck });
        }
        mended.sort_unstable();

        let lines: Vec<_> = axes
            .into_iter()
            .map(|axis| LineCode::new(scheme, axis))
            .collect();
        let repairs = mended
            .chunk_by(|a, b| (a.0, a.1) == (b.0, b.1))
            .map(|group| {
                let (axis, line) = (group[0].0 % lines.len(), group[0].1);
                let erased: Vec<usize> = group.iter().map(|&(_, _, place)| place).collect();
                lines[axis].repair(scheme, axis, line, &erased)
            });
        let by = field.multiplier(field.invert(transform.length() as u32));
        let secrets = (scheme.secret_points.iter().zip(0..)).map(|(&point, to)| Move {
            from: transform.inverse_row(point) as u32,
            to,
            by,
        });
        Ok(Self {
            scheme,
            rows: positions
                .iter()
                .map(|&position| transform.input_row[position])
                .collect(),
            repairs: repairs.collect(),
            secrets: secrets.collect(),
            lines,
        })
    }

    /// Fills `secrets` from packed shares, listed in the order of the positions given to `new`.
    pub fn reconstruct(&self, shares: &[&[u8]], secrets: &mut [u32]) -> Result<(), Error> {
        let Scheme {
            field,
            backend,
            layout,
            transform,
            ..
        } = self.scheme;
        if shares.len() != self.rows.len() {
            return Err(Error::Length {
                found: shares.len(),
                expected: self.rows.len(),
            });
        }
        shares
            .iter()
            .try_for_each(|share| self.scheme.check_share(share, secrets.len()))?;
        let longest_line = self
            .lines
            .iter()
            .map(|line| line.axis.length)
            .max()
            .unwrap_or(0);
        let mut tile = Tile::new(layout.length());
        let mut first = Tile::new(longest_line.max(layout.secrets()));
        let mut second = Tile::new(longest_line);
        let (tile, first, second) = (&mut tile.0[..], &mut first.0[..], &mut second.0[..]);

        for (index, group) in secrets
            .chunks_mut(layout.secrets() * TILE_BLOCKS)
            .enumerate()
        {
            let blocks = self.scheme.blocks(group.len());
            let (columns, offset) = (columns(blocks), field.packed_len(index * TILE_BLOCKS));
            if !unpack_rows(*backend, *field, shares, offset, blocks, &self.rows, tile) {
                return Err(field.unreduced());
            }
            for repair in &self.repairs {
                let line = &self.lines[repair.axis];
                apply(*backend, *field, &repair.gather, tile, first, columns);
                line.transform.run(*backend, first, columns);
                apply(
                    *backend,
                    *field,
                    &line.differentiate,
                    first,
                    second,
                    columns,
                );
                line.transform.run(*backend, second, columns);
                apply(*backend, *field, &repair.scatter, second, tile, columns);
            }
            transform.run(*backend, tile, columns);
            apply(*backend, *field, &self.secrets, tile, first, columns);

            // Mending changes no share that was received. So if the zeros and the padding are in
            // place, all that was received is one valid sharing: no other check could add to this.
            let any = |values: &[u32]| values.iter().fold(0, |any, value| any | value);
            let zeros = self
                .scheme
                .zero_points
                .iter()
                .map(|&point| transform.inverse_row(point));
            let mut stray = zeros.fold(0, |stray, row| stray | any(&tile[row].0[..blocks]));
            let mut parts = group.chunks_mut(blocks);
            for row in &first[..layout.secrets()] {
                let part = parts.next().unwrap_or_default();
                let (values, padding) = row.0[..blocks].split_at(part.len());
                part.copy_from_slice(values);
                stray |= any(padding);
            }
            if stray != 0 {
                return Err(Error::Inconsistent);
            }
        }
        Ok(())
    }
}

impl LineCode {
    fn new(scheme: &Scheme, axis: Axis) -> Self {
        let (field, length) = (scheme.field, axis.length);
        let root = field.pow(scheme.root, axis.count as u64);
        let transform = Transform::new(field, length, root);
        // Counting exponents from the start of the support unwraps the product. It adds a multiple
        // of g to the derivative, which is zero where the derivative is used.
        let differentiate = (0..length).map(|index| Move {
            from: transform.inverse_row(index) as u32,
            to: transform.input_row[index],
            by: field.multiplier(((index + length - axis.support) % length) as u32),
        });
        let factor = |&power: &u32| field.multiplier(field.sub(1, power).max(1));
        let factors: Vec<_> = field.powers(root, length).iter().map(factor).collect();
        let factors = || factors.iter().cycle().take(2 * length + MAX_LANES);
        let locator_factors = [
            factors().map(|by| by.value).collect(),
            factors().map(|by| by.quotient).collect(),
        ];
        Self {
            axis,
            differentiate: differentiate.collect(),
            transform,
            locator_factors,
        }
    }

    fn repair(&self, scheme: &Scheme, axis: usize, line: usize, erased: &[usize]) -> Repair {
        let (field, Axis { length, count, .. }) = (scheme.field, self.axis);
        let tile_row = |place: usize| scheme.transform.input_row[line + place * count];
        let mut locator = vec![1; length.next_multiple_of(MAX_LANES)];
        multiply_locator(scheme.backend, field, self, erased, &mut locator);

        // At an erased place the product lacks its zero factor, which makes it -x * L'(x).
        // The factor `length` undoes the scale of the inverse transform.
        let scatter = erased.iter().map(|&place| {
            let divisor = field.mul(std::mem::take(&mut locator[place]), length as u32);
            let by = field.multiplier(field.sub(0, field.invert(divisor)));
            Move {
                from: self.transform.output_row[place],
                to: tile_row(place),
                by,
            }
        });
        let scatter = scatter.collect();
        let gather = (0..length).map(|place| Move {
            from: tile_row(place),
            to: self.transform.input_row[place],
            by: field.multiplier(locator[place]),
        });
        Repair {
            axis,
            gather: gather.collect(),
            scatter,
        }
    }
}

kernel! {
    /// Multiplies `locator[u]` by `1 - w^(u - e)` for each erased `e` other than `u`.
    fn multiply_locator(lanes, field: Field, line: &LineCode, erased: &[usize], locator: &mut [u32]) {
        let q = Modulus::new(lanes, field);
        let [values, quotients] = &line.locator_factors;
        for &place in erased {
            let start = line.axis.length - place;
            let factors = values[start..].chunks_exact(L::COUNT);
            let factors = factors.zip(quotients[start..].chunks_exact(L::COUNT));
            for (product, (value, quotient)) in locator.chunks_exact_mut(L::COUNT).zip(factors) {
                let next = q.scale_each(lanes.load(product), lanes.load(value), lanes.load(quotient));
                lanes.store(product, next);
            }
        }
    }
}

kernel! {
    fn apply(lanes, field: Field, moves: &[Move], from: &[Row], to: &mut [Row], columns: usize) {
        let q = Modulus::new(lanes, field);
        for step in moves {
            let source = from[step.from as usize].0[..columns].chunks_exact(L::COUNT);
            for (target, source) in to[step.to as usize].0.chunks_exact_mut(L::COUNT).zip(source) {
                lanes.store(target, q.scale(lanes.load(source), step.by));
            }
        }
    }
}

kernel! {
    /// Returns whether every element is reduced.
    fn unpack_rows(
        lanes,
        field: Field,
        shares: &[&[u8]],
        offset: usize,
        blocks: usize,
        rows: &[u32],
        tile: &mut [Row],
    ) -> bool {
        let packer = Packer::new(lanes, field);
        let mut largest = 0;
        for (share, &row) in shares.iter().zip(rows) {
            largest = largest.max(packer.unpack(&share[offset..], &mut tile[row as usize].0[..blocks]));
        }
        largest < field.modulus()
    }
}
