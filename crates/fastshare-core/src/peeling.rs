//! The order in which lines mend erasures. It depends on the pattern alone, never on the shares.

use crate::Layout;

/// The paper's iterative decoder, on erasure patterns. Reusable, so that simulation allocates once.
///
/// Steps alternate between the axes. In each, every line with no more erasures than its parity
/// gets them all back.
#[derive(Debug)]
pub struct Peeler {
    axes: Vec<Lines>,
    /// The erasures on each line of the current axis.
    loads: Vec<u32>,
    missing: Vec<Erasure>,
}

/// The lines of one axis. Position `p` lies on line `p mod count`.
#[derive(Debug, Clone, Copy)]
struct Lines {
    count: u32,
    /// The erasures that one line can mend.
    parity: u32,
}

/// An erased position that is still missing.
#[derive(Debug)]
struct Erasure {
    position: u32,
    /// Its line on the current axis.
    line: u32,
}

impl Peeler {
    /// A peeler for this layout.
    pub fn new(layout: &Layout) -> Self {
        let axes = layout.axes();
        let loads = vec![0; axes.iter().map(|axis| axis.count).max().unwrap_or(0)];
        let axes = axes
            .iter()
            .map(|axis| Lines {
                count: axis.count as u32,
                parity: axis.parity as u32,
            })
            .collect();
        Self {
            axes,
            loads,
            missing: Vec::new(),
        }
    }

    /// Peels the distinct positions `erased`, calling `mended(step, position)` for each that comes
    /// back, and returns how many do not. Steps count from 0; even ones use the lines of `n0`.
    pub fn peel(
        &mut self,
        erased: impl IntoIterator<Item = usize>,
        mut mended: impl FnMut(usize, usize),
    ) -> usize {
        self.missing.clear();
        self.missing
            .extend(erased.into_iter().map(|position| Erasure {
                position: position as u32,
                line: 0,
            }));
        let mut step = 0;
        let mut idle_steps = 0;
        while !self.missing.is_empty() && idle_steps < self.axes.len() {
            let Lines { count, parity } = self.axes[step % self.axes.len()];
            self.loads[..count as usize].fill(0);
            // Lemire's remainder by two multiplications: simulation spends its time here.
            // `fraction` is the fractional part of `position / count`, in units of 2^-64.
            let reciprocal = (u64::MAX / u64::from(count)).wrapping_add(1);
            for Erasure { position, line } in &mut self.missing {
                let fraction = reciprocal.wrapping_mul(u64::from(*position));
                *line = ((u128::from(fraction) * u128::from(count)) >> 64) as u32;
                self.loads[*line as usize] += 1;
            }
            let before = self.missing.len();
            self.missing.retain(|&Erasure { position, line }| {
                let stays = self.loads[line as usize] > parity;
                if !stays {
                    mended(step, position as usize);
                }
                stays
            });
            // An axis that has just run has nothing more to give until another one helps.
            idle_steps = if self.missing.len() < before {
                1
            } else {
                idle_steps + 1
            };
            step += 1;
        }
        self.missing.len()
    }
}
