//! Whole aggregations beside their yardsticks: the insecure sum, and key agreement alone.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use fastsecagg_common::failure::{Failure, Result};
use fastsecagg_common::{units, usage};
use fastsecagg_net::files;
use fastsecagg_proto::crypto::{KeyPair, X25519};

use super::{Bench, Target, Unit, checked, cohort, insist, job, stand_in};
use crate::cluster::{self, Job, Measured, Source};
use crate::statistics::median;

/// The CPU of both ends when each client sends its floats in the clear and one server adds them.
fn insecure_sum(inputs: &[Vec<f32>]) -> Result<f64> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let (address, start) = (listener.local_addr()?, usage::process_cpu());
    let mut sum = vec![0.0f32; inputs[0].len()];
    std::thread::scope(|scope| {
        scope.spawn(|| {
            inputs.iter().try_for_each(|input| {
                TcpStream::connect(address)?.write_all(bytemuck::cast_slice(input))
            })
        });
        let mut buffer = vec![0.0f32; 1 << 16];
        (0..inputs.len()).try_for_each(|_| {
            let (mut socket, _) = listener.accept()?;
            sum.chunks_mut(buffer.len()).try_for_each(|sums| {
                socket.read_exact(bytemuck::cast_slice_mut(&mut buffer[..sums.len()]))?;
                sums.iter_mut()
                    .zip(&buffer)
                    .for_each(|(sum, value)| *sum += value);
                std::io::Result::Ok(())
            })
        })
    })?;
    let cpu = usage::process_cpu() - start;
    let right = (0..sum.len())
        .step_by(97)
        .all(|index| sum[index] == inputs.iter().map(|input| input[index]).sum::<f32>());
    if right {
        Ok(cpu)
    } else {
        Err(Failure::other("WRONG RESULT: the insecure sum"))
    }
}

/// The median CPU of the aggregations after the first.
fn later(measured: &[Measured]) -> f64 {
    median(measured[1..].iter().map(Measured::total_cpu)).unwrap_or(f64::NAN)
}

pub(super) fn sum(bench: &mut Bench) -> Result {
    let (clients, length) = (bench.size(100, 10), bench.size(1_000_000, 1000));
    let (packed, product) = (
        cohort(clients, length, "")?,
        cohort(clients, length, "layout = 'product'")?,
    );
    let (directory, mut inputs) = (tempfile::tempdir()?, Vec::new());
    let file = |index: usize| directory.path().join(format!("{index}.npy"));
    for index in 0..clients {
        let update = Source::Synthetic(index as u64).load(&packed.settings)?;
        files::write(&file(index), &update)?;
        inputs.extend(update.as_slice()[0].values());
    }
    let open = |cohort| {
        let mut job = job(cohort, Some("exit"), clients);
        job.participants
            .iter_mut()
            .enumerate()
            .for_each(|(index, participant)| participant.input = Source::File(file(index)));
        job
    };
    // Each side runs twice in a row. A virtual machine may hand idle memory back to its host, and
    // the first run then also pays for getting it again.
    let twice = |job: Job<'_>| {
        let runs = [
            cluster::processes(&job)?.remove(0),
            cluster::processes(&job)?.remove(0),
        ];
        runs.iter()
            .try_for_each(|run| insist(&job, run))
            .map(|()| runs)
    };
    let [
        plain,
        cold,
        total,
        server,
        connected,
        roster,
        grid,
        sent,
        grid_sent,
    ] = bench.medians(|| {
        let plain = insecure_sum(&inputs).and_then(|_| insecure_sum(&inputs))?;
        let [cold, warm] = twice(open(&packed))?;
        let [_, roster] = twice(Job {
            roster_mode: true,
            ..open(&packed)
        })?;
        let connected = checked(
            &Job {
                iterations: 4,
                ..open(&packed)
            },
            cluster::tasks,
        )?;
        let [_, grid] = twice(open(&product))?;
        let [sent, grid_sent] = [&warm, &grid].map(|one| one.report.sharing.upload_bytes as f64);
        let [cold, total, roster, grid] = [&cold, &warm, &roster, &grid].map(Measured::total_cpu);
        Ok([
            plain,
            cold,
            total,
            warm.server_cpu,
            later(&connected),
            roster,
            grid,
            sent,
            grid_sent,
        ])
    })?;
    bench.note(
        format!(
            "insecure sum, {clients} clients of {} floats: CPU",
            units::count(length)
        ),
        plain,
        Unit::Seconds,
    );
    for (name, cpu, most) in [
        (
            "separate processes, a tenth drop out: total CPU",
            total,
            11.0,
        ),
        ("their server alone", server, 2.0),
        (
            "a later aggregation by connected clients: total CPU",
            connected,
            6.0,
        ),
    ] {
        bench.note(name, cpu, Unit::Seconds);
        bench.hold(
            "  over the insecure sum",
            cpu / plain,
            Unit::Ratio,
            Target::AtMost(most),
        );
    }
    bench.note(
        "separate processes without a warm-up run: total CPU",
        cold,
        Unit::Seconds,
    );
    bench.note("  over the insecure sum", cold / plain, Unit::Ratio);
    bench.note(
        "roster mode, separate processes: total CPU",
        roster,
        Unit::Seconds,
    );
    bench.hold(
        "  over open mode",
        roster / total,
        Unit::Ratio,
        Target::AtMost(1.6),
    );
    bench.note(
        "product layout, separate processes: total CPU",
        grid,
        Unit::Seconds,
    );
    bench.note("  over the insecure sum", grid / plain, Unit::Ratio);
    bench.note(
        "a client sends, and receives about as much: packed",
        sent,
        Unit::Bytes,
    );
    bench.note(
        "a client sends, and receives about as much: product",
        grid_sent,
        Unit::Bytes,
    );
    Ok(())
}

pub(super) fn cores(bench: &mut Bench) -> Result {
    let length = bench.size(25_000_000, 10_000);
    let cohort = cohort(bench.size(100, 5), length, "")?;
    let on = |threads| {
        let pool = rayon::ThreadPoolBuilder::new()
            .num_threads(threads)
            .build()
            .map_err(Failure::other)?;
        pool.install(|| stand_in::time_one_client(&cohort))
    };
    let [one, two] = bench.medians(|| Ok([on(1)?, on(2)?]))?;
    bench.note(
        format!(
            "one client's work on {} floats, no sockets: one core",
            units::count(length)
        ),
        one,
        Unit::Seconds,
    );
    bench.note("  two cores", two, Unit::Seconds);
    bench.hold("  speed-up", one / two, Unit::Ratio, Target::AtLeast(1.6));
    Ok(())
}

/// The CPU of one agreement, with the faster implementation.
fn agreement_seconds(count: usize) -> f64 {
    let peers: Vec<[u8; 32]> = (0..count)
        .map(|_| KeyPair::new(&rand::random()).public())
        .collect();
    let time = |implementation| {
        let (pair, start) = (
            KeyPair::on(implementation, &rand::random()),
            usage::thread_cpu(),
        );
        let agreed = peers.iter().filter_map(|peer| pair.agree(peer)).count();
        (usage::thread_cpu() - start) / agreed as f64
    };
    time(X25519::AwsLc).min(time(X25519::Portable))
}

pub(super) fn keys(bench: &mut Bench) -> Result {
    let (clients, length, samples) = (
        bench.size(1000, 10),
        bench.size(100_000, 100),
        bench.size(20_000, 10),
    );
    let cohort = cohort(clients, length, "bits = 16")?;
    let [each, first, later] = bench.medians(|| {
        let before = agreement_seconds(samples);
        let measured = checked(
            &Job {
                iterations: 3,
                ..job(&cohort, None, clients)
            },
            cluster::tasks,
        )?;
        Ok([
            (before + agreement_seconds(samples)) / 2.0,
            measured[0].total_cpu(),
            later(&measured),
        ])
    })?;
    let alone = each * (clients * (clients - 1)) as f64;
    bench.note("one X25519 agreement", each, Unit::Seconds);
    bench.note(
        format!("  times N(N - 1), for {} clients", units::count(clients)),
        alone,
        Unit::Seconds,
    );
    bench.note(
        format!(
            "first aggregation of {} values at 16 bits: total CPU",
            units::count(length)
        ),
        first,
        Unit::Seconds,
    );
    bench.hold(
        "  over the agreements alone",
        first / alone,
        Unit::Ratio,
        Target::AtMost(1.4),
    );
    bench.note(
        "a later aggregation with the same key pairs: total CPU",
        later,
        Unit::Seconds,
    );
    bench.hold(
        "  over the first",
        later / first,
        Unit::Ratio,
        Target::AtMost(0.2),
    );
    Ok(())
}
