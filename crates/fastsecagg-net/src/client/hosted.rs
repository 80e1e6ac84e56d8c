//! A client whose host carries whole rounds as messages of its own, sends it the model, and starts
//! it afresh for each message. It has the TCP client's guard. Every call blocks.

use fastsecagg_proto::driver::{self, Answered, system_rng};
use fastsecagg_proto::{Client as Machine, Session, wire};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::guard::{Admitted, Claim, Guard, Memory, Permit};
use super::{ClientOptions, Submission};
use crate::compute::lock;
use crate::{ClientSettings, Error, Offer, Phase, ProtocolError, Tensors};

const FORMAT_VERSION: u32 = 1;

/// A client for the time of one message.
pub struct HostedClient {
    machine: Machine,
    guard: Guard,
    /// Of the session that has a seat and has not uploaded.
    claim: Option<Claim>,
}

/// What the host keeps for the client from one message to the next, besides its session.
#[derive(Serialize, Deserialize)]
struct Kept {
    format_version: u32,
    answered: Answered,
    memory: Memory,
    claim: Option<Claim>,
}

/// The client's answer to one message.
pub struct Turn {
    /// For the server.
    pub frames: Vec<u8>,
    /// The suspended session, unless the sum-share is among the frames.
    pub session: Option<Zeroizing<Vec<u8>>>,
    /// For the update's owner.
    pub warnings: Vec<String>,
}

impl HostedClient {
    /// `kept` is what [`HostedClient::keep`] gave last, or empty at first.
    pub fn new(
        settings: ClientSettings,
        options: &ClientOptions,
        kept: &[u8],
    ) -> Result<Self, Error> {
        let mut client = Self {
            guard: Guard::new(&settings, options)?,
            machine: Machine::new(settings),
            claim: None,
        };
        client.guard.is_sent_the_model = true;
        if kept.is_empty() {
            return Ok(client);
        }
        let kept = serde_json::from_slice::<Kept>(kept).ok();
        let Some(kept) = kept.filter(|kept| kept.format_version == FORMAT_VERSION) else {
            return Err(Error::settings(
                "this client's state is damaged, or from a later release; start a new run",
            ));
        };
        *driver::answered(&mut client.machine) = kept.answered;
        *lock(&client.guard.memory) = kept.memory;
        client.claim = kept.claim;
        Ok(client)
    }

    /// The host must store this before any answer leaves, a refusal too.
    pub fn keep(&mut self) -> Vec<u8> {
        let kept = Kept {
            format_version: FORMAT_VERSION,
            answered: driver::answered(&mut self.machine).clone(),
            memory: lock(&self.guard.memory).clone(),
            claim: self.claim,
        };
        serde_json::to_vec(&kept).expect("it holds only numbers and text")
    }

    /// The name in reports.
    pub fn name(&self) -> &str {
        self.machine.settings().name()
    }

    /// Holds an offer to the policy. It may still lack its base. From here on it counts as refused
    /// unless [`HostedClient::start`] takes a seat, since a failure of training is an answer too.
    pub fn examine(&self, offer: &[u8]) -> Result<Offer, Error> {
        let offer = self.machine.examine(offer)?;
        self.guard.afford_blocking(driver::rho(offer.plan()))?;
        self.guard.begin_answer(&offer)?;
        Ok(offer)
    }

    /// Check A7: the offer with the model that came with it as its base.
    pub fn attach_base(offer: &Offer, model: &Tensors) -> Result<Offer, Error> {
        driver::with_base(offer, model)?.ok_or_else(|| {
            ProtocolError::Policy(
                "the model that this client was sent is not the one that the offer names".into(),
            )
            .into()
        })
    }

    /// Takes a seat, if the guard and the offer admit the update.
    pub fn start(&mut self, offer: Offer, submission: &Submission) -> Result<Turn, Error> {
        self.claim = None;
        let guard = self.guard.clone();
        let Admitted {
            session,
            warnings,
            permit,
        } = guard.admit(&mut self.machine, offer, submission, &submission.update)?;
        self.claim = Some(permit.claim);
        answer(session, warnings)
    }

    /// Answers a later round. The base is needed until the upload.
    pub fn resume(
        &mut self,
        saved: &[u8],
        base: Option<&Tensors>,
        frames: &[u8],
    ) -> Result<Turn, Error> {
        let claim = self.claim.take();
        if frames.is_empty() {
            return Err(Error::settings("the server's message is empty"));
        }
        let mut session = driver::resume(&self.machine, saved, base)?;
        session.handle(&wire::split(frames)?, &mut system_rng())?;
        // A session that release 0.1 suspended has no claim, and no noise.
        if claim.is_none()
            && session.is_uploading()
            && driver::rho(session.offer().plan()).is_some()
        {
            return Err(Error::settings(
                "this client's state has lost the price of its upload",
            ));
        }
        if let Some(claim) = claim {
            let guard = self.guard.clone();
            Permit { guard, claim }.redeem_blocking()?;
        }
        answer(session, Vec::new())
    }
}

fn answer(mut session: Session, warnings: Vec<String>) -> Result<Turn, Error> {
    let mut frames = Vec::new();
    loop {
        while let Some(frame) = session.poll_transmit() {
            frames.extend(frame);
        }
        if !session.is_uploading() {
            break;
        }
        session.upload()?;
    }
    let goes_on = session.phase() < Phase::SumShares;
    Ok(Turn {
        frames,
        session: goes_on.then(|| driver::suspend(session)).transpose()?,
        warnings,
    })
}
