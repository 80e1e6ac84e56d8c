//! A client that stays for every iteration, and sits out those that it cannot take part in.
//!
//! Each iteration has an input of its own, so going on sends no update twice.

use fastsecagg_common::failure::{Failure, Result};
use fastsecagg_common::logging;
use fastsecagg_net::{Client, Dismissal, Error, ProtocolError};

use crate::flags::ClientFlags;
use crate::retry::{PAUSE, Retry};
use crate::turn::{Ended, Setback, Turn, report_miss, write_report};

/// The most reports for one run of missed iterations, whose length the server chooses.
const MOST_REPORTS: u64 = 1000;

/// The iterations from the first that this client was offered.
#[derive(Default)]
struct Tally {
    /// The first that is neither counted nor missed yet.
    next: Option<u64>,
    counted: u64,
    missed: u64,
    /// Those of the missed that had bad input.
    bad_inputs: u64,
    latest_miss: String,
    /// Why this client is not being offered iterations, if it knows.
    excuse: Option<String>,
}

impl Tally {
    /// The iterations before this one have gone by.
    fn reach(&mut self, iteration: u64, flags: &ClientFlags) -> Result {
        let excuse = self.excuse.take();
        if let Some(next) = self
            .next
            .replace(iteration)
            .filter(|&next| next < iteration)
        {
            self.missed = self.missed.saturating_add(iteration - next);
            let excuse = excuse.as_deref().unwrap_or("it began without this client");
            self.latest_miss = format!("in iteration {}: {excuse}", iteration - 1);
            tracing::warn!(count = iteration - next, "missed {}", self.latest_miss);
            for missed in next.max(iteration.saturating_sub(MOST_REPORTS))..iteration {
                report_miss(flags, missed, excuse)?;
            }
        }
        Ok(())
    }

    fn record(&mut self, iteration: u64, setback: Option<Setback>) {
        self.next = Some(iteration.saturating_add(1));
        let Some(setback) = setback else {
            self.counted += 1;
            return;
        };
        let failure = Failure::from(setback);
        self.missed = self.missed.saturating_add(1);
        self.bad_inputs += u64::from(matches!(failure, Failure::Usage(_)));
        self.latest_miss = format!("in iteration {iteration}: {}", failure.message());
        tracing::warn!("missed {}", self.latest_miss);
    }

    fn summary(&self) -> String {
        let all = self.counted.saturating_add(self.missed);
        format!("missed {} of {all} iterations", self.missed)
    }

    fn conclude(&self) -> Result {
        if self.missed == 0 {
            logging::summary(&self.summary());
            return Ok(());
        }
        let message = format!("{}; the last, {}", self.summary(), self.latest_miss);
        if self.counted == 0 && self.bad_inputs == self.missed {
            return Err(Failure::Usage(message));
        }
        Err(Failure::Aborted(message))
    }
}

pub async fn run(flags: &ClientFlags, client: Client) -> Result {
    let mut run = Run {
        flags,
        client,
        tally: Tally::default(),
        retry: Retry::default(),
        last: None,
    };
    if let Err(failure) = run.take_turns().await {
        if run.tally.next.is_some() {
            logging::summary(&format!("{} before it stopped", run.tally.summary()));
        }
        return Err(failure);
    }
    run.tally.conclude()
}

struct Run<'a> {
    flags: &'a ClientFlags,
    client: Client,
    tally: Tally,
    retry: Retry,
    /// The server's last iteration. An embedded server need not say it in advance.
    last: Option<u64>,
}

impl Run<'_> {
    async fn take_turns(&mut self) -> Result {
        let mut turns_left = self.flags.iterations.unwrap_or(u64::MAX);
        while turns_left > 0 {
            let status = self.client.status();
            let earlier_upload = self.client.last_upload();
            let invitation = match self.client.invitation().await {
                Ok(invitation) => invitation,
                Err(error) if self.tally.next.is_none() => return Err(error.into()),
                // The terms may suit again once every copy of the roster has been edited.
                Err(Error::Protocol(ProtocolError::Policy(reason))) => {
                    tracing::warn!("sitting out: {reason}");
                    self.tally.excuse = Some(reason);
                    tokio::time::sleep(PAUSE).await;
                    continue;
                }
                Err(error) => return self.without_offer(error),
            };
            let iteration = invitation.offer().iteration();
            self.last = invitation.offer().last_iteration();
            self.tally.reach(iteration, self.flags)?;
            let turn = Turn {
                flags: self.flags,
                status,
                early: None,
            };
            let Ended { setback, report } = turn.take(invitation).await?;

            let is_unspent = self.client.last_upload() == earlier_upload;
            let mut is_over = self.last == Some(iteration);
            match setback {
                Some(Setback::Aggregation(error)) if self.is_for_good(&error) => {
                    write_report(self.flags, &report)?;
                    return Err(error.into());
                }
                Some(Setback::Aggregation(error)) if error.is_interruption() && is_unspent => {
                    if !self.retry.after(&error, self.flags.wait_timeout).await {
                        return Err(error.into());
                    }
                    self.tally.excuse = Some(error.to_string());
                    self.client.skip_to(iteration);
                    continue;
                }
                Some(Setback::Aggregation(ref error)) => is_over |= has_finished(error),
                _ => {}
            }
            // Only now is it final: a trainer may be waiting for it.
            write_report(self.flags, &report)?;
            self.tally.record(iteration, setback);
            self.retry = Retry::default();
            self.client.skip_to(iteration.saturating_add(1));
            turns_left = if is_over { 0 } else { turns_left - 1 };
        }
        Ok(())
    }

    fn is_for_good(&self, error: &Error) -> bool {
        // A name that is taken may be this client's own, on a connection that was cut.
        let never_admitted =
            error.dismissal() == Some(Dismissal::Refused) && self.tally.counted == 0;
        never_admitted || matches!(error, Error::Ledger(_) | Error::System(_))
    }

    /// Tells the end of the run from a failure.
    fn without_offer(&mut self, error: Error) -> Result {
        let is_too_late = error.is_end_of_run();
        match self.last {
            None if is_too_late || error.dismissal() == Some(Dismissal::Closing) => Ok(()),
            Some(last) if is_too_late => {
                self.tally.excuse.get_or_insert(error.to_string());
                self.tally.reach(last.saturating_add(1), self.flags)
            }
            _ => Err(self.retry.explain(error)),
        }
    }
}

fn has_finished(error: &Error) -> bool {
    error.dismissal() == Some(Dismissal::Closing) && !error.is_interruption()
}
