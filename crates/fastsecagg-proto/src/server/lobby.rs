//! Round 0 on the server: invitations, seats and keys.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use super::rounds::Seat;
use super::{DropCause, Dropped, PeerId, Phase, Server, Transmit};
use crate::crypto::{Transcript, advert_statement, is_sound_key};
use crate::error::ensure;
use crate::wire::{self, Accept, Advertise, Frame, KeyList, Kind, Member, check_name};
use crate::{Cipher, Dismissal, Error, Roster};

/// Names that are remembered beyond the cohort's, so that strangers cannot grow the server.
const SPARE_RECORDS: usize = 1024;

#[derive(Default)]
pub(super) struct Lobby {
    guests: BTreeMap<PeerId, Guest>,
    /// The names of those who hold a seat.
    seated: HashSet<String>,
    /// The names of those who took a seat and left. Nobody waits for them, but they may return.
    departed: HashSet<String>,
    keys: HashSet<[u8; 32]>,
    closed: bool,
}

struct Guest {
    name: String,
    seated: bool,
    advertised: Option<Advertise>,
}

impl Lobby {
    pub fn knows(&self, peer: PeerId) -> bool {
        self.guests.contains_key(&peer)
    }

    pub fn peers(&self) -> impl Iterator<Item = PeerId> {
        self.guests.keys().copied()
    }

    /// The seats taken, and how many of those owe their key.
    pub fn head_count(&self) -> (usize, usize) {
        (self.seated.len(), self.seated.len() - self.keys.len())
    }

    pub fn is_complete(&self, clients: usize) -> bool {
        self.keys.len() == self.seated.len()
            && (self.closed || self.seated.len() + self.departed.len() >= clients)
    }

    /// Stops waiting for newcomers. Returns the seated who still owe their key.
    pub fn close(&mut self) -> Vec<PeerId> {
        self.closed = true;
        let late = self
            .guests
            .iter()
            .filter(|(_, guest)| guest.seated && guest.advertised.is_none());
        late.map(|(&peer, _)| peer).collect()
    }
}

/// A client that comes back has not dropped out. A breach of the protocol stays on its record.
fn forgive(dropped: &mut Vec<Dropped>, name: &str) {
    dropped.retain(|earlier| earlier.name != name || earlier.cause == DropCause::Violation);
}

impl Server {
    /// Sends the offer to a peer that asks to join. In roster mode the peer must later prove `name`.
    pub fn invite(&mut self, peer: PeerId, name: &str, now: Duration) {
        self.now = now;
        if self.lobby.knows(peer) || self.connected.contains_key(&peer) {
            self.handle_loss(peer, DropCause::Violation, "it asked to join twice", now);
        } else if let Err(error) = check_name(name) {
            self.dismiss(peer, Dismissal::Refused, &error.to_string());
        } else if self.phase != Phase::Keys {
            self.dismiss(peer, Dismissal::Full, "it has already begun");
        } else {
            self.lobby.guests.insert(
                peer,
                Guest {
                    name: name.into(),
                    seated: false,
                    advertised: None,
                },
            );
            self.transmit(Transmit::Send(peer, self.offer.clone()));
        }
    }

    /// Whether this peer holds a seat.
    pub fn has_seat(&self, peer: PeerId) -> bool {
        self.connected.contains_key(&peer)
            || self
                .lobby
                .guests
                .get(&peer)
                .is_some_and(|guest| guest.seated)
    }

    pub(super) fn handle_guest(&mut self, peer: PeerId, frame: Frame<'_>) -> Result<(), Error> {
        let Some(guest) = self.lobby.guests.get_mut(&peer) else {
            return Ok(());
        };
        if !guest.seated {
            let Accept {} = frame.read()?;
            self.offer_seat(peer);
            return Ok(());
        }
        ensure!(
            guest.advertised.is_none(),
            Protocol,
            "it sent a {:?} message out of turn",
            frame.kind
        );
        let message: Advertise = frame.read()?;
        let Advertise { context, advert } = &message;
        // Every client makes these checks too. Making them here keeps one bad key from driving all away.
        let signed = match &self.plan.roster {
            Some(roster) => {
                let statement = advert_statement(&self.offer_digest, context, &guest.name, advert);
                roster.verify(&guest.name, &statement, advert.signature.as_ref())
            }
            None => advert.signature.is_none(),
        };
        ensure!(
            signed,
            Protocol,
            "its key is not signed as the server's roster requires"
        );
        ensure!(
            is_sound_key(&advert.key),
            Protocol,
            "its key is of low order or malformed"
        );
        let owner = self.key_owners.owner(&advert.key);
        ensure!(
            owner.is_none_or(|owner| owner == guest.name),
            Protocol,
            "its key repeats one that another client has kept"
        );
        ensure!(
            self.lobby.keys.insert(advert.key),
            Protocol,
            "its key repeats another client's"
        );
        guest.advertised = Some(message);
        Ok(())
    }

    fn offer_seat(&mut self, peer: PeerId) {
        let (lobby, clients) = (&mut self.lobby, self.plan.clients());
        let Some(mut guest) = lobby.guests.remove(&peer) else {
            return;
        };
        let name = &guest.name;
        if lobby.seated.contains(name) {
            let reason = format!(
                "{name:?} already has a seat; each client needs its own --name or identity"
            );
            return self.dismiss(peer, Dismissal::Refused, &reason);
        } else if lobby.seated.len() == clients {
            return self.dismiss(
                peer,
                Dismissal::Full,
                &format!("all {clients} seats are taken"),
            );
        }
        lobby.seated.insert(name.clone());
        lobby.departed.remove(name);
        forgive(&mut self.report.dropped, name);
        if lobby.seated.len() + lobby.departed.len() >= clients {
            self.deadline = self.deadline.min(self.now + self.plan.round_timeout());
        }
        guest.seated = true;
        lobby.guests.insert(peer, guest);
    }

    pub(super) fn remove_guest(&mut self, peer: PeerId, cause: DropCause, reason: String) {
        let lobby = &mut self.lobby;
        let Some(Guest {
            name,
            seated,
            advertised,
        }) = lobby.guests.remove(&peer)
        else {
            return;
        };
        if let Some(message) = advertised {
            lobby.keys.remove(&message.advert.key);
        }
        let has_room = self.report.dropped.len() < self.plan.clients() + SPARE_RECORDS;
        if seated {
            lobby.seated.remove(&name);
            if lobby.departed.len() < self.plan.clients() {
                lobby.departed.insert(name.clone());
            }
        }
        // Someone who declines the offer takes no seat, but the operator will want to know why.
        let declined = !seated && cause == DropCause::Left && !lobby.seated.contains(&name);
        self.dismiss(peer, Dismissal::Dropped, &reason);
        if has_room && (seated || declined) {
            forgive(&mut self.report.dropped, &name);
            if self
                .report
                .dropped
                .iter()
                .all(|earlier| earlier.name != name)
            {
                self.report.dropped.push(Dropped {
                    name,
                    round: 0,
                    cause,
                    reason,
                });
            }
        }
    }

    /// Ends Round 0: fixes C0, the context and the cipher, and sends the key list.
    pub(super) fn seat_clients(&mut self) {
        let contexts = || {
            self.lobby
                .guests
                .iter()
                .filter_map(|(&peer, g)| Some((peer, g.advertised.as_ref()?.context)))
        };
        let mut votes = HashMap::new();
        contexts().for_each(|(_, context)| *votes.entry(context).or_insert(0usize) += 1);
        let common = votes
            .into_iter()
            .max_by_key(|&(context, count)| (count, context));
        let context = self
            .plan
            .terms
            .context
            .or(common.map(|(context, _)| context))
            .unwrap_or_default();
        for (peer, _) in contexts()
            .filter(|(_, other)| *other != context)
            .collect::<Vec<_>>()
        {
            let reason = "its context differs from the other clients', so it may have trained on \
                          another model; give all the same --context";
            self.remove_guest(peer, DropCause::Context, reason.into());
        }
        self.remaining = self.lobby.keys.len();
        if self.remaining < self.plan.quorum() {
            return self.abort_for_quorum(self.remaining);
        }

        let mut members = Vec::new();
        for (
            peer,
            Guest {
                name, advertised, ..
            },
        ) in std::mem::take(&mut self.lobby).guests
        {
            let Some(Advertise { advert, .. }) = advertised else {
                self.dismiss(
                    peer,
                    Dismissal::Full,
                    "it began before this client took a seat",
                );
                continue;
            };
            members.push((
                peer,
                Member {
                    position: self.positions[members.len()],
                    name,
                    advert,
                },
            ));
        }
        members.sort_by_key(|(_, member)| member.position);
        let names = self
            .plan
            .roster
            .as_ref()
            .map_or(self.plan.clients(), Roster::size);
        for (_, member) in &members {
            self.key_owners
                .record(&member.name, member.advert.key, names + SPARE_RECORDS);
        }
        self.seats = members
            .iter()
            .map(|(peer, member)| Seat::new(*peer, member))
            .collect();
        if self.plan.codec.has_weighted_floats() {
            let outdated = self.seats.iter().filter(|seat| !seat.rounding.weighs_first);
            self.report.outdated = outdated.map(|seat| seat.name.clone()).collect();
            self.report.outdated.sort();
        }
        self.connected = members.iter().map(|(peer, _)| *peer).zip(0..).collect();

        let all_fast = members.iter().all(|(_, member)| member.advert.fast_aes);
        let cipher = self.plan.cipher.unwrap_or(if all_fast {
            Cipher::Aes256Gcm
        } else {
            Cipher::ChaCha20Poly1305
        });
        let members = members.into_iter().map(|(_, member)| member).collect();
        let body = wire::to_bytes(&KeyList {
            cipher: cipher as u8,
            context,
            members,
        });
        (self.transcript, self.report.cipher) =
            (Transcript::new(&self.offer_digest, &body), Some(cipher));
        self.broadcast(wire::frame(Kind::KeyList, self.id, &body));
        self.enter(Phase::Shares);
    }
}
