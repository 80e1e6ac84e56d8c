//! The set C0, which is fixed from the key list on.

use std::collections::HashMap;

use bytes::Bytes;
use fastsecagg_tensor::codec::Rounding;

use super::desk::Desk;
use super::{PeerId, Phase, Transmit};
use crate::crypto::Transcript;

pub(super) struct Cohort {
    /// In the order of the key list. Everything else names a member by its index here.
    pub members: Vec<Member>,
    pub transcript: Transcript,
    /// The index of each member that is still connected.
    connected: HashMap<PeerId, usize>,
}

pub(super) struct Member {
    pub peer: PeerId,
    pub name: String,
    pub position: usize,
    pub rounding: Rounding,
}

impl Cohort {
    pub fn new(members: Vec<Member>, transcript: Transcript) -> Self {
        let connected = members.iter().map(|member| member.peer).zip(0..).collect();
        Self {
            members,
            transcript,
            connected,
        }
    }

    /// The index of a member that is still connected.
    pub fn index_of(&self, peer: PeerId) -> Option<usize> {
        self.connected.get(&peer).copied()
    }

    pub fn disconnect(&mut self, peer: PeerId) -> Option<usize> {
        self.connected.remove(&peer)
    }

    pub fn connected_count(&self) -> usize {
        self.connected.len()
    }

    /// The indices of the connected members, in order.
    pub fn connected(&self) -> impl Iterator<Item = usize> {
        (0..self.members.len())
            .filter(|&index| self.connected.contains_key(&self.members[index].peer))
    }

    pub fn broadcast(&self, desk: &mut Desk, phase: Phase, frame: Vec<u8>) {
        let frame = Bytes::from(frame);
        for index in self.connected() {
            desk.transmit(
                phase,
                Transmit::Send(self.members[index].peer, frame.clone()),
            );
        }
    }
}
