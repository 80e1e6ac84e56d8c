//! Where a signal holds its zeros, secrets and masks.

use std::fmt;
use std::str::FromStr;

use crate::Error;
use crate::error::require;
use crate::field::{coprime, prime_factors};
use crate::transform::MAX_RADIX;

/// The longest transform. Its tile takes 64 MiB.
const MAX_LENGTH: usize = 1 << 18;

/// The three families of layout.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum LayoutKind {
    /// The paper's FastShare: parity along both axes of a grid, decoded by peeling.
    Product,
    /// The paper's variant with parity along one axis.
    Row,
    /// Franklin-Yung packed sharing on roots of unity. It recovers any `D` erasures.
    Packed,
}

impl LayoutKind {
    /// Every kind.
    pub const ALL: &[Self] = &[Self::Product, Self::Row, Self::Packed];
}

impl fmt::Display for LayoutKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Product => "product",
            Self::Row => "row",
            Self::Packed => "packed",
        })
    }
}

impl FromStr for LayoutKind {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        Self::ALL
            .iter()
            .copied()
            .find(|kind| kind.to_string() == name)
            .ok_or_else(|| {
                Error::Parameters(format!(
                    "unknown layout {name:?}; use product, row or packed"
                ))
            })
    }
}

/// The geometry of a grid layout. Point `j` sits in cell `(j mod n0, j mod n1)`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Grid {
    /// The coprime sides `[n0, n1]`.
    pub sides: [usize; 2],
    /// `[z0, z1]`: the erasures that a line of `n0` shares, and one of `n1`, can mend.
    pub parity: [usize; 2],
    /// `[t0, t1]`: the sides of the rectangle of masks whose area is the privacy threshold.
    pub masks: [usize; 2],
}

impl Grid {
    /// The secrets that a sharing carries; zero where the zeros and masks leave no room.
    pub(crate) fn secrets(self, kind: LayoutKind) -> usize {
        let Self {
            sides: [n0, n1],
            parity: [z0, z1],
            masks: [t0, t1],
        } = self;
        // The product layout has a band of masks on each side of its secrets.
        let bands = if kind == LayoutKind::Product { 2 } else { 1 };
        let across = n0.saturating_sub(z0).saturating_sub(t0);
        let along = n1
            .saturating_sub(z1)
            .saturating_sub(t1.saturating_mul(bands));
        across * along
    }
}

/// What a point of the signal holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cell {
    /// Zero: a parity check on the shares.
    Zero,
    /// A secret.
    Secret,
    /// A fresh uniform field element.
    Mask,
}

/// A valid arrangement of zeros, secrets and masks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Layout {
    kind: LayoutKind,
    length: usize,
    secrets: usize,
    privacy: usize,
    grid: Option<Grid>,
}

/// A family of lines. Line `c` holds the shares `c, c + count, c + 2 * count, ...`, and they form
/// a Reed-Solomon codeword whose coefficients vanish outside `length - parity` consecutive places.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Axis {
    pub length: usize,
    pub count: usize,
    pub parity: usize,
    /// The first coefficient that need not vanish.
    pub support: usize,
}

impl Layout {
    /// Secrets at the first `secrets` points, masks at the next `privacy`, then zeros.
    pub fn packed(length: usize, secrets: usize, privacy: usize) -> Result<Self, Error> {
        check_length(length)?;
        require!(
            secrets >= 1 && privacy >= 1 && secrets.saturating_add(privacy) <= length,
            "{secrets} secrets and {privacy} masks, at least one of each, do not fit {length} \
             points"
        );
        Ok(Self {
            kind: LayoutKind::Packed,
            length,
            secrets,
            privacy,
            grid: None,
        })
    }

    /// A `product` or `row` layout.
    pub fn on_grid(kind: LayoutKind, grid: Grid) -> Result<Self, Error> {
        let Grid {
            sides: [n0, n1],
            parity: [z0, z1],
            masks: [t0, t1],
        } = grid;
        require!(
            kind != LayoutKind::Packed,
            "the packed layout has no grid; use product or row"
        );
        check_sides(grid.sides)?;
        require!(
            kind == LayoutKind::Product || z1 == 0,
            "the row layout has parity along one axis only; use `parity {z0},0`"
        );
        let secrets = grid.secrets(kind);
        require!(
            t0 >= 1 && t1 >= 1 && secrets >= 1,
            "a {n0}x{n1} grid with parity {z0},{z1} and {t0}x{t1} masks has no room for a secret \
             or no mask; use a larger `grid`, or lower `parity` or `privacy`"
        );
        Ok(Self {
            kind,
            length: n0 * n1,
            secrets,
            privacy: t0 * t1,
            grid: Some(grid),
        })
    }

    /// The layout that the paper's fractions give on a grid, each count rounded down.
    /// `row` ignores the second of `delta`.
    pub fn from_fractions(
        kind: LayoutKind,
        sides: [usize; 2],
        alpha: f64,
        beta: f64,
        delta: [f64; 2],
    ) -> Result<Self, Error> {
        require!(
            [alpha, beta, delta[0], delta[1]]
                .iter()
                .all(|fraction| (0.0..1.0).contains(fraction)),
            "alpha, beta and the deltas are fractions from 0 to below 1"
        );
        // The nudge keeps 0.1 * 30 from rounding down to 2.
        let part = |fraction: f64, of: usize| (fraction * of as f64 + 1e-9) as usize;
        let z0 = part(delta[0], sides[0]);
        let z1 = if kind == LayoutKind::Row {
            0
        } else {
            part(delta[1], sides[1])
        };
        let masks = [
            part(alpha, sides[0].saturating_sub(z0)),
            part(beta, sides[1].saturating_sub(z1)),
        ];
        Self::on_grid(
            kind,
            Grid {
                sides,
                parity: [z0, z1],
                masks,
            },
        )
    }

    /// The family.
    pub fn kind(&self) -> LayoutKind {
        self.kind
    }

    /// `M`: the points of the transform, and so the shares of a sharing.
    pub fn length(&self) -> usize {
        self.length
    }

    /// `S`: the secrets in one block.
    pub fn secrets(&self) -> usize {
        self.secrets
    }

    /// `T`: any this many shares are independent of the secrets.
    pub fn privacy(&self) -> usize {
        self.privacy
    }

    /// The geometry, unless the layout is `packed`.
    pub fn grid(&self) -> Option<Grid> {
        self.grid
    }

    /// What point `point` of the signal holds. Secrets fill their cells in rising order of point.
    pub fn cell(&self, point: usize) -> Cell {
        let Some(Grid {
            sides: [n0, n1],
            parity: [z0, z1],
            masks: [t0, t1],
        }) = self.grid
        else {
            return match point {
                _ if point < self.secrets => Cell::Secret,
                _ if point < self.secrets + self.privacy => Cell::Mask,
                _ => Cell::Zero,
            };
        };
        let a = point % n0;
        let b = point % n1;
        let first_secret = if self.kind == LayoutKind::Product {
            z1 + t1
        } else {
            0
        };
        if a < z0 || b < z1 {
            Cell::Zero
        } else if a >= z0 + t0 && (first_secret..n1 - t1).contains(&b) {
            Cell::Secret
        } else {
            Cell::Mask
        }
    }

    /// One axis for `packed` (a single line) and `row`, two for `product`.
    pub(crate) fn axes(&self) -> Vec<Axis> {
        let Some(Grid { sides, parity, .. }) = self.grid else {
            let parity = self.length - self.secrets - self.privacy;
            return vec![Axis {
                length: self.length,
                count: 1,
                parity,
                support: 0,
            }];
        };
        let axis_count = if self.kind == LayoutKind::Product {
            2
        } else {
            1
        };
        let mut axes = Vec::new();
        for axis in 0..axis_count {
            axes.push(Axis {
                length: sides[axis],
                count: sides[1 - axis],
                parity: parity[axis],
                support: parity[axis],
            });
        }
        axes
    }
}

pub(crate) fn check_sides([n0, n1]: [usize; 2]) -> Result<(), Error> {
    require!(
        n0 >= 2 && n1 >= 2 && coprime(n0, n1),
        "the sides of a grid are coprime and at least 2, unlike {n0}x{n1}; change `grid`"
    );
    check_length(n0.saturating_mul(n1))
}

fn check_length(length: usize) -> Result<(), Error> {
    require!(
        (2..=MAX_LENGTH).contains(&length),
        "a transform has from 2 to {MAX_LENGTH} points, not {length}"
    );
    require!(
        prime_factors(length)
            .iter()
            .all(|&factor| factor <= MAX_RADIX),
        "the transform length {length} has a prime factor above {MAX_RADIX}; choose a smoother one"
    );
    Ok(())
}
