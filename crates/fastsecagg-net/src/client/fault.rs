//! Failures that a client acts out on purpose, for dropout experiments.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use bytes::Bytes;
use fastsecagg_proto::wire::{self, Kind};
use rustix::process::{Signal, getpid, kill_process};
use tokio::time::{Instant, sleep_until, timeout, timeout_at};

use super::connect::Connection;
use crate::framing::LINGER;
use crate::{Error, Plan};

/// A moment in an aggregation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stage {
    /// With a seat, before sending its key.
    Keys,
    /// Before its upload.
    Shares,
    /// Halfway through its upload, in the middle of a frame.
    MidShares,
    /// Before its sum-share. Its update still counts.
    Sum,
}

impl fmt::Display for Stage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Keys => "keys",
            Self::Shares => "shares",
            Self::MidShares => "mid-shares",
            Self::Sum => "sum",
        })
    }
}

impl FromStr for Stage {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let stages = [Self::Keys, Self::Shares, Self::MidShares, Self::Sum];
        let found = stages.into_iter().find(|stage| stage.to_string() == name);
        found.ok_or_else(|| {
            Error::settings(format!(
                "unknown stage {name:?}; use keys, shares, mid-shares or sum"
            ))
        })
    }
}

/// What a client does at its stage.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum FaultAction {
    /// Says so if it is between frames, and closes the socket.
    Exit,
    /// Falls silent with the socket open.
    Hang,
    /// Closes the socket without a word.
    Vanish,
    /// Sends SIGKILL to its own process.
    Kill,
    /// Sends SIGSTOP to its own process, and goes on if it is ever continued.
    Freeze,
    /// Pauses, then goes on.
    Delay(Duration),
    /// Goes on at this many bytes a second, both directions together.
    Throttle(u64),
}

/// A failure to act out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Fault {
    stage: Stage,
    action: FaultAction,
}

impl Fault {
    /// This action at this stage.
    pub fn new(stage: Stage, action: FaultAction) -> Self {
        Self { stage, action }
    }
}

/// Stands between a session and its connection. Without a fault it only passes frames on.
pub(super) struct Actor {
    fault: Option<Fault>,
    /// Bytes of shares until the middle of the smallest possible upload.
    to_middle: u64,
    /// The rate of a throttled link, and when it is free again.
    throttle: Option<(u64, Instant)>,
}

impl Actor {
    pub fn new(fault: Option<Fault>, plan: &Plan) -> Self {
        let to_middle = plan.share_bytes() * (plan.quorum() as u64 - 1) / 2;
        Self {
            fault,
            to_middle,
            throttle: None,
        }
    }

    pub async fn send(
        &mut self,
        connection: &mut Connection,
        frame: Vec<u8>,
        deadline: Instant,
    ) -> Result<(), Error> {
        let (Connection { reader, writer }, mut frame) = (connection, Bytes::from(frame));
        let due = self
            .fault
            .and_then(|fault| Some((fault, self.cut(fault.stage, &frame)?)));
        if let Some((Fault { stage, action }, cut)) = due {
            tracing::info!("acting out its fault at stage `{stage}`");
            self.fault = None;
            if cut > 0 {
                writer.push(frame.split_to(cut));
            } else if action == FaultAction::Exit {
                writer.push(wire::leave(&Error::Left(stage).to_string()));
            }
            let _ = timeout_at(deadline, writer.flush()).await;
            match action {
                FaultAction::Delay(pause) => {
                    sleep_until(
                        Instant::now()
                            .checked_add(pause)
                            .map_or(deadline, |end| end.min(deadline)),
                    )
                    .await
                }
                FaultAction::Throttle(rate) => self.throttle = Some((rate.max(1), Instant::now())),
                FaultAction::Exit => drop(
                    timeout(LINGER, async {
                        tokio::join!(writer.finish(), reader.drain())
                    })
                    .await,
                ),
                FaultAction::Hang => {
                    // Until the server gives up on this client or on the aggregation.
                    let dismissed = async {
                        while reader
                            .next(|| wire::MAX_FRAME)
                            .await
                            .is_ok_and(|frame| Kind::of(&frame) != Some(Kind::Dismiss))
                        {
                        }
                    };
                    drop(timeout_at(deadline, dismissed).await);
                }
                FaultAction::Kill => drop(kill_process(getpid(), Signal::KILL)),
                FaultAction::Freeze => drop(kill_process(getpid(), Signal::STOP)),
                FaultAction::Vanish => {}
            }
            if !matches!(
                action,
                FaultAction::Freeze | FaultAction::Delay(_) | FaultAction::Throttle(_)
            ) {
                return Err(Error::Left(stage));
            }
        }
        writer.push(frame);
        Ok(())
    }

    /// How much of this frame goes out before the stage is reached, if it is reached here.
    fn cut(&mut self, stage: Stage, frame: &[u8]) -> Option<usize> {
        match (stage, Kind::of(frame)?) {
            (Stage::Keys, Kind::Advertise)
            | (Stage::Shares, Kind::Shares)
            | (Stage::Sum, Kind::SumShare) => Some(0),
            (Stage::MidShares, Kind::Shares) if self.to_middle < frame.len() as u64 => {
                Some(self.to_middle as usize)
            }
            (Stage::MidShares, Kind::Shares) => {
                self.to_middle -= frame.len() as u64;
                None
            }
            _ => None,
        }
    }

    /// When a throttled link can be used again, if not now.
    pub fn link_free(&self) -> Option<Instant> {
        self.throttle
            .map(|(_, free)| free)
            .filter(|&free| free > Instant::now())
    }

    pub fn write_size(&self) -> usize {
        self.throttle
            .map_or(usize::MAX, |(rate, _)| (rate / 20).max(1) as usize)
    }

    pub fn carried(&mut self, bytes: usize) {
        if let Some((rate, free)) = &mut self.throttle {
            *free = Instant::now() + Duration::from_secs_f64(bytes as f64 / *rate as f64);
        }
    }
}
