//! One client's connection: the handshake, then frames to and from the hub.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;

use fastsecagg_proto::PeerId;
use fastsecagg_proto::driver::Sizes;
use fastsecagg_proto::wire::{self, Frame, Hello, MAX_SMALL_FRAME, VERSION};
use tokio::net::TcpStream;
use tokio::time::{sleep_until, timeout};

use super::hub::{Admitted, Hub, Next, Signals};
use crate::framing::{self, Connection, LINGER, ReadError, Reader, Writer};
use crate::{Dismissal, DropCause, tls};

/// Bytes that a reader takes before it lets the writers run. Without turns, shares would pile up
/// in the relay while their recipients sat ready.
const TURN_BYTES: usize = 64 << 10;

const STRANGER: &str =
    "its identity is not on the server's roster; add its .pub line to every copy of the roster";
const NEEDS_ROSTER_MODE: &str =
    "the server runs roster mode; give this client `identity`, `roster` and `server_key`";

/// A connection that has said who it is.
struct Greeted {
    name: String,
    key: Option<[u8; 32]>,
    connection: Connection,
}

pub(super) async fn serve(
    hub: Arc<Hub>,
    admitted: Admitted,
    socket: TcpStream,
    address: SocketAddr,
) {
    tokio::select! {
        () = converse(&hub, &admitted, socket, address) => {}
        () = cut_off(&admitted.signals) => {}
    }
    hub.lock().forget(admitted.peer);
}

async fn converse(hub: &Hub, admitted: &Admitted, socket: TcpStream, address: SocketAddr) {
    let greeting = Box::pin(handshake(hub, socket, address));
    let Ok(greeted) = timeout(hub.handshake_timeout, greeting).await else {
        return tracing::debug!(%address, "closed a connection that did not introduce itself");
    };
    let Some(Greeted {
        name,
        key,
        mut connection,
    }) = greeted
    else {
        return;
    };
    tracing::debug!(client = name, %address, "connected");
    hub.lock()
        .welcome(admitted.peer, name, key, hub.handshake_timeout);

    let mut reading = pin!(read(hub, admitted.peer, &mut connection.reader));
    let mut writing = pin!(write(
        hub,
        admitted.peer,
        &admitted.signals,
        &mut connection.writer
    ));
    tokio::select! {
        () = &mut reading => drop(writing.await),
        // After a failed write, the peer's last words may still be there to read.
        linger = &mut writing => if linger { drop(timeout(LINGER, reading).await) },
    }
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

/// Learns the client's name, or refuses it.
async fn handshake(hub: &Hub, socket: TcpStream, address: SocketAddr) -> Option<Greeted> {
    framing::tune(&socket).ok()?;
    let mut first = [0];
    socket
        .peek(&mut first)
        .await
        .ok()
        .filter(|&count| count > 0)?;
    let speaks_tls = first[0] == tls::FIRST_BYTE;

    let mut connection;
    let mut key = None;
    let name;
    if let Some(acceptor) = hub.tls.as_ref().filter(|_| speaks_tls) {
        let buffer = hub.lock().plan.frame_bytes().min(128 << 10);
        let accepted = tls::accept(acceptor, socket, buffer).await;
        let proven = accepted
            .inspect_err(|error| tracing::warn!(%address, "a TLS handshake failed: {error}"))
            .ok()?;
        connection = proven.connection;
        // The name comes from the key, and not from what the client says.
        key = Some(proven.key);
        let member = hub.lock().member_with(&proven.key);
        name = match member {
            Some(member) => introduction(&mut connection.reader).await.map(|_| member),
            None => Err(STRANGER.into()),
        };
    } else {
        connection = framing::split(socket);
        name = if speaks_tls {
            Err("it speaks TLS, and the server runs open mode".into())
        } else if hub.tls.is_some() {
            Err(NEEDS_ROSTER_MODE.into())
        } else {
            introduction(&mut connection.reader).await
        };
    }
    match name {
        Ok(name) => Some(Greeted {
            name,
            key,
            connection,
        }),
        Err(reason) => {
            tracing::warn!(%address, "refused a connection: {reason}");
            connection
                .part_with(wire::dismiss(Dismissal::Refused, &reason))
                .await;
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
