//! The client's state machine for one aggregation.

use std::collections::VecDeque;
use std::sync::Arc;

use fastsecagg_tensor::Tensors;
use fastsecagg_tensor::codec::{Input, rounding_bound};
use rand::CryptoRng;

use super::confirm::Ballot;
use super::inbox::{Inbox, Spare};
use super::peers::{Keyring, Peers};
use super::upload::Upload;
use super::{Client, ClientSettings, Offer, warnings};
use crate::crypto::{Wiped, advert_statement, has_fast_aes};
use crate::error::ensure;
use crate::wire::{self, Accept, Advert, Advertise, Done, Frame, Kind, Message, Survivors};
use crate::{Context, Error, Phase};

/// One client's part in one aggregation.
///
/// Feed it the server's frames with [`Session::handle`], call [`Session::upload`] while
/// [`Session::is_uploading`], and send what [`Session::poll_transmit`] gives. The first error
/// ends the session and wipes its secrets.
pub struct Session {
    pub(super) settings: Arc<ClientSettings>,
    pub(super) spare: Spare,
    pub(super) offer: Offer,
    pub(super) state: State,
    pub(super) outbox: VecDeque<Vec<u8>>,
}

/// Each transition consumes the state before it, so none can happen twice.
pub(super) enum State {
    Advertised {
        input: Input,
        sent: Advertise,
        keyring: Arc<Keyring>,
    },
    Sharing(Box<Sharing>),
    Confirming {
        ballot: Ballot,
        sum_share: Wiped<u8>,
        included: Vec<String>,
    },
    Released {
        included: Vec<String>,
        result: Vec<u8>,
    },
    Complete(Completion),
    Closed,
}

pub(super) struct Sharing {
    pub peers: Peers,
    pub upload: Option<Upload>,
    pub inbox: Inbox,
}

/// How an aggregation ended well, as a client sees it.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Completion {
    /// The aggregation's number on its server.
    pub iteration: u64,
    /// The clients whose updates count.
    pub included: Vec<String>,
    /// The aggregate, if the server shares it.
    pub result: Option<Tensors>,
    /// The most that a float of that aggregate is off by, before rounding to its type.
    pub error_bound: Option<f64>,
    /// The most that rounding to its type adds.
    pub rounding_bound: Option<f64>,
}

impl Session {
    pub(super) fn start(
        client: &Client,
        offer: Offer,
        input: Input,
        context: Context,
        keyring: Arc<Keyring>,
        rng: &mut impl CryptoRng,
    ) -> Self {
        let (key, settings) = (keyring.pair.public(), client.settings.clone());
        let nonce = wire::nonce::draw(input.rounding, rng);
        let mut advert = Advert {
            key,
            nonce,
            fast_aes: has_fast_aes(),
            signature: None,
        };
        let statement = advert_statement(&offer.digest, &context.0, &settings.name, &advert);
        advert.signature = settings
            .identity()
            .map(|identity| identity.sign(&statement));
        let sent = Advertise {
            context: context.0,
            advert,
        };
        let outbox = [Accept {}.to_frame(offer.id), sent.to_frame(offer.id)].into();
        Self {
            settings,
            spare: client.spare.clone(),
            offer,
            state: State::Advertised {
                input,
                sent,
                keyring,
            },
            outbox,
        }
    }

    /// The offer that this session answers.
    pub fn offer(&self) -> &Offer {
        &self.offer
    }

    /// What the owner of the update should know about it, such as clipping.
    /// It is for the owner alone, and available until the key list comes.
    pub fn warnings(&self) -> Vec<String> {
        match &self.state {
            State::Advertised { input, .. } => warnings::about(input, self.offer.plan.encoding()),
            _ => Vec::new(),
        }
    }

    /// How far the aggregation has come, as this client sees it.
    pub fn phase(&self) -> Phase {
        match self.state {
            State::Advertised { .. } => Phase::Keys,
            State::Sharing(_) => Phase::Shares,
            State::Confirming { .. } => Phase::Confirmation,
            State::Released { .. } => Phase::SumShares,
            State::Complete(_) | State::Closed => Phase::Over,
        }
    }

    /// The next frame for the server.
    pub fn poll_transmit(&mut self) -> Option<Vec<u8>> {
        self.outbox.pop_front()
    }

    /// The outcome, once the server has announced success.
    pub fn completion(&self) -> Option<&Completion> {
        if let State::Complete(completion) = &self.state {
            Some(completion)
        } else {
            None
        }
    }

    /// Whether there are shares left to make.
    pub fn is_uploading(&self) -> bool {
        matches!(&self.state, State::Sharing(sharing) if sharing.upload.is_some())
    }

    /// Makes the next megabyte or so of shares. The caller sets the pace, which bounds memory.
    pub fn upload(&mut self) -> Result<(), Error> {
        let State::Sharing(sharing) = &mut self.state else {
            return Ok(());
        };
        let Some(upload) = &mut sharing.upload else {
            return Ok(());
        };
        let frames = upload.step(&self.offer, &sharing.peers, &mut sharing.inbox);
        sharing
            .upload
            .take_if(|upload| upload.is_finished(&self.offer));
        let result = frames.map(|frames| self.outbox.extend(frames));
        self.close_on_error(result)
    }

    /// Takes whole frames from the server, in order. `rng` seeds the masks.
    pub fn handle(
        &mut self,
        frames: &[impl AsRef<[u8]>],
        rng: &mut impl CryptoRng,
    ) -> Result<(), Error> {
        let is_relay = |frame: &[u8]| Kind::of(frame) == Some(Kind::Relay);
        // A run of relay frames is opened together, so that the cores can share it.
        let mut runs = frames.chunk_by(|a, b| is_relay(a.as_ref()) && is_relay(b.as_ref()));
        let result = runs.try_for_each(|run| {
            let state = std::mem::replace(&mut self.state, State::Closed);
            let run = run
                .iter()
                .map(|bytes| self.check(bytes.as_ref()))
                .collect::<Result<Vec<_>, _>>()?;
            self.advance(state, &run, rng).map(|next| self.state = next)
        });
        self.close_on_error(result)
    }

    fn close_on_error(&mut self, result: Result<(), Error>) -> Result<(), Error> {
        if result.is_err() {
            self.state = State::Closed;
            self.outbox.clear();
        }
        result
    }

    fn check<'a>(&self, bytes: &'a [u8]) -> Result<Frame<'a>, Error> {
        let frame = Frame::parse(bytes)?.unless_dismissed()?;
        let (plan, kind) = (&self.offer.plan, frame.kind);
        ensure!(
            frame.id == self.offer.id,
            Protocol,
            "a {kind:?} message belongs to another aggregation"
        );
        ensure!(
            bytes.len() <= plan.server_frame_limit(),
            Protocol,
            "a {kind:?} message is too long"
        );
        Ok(frame)
    }

    /// `run` is one frame, or several relay frames.
    fn advance(
        &mut self,
        state: State,
        run: &[Frame<'_>],
        rng: &mut impl CryptoRng,
    ) -> Result<State, Error> {
        let (plan, frame, kind) = (&self.offer.plan, run[0], run[0].kind);
        match (state, kind) {
            (
                State::Advertised {
                    input,
                    sent,
                    keyring,
                },
                Kind::KeyList,
            ) => {
                let peers = Peers::verify(&self.settings, &self.offer, &sent, &keyring, frame)?;
                let upload = Some(Upload::new(&self.offer, &peers, input, rng));
                let inbox = Inbox::new(plan, &peers, &self.spare)?;
                Ok(State::Sharing(Box::new(Sharing {
                    peers,
                    upload,
                    inbox,
                })))
            }
            (State::Sharing(mut sharing), Kind::Relay) => {
                let (Sharing { peers, inbox, .. }, mut sealed) = (&mut *sharing, Vec::new());
                run.iter()
                    .try_for_each(|frame| inbox.file(plan, peers, frame.body, &mut sealed))?;
                inbox.open(plan, sealed);
                Ok(State::Sharing(sharing))
            }
            (State::Sharing(sharing), Kind::Survivors) if sharing.upload.is_none() => {
                self.sum(*sharing, frame.read()?)
            }
            (
                State::Confirming {
                    ballot,
                    sum_share,
                    included,
                },
                Kind::Confirmations,
            ) => {
                ballot.count(frame.body, plan.quorum())?;
                Ok(self.release(&sum_share, included))
            }
            (
                State::Released {
                    included,
                    mut result,
                },
                Kind::Result,
            ) if plan.shares_result() => {
                frame.append_to(&mut result, plan.result_bytes)?;
                Ok(State::Released { included, result })
            }
            (State::Released { included, result }, Kind::Done) => {
                let Done { error_bound } = frame.read()?;
                let result = plan
                    .shares_result()
                    .then(|| Tensors::from_bytes(&plan.result_schema(), result));
                let result = result
                    .transpose()
                    .map_err(|_| Error::Protocol("the result is incomplete".into()))?;
                Ok(State::Complete(Completion {
                    iteration: self.offer.iteration,
                    included,
                    rounding_bound: result.as_ref().map(rounding_bound),
                    result,
                    error_bound,
                }))
            }
            _ => Err(Error::Protocol(format!(
                "the server sent a {kind:?} message out of turn"
            ))),
        }
    }

    fn sum(&mut self, sharing: Sharing, set: Survivors) -> Result<State, Error> {
        let (plan, Sharing { peers, inbox, .. }) = (&self.offer.plan, sharing);
        let survivors = set
            .flags(peers.members.len())
            .filter(|flags| flags[peers.me]);
        let survivors = survivors.ok_or_else(|| {
            Error::Protocol("the survivor set is malformed or lacks this client".into())
        })?;
        let counted = peers
            .members
            .iter()
            .zip(&survivors)
            .filter(|(_, survives)| **survives);
        let included: Vec<String> = counted.map(|(peer, _)| peer.name.clone()).collect();
        let (count, quorum) = (included.len(), plan.quorum());
        ensure!(
            count >= quorum,
            Protocol,
            "the survivor set has {count} clients, and {quorum} are needed"
        );

        let sum_share = inbox.sum(plan, &peers, &survivors)?;
        if self.settings.membership.is_none() {
            return Ok(self.release(&sum_share, included));
        }
        let (ballot, tags) = Ballot::new(&peers, &survivors, &set.bitmap);
        self.outbox
            .push_back(wire::frame(Kind::Confirm, self.offer.id, &tags));
        Ok(State::Confirming {
            ballot,
            sum_share,
            included,
        })
    }

    fn release(&mut self, sum_share: &[u8], included: Vec<String>) -> State {
        let frame_bytes = self.offer.plan.frame_bytes();
        self.outbox.extend(wire::parts(
            Kind::SumShare,
            self.offer.id,
            0,
            sum_share,
            frame_bytes,
        ));
        State::Released {
            included,
            result: Vec::new(),
        }
    }
}
