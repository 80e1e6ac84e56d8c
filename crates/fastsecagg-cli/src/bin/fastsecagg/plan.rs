//! `fastsecagg plan`: what an aggregation would cost, before anything is deployed.

use fastsecagg_common::failure::{Failure, Result};
use fastsecagg_common::output::say;
use fastsecagg_common::report::{FORMAT_VERSION, Sharing};
use fastsecagg_common::server_flags::ServerFlags;
use fastsecagg_common::units::{bytes, count, error_bound, table};
use fastsecagg_net::{LayoutKind, Plan, Settings, TensorSpec};
use fastsecagg_proto::driver::{Sizes, with_flags};
use fastshare_core::{Failure as Risk, Layout};
use serde_json::json;

#[derive(clap::Args)]
pub struct PlanFlags {
    /// Print JSON that describes the chosen layout
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    server: ServerFlags,
    /// Show what the paper's fractions really give. The others default to its first example
    #[arg(long, help_heading = "The paper's fractions")]
    alpha: Option<f64>,
    /// [default: 0.25 for product, 0.5 for row]
    #[arg(long, help_heading = "The paper's fractions")]
    beta: Option<f64>,
    /// [default: 0.1]
    #[arg(long, help_heading = "The paper's fractions")]
    delta0: Option<f64>,
    /// [default: 0.1]
    #[arg(long, help_heading = "The paper's fractions")]
    delta1: Option<f64>,
}

impl PlanFlags {
    pub fn run(&self) -> Result {
        let settings = self.server.settings()?;
        if [self.alpha, self.beta, self.delta0, self.delta1]
            .iter()
            .any(Option::is_some)
        {
            return self.paper(settings);
        }
        let chosen = Plan::new(&settings)?;
        if self.json {
            say(format_args!("{:#}", self.describe(&chosen)));
        } else {
            say(self.compare(&settings, &chosen));
        }
        Ok(())
    }

    fn describe(&self, plan: &Plan) -> serde_json::Value {
        let [client, server] = self.memory(plan);
        let mut value = json!(Sharing::of(plan));
        value["format_version"] = json!(FORMAT_VERSION);
        value["failure_estimate"] = json!(plan.failure().estimate);
        value["plain_upload_bytes"] = json!(plain_bytes(plan));
        value["client_memory_bytes"] = json!(client as u64);
        value["server_memory_bytes"] = json!(server as u64);
        value["error_bound"] = json!(plan.error_bound(None));
        value["rounding_bound"] = json!(plan.rounding_bound());
        value
    }

    /// Estimates of the peaks of a client and of the server.
    fn memory(&self, plan: &Plan) -> [f64; 2] {
        const PROCESS: f64 = 12e6;
        let (clients, upload, frame) = (
            plan.clients() as f64,
            plan.upload_bytes() as f64,
            plan.frame_bytes() as f64,
        );
        let relay =
            (self.server.relay_memory() as f64 + 3.0 * clients * frame).min(clients * upload);
        [
            PROCESS + plain_bytes(plan) as f64 + upload,
            PROCESS + relay + upload + 2.0 * plain_bytes(plan) as f64,
        ]
    }

    fn compare(&self, settings: &Settings, chosen: &Plan) -> String {
        let (clients, plain) = (chosen.clients() as f64, plain_bytes(chosen) as f64);
        let labels = [
            "",
            "each client sends",
            "  compared with plain",
            "each client receives",
            "the server relays",
            "client memory, about",
            "server memory, at most about",
            &format!("chance that {} dropouts abort", count(chosen.dropouts())),
            "values in a sharing (S)",
            "transform length (M)",
            "grid and parity",
            "bits on the wire",
        ];
        let mut columns = vec![labels.map(str::to_owned).to_vec()];
        let mut notes = Vec::new();
        for &kind in LayoutKind::ALL {
            let mut other = settings.clone();
            (other.layout, other.grid, other.parity) = (Some(kind), None, None);
            columns.push(
                match (kind != chosen.layout().kind()).then(|| Plan::new(&other)) {
                    None => self.column(format!("{kind} (chosen)"), chosen),
                    Some(Ok(plan)) => self.column(kind.to_string(), &plan),
                    Some(Err(error)) => {
                        notes.push(with_flags(&format!("{kind}: {error}.")));
                        vec![kind.to_string(), "impossible".into()]
                    }
                },
            );
        }
        columns.push(
            [
                "plain upload",
                &bytes(plain),
                "1.00x",
                "nothing",
                &format!("{} in", bytes(clients * plain)),
            ]
            .map(str::to_owned)
            .into(),
        );
        let row = |index: usize| {
            columns
                .iter()
                .map(|column| column.get(index).cloned().unwrap_or_default())
                .collect()
        };
        if chosen.failure().bound > settings.failure_target {
            notes.push(format!(
                "Warning: the chosen geometry misses the failure target of {}; add --parity.",
                settings.failure_target
            ));
        }
        if let Some(bound) = chosen.error_bound(None) {
            let encoding = chosen.encoding();
            notes.push(format!(
                "Floats in [-{0}, {0}] give a {1} within {2}. Integers are exact.",
                encoding.range,
                encoding.aggregate,
                error_bound(bound, chosen.rounding_bound())
            ));
        }
        format!(
            "{} clients with {} values each. Inputs stay private if up to {} collude with the server.\n\
             Up to {} may drop out; with fewer than {} left, the aggregation aborts.\n\n{}\n\n{}",
            count(chosen.clients()),
            count(chosen.template().count()),
            count(chosen.privacy()),
            count(chosen.dropouts()),
            count(chosen.quorum()),
            table(&(0..labels.len()).map(row).collect::<Vec<_>>()),
            notes.join("\n")
        )
    }

    fn column(&self, heading: String, plan: &Plan) -> Vec<String> {
        let (layout, upload, [client, server]) =
            (plan.layout(), plan.upload_bytes() as f64, self.memory(plan));
        let relayed = upload - plan.share_bytes() as f64;
        let widths = plan.primes().iter().map(|primes| {
            primes
                .iter()
                .map(|prime| prime.ilog2() + 1)
                .sum::<u32>()
                .to_string()
        });
        vec![
            heading,
            bytes(upload),
            format!("{:.2}x", upload / plain_bytes(plan).max(1) as f64),
            bytes(relayed),
            bytes(relayed * plan.clients() as f64),
            bytes(client),
            bytes(server),
            chance(plan.failure()),
            count(layout.secrets()),
            count(layout.length()),
            geometry(layout),
            widths.collect::<Vec<_>>().join(", "),
        ]
    }

    /// The paper's formulas for S, T and D, beside what whole cells on a real grid give.
    fn paper(&self, mut settings: Settings) -> Result {
        let kind = settings.layout.unwrap_or(LayoutKind::Product);
        let (is_row, clients) = (kind == LayoutKind::Row, settings.clients);
        settings.request().check()?;
        let (alpha, beta) = (
            self.alpha.unwrap_or(0.5),
            self.beta.unwrap_or(if is_row { 0.5 } else { 0.25 }),
        );
        let delta = [
            self.delta0.unwrap_or(0.1),
            if is_row {
                0.0
            } else {
                self.delta1.unwrap_or(0.1)
            },
        ];
        let sides = settings.grid.unwrap_or_else(|| near_square(clients));
        let layout = Layout::from_fractions(kind, sides, alpha, beta, delta)?;

        let filled = (1.0 - delta[0]) * (1.0 - delta[1]);
        let secrets = (1.0 - alpha) * (1.0 - if is_row { beta } else { 2.0 * beta }) * filled;
        let dropouts = if is_row {
            delta[0]
        } else {
            (1.0 - filled) / 2.0
        };
        let promised =
            [secrets, alpha * beta * filled, dropouts].map(|fraction| fraction * clients as f64);
        let promised_dropouts = (promised[2] + 1e-9) as usize;
        let risk = Risk::of(&layout, clients, promised_dropouts);
        let counts: Vec<usize> = (0..clients).collect();
        let safe = counts
            .partition_point(|&lost| {
                Risk::of(&layout, clients, lost).bound <= settings.failure_target
            })
            .checked_sub(1);

        if self.json {
            (settings.layout, settings.grid, settings.parity) = (
                Some(kind),
                Some(sides),
                layout.grid().map(|grid| grid.parity),
            );
            (settings.privacy, settings.dropouts) =
                (Some(layout.privacy()), Some(promised_dropouts));
            let mut value = self.describe(&Plan::new(&settings)?);
            value["paper"] = json!({
                "promised": { "secrets": promised[0], "privacy": promised[1], "dropouts": promised[2] },
                "real": { "secrets": layout.secrets(), "privacy": layout.privacy(), "dropouts": safe },
            });
            say(format_args!("{value:#}"));
            return Ok(());
        } else if layout.length() < clients {
            return Err(Failure::Usage(format!(
                "the grid has {} positions for {clients} clients; use a larger --grid",
                layout.length()
            )));
        }
        let of_cohort = |value: f64| format!("{value:.0} ({:.3} N)", value / clients as f64);
        let row = |label: &str, promised: f64, real: Option<usize>| {
            vec![
                label.into(),
                of_cohort((promised + 1e-9).floor()),
                real.map_or("none".into(), |real| of_cohort(real as f64)),
            ]
        };
        let rows = [
            ["", "the paper's formula", "really"]
                .map(str::to_owned)
                .into(),
            row(
                "values in a sharing (S)",
                promised[0],
                Some(layout.secrets()),
            ),
            row("colluders (T)", promised[1], Some(layout.privacy())),
            row(
                &format!("dropouts (D), failing at most {}", settings.failure_target),
                promised[2],
                safe,
            ),
        ];
        say(format_args!(
            "{kind} for {} clients with alpha {alpha}, beta {beta}, delta {},{}: grid {}\n\n{}\n\n\
             Chance that the paper's {promised_dropouts} dropouts abort: {}.",
            count(clients),
            delta[0],
            delta[1],
            geometry(&layout),
            table(&rows),
            chance(risk)
        ));
        Ok(())
    }
}

/// The coprime grid of at most twice as long as wide that seats everyone with the least to spare.
fn near_square(clients: usize) -> [usize; 2] {
    let root = clients.isqrt().max(2);
    let grids = (root * 5 / 7..=root + 1)
        .rev()
        .flat_map(|n0| (0..3).map(move |extra| [n0, clients.div_ceil(n0.max(1)).max(n0) + extra]));
    let usable = grids.filter(|&sides| {
        Layout::from_fractions(LayoutKind::Row, sides, 0.5, 0.5, [0.0; 2]).is_ok()
    });
    usable.min_by_key(|[n0, n1]| n0 * n1).unwrap_or([2, 3])
}

fn plain_bytes(plan: &Plan) -> usize {
    plan.template()
        .specs()
        .iter()
        .map(TensorSpec::byte_len)
        .sum()
}

fn geometry(layout: &Layout) -> String {
    layout.grid().map_or("none".into(), |grid| {
        format!(
            "{}x{}, parity {},{}",
            grid.sides[0], grid.sides[1], grid.parity[0], grid.parity[1]
        )
    })
}

fn chance(risk: Risk) -> String {
    match risk.bound {
        0.0 => "never".into(),
        ..1e-9 => "under 1 in a billion".into(),
        ..0.01 => format!("under 1 in {}", count((1.0 / risk.bound) as usize)),
        _ => format!("{:.1}%", 100.0 * risk.estimate),
    }
}
