//! Just enough HTTP for `/metrics` and `/health`.

use std::sync::Arc;
use std::time::Duration;

use fastsecagg_net::Monitor;
use prometheus_client::encoding::text;
use prometheus_client::registry::Registry;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

/// Requests in progress. More wait in the listen queue, and take no descriptor from the clients.
const MAX_REQUESTS: usize = 16;
const REQUEST_TIME: Duration = Duration::from_secs(2);

pub async fn serve(listener: TcpListener, registry: Arc<Registry>, monitor: Monitor) {
    let slots = Arc::new(Semaphore::new(MAX_REQUESTS));
    while let Ok(slot) = slots.clone().acquire_owned().await {
        let Ok((socket, _)) = listener.accept().await else {
            tokio::time::sleep(REQUEST_TIME).await;
            continue;
        };
        let registry = registry.clone();
        let monitor = monitor.clone();
        tokio::spawn(async move {
            let _ = tokio::time::timeout(REQUEST_TIME, answer(socket, &registry, &monitor)).await;
            drop(slot);
        });
    }
}

async fn answer(mut socket: TcpStream, registry: &Registry, monitor: &Monitor) -> Option<()> {
    let path = read_path(&mut socket).await?;
    let response = match path.as_str() {
        "/metrics" => {
            let mut body = String::new();
            text::encode(&mut body, registry).ok()?;
            let kind = "application/openmetrics-text; version=1.0.0; charset=utf-8";
            response("200 OK", kind, &body)
        }
        "/health" | "/healthz" if monitor.status().stopped => {
            response("503 Service Unavailable", "text/plain", "stopping\n")
        }
        "/health" | "/healthz" => response("200 OK", "text/plain", "ok\n"),
        _ => response("404 Not Found", "text/plain", "try /metrics or /health\n"),
    };
    socket.write_all(response.as_bytes()).await.ok()
}

/// The path of the request, without its query.
async fn read_path(socket: &mut TcpStream) -> Option<String> {
    let mut buffer = [0; 8192];
    let mut filled = 0;
    loop {
        let count = socket.read(&mut buffer[filled..]).await.ok()?;
        if count == 0 {
            return None;
        }
        filled += count;
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        if request.parse(&buffer[..filled]).ok()?.is_complete() {
            return Some(request.path?.split('?').next()?.to_owned());
        }
    }
}

fn response(status: &str, kind: &str, body: &str) -> String {
    let length = body.len();
    format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {length}\r\n\
         Connection: close\r\n\r\n{body}"
    )
}
