//! Round 0 on the client: from the server's key list to a secret with every peer.

use std::collections::{HashMap, HashSet};
use std::sync::{Mutex, PoisonError};

use rand::CryptoRng;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{ClientSettings, Offer};
use crate::crypto::{KeyPair, PairSecret, ShareKey, Transcript, advert_statement};
use crate::error::ensure;
use crate::wire::{Advertise, Frame, KeyList, Member, check_name};
use crate::{Cipher, Error, parallel};

/// From here on, key agreement takes long enough to be worth several cores.
const MANY_PEERS: usize = 256;

/// A key pair, and its secrets with the peers of its latest aggregation.
pub(super) struct Keyring {
    pub pair: KeyPair,
    known: Mutex<HashMap<[u8; 32], PairSecret>>,
}

impl Keyring {
    pub fn new(secret: &[u8; 32]) -> Self {
        Self {
            pair: KeyPair::new(secret),
            known: Mutex::default(),
        }
    }

    pub fn generate(rng: &mut impl CryptoRng) -> Self {
        let mut secret = Zeroizing::new([0; 32]);
        rng.fill_bytes(&mut *secret);
        Self::new(&secret)
    }
}

/// The set C0. Only [`Peers::verify`] makes one, so no share is sealed for an unchecked key.
#[derive(Serialize, Deserialize)]
pub(super) struct Peers {
    pub me: usize,
    pub transcript: Transcript,
    pub members: Vec<Peer>,
    cipher: u8,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Peer {
    pub name: String,
    pub position: usize,
    pub secret: PairSecret,
}

impl Peers {
    pub fn verify(
        settings: &ClientSettings,
        offer: &Offer,
        sent: &Advertise,
        keyring: &Keyring,
        frame: Frame<'_>,
    ) -> Result<Self, Error> {
        let KeyList {
            cipher,
            context,
            members,
        } = frame.read()?;
        let (plan, count) = (&offer.plan, members.len());
        ensure!(
            Cipher::from_code(cipher).is_some(),
            Protocol,
            "the server chose an unknown cipher"
        );
        ensure!(
            context == sent.context,
            Policy,
            "this client's context differs from the other clients'; give all the same --context"
        );
        ensure!(
            count >= plan.quorum(),
            Protocol,
            "the key list has {count} clients, and {} are needed",
            plan.quorum()
        );
        ensure!(
            members.is_sorted_by(|a, b| a.position < b.position)
                && members
                    .iter()
                    .all(|member| member.position < plan.terms.clients),
            Protocol,
            "the key list repeats a position, or has one beyond the cohort"
        );
        let (mut names, mut keys) = (HashSet::with_capacity(count), HashSet::with_capacity(count));
        ensure!(
            members.iter().all(|m| check_name(&m.name).is_ok()
                && names.insert(&m.name)
                && keys.insert(&m.advert.key)),
            Protocol,
            "the key list has an invalid name, or repeats a name or a key"
        );
        // Our own fresh nonce is what makes the transcript new.
        let me = members
            .iter()
            .position(|m| m.name == settings.name && m.advert == sent.advert);
        let me = me.ok_or_else(|| {
            Error::Protocol("the key list lacks this client's own key: it is old or altered".into())
        })?;

        let known =
            std::mem::take(&mut *keyring.known.lock().unwrap_or_else(PoisonError::into_inner));
        let meet = |Member {
                        position,
                        name,
                        advert,
                    }: Member| {
            if let Some(roster) = settings.roster() {
                let statement = advert_statement(&offer.digest, &context, &name, &advert);
                ensure!(
                    roster.verify(&name, &statement, advert.signature.as_ref()),
                    Protocol,
                    "the key of {name:?} is not signed for this aggregation by a member of this \
                     client's roster: the rosters differ, or the server is lying"
                );
            }
            let agree = || {
                keyring
                    .pair
                    .agree(&advert.key)
                    .map(|shared| PairSecret::new(&shared))
            };
            let secret = known.get(&advert.key).cloned().or_else(agree);
            let secret = secret.ok_or_else(|| {
                Error::Protocol(format!("the key of {name:?} is of low order or malformed"))
            })?;
            Ok((
                advert.key,
                Peer {
                    name,
                    position: position as usize,
                    secret,
                },
            ))
        };
        let met = parallel::map(count >= MANY_PEERS, members, meet)
            .into_iter()
            .collect::<Result<Vec<_>, _>>()?;
        if settings.rekey_every > 1 {
            let secrets = met.iter().map(|(key, peer)| (*key, peer.secret.clone()));
            *keyring.known.lock().unwrap_or_else(PoisonError::into_inner) = secrets.collect();
        }
        let members = met.into_iter().map(|(_, peer)| peer).collect();
        Ok(Self {
            me,
            transcript: Transcript::new(&offer.digest, frame.body),
            members,
            cipher,
        })
    }

    /// Everyone else's index, in order.
    pub fn others(&self) -> impl Iterator<Item = usize> {
        (0..self.members.len()).filter(|&index| index != self.me)
    }

    /// The key for `[sender, recipient]`, one of which is this client.
    pub fn share_key(&self, route: [usize; 2], salt: &[u8]) -> ShareKey {
        let peer = &self.members[route[usize::from(route[0] == self.me)]];
        let cipher = Cipher::from_code(self.cipher).unwrap_or(Cipher::ChaCha20Poly1305);
        peer.secret.share_key(cipher, &self.transcript, route, salt)
    }

    pub fn blame(&self, sender: usize) -> Error {
        Error::BadShare {
            sender: self.members[sender].name.clone(),
        }
    }
}
