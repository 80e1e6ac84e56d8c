//! Checks B1 to B5: from the server's key list to a secret with every peer.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use crate::client::Seat;
use crate::client::round0::Keyring;
use crate::crypto::{PairSecret, Route, ShareKey, Transcript, advert_statement};
use crate::error::ensure;
use crate::plan::Parameters;
use crate::wire::{Advertise, Frame, KeyList, Member, check_name};
use crate::{Cipher, Error, parallel};

/// From here on, key agreement takes long enough to be worth several cores.
const MANY_PEERS: usize = 256;

/// The set C0. Only [`Peers::verify`] makes one, so no share is sealed for an unchecked key.
/// Its fields, in order, are part of the format of suspended sessions.
#[derive(Serialize, Deserialize)]
pub(in crate::client) struct Peers {
    /// This client's index.
    pub me: usize,
    pub transcript: Transcript,
    /// In the order of the key list, this client included.
    pub members: Vec<Peer>,
    #[serde(with = "cipher_code")]
    cipher: Cipher,
}

#[derive(Serialize, Deserialize)]
pub(in crate::client) struct Peer {
    pub name: String,
    pub position: usize,
    pub secret: PairSecret,
}

impl Peers {
    pub fn verify(
        seat: &Seat,
        sent: &Advertise,
        keyring: &Keyring,
        frame: Frame<'_>,
    ) -> Result<Self, Error> {
        let list: KeyList = frame.read()?;
        let cipher = check_header(&list, sent)?;
        check_members(&list.members, seat.offer.parameters())?;
        let me = find_own_advert(&list.members, seat.settings.name(), sent)?;

        let known = keyring.exchange_known(Default::default());
        let meet = |member: &Member| {
            check_signature(seat, &list, member)?;
            let secret = match known.get(&member.advert.key) {
                Some(secret) => secret.clone(),
                None => agree(keyring, member)?,
            };
            Ok(Peer {
                name: member.name.clone(),
                position: member.position as usize,
                secret,
            })
        };
        let many = list.members.len() >= MANY_PEERS;
        let met = parallel::map(many, list.members.iter().collect(), meet);
        let members: Vec<Peer> = met.into_iter().collect::<Result<_, Error>>()?;

        if seat.settings.rekey_every > 1 {
            let keys = list.members.iter().map(|member| member.advert.key);
            let secrets = members.iter().map(|peer| peer.secret.clone());
            keyring.exchange_known(keys.zip(secrets).collect());
        }
        // Every key is bound to this. Clients who were sent different lists share no key.
        let transcript = Transcript::new(&seat.offer.digest, frame.body);
        Ok(Self {
            me,
            transcript,
            members,
            cipher,
        })
    }

    /// Everyone else's index, in order.
    pub fn others(&self) -> impl Iterator<Item = usize> {
        (0..self.members.len()).filter(|&index| index != self.me)
    }

    pub fn route_to(&self, recipient: usize) -> Route {
        Route {
            sender: self.me,
            recipient,
        }
    }

    pub fn route_from(&self, sender: usize) -> Route {
        Route {
            sender,
            recipient: self.me,
        }
    }

    /// The key for shares to a peer, under this client's salt.
    pub fn key_to(&self, recipient: usize, salt: &[u8]) -> ShareKey {
        let secret = &self.members[recipient].secret;
        secret.share_key(
            self.cipher,
            &self.transcript,
            self.route_to(recipient),
            salt,
        )
    }

    /// The key for shares from a peer, under that peer's salt.
    pub fn key_from(&self, sender: usize, salt: &[u8]) -> ShareKey {
        let secret = &self.members[sender].secret;
        secret.share_key(self.cipher, &self.transcript, self.route_from(sender), salt)
    }

    pub fn blame(&self, sender: usize) -> Error {
        Error::BadShare {
            sender: self.members[sender].name.clone(),
        }
    }
}

/// Check B1: the cipher is known, and the context is this client's.
fn check_header(list: &KeyList, sent: &Advertise) -> Result<Cipher, Error> {
    let Some(cipher) = Cipher::from_code(list.cipher) else {
        return Err(Error::Protocol("the server chose an unknown cipher".into()));
    };
    ensure!(
        list.context == sent.context,
        Policy,
        "this client's context differs from the other clients'; give all the same `context`"
    );
    Ok(cipher)
}

/// Check B2: there are `N - D` members, and no two have the same position, name or key.
fn check_members(members: &[Member], parameters: &Parameters) -> Result<(), Error> {
    ensure!(
        members.len() >= parameters.quorum(),
        Protocol,
        "the key list has {} clients, and {} are needed",
        members.len(),
        parameters.quorum()
    );
    ensure!(
        members.is_sorted_by(|a, b| a.position < b.position)
            && members
                .iter()
                .all(|member| member.position < parameters.terms.clients),
        Protocol,
        "the key list repeats a position, or has one beyond the cohort"
    );
    let mut names = HashSet::with_capacity(members.len());
    let mut keys = HashSet::with_capacity(members.len());
    for member in members {
        ensure!(
            check_name(&member.name).is_ok()
                && names.insert(&member.name)
                && keys.insert(&member.advert.key),
            Protocol,
            "the key list has an invalid name, or repeats a name or a key"
        );
    }
    Ok(())
}

/// Check B3: this client's advert is there. Its fresh nonce is what makes the transcript new.
fn find_own_advert(members: &[Member], name: &str, sent: &Advertise) -> Result<usize, Error> {
    let is_own = |member: &Member| member.name == name && member.advert == sent.advert;
    members.iter().position(is_own).ok_or_else(|| {
        Error::Protocol("the key list lacks this client's own key: it is old or altered".into())
    })
}

/// Check B4, in roster mode: the member is on this client's roster, and signed this key for this
/// offer and context.
fn check_signature(seat: &Seat, list: &KeyList, member: &Member) -> Result<(), Error> {
    let Some(roster) = seat.settings.roster() else {
        return Ok(());
    };
    let Member { name, advert, .. } = member;
    let statement = advert_statement(&seat.offer.digest, &list.context, name, advert);
    ensure!(
        roster.verify(name, &statement, advert.signature.as_ref()),
        Protocol,
        "the key of {name:?} is not signed for this aggregation by a member of this client's \
         roster: the rosters differ, or the server is lying"
    );
    Ok(())
}

/// Check B5: the key is canonical and not of low order.
fn agree(keyring: &Keyring, member: &Member) -> Result<PairSecret, Error> {
    match keyring.pair.agree(&member.advert.key) {
        Some(shared) => Ok(PairSecret::new(&shared)),
        None => Err(Error::Protocol(format!(
            "the key of {:?} is of low order or malformed",
            member.name
        ))),
    }
}

/// A cipher is stored as its byte on the wire.
mod cipher_code {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    use crate::Cipher;

    pub fn serialize<S: Serializer>(cipher: &Cipher, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_u8(*cipher as u8)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Cipher, D::Error> {
        let code = u8::deserialize(deserializer)?;
        Cipher::from_code(code).ok_or_else(|| D::Error::custom("unknown cipher"))
    }
}
