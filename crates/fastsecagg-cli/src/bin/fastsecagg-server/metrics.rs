//! Prometheus metrics and a health check over HTTP.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use fastsecagg_common::failure::{Failure, Result};
use fastsecagg_common::output::say;
use fastsecagg_common::report::ServerReport;
use fastsecagg_net::Monitor;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

/// Requests in progress. More wait in the listen queue, and take no descriptor from the clients.
const MAX_REQUESTS: usize = 16;
const REQUEST_TIME: Duration = Duration::from_secs(2);

type Label = [(&'static str, String); 1];

/// The metrics that change when an aggregation ends. The rest are read from the server on demand.
pub struct Metrics {
    address: Option<SocketAddr>,
    aggregations: Family<Label, Counter>,
    drops: Family<Label, Counter>,
    round_seconds: Family<Label, Histogram>,
}

impl Metrics {
    pub async fn start(address: Option<&str>, monitor: &Monitor) -> Result<Self> {
        let mut metrics = Self {
            address: None,
            aggregations: Family::default(),
            drops: Family::default(),
            round_seconds: Family::new_with_constructor(|| {
                Histogram::new(exponential_buckets(0.01, 3.0, 11))
            }),
        };
        let Some(address) = address else {
            return Ok(metrics);
        };
        let listener = TcpListener::bind(address).await.map_err(|error| {
            Failure::Usage(format!(
                "cannot serve metrics on {address:?}: {error}; --metrics takes a free HOST:PORT"
            ))
        })?;
        metrics.address = Some(listener.local_addr()?);
        let mut registry = Registry::with_prefix("fastsecagg");
        registry.register(
            "aggregations",
            "Finished aggregations",
            metrics.aggregations.clone(),
        );
        registry.register(
            "drops",
            "Dropouts in finished aggregations",
            metrics.drops.clone(),
        );
        registry.register(
            "round_seconds",
            "Round times of finished aggregations",
            metrics.round_seconds.clone(),
        );
        registry.register_collector(Box::new(Live(monitor.clone())));
        tokio::spawn(serve(listener, Arc::new(registry), monitor.clone()));
        Ok(metrics)
    }

    pub fn announce(&self) {
        self.address
            .inspect(|address| say(format!("metrics on {address}")));
    }

    pub fn record(&self, report: &ServerReport) {
        self.aggregations
            .get_or_create(&[("status", report.status.clone())])
            .inc();
        for dropped in &report.dropped {
            self.drops
                .get_or_create(&[("reason", dropped.cause.clone())])
                .inc();
        }
        for (number, round) in report
            .rounds
            .iter()
            .enumerate()
            .filter(|(_, round)| round.seconds > 0.0)
        {
            self.round_seconds
                .get_or_create(&[("round", number.to_string())])
                .observe(round.seconds);
        }
    }
}

struct Live(Monitor);

impl std::fmt::Debug for Live {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Live")
    }
}

impl Collector for Live {
    fn encode(&self, mut encoder: DescriptorEncoder) -> std::fmt::Result {
        let status = self.0.status();
        let [seated, answered, dropped] = status
            .progress
            .map_or([0; 3], |now| [now.present, now.answered, now.dropped]);
        let mut clients =
            encoder.encode_descriptor("clients", "Clients by state", None, MetricType::Gauge)?;
        for (state, count) in [
            ("connected", status.connections),
            ("waiting", status.waiting),
            ("seated", seated),
            ("answered", answered),
            ("dropped", dropped),
        ] {
            ConstGauge::new(count as i64).encode(clients.encode_family(&[("state", state)])?)?;
        }
        let mut bytes =
            encoder.encode_descriptor("bytes", "Bytes of frames", None, MetricType::Counter)?;
        for (direction, count) in [("in", status.bytes_in), ("out", status.bytes_out)] {
            ConstCounter::new(count).encode(bytes.encode_family(&[("direction", direction)])?)?;
        }
        for (name, help, value) in [
            (
                "iteration",
                "The current aggregation",
                status.iteration as i64,
            ),
            (
                "round",
                "The current round, or -1 between aggregations",
                status.progress.map_or(-1, |now| now.phase.round() as i64),
            ),
            (
                "relay_bytes",
                "Shares that wait in memory",
                status.relay_bytes as i64,
            ),
            (
                "spool_bytes",
                "Shares that wait in the spool",
                status.spool_bytes as i64,
            ),
        ] {
            ConstGauge::new(value).encode(encoder.encode_descriptor(
                name,
                help,
                None,
                MetricType::Gauge,
            )?)?;
        }
        Ok(())
    }
}

async fn serve(listener: TcpListener, registry: Arc<Registry>, monitor: Monitor) {
    let slots = Arc::new(Semaphore::new(MAX_REQUESTS));
    while let Ok(slot) = slots.clone().acquire_owned().await {
        let Ok((socket, _)) = listener.accept().await else {
            tokio::time::sleep(REQUEST_TIME).await;
            continue;
        };
        let (registry, monitor) = (registry.clone(), monitor.clone());
        tokio::spawn(async move {
            let _ = tokio::time::timeout(REQUEST_TIME, answer(socket, &registry, &monitor)).await;
            drop(slot);
        });
    }
}

async fn answer(mut socket: TcpStream, registry: &Registry, monitor: &Monitor) -> Option<()> {
    let (mut buffer, mut filled) = ([0; 8192], 0);
    let path = loop {
        filled += socket
            .read(&mut buffer[filled..])
            .await
            .ok()
            .filter(|&count| count > 0)?;
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        if request.parse(&buffer[..filled]).ok()?.is_complete() {
            break request.path?.split('?').next()?.to_owned();
        }
    };
    let (status, kind, body) = match path.as_str() {
        "/metrics" => {
            let mut body = String::new();
            text::encode(&mut body, registry).ok()?;
            (
                "200 OK",
                "application/openmetrics-text; version=1.0.0; charset=utf-8",
                body,
            )
        }
        "/health" | "/healthz" if monitor.status().stopped => {
            ("503 Service Unavailable", "text/plain", "stopping\n".into())
        }
        "/health" | "/healthz" => ("200 OK", "text/plain", "ok\n".into()),
        _ => (
            "404 Not Found",
            "text/plain",
            "try /metrics or /health\n".into(),
        ),
    };
    let length = body.len();
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {length}\r\nConnection: close\r\n\r\n{body}"
    );
    socket.write_all(response.as_bytes()).await.ok()
}
