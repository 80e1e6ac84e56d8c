//! The working memory of a transform: one row per point, one column per block.

use crate::simd::MAX_LANES;

/// Blocks transformed together. It is part of the share format: see [`crate::Scheme`].
pub const TILE_BLOCKS: usize = 64;

#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, align(64))]
pub(crate) struct Row(pub [u32; TILE_BLOCKS]);

impl Row {
    pub const ZERO: Self = Self([0; TILE_BLOCKS]);
}

/// Rows that are wiped on drop, since they hold secrets and masks.
pub(crate) struct Tile {
    pub rows: Vec<Row>,
}

impl Tile {
    pub fn new(rows: usize) -> Self {
        Self {
            rows: vec![Row::ZERO; rows],
        }
    }
}

impl Drop for Tile {
    fn drop(&mut self) {
        self.rows.fill(Row::ZERO);
        zeroize::optimization_barrier(&self.rows[..]);
    }
}

/// The columns that kernels process for `blocks` blocks: whole vectors on every back end.
pub(crate) fn columns(blocks: usize) -> usize {
    blocks.next_multiple_of(MAX_LANES)
}
