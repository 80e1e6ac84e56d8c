//! Roster mode's extra exchange: no sum-share leaves until `N - D` clients vouch for one C1.
//!
//! A client vouches for one set only. Two sets with `N - D` vouchers each would have `N - 2D > T`
//! of them in common, and one of those would be honest.

use aws_lc_rs::constant_time::verify_slices_are_equal;
use serde::{Deserialize, Serialize};

use super::peers::Peers;
use crate::Error;
use crate::crypto::{TAG_BYTES, digest};
use crate::error::ensure;
use crate::stripes::RECORD_HEADER;

/// What this client expects to hear from the other survivors.
#[derive(Serialize, Deserialize)]
pub(super) struct Ballot {
    /// The tag that each other survivor sends if it was given the same set.
    expected: Vec<Option<[u8; TAG_BYTES]>>,
}

impl Ballot {
    /// Also returns this client's tags, one for each member of the key list.
    pub fn new(peers: &Peers, survivors: &[bool], bitmap: &[u8]) -> (Self, Vec<u8>) {
        let set = digest("survivors", &[bitmap]);
        let tag = |peer: usize, route| {
            let secret = &peers.members[peer].secret;
            (survivors[peer] && peer != peers.me)
                .then(|| secret.confirmation(&peers.transcript, route, &set))
        };
        let members = 0..survivors.len();
        let tags = members
            .clone()
            .flat_map(|peer| tag(peer, [peers.me, peer]).unwrap_or_default())
            .collect();
        (
            Self {
                expected: members.map(|peer| tag(peer, [peer, peers.me])).collect(),
            },
            tags,
        )
    }

    /// Counts the right tags in the body of `Confirmations`. A wrong one just does not count, so
    /// one broken client cannot stop the rest.
    pub fn count(mut self, body: &[u8], quorum: usize) -> Result<(), Error> {
        let (records, rest) = body.as_chunks::<{ RECORD_HEADER + TAG_BYTES }>();
        ensure!(
            rest.is_empty(),
            Protocol,
            "a Confirmations message is malformed"
        );
        let mut vouchers = 1;
        for [a, b, c, d, tag @ ..] in records {
            let sender = u32::from_le_bytes([*a, *b, *c, *d]) as usize;
            let expected = self.expected.get_mut(sender).and_then(Option::take);
            vouchers += usize::from(
                expected.is_some_and(|right| verify_slices_are_equal(&right, tag).is_ok()),
            );
        }
        ensure!(
            vouchers >= quorum,
            Protocol,
            "only {vouchers} clients confirm the survivor set that this client was given, and \
             {quorum} must: the server may have told clients different sets"
        );
        Ok(())
    }
}
