//! One client's connection: the handshake, then frames to and from the hub.

use std::net::SocketAddr;
use std::sync::Arc;

use fastsecagg_proto::PeerId;
use fastsecagg_proto::driver::Sizes;
use fastsecagg_proto::wire::{self, Frame, Hello, MAX_SMALL_FRAME, VERSION};
use tokio::net::TcpStream;
use tokio::time::{sleep_until, timeout};

use super::hub::{Hub, Next, Signals};
use crate::framing::{self, LINGER, ReadError, Reader, Writer};
use crate::{Dismissal, DropCause, tls};

/// Bytes that a reader takes before it lets the writers run. Without turns, shares would pile up
/// in the relay while their recipients sat ready.
const TURN_BYTES: usize = 64 << 10;

pub(super) async fn serve(
    hub: Arc<Hub>,
    peer: PeerId,
    signals: Arc<Signals>,
    socket: TcpStream,
    address: SocketAddr,
) {
    let converse = async {
        match timeout(
            hub.handshake_timeout,
            Box::pin(handshake(&hub, socket, address)),
        )
        .await
        {
            Ok(Some((name, mut reader, mut writer))) => {
                tracing::debug!(client = name, %address, "connected");
                hub.lock().welcome(peer, name, hub.handshake_timeout);
                let (read, write) = (
                    read(&hub, peer, &mut reader),
                    write(&hub, peer, &signals, &mut writer),
                );
                tokio::pin!(read, write);
                tokio::select! {
                    () = &mut read => drop(write.await),
                    // After a failed write, the peer's last words may still be there to read.
                    linger = &mut write => if linger { drop(timeout(LINGER, read).await) },
                }
            }
            Ok(None) => {}
            Err(_) => {
                tracing::debug!(%address, "closed a connection that did not introduce itself")
            }
        }
    };
    tokio::select! {
        () = converse => {}
        () = cut_off(&signals) => {}
    }
    hub.lock().forget(peer);
}

async fn cut_off(signals: &Signals) {
    let mut changes = signals.cut_off.subscribe();
    loop {
        let deadline = *changes.borrow_and_update();
        tokio::select! {
            _ = changes.changed() => {}
            () = sleep_until(deadline.unwrap_or_else(tokio::time::Instant::now)), if deadline.is_some() => return,
        }
    }
}

/// Returns the client's name, or refuses it.
async fn handshake(
    hub: &Hub,
    socket: TcpStream,
    address: SocketAddr,
) -> Option<(String, Reader, Writer)> {
    let mut first = [0];
    framing::tune(&socket).ok()?;
    socket
        .peek(&mut first)
        .await
        .ok()
        .filter(|&count| count > 0)?;
    let ((mut reader, writer), member) = match (&hub.tls, first[0] == tls::FIRST_BYTE) {
        (Some(acceptor), true) => {
            let accepted =
                tls::accept(acceptor, socket, hub.plan.frame_bytes().min(128 << 10)).await;
            let (stream, key) = accepted
                .inspect_err(|error| tracing::warn!(%address, "a TLS handshake failed: {error}"))
                .ok()?;
            let name = hub.plan.roster().and_then(|roster| roster.name_of(&key));
            let stranger = "its identity is not on the server's roster; add its .pub line to every copy of the roster";
            (framing::split(stream), name.map(Some).ok_or(stranger))
        }
        (Some(_), false) => {
            let cure = "the server runs roster mode; give this client `identity`, `roster` and `server_key`";
            (framing::split(socket), Err(cure))
        }
        (None, true) => (
            framing::split(socket),
            Err("it speaks TLS, and the server runs open mode"),
        ),
        (None, false) => (framing::split(socket), Ok(None)),
    };
    let name = match member {
        Ok(member) => introduction(&mut reader)
            .await
            .map(|name| member.map_or(name, str::to_owned)),
        Err(reason) => Err(reason.into()),
    };
    match name {
        Ok(name) => Some((name, reader, writer)),
        Err(reason) => {
            tracing::warn!(%address, "refused a connection: {reason}");
            framing::part_with(reader, writer, wire::dismiss(Dismissal::Refused, &reason)).await;
            None
        }
    }
}

async fn introduction(reader: &mut Reader) -> Result<String, String> {
    let bytes = reader.next(|| MAX_SMALL_FRAME).await.unwrap_or_default();
    let frame = Frame::parse(&bytes)
        .ok()
        .filter(|frame| frame.id == wire::MAGIC);
    let Hello {
        min_version,
        max_version,
        name,
    } = frame
        .and_then(|frame| frame.read().ok())
        .ok_or("it does not speak the FastSecAgg protocol")?;
    if !(min_version..=max_version).contains(&VERSION) {
        return Err(format!(
            "it speaks protocol versions {min_version} to {max_version} and the server speaks \
             {VERSION}; upgrade the older side"
        ));
    }
    wire::check_name(&name)
        .map(|()| name)
        .map_err(|error| error.to_string())
}

async fn read(hub: &Hub, peer: PeerId, reader: &mut Reader) {
    let mut taken = 0;
    let error = loop {
        match reader.next(|| hub.lock().frame_limit(peer)).await {
            Ok(frame) => {
                hub.lock().receive(peer, &frame);
                taken += frame.len();
                // Freed before the next connection reads, which then gets this memory while it is warm.
                drop(frame);
                if taken >= TURN_BYTES {
                    taken = 0;
                    tokio::task::yield_now().await;
                }
            }
            Err(error) => break error,
        }
    };
    let oversized = matches!(error, ReadError::Size(_));
    hub.lock().lose(
        peer,
        if oversized {
            DropCause::Violation
        } else {
            DropCause::Disconnected
        },
        &error.to_string(),
    );
    if oversized {
        reader.drain().await;
    }
}

/// Returns whether the reader should go on for a moment.
async fn write(hub: &Hub, peer: PeerId, signals: &Signals, writer: &mut Writer) -> bool {
    loop {
        let next = hub.lock().refill(peer, writer);
        match next {
            Next::Write if writer.flush().await.is_err() => return true,
            Next::Write => {}
            Next::Wait => signals.has_frames.notified().await,
            Next::Close { linger } => return writer.finish().await.is_err() || linger,
        }
    }
}
