//! The bare state machines, for a host that carries whole rounds as messages of its own.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use fastsecagg_net::{Aggregated, Context, DropCause, Error, Phase};
use fastsecagg_proto::driver::system_rng;
use fastsecagg_proto::{Client, Server, Session, Transmit, wire};
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::convert::{self, Policy, PySettings, RawOutcome, RawTensor, Spec};
use crate::error::{Result, invalid};

#[pyclass]
pub struct ServerMachine {
    server: Server,
    start: Instant,
    /// The frames of each peer's next message.
    mail: HashMap<u64, Vec<bytes::Bytes>>,
    result: Option<Aggregated>,
}

impl ServerMachine {
    fn collect(&mut self) {
        if let Some(sum_shares) = self.server.take_sum_shares() {
            let result = sum_shares.reconstruct();
            self.server.finish(result.as_ref(), self.start.elapsed());
            self.result = result.ok();
        }
        while let Some(transmit) = self.server.poll_transmit() {
            match transmit {
                Transmit::Send(peer, frame) | Transmit::Relay(peer, frame) => {
                    self.mail.entry(peer).or_default().push(frame)
                }
                Transmit::Dismiss(peer, ..) => drop(self.mail.remove(&peer)),
                _ => {}
            }
        }
    }
}

#[pymethods]
impl ServerMachine {
    #[new]
    fn new(
        py: Python<'_>,
        clients: usize,
        template: Vec<Spec>,
        settings: PySettings,
        iteration: u64,
    ) -> Result<Self> {
        if !settings.selection().is_everything() {
            return Err(crate::error::invalid(
                "`only` and `exclude` do not work over Flower; have the nodes return fewer arrays",
            ));
        }
        let plan = Arc::new(settings.plan(py, clients, &template)?);
        let start = Instant::now();
        let server = Server::new(plan, iteration, None, start.elapsed(), &mut system_rng());
        Ok(Self {
            server,
            start,
            mail: HashMap::new(),
            result: None,
        })
    }

    fn offer(&self) -> &[u8] {
        self.server.offer()
    }

    /// Names a peer that was sent the offer.
    fn invite(&mut self, peer: u64, name: &str) {
        self.server.invite(peer, name, self.start.elapsed());
        self.collect();
        self.mail.remove(&peer);
    }

    fn receive(&mut self, py: Python<'_>, peer: u64, frames: &[u8]) {
        py.detach(|| {
            let now = self.start.elapsed();
            match wire::split(frames) {
                Ok(frames) => {
                    for frame in frames {
                        self.server.handle_frame(peer, frame, now);
                    }
                }
                Err(error) => {
                    self.server
                        .handle_loss(peer, DropCause::Violation, &error.to_string(), now)
                }
            }
            self.collect();
        });
    }

    fn lose(&mut self, py: Python<'_>, peer: u64, reason: &str) {
        self.server
            .handle_loss(peer, DropCause::Left, reason, self.start.elapsed());
        py.detach(|| self.collect());
    }

    /// A number that rises with each phase, or `None` when the aggregation is over.
    #[getter]
    fn phase(&self) -> Option<usize> {
        let phase = self.server.phase();
        (phase != Phase::Over).then_some(phase as usize)
    }

    fn end_phase(&mut self, py: Python<'_>) {
        self.server.end_phase(self.start.elapsed());
        py.detach(|| self.collect());
    }

    /// The next message for a peer, unless it has been dropped.
    fn take_mail<'py>(&mut self, py: Python<'py>, peer: u64) -> Option<Bound<'py, PyBytes>> {
        self.mail
            .remove(&peer)
            .map(|frames| PyBytes::new(py, &frames.concat()))
    }

    fn outcome<'py>(&self, py: Python<'py>) -> Result<RawOutcome<'py>> {
        let report = self.server.report();
        let Some(result) = &self.result else {
            return Err(Error::Aborted(Box::new(report.clone())).into());
        };
        convert::outcome(py, result, report)
    }
}

#[pyclass]
pub struct ClientMachine {
    client: Client,
}

/// The frames to send, and the suspended session unless the sum-share is among them.
type Step<'py> = (Bound<'py, PyBytes>, Option<Bound<'py, PyBytes>>);

fn answer(py: Python<'_>, mut session: Session) -> Result<Step<'_>> {
    let mut frames = Vec::new();
    let saved = py.detach(|| -> Result<_> {
        loop {
            while let Some(frame) = session.poll_transmit() {
                frames.extend(frame);
            }
            if !session.is_uploading() {
                break;
            }
            session.upload()?;
        }
        if session.phase() < Phase::SumShares {
            Ok(Some(session.suspend()?))
        } else {
            Ok(None)
        }
    })?;
    let frames = PyBytes::new(py, &frames);
    let saved = saved.map(|saved| PyBytes::new(py, &saved));
    Ok((frames, saved))
}

#[pymethods]
impl ClientMachine {
    #[new]
    fn new(policy: Policy) -> Result<Self> {
        let client = Client::new(policy.settings()?);
        Ok(Self { client })
    }

    #[getter]
    fn name(&self) -> &str {
        self.client.settings().name()
    }

    /// Raises if the offer is not acceptable, so that no training is spent on it.
    fn examine(&self, offer: &[u8]) -> Result<()> {
        Ok(self.client.examine(offer).map(drop)?)
    }

    fn start<'py>(
        &mut self,
        py: Python<'py>,
        offer: &[u8],
        update: Vec<RawTensor>,
        weight: u64,
        context: &[u8],
    ) -> Result<(Step<'py>, Vec<String>)> {
        let offer = self.client.examine(offer)?;
        let update = convert::tensors(update)?;
        let session = py.detach(|| {
            self.client.accept(
                offer,
                &update,
                weight,
                Context::new(context),
                &mut system_rng(),
            )
        })?;
        let warnings = session.warnings();
        Ok((answer(py, session)?, warnings))
    }

    fn resume<'py>(&self, py: Python<'py>, saved: &[u8], frames: &[u8]) -> Result<Step<'py>> {
        if frames.is_empty() {
            return Err(invalid("the server's message is empty"));
        }
        let session = py.detach(|| -> Result<_> {
            let mut session = self.client.resume(saved)?;
            session.handle(&wire::split(frames)?, &mut system_rng())?;
            Ok(session)
        })?;
        answer(py, session)
    }
}
