//! A session as bytes, for hosts that start a client afresh for every message.

use std::sync::Arc;

use fastsecagg_tensor::{Tensor, TensorSpec, Tensors};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::Client;
use super::confirm::Ballot;
use super::inbox::Inbox;
use super::peers::{Keyring, Peers};
use super::session::{Session, Sharing, State};
use crate::Error;
use crate::crypto::Wiped;
use crate::error::ensure;
use crate::wire::{self, Advertise};

/// Opens every suspended session, with the format's version. Then come the length of the
/// [`Header`], the header, the bulk bytes, and a CRC-32 of everything before it.
const TAG: &[u8] = b"fastsecagg-session-v1\n";

#[derive(Serialize, Deserialize)]
struct Header {
    name: String,
    offer: Vec<u8>,
    state: Saved,
}

#[derive(Serialize, Deserialize)]
enum Saved {
    /// The bulk is the update's tensors, in the template's order and these types.
    Advertised {
        dtypes: Vec<String>,
        weight: u64,
        sent: Advertise,
        secret: Zeroizing<[u8; 32]>,
    },
    /// The bulk is the client's own share.
    Uploaded {
        peers: Peers,
    },
    /// The bulk is the sum-share.
    Confirming {
        ballot: Ballot,
        included: Vec<String>,
    },
    Released {
        included: Vec<String>,
    },
}

impl Session {
    /// Turns the session into bytes, between rounds: everything has been sent, and nothing of the
    /// next round has come.
    ///
    /// The bytes hold the update and keys, so they must stay with the client. Resume them once and
    /// delete them. Resuming twice never reuses a key and nonce, but could release two sum-shares.
    pub fn suspend(self) -> Result<Zeroizing<Vec<u8>>, Error> {
        let busy = || Error::Settings("a session can be suspended only between rounds".into());
        let (state, bulk): (_, Vec<Wiped<u8>>) = match self.state {
            _ if !self.outbox.is_empty() => return Err(busy()),
            State::Advertised {
                input,
                sent,
                keyring,
            } => {
                let dtypes = input
                    .tensors()
                    .iter()
                    .map(|t| t.spec().dtype().to_string())
                    .collect();
                let secret = Zeroizing::new(*keyring.pair.secret());
                let bulk = input
                    .tensors()
                    .iter()
                    .map(|tensor| tensor.bytes().to_vec().into());
                (
                    Saved::Advertised {
                        dtypes,
                        weight: input.weight(),
                        sent,
                        secret,
                    },
                    bulk.collect(),
                )
            }
            State::Sharing(sharing) if sharing.upload.is_none() && sharing.inbox.is_empty() => {
                let Sharing {
                    peers, mut inbox, ..
                } = *sharing;
                let texts = self
                    .offer
                    .plan
                    .stripes
                    .iter()
                    .map(|stripe| inbox.own_text(&peers, &stripe).to_vec().into())
                    .collect();
                (Saved::Uploaded { peers }, texts)
            }
            State::Confirming {
                ballot,
                sum_share,
                included,
            } => (Saved::Confirming { ballot, included }, vec![sum_share]),
            State::Released { included, result } if result.is_empty() => {
                (Saved::Released { included }, Vec::new())
            }
            _ => return Err(busy()),
        };
        let header = Header {
            name: self.settings.name.clone(),
            offer: self.offer.frame,
            state,
        };
        let header = Wiped::from(wire::to_bytes(&header));
        let length = (header.len() as u64).to_le_bytes();
        let mut parts = vec![TAG, &length, &header];
        parts.extend(bulk.iter().map(|part| &part[..]));
        let mut checksum = crc32fast::Hasher::new();
        parts.iter().for_each(|part| checksum.update(part));
        let checksum = checksum.finalize().to_le_bytes();
        parts.push(&checksum);
        Ok(Zeroizing::new(parts.concat()))
    }
}

impl Client {
    /// Continues a session that a client with the same settings suspended.
    pub fn resume(&self, bytes: &[u8]) -> Result<Session, Error> {
        let damaged =
            || Error::Settings("the suspended session is damaged, or from a later release".into());
        let (Header { name, offer, state }, bulk) = split(bytes).ok_or_else(damaged)?;
        ensure!(
            name == self.settings.name,
            Settings,
            "the suspended session belongs to {name:?}"
        );
        let offer = self.examine(&offer)?;
        let plan = &offer.plan;
        let share = || {
            (bulk.len() == plan.stripes.share_bytes())
                .then(|| Wiped::from(bulk.to_vec()))
                .ok_or_else(damaged)
        };
        let state = match state {
            Saved::Advertised {
                dtypes,
                weight,
                sent,
                secret,
            } => {
                let (mut rest, mut tensors) = (bulk, Vec::new());
                for (wanted, dtype) in plan.template().specs().iter().zip(dtypes) {
                    let spec = TensorSpec::new(wanted.name(), dtype.parse()?, wanted.shape())?;
                    let data = rest.split_off(..spec.byte_len()).ok_or_else(damaged)?;
                    tensors.push(Tensor::from_bytes(spec, data.to_vec())?);
                }
                let input =
                    plan.codec
                        .admit(&Tensors::new(tensors)?, weight, self.settings.clip)?;
                State::Advertised {
                    input,
                    sent,
                    keyring: Arc::new(Keyring::new(&secret)),
                }
            }
            Saved::Uploaded { peers }
                if peers.me < peers.members.len() && peers.members.len() <= plan.clients() =>
            {
                let (mut inbox, share) = (Inbox::new(plan, &peers, &self.spare)?, share()?);
                for stripe in plan.stripes.iter() {
                    inbox
                        .own_text(&peers, &stripe)
                        .copy_from_slice(&share[stripe.bytes]);
                }
                State::Sharing(Box::new(Sharing {
                    peers,
                    upload: None,
                    inbox,
                }))
            }
            Saved::Uploaded { .. } => return Err(damaged()),
            Saved::Confirming { ballot, included } => State::Confirming {
                ballot,
                sum_share: share()?,
                included,
            },
            Saved::Released { included } => State::Released {
                included,
                result: Vec::new(),
            },
        };
        Ok(Session {
            settings: self.settings.clone(),
            spare: self.spare.clone(),
            offer,
            state,
            outbox: Default::default(),
        })
    }
}

fn split(bytes: &[u8]) -> Option<(Header, &[u8])> {
    let (content, checksum) = bytes.split_last_chunk()?;
    let (length, rest) = content.strip_prefix(TAG)?.split_first_chunk()?;
    let (header, bulk) = rest.split_at_checked(u64::from_le_bytes(*length).try_into().ok()?)?;
    (crc32fast::hash(content) == u32::from_le_bytes(*checksum))
        .then_some((wire::from_bytes(header)?, bulk))
}
