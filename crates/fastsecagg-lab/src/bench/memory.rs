//! Peak memory of real processes, and how cost grows with length and with iterations.

use fastsecagg_common::failure::Result;
use fastsecagg_common::units;

use super::{Bench, Target, Unit, checked, cohort, job};
use crate::cluster::{self, Job, Measured};

const MIB: f64 = (1 << 20) as f64;
/// Large inputs repeat, to spare the disk. Each client still reads and shares its own copy.
const DISTINCT_INPUTS: usize = 4;

fn peaks(measured: &Measured) -> [f64; 2] {
    [
        measured.report.peak_memory_bytes,
        measured.client_peak_memory,
    ]
    .map(|bytes| bytes.map_or(f64::NAN, |bytes| bytes as f64))
}

pub(super) fn run(bench: &mut Bench) -> Result {
    let (clients, length) = (bench.size(100, 10), bench.size(10_000_000, 10_000));
    let once = |length, keys: &str, how| -> Result<Measured> {
        Ok(checked(
            &job(&cohort(clients, length, keys)?, how, DISTINCT_INPUTS),
            cluster::processes,
        )?
        .remove(0))
    };
    let [short, long, server, client] = bench.medians(|| {
        let (short, long) = (once(length / 10, "", None)?, once(length, "", None)?);
        Ok([
            short.total_cpu(),
            long.total_cpu(),
            peaks(&long)[0],
            peaks(&long)[1],
        ])
    })?;
    let name = format!("{clients} clients of {} floats", units::count(length));
    bench.hold(
        format!("{name}: server peak"),
        server,
        Unit::Bytes,
        Target::AtMost(512.0 * MIB),
    );
    bench.hold(
        "  client peak",
        client,
        Unit::Bytes,
        Target::AtMost(16.0 * length as f64 + 32.0 * MIB),
    );
    bench.note("  total CPU", long, Unit::Seconds);
    bench.hold(
        "  over a tenth of the length",
        long / short,
        Unit::Ratio,
        Target::AtMost(12.0),
    );

    // The round must outlast the healthy clients' work, and then ends at its deadline.
    let frozen = once(
        length,
        &format!("round_timeout = '{}s'", (2.0 * long) as u64 + 2),
        Some("freeze"),
    )?;
    bench.hold(
        "the same with a tenth frozen by SIGSTOP: server peak",
        peaks(&frozen)[0],
        Unit::Bytes,
        Target::AtMost(512.0 * MIB),
    );
    bench.note(
        "  spool peak",
        frozen.report.spool_peak_bytes as f64,
        Unit::Bytes,
    );

    let (cohort, iterations) = (
        cohort(10, bench.size(100_000, 100), "share_result = true")?,
        bench.size(200, 10),
    );
    let measured = checked(
        &Job {
            iterations: iterations as u64,
            ..job(&cohort, None, DISTINCT_INPUTS)
        },
        cluster::processes,
    )?;
    let (early, late) = (
        peaks(&measured[iterations / 10]),
        peaks(&measured[iterations - 1]),
    );
    for (index, role) in ["server", "client"].into_iter().enumerate() {
        bench.note(
            format!("{role} peak after {iterations} iterations of 10 clients"),
            late[index],
            Unit::Bytes,
        );
        bench.note(
            "  over its peak after a tenth of them",
            late[index] / early[index],
            Unit::Ratio,
        );
    }
    Ok(())
}
