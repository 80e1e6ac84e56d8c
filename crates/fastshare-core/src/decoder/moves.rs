//! Copying rows between tiles, each times a public constant.

use crate::simd::{Modulus, kernel};
use crate::tile::Row;
use crate::{Field, Multiplier};

/// Row `to` becomes row `from` times `by`.
pub(super) struct Move {
    pub from: u32,
    pub to: u32,
    pub by: Multiplier,
}

kernel! {
    /// Makes the moves in the first `columns` columns. Takes any `u32`, and writes `[0, q)`.
    pub(super) fn apply(
        lanes,
        field: Field,
        moves: &[Move],
        from: &[Row],
        to: &mut [Row],
        columns: usize,
    ) {
        let q = Modulus::new(lanes, field);
        for step in moves {
            let sources = from[step.from as usize].0[..columns].chunks_exact(L::COUNT);
            let targets = to[step.to as usize].0.chunks_exact_mut(L::COUNT);
            for (target, source) in targets.zip(sources) {
                lanes.store(target, q.scale(lanes.load(source), step.by));
            }
        }
    }
}
