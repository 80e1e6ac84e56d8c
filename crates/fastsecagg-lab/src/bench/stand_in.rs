//! Stand-ins: cheap peers around one real client.
//!
//! A stand-in agrees a key with the real client alone. It sends that client a sealed share of
//! zero and everyone else filler of the right size, and returns the real client's share as its
//! sum-share. So the server and the real client do all of their work, and the aggregate must
//! equal the real client's input.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fastsecagg_common::failure::{Failure, Result};
use fastsecagg_common::report::ServerReport;
use fastsecagg_net::{Cipher, ClientSettings, Context, Plan, ServerStatus};
use fastsecagg_proto::crypto::{
    ChunkLabel, KeyPair, PairSecret, Route, SALT_BYTES, ShareKey, TAG_BYTES, Transcript, digest,
    has_fast_aes,
};
use fastsecagg_proto::driver::Sizes;
use fastsecagg_proto::wire::{
    self, Accept, Advert, Advertise, AggregationId, Frame, KeyList, Kind, Message,
};
use fastsecagg_proto::{Client, Server, Transmit};

use super::insist;
use crate::cluster::{Cohort, Job, Measured, Source, client_name};

pub const REAL_CLIENT: &str = "client-1";

/// What all stand-ins learn from the key list.
pub struct Round {
    id: AggregationId,
    transcript: Transcript,
    cipher: Cipher,
    indices: HashMap<String, usize>,
    real: usize,
    real_key: [u8; 32],
}

impl Round {
    pub fn new(offer: &[u8], key_list: &[u8]) -> Result<Self> {
        let (offer, frame) = (
            Frame::parse(offer)?,
            Frame::parse(key_list)?.unless_dismissed()?,
        );
        let KeyList {
            cipher, members, ..
        } = frame.read()?;
        let real = members
            .iter()
            .position(|member| member.name == REAL_CLIENT)
            .ok_or_else(|| Failure::other("the real client has no seat"))?;
        Ok(Self {
            id: offer.id,
            transcript: Transcript::new(&digest("offer", &[&offer.id, offer.body]), frame.body),
            cipher: if cipher == Cipher::Aes256Gcm as u8 {
                Cipher::Aes256Gcm
            } else {
                Cipher::ChaCha20Poly1305
            },
            real,
            real_key: members[real].advert.key,
            indices: members
                .into_iter()
                .map(|member| member.name)
                .zip(0..)
                .collect(),
        })
    }
}

pub struct StandIn {
    pub name: String,
    plan: Arc<Plan>,
    pair: KeyPair,
    secret: PairSecret,
    chunk_sizes: Vec<usize>,
    /// Chunks received from each sender. With a single stripe there is nothing to count.
    received: Vec<u16>,
    key: Option<ShareKey>,
    share: Vec<u8>,
}

impl StandIn {
    pub fn new(name: String, plan: Arc<Plan>) -> Self {
        let (pair, chunk_sizes) = (KeyPair::new(&rand::random()), plan.chunk_sizes());
        let received = vec![
            0;
            if chunk_sizes.len() > 1 {
                plan.clients()
            } else {
                0
            }
        ];
        Self {
            name,
            plan,
            pair,
            secret: PairSecret::default(),
            chunk_sizes,
            received,
            key: None,
            share: Vec::new(),
        }
    }

    pub fn advertise(&self, offer: &[u8]) -> Result<[Vec<u8>; 2]> {
        let id = Frame::parse(offer)?.unless_dismissed()?.id;
        let advert = Advert {
            key: self.pair.public(),
            nonce: rand::random(),
            fast_aes: has_fast_aes(),
            signature: None,
        };
        Ok([
            Accept {}.to_frame(id),
            Advertise {
                context: digest("context", &[]),
                advert,
            }
            .to_frame(id),
        ])
    }

    pub fn upload(&mut self, round: &Round) -> Result<impl Iterator<Item = Vec<u8>> + use<>> {
        self.secret = PairSecret::new(
            &*self
                .pair
                .agree(&round.real_key)
                .ok_or_else(|| Failure::other("a bad key"))?,
        );
        let (me, id, others) = (round.indices[&self.name], round.id, round.indices.len() - 1);
        let key = self.secret.share_key(
            round.cipher,
            &round.transcript,
            Route {
                sender: me,
                recipient: round.real,
            },
            &[0; SALT_BYTES],
        );
        let (real, room, stripes) = (
            round.real - usize::from(round.real > me),
            self.plan.frame_bytes() - 8,
            self.chunk_sizes.len(),
        );
        let starts = move |(stripe, size): (usize, usize)| {
            (0..others)
                .step_by(room / size)
                .map(move |first| (stripe, size, first))
        };
        Ok(self
            .chunk_sizes
            .clone()
            .into_iter()
            .enumerate()
            .flat_map(starts)
            .map(move |(stripe, size, first)| {
                let (count, mut body) = (
                    (room / size).min(others - first),
                    [stripe as u32, first as u32].map(u32::to_le_bytes).concat(),
                );
                body.resize(8 + count * size, 0);
                if (first..first + count).contains(&real) {
                    let chunk = &mut body[8 + (real - first) * size..][..size];
                    key.seal(
                        ChunkLabel {
                            stripe,
                            last: stripe + 1 == stripes,
                        },
                        &mut chunk[if stripe == 0 { SALT_BYTES } else { 0 }..],
                    );
                }
                wire::frame(Kind::Shares, id, &body)
            }))
    }

    /// Takes the real client's chunks out of a `Relay` frame.
    pub fn receive(&mut self, round: &Round, frame: &[u8]) -> Result {
        let (mut records, unopened) = (&frame[wire::HEADER_BYTES..], || {
            Failure::other("the real client's share does not open")
        });
        while let Some((sender, rest)) = records.split_first_chunk() {
            let sender = u32::from_le_bytes(*sender) as usize;
            let stripe = self
                .received
                .get_mut(sender)
                .map_or(0, |count| usize::from(std::mem::replace(count, *count + 1)));
            let (chunk, rest) = rest
                .split_at_checked(self.chunk_sizes[stripe])
                .ok_or_else(unopened)?;
            records = rest;
            if sender == round.real {
                let (salt, sealed) = chunk.split_at(if stripe == 0 { SALT_BYTES } else { 0 });
                let route = Route {
                    sender,
                    recipient: round.indices[&self.name],
                };
                let key = self.key.get_or_insert_with(|| {
                    self.secret
                        .share_key(round.cipher, &round.transcript, route, salt)
                });
                let mut text = vec![0; sealed.len() - TAG_BYTES];
                key.open(
                    ChunkLabel {
                        stripe,
                        last: stripe + 1 == self.chunk_sizes.len(),
                    },
                    sealed,
                    &mut text,
                )
                .then_some(())
                .ok_or_else(unopened)?;
                self.share.extend(text);
            }
        }
        Ok(())
    }

    pub fn sum_share(&self, round: &Round) -> Vec<Vec<u8>> {
        wire::parts(
            Kind::SumShare,
            round.id,
            0,
            &self.share,
            self.plan.frame_bytes(),
        )
    }
}

/// The job whose plain sum a run with stand-ins must give: the real client alone.
pub fn job(cohort: &Cohort) -> Job<'_> {
    let mut job = super::job(cohort, None, 1);
    job.participants.truncate(1);
    job
}

/// The state machines of a server and its clients, joined without sockets. Peer 0 is the real one.
struct Table {
    server: Server,
    stand_ins: Vec<StandIn>,
    round: Option<Round>,
    for_real_client: Vec<Vec<u8>>,
}

impl Table {
    fn submit(&mut self, peer: usize, frames: impl IntoIterator<Item = Vec<u8>>) -> Result {
        for frame in frames {
            self.server
                .handle_frame(peer as u64, &frame, Duration::ZERO);
            self.deliver()?;
        }
        Ok(())
    }

    fn deliver(&mut self) -> Result {
        while let Some(transmit) = self.server.poll_transmit() {
            match (transmit, &self.round) {
                (
                    Transmit::Send(0, frame)
                    | Transmit::Relay(0, frame)
                    | Transmit::Dismiss(0, _, frame),
                    _,
                ) => self.for_real_client.push(frame.into()),
                (Transmit::Relay(peer, frame), Some(round)) => {
                    self.stand_ins[peer as usize - 1].receive(round, &frame)?
                }
                _ => {}
            }
        }
        Ok(())
    }
}

/// The wall time that one real client spends computing, in a full cohort of stand-ins.
pub fn time_one_client(cohort: &Cohort) -> Result<f64> {
    let (plan, update) = (
        Arc::new(Plan::new(&cohort.settings)?),
        Source::Synthetic(0).load(&cohort.settings)?,
    );
    let mut table = Table {
        server: Server::new(plan.clone(), 1, None, Duration::ZERO, &mut rand::rng()),
        stand_ins: (1..plan.clients())
            .map(|index| StandIn::new(client_name(index), plan.clone()))
            .collect(),
        round: None,
        for_real_client: Vec::new(),
    };
    (0..plan.clients()).for_each(|peer| {
        table
            .server
            .invite(peer as u64, &client_name(peer), Duration::ZERO)
    });
    table.deliver()?;
    let offer = table.for_real_client.remove(0);
    (1..plan.clients())
        .try_for_each(|peer| table.submit(peer, table.stand_ins[peer - 1].advertise(&offer)?))?;

    let (mut client, start) = (
        Client::new(ClientSettings::open(REAL_CLIENT)?),
        Instant::now(),
    );
    let mut session = client.accept(
        client.examine(&offer)?,
        &update,
        1,
        Context::default(),
        &mut rand::rng(),
    )?;
    let mut spent = start.elapsed();
    let mut work = |table: &mut Table| loop {
        let (frames, start) = (std::mem::take(&mut table.for_real_client), Instant::now());
        // Batches as large as the network driver lets pile up.
        frames
            .chunks(32)
            .try_for_each(|batch| session.handle(batch, &mut rand::rng()))?;
        session.upload()?;
        spent += start.elapsed();
        table.submit(0, std::iter::from_fn(|| session.poll_transmit()))?;
        if !session.is_uploading() {
            return Ok::<_, Failure>(());
        }
    };
    work(&mut table)?;
    table.round = Some(Round::new(&offer, &table.for_real_client[0])?);
    for peer in 1..plan.clients() {
        crate::cluster::check_interrupt()?;
        let frames = table
            .round
            .iter()
            .map(|round| table.stand_ins[peer - 1].upload(round))
            .collect::<Result<Vec<_>>>()?;
        table.submit(peer, frames.into_iter().flatten())?;
    }
    work(&mut table)?;
    work(&mut table)?;
    for peer in 1..plan.clients() {
        let frames: Vec<_> = table
            .round
            .iter()
            .flat_map(|round| table.stand_ins[peer - 1].sum_share(round))
            .collect();
        table.submit(peer, frames)?;
    }

    let aggregated = table
        .server
        .take_sum_shares()
        .ok_or_else(|| Failure::other("the aggregation aborted"))?
        .reconstruct()?;
    table.server.finish(Ok(&aggregated), Duration::ZERO);
    let mut report =
        ServerReport::new(&plan, table.server.report(), None, &ServerStatus::default());
    report.error_bound = Some(aggregated.error_bound);
    insist(
        &job(cohort),
        &Measured {
            report,
            result: Some(aggregated.tensors),
            server_cpu: 0.0,
            client_cpu: 0.0,
            client_peak_memory: None,
        },
    )?;
    Ok(spent.as_secs_f64())
}
