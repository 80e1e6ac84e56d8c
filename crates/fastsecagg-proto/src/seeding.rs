//! Which shares are seeded: "Seeded shares" in section 3 of `proto-spec.md`.
//!
//! Sender and recipient both draw a seeded share from a key of theirs, so it is never sent.

use fastshare_core::{Layout, LayoutKind};

/// The rule for one key list.
#[derive(Clone, Default)]
pub(crate) struct Seeding {
    /// By the distance from a sender's index up to a recipient's, round the key list. Empty if no
    /// share is seeded.
    is_seeded_at: Vec<bool>,
    count: usize,
}

impl Seeding {
    /// Check B6: the layout is `packed`, and leaves every sender a share to send.
    ///
    /// Each member seeds `t` others, evenly spaced. So each is also seeded by `t`, and in a full
    /// cohort whose size `t` divides, the positions are a coset, which is cheapest to solve for.
    pub fn new(layout: &Layout, members: usize) -> Option<Self> {
        let count = layout.privacy();
        if layout.kind() != LayoutKind::Packed || count + 2 > members {
            return None;
        }
        let mut is_seeded_at = vec![false; members];
        for step in 0..count as u64 {
            is_seeded_at[1 + (step * members as u64 / count as u64) as usize] = true;
        }
        Some(Self {
            is_seeded_at,
            count,
        })
    }

    /// How many shares each member seeds: `t`, or none.
    pub fn count(&self) -> usize {
        self.count
    }

    /// Takes two indices of the key list.
    pub fn is_seeded(&self, sender: usize, recipient: usize) -> bool {
        if self.count == 0 {
            return false;
        }
        let wrap = if recipient < sender {
            self.is_seeded_at.len()
        } else {
            0
        };
        self.is_seeded_at[recipient + wrap - sender]
    }
}
