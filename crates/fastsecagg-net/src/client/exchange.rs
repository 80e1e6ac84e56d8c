//! One aggregation on the client: computing, sending and receiving all overlap.

use std::pin::Pin;
use std::time::Duration;

use fastsecagg_proto::Session;
use fastsecagg_proto::driver::Sizes;
use fastsecagg_proto::wire::Kind;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::ClientStatus;
use super::connect::{Connection, lost};
use super::fault::{Actor, Fault};
use crate::compute::{offload, timed};
use crate::{Completion, Error, Phase, Plan, ProtocolError};
use fastsecagg_proto::driver::system_rng;

/// More shares are made when no more than this waits to be sent.
const SEND_AHEAD: usize = 256 << 10;
/// Reading pauses when this much waits to be opened.
const RECEIVE_AHEAD: usize = 8 << 20;
/// Opening this much, or sharing one stripe for this many clients, takes well under a millisecond.
/// It is done in place, while its data is in this core's cache.
const LIGHT_WORK: usize = 512 << 10;
const LIGHT_COHORT: usize = 2048;

type Step = ((Session, Result<(), ProtocolError>), Duration);

/// How long the server may take to end this phase. The slack covers transit and a busy server.
fn patience(plan: &Plan, phase: Phase) -> Duration {
    let round = plan.round_timeout();
    let allowed = match phase {
        Phase::Keys => plan.join_timeout(),
        // Reconstruction and the result follow the round.
        Phase::SumShares => 2 * round + Duration::from_nanos(20 * plan.upload_bytes()),
        _ => round,
    };
    allowed + round / 2 + Duration::from_secs(5)
}

fn step(
    mut session: Session,
    frames: Vec<Vec<u8>>,
    upload: bool,
) -> (Session, Result<(), ProtocolError>) {
    let result = session.handle(&frames, &mut system_rng());
    let result = result.and_then(|()| if upload { session.upload() } else { Ok(()) });
    (session, result)
}

/// No share leaves unless `before_upload` has succeeded.
pub(super) async fn run(
    connection: &mut Connection,
    session: Session,
    before_upload: impl Future<Output = Result<(), Error>>,
    fault: Option<Fault>,
    status: &watch::Sender<ClientStatus>,
) -> Result<Completion, Error> {
    let mut before_upload = Some(before_upload);
    let offer = session.offer().clone();
    let (plan, mut actor) = (offer.plan(), Actor::new(fault, offer.plan()));
    let (mut phase, mut deadline) = (Phase::Keys, Instant::now() + patience(plan, Phase::Keys));
    let light_stripes = !plan.is_large() && plan.layout().length() <= LIGHT_COHORT;
    let (mut idle, mut job) = (
        Some(session),
        None::<Pin<Box<dyn Future<Output = Step> + Send>>>,
    );
    let (mut received, mut received_bytes) = (Vec::<Vec<u8>>::new(), 0);
    // After the aggregation's last frame, the stream belongs to the next aggregation.
    let (mut reading, mut writing, mut loss) = (true, true, None);

    loop {
        if let Some(mut session) = idle.take() {
            if let Some(completion) = session.completion() {
                return Ok(completion.clone());
            }
            if session.phase() != phase {
                phase = session.phase();
                deadline = Instant::now() + patience(plan, phase);
                tracing::debug!("{phase} begins");
            }
            status.send_modify(|status| status.phase = Some(phase));
            while let Some(frame) = session.poll_transmit() {
                let is_share = Kind::of(&frame) == Some(Kind::Shares);
                if let Some(record) = before_upload.take_if(|_| is_share) {
                    record.await?;
                }
                actor.send(connection, frame, deadline).await?;
            }
            let upload = reading
                && writing
                && session.is_uploading()
                && connection.writer.queued() <= SEND_AHEAD;
            if upload || !received.is_empty() {
                let light = received_bytes <= LIGHT_WORK
                    && received
                        .iter()
                        .all(|frame| Kind::of(frame) == Some(Kind::Relay));
                let frames = std::mem::take(&mut received);
                received_bytes = 0;
                job = Some(if light && (light_stripes || !upload) {
                    Box::pin(std::future::ready(timed(|| step(session, frames, upload))))
                } else {
                    Box::pin(offload(move || step(session, frames, upload)))
                });
            } else if let Some(error) = loss.take() {
                return Err(lost(error, &format!("in {phase}")));
            } else {
                idle = Some(session);
            }
        }
        let (Connection { reader, writer }, link_free) = (&mut *connection, actor.link_free());
        tokio::select! {
            Some(((session, result), compute)) = async { Some(job.as_mut()?.await) } => {
                status.send_modify(|status| status.compute += compute);
                result?;
                (idle, job) = (Some(session), None);
            }
            written = writer.write_some(actor.write_size()), if writing && link_free.is_none() && !writer.is_idle() => {
                // If the write fails, what the server said last is the better explanation.
                writing = written.is_ok();
                let written = written.unwrap_or(0);
                status.send_modify(|status| status.bytes_out += written as u64);
                actor.carried(written);
            }
            frame = reader.next(|| plan.server_frame_limit()), if reading && link_free.is_none() && received_bytes < RECEIVE_AHEAD => {
                match frame {
                    Ok(frame) => {
                        reading = !matches!(Kind::of(&frame), Some(Kind::Done | Kind::Dismiss));
                        status.send_modify(|status| status.bytes_in += frame.len() as u64);
                        actor.carried(frame.len());
                        received_bytes += frame.len();
                        received.push(frame);
                    }
                    Err(error) => (reading, loss) = (false, Some(error)),
                }
            }
            () = sleep_until(link_free.map_or(deadline, |free| free.min(deadline))), if job.is_none() || link_free.is_some() => {
                if Instant::now() >= deadline {
                    return Err(Error::Connection(format!(
                        "the server fell silent in {phase}, well past its own deadline; this client \
                         does not resubmit by itself"
                    )));
                }
            }
        }
    }
}
