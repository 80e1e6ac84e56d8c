//! Asking again after the server was lost before any share had left.

use std::time::{Duration, Instant};

use fastsecagg_common::failure::Failure;
use fastsecagg_net::Error;

pub const PAUSE: Duration = Duration::from_millis(100);

/// The interruptions of one update.
#[derive(Default)]
pub struct Retry {
    since: Option<Instant>,
    latest: Option<String>,
}

impl Retry {
    /// Pauses, and returns whether to ask again. A server that keeps cutting the connection is
    /// given up after `patience`.
    pub async fn after(&mut self, loss: &Error, patience: Duration) -> bool {
        if self.since.get_or_insert_with(Instant::now).elapsed() >= patience {
            return false;
        }
        tracing::warn!("{loss}; connecting again");
        self.latest = Some(loss.to_string());
        tokio::time::sleep(PAUSE).await;
        true
    }

    /// If the server has stayed away, its loss is the cause.
    pub fn explain(&self, error: Error) -> Failure {
        match (&self.latest, error) {
            (Some(loss), Error::Unreachable(reason)) => {
                Failure::Aborted(format!("{loss}, and {reason}"))
            }
            (_, error) => error.into(),
        }
    }
}
