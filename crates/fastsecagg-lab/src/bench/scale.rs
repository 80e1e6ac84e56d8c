//! Large cohorts: thousands of real clients, and the paper's 10,000 by way of stand-ins.

use std::sync::Arc;

use fastsecagg_common::failure::{Failure, Result};
use fastsecagg_common::{runtime, units};
use fastsecagg_net::{Client, ClientOptions, ClientSettings, Plan, Submission};
use fastsecagg_proto::wire::{self, Hello, Join, Kind, Message};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::task::JoinSet;

use super::stand_in::{self, REAL_CLIENT, Round, StandIn};
use super::{Bench, Unit, checked, cohort, insist, job};
use crate::cluster::{self, Measured, ServerProcess, Source, client_name};

pub(super) fn run(bench: &mut Bench) -> Result {
    let (clients, length) = (bench.size(2000, 20), bench.size(100_000, 100));
    let real = checked(
        &job(&cohort(clients, length, "")?, Some("exit"), clients),
        cluster::tasks,
    )?
    .remove(0);
    let name = format!(
        "{} real clients of {} floats in one process",
        units::count(clients),
        units::count(length)
    );
    describe(bench, &name, &real);
    bench.note(
        "  CPU of a client",
        real.client_cpu / clients as f64,
        Unit::Seconds,
    );

    let clients = bench.size(10_000, 30);
    let cohort = cohort(clients, length, "")?;
    let [client] = bench.medians(|| Ok([stand_in::time_one_client(&cohort)?]))?;
    bench.note(
        format!(
            "one real client's work among {}, no sockets",
            units::count(clients)
        ),
        client,
        Unit::Seconds,
    );

    cluster::raise_descriptor_limit(clients)?;
    let mut server = ServerProcess::start(&cohort, 1, tempfile::tempdir()?, &[])?;
    let update = Submission::new(Source::Synthetic(0).load(&cohort.settings)?);
    runtime::new()?.block_on(crowd(&server.address, Plan::new(&cohort.settings)?, update))?;
    let measured = server.finish()?.remove(0);
    insist(&stand_in::job(&cohort), &measured)?;
    describe(
        bench,
        &format!(
            "the real server, one real client and {} STAND-INS",
            units::count(clients - 1)
        ),
        &measured,
    );
    bench.note(
        "  server peak",
        measured.report.peak_memory_bytes.unwrap_or(0) as f64,
        Unit::Bytes,
    );
    bench.note(
        "  spool peak",
        measured.report.spool_peak_bytes as f64,
        Unit::Bytes,
    );
    Ok(())
}

fn describe(bench: &mut Bench, name: &str, measured: &Measured) {
    let rounds = || measured.report.rounds.iter();
    bench.note(
        format!("{name}: wall time"),
        rounds().map(|round| round.seconds).sum(),
        Unit::Seconds,
    );
    bench.note("  CPU of the server", measured.server_cpu, Unit::Seconds);
    bench.note(
        "  of which reconstruction",
        measured.report.reconstruction_seconds,
        Unit::Seconds,
    );
    bench.note(
        "  the server's traffic, in and out",
        rounds()
            .map(|round| (round.bytes_in + round.bytes_out) as f64)
            .sum(),
        Unit::Bytes,
    );
}

async fn crowd(address: &str, plan: Plan, update: Submission) -> Result {
    let (plan, round, mut tasks) = (
        Arc::new(plan),
        Arc::new(tokio::sync::OnceCell::new()),
        JoinSet::new(),
    );
    for index in 1..plan.clients() {
        tasks.spawn(connection(
            TcpStream::connect(address).await?,
            StandIn::new(client_name(index), plan.clone()),
            round.clone(),
        ));
    }
    let mut client = Client::new(
        address,
        ClientSettings::open(REAL_CLIENT)?,
        ClientOptions::default(),
    )?;
    tasks.spawn(async move { Ok(client.aggregate(update).await.map(drop)?) });
    while !tasks.is_empty() {
        cluster::check_interrupt()?;
        if let Ok(Some(ended)) =
            tokio::time::timeout(std::time::Duration::from_millis(200), tasks.join_next()).await
        {
            ended.map_err(Failure::other)??;
        }
    }
    Ok(())
}

/// The frame's header, and how much of it is left.
async fn header(socket: &mut OwnedReadHalf) -> Result<(Vec<u8>, u64)> {
    let mut header = [0; wire::HEADER_BYTES];
    socket.read_exact(&mut header).await?;
    let size = wire::frame_size(
        [header[0], header[1], header[2], header[3]],
        wire::MAX_FRAME,
    )?;
    Ok((header.into(), (size - header.len()) as u64))
}

async fn rest(socket: &mut OwnedReadHalf, (mut frame, left): (Vec<u8>, u64)) -> Result<Vec<u8>> {
    frame.resize(frame.len() + left as usize, 0);
    socket.read_exact(&mut frame[wire::HEADER_BYTES..]).await?;
    Ok(frame)
}

async fn receive(socket: &mut OwnedReadHalf) -> Result<Vec<u8>> {
    let start = header(socket).await?;
    rest(socket, start).await
}

async fn send(socket: &mut OwnedWriteHalf, frames: impl IntoIterator<Item = Vec<u8>>) -> Result {
    for frame in frames {
        socket.write_all(&frame).await?;
        tokio::task::yield_now().await;
    }
    Ok(())
}

async fn connection(
    socket: TcpStream,
    mut stand_in: StandIn,
    round: Arc<tokio::sync::OnceCell<Round>>,
) -> Result {
    // Ten thousand sockets with the default buffers would exhaust the kernel's memory for TCP.
    rustix::net::sockopt::set_socket_send_buffer_size(&socket, 16 << 10).map_err(Failure::other)?;
    let (mut input, mut output) = socket.into_split();
    let hello = Hello {
        min_version: wire::VERSION,
        max_version: wire::VERSION,
        name: stand_in.name.clone(),
    };
    send(
        &mut output,
        [
            hello.to_frame(wire::MAGIC),
            Join { iteration: 0 }.to_frame(wire::NO_AGGREGATION),
        ],
    )
    .await?;
    receive(&mut input).await?;
    let offer = receive(&mut input).await?;
    send(&mut output, stand_in.advertise(&offer)?).await?;

    // Everyone gets the same key list. One stand-in reads it, and the rest let it pass.
    let mut unread = Some(header(&mut input).await?);
    let parse = async || {
        Round::new(
            &offer,
            &rest(&mut input, unread.take().unwrap_or_default()).await?,
        )
    };
    let round = round.get_or_try_init(parse).await?;
    tokio::io::copy(
        &mut (&mut input).take(unread.map_or(0, |(_, left)| left)),
        &mut tokio::io::sink(),
    )
    .await?;

    let upload = stand_in.upload(round)?;
    let download = async {
        loop {
            match receive(&mut input).await? {
                frame if Kind::of(&frame) == Some(Kind::Relay) => {
                    stand_in.receive(round, &frame)?
                }
                frame => return Ok(wire::Frame::parse(&frame)?.unless_dismissed().map(drop)?),
            }
        }
    };
    tokio::try_join!(send(&mut output, upload), download)?;
    send(&mut output, stand_in.sum_share(round)).await?;
    receive(&mut input).await.map(drop)
}
