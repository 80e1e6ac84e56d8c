//! An offer in hand, and the client's answer to it.

use fastsecagg_proto::wire::{self, Frame};

use super::connect::lost;
use super::exchange::Exchange;
use super::fault::Faulty;
use super::guard::Admitted;
use super::{Client, ClientStatus, Offered, Submission};
use crate::compute::{lock, offload};
use crate::framing::Connection;
use crate::{Completion, Dismissal, Error, Offer, ProtocolError, Tensors};

/// An offer that waits for this client's answer. Dropping it declines, and takes no seat.
pub struct Invitation<'a> {
    client: &'a mut Client,
    connection: Connection,
    offer: Offer,
}

impl<'a> Invitation<'a> {
    pub(super) fn new(client: &'a mut Client, offered: Offered) -> Self {
        Self {
            client,
            connection: offered.connection,
            offer: offered.offer,
        }
    }

    /// The aggregation's number and parameters.
    pub fn offer(&self) -> &Offer {
        &self.offer
    }

    /// Drives `work`, such as training, and returns its result with the invitation. It fails at once
    /// if meanwhile the aggregation goes on without this client or the server goes away.
    pub async fn hold<T>(mut self, work: impl Future<Output = T>) -> Result<(Self, T), Error> {
        let read = tokio::select! {
            biased;
            read = self.connection.reader.next(|| wire::MAX_SMALL_FRAME) => read,
            done = work => return Ok((self, done)),
        };
        let error = match read {
            Err(error) => lost(&error, "while this client made its update"),
            Ok(frame) => match Frame::parse(&frame).and_then(Frame::unless_dismissed) {
                Ok(frame) => ProtocolError::Protocol(format!(
                    "the server sent a {:?} message out of turn",
                    frame.kind
                ))
                .into(),
                Err(error) => error.into(),
            },
        };
        Err(self.client.recover(self.connection, error).await)
    }

    /// Declines, with a reason for the server's report.
    pub async fn decline(self, reason: &str) {
        self.connection.leave(reason).await;
    }

    /// Checks the update, takes a seat, and runs the three rounds.
    ///
    /// After an error the update may still have counted. Submitting it again lets the server
    /// compare two sums, so do that only with a fresh update, or if [`Client::last_upload`] shows
    /// that no share has left.
    pub async fn submit(mut self, submission: Submission) -> Result<Completion, Error> {
        let iteration = self.offer.iteration();
        if let Some(wanted) = submission.iteration.filter(|&wanted| wanted != iteration) {
            let reason = format!(
                "this update is for iteration {wanted}, and the server has reached {iteration}"
            );
            self.decline(&reason).await;
            return Err(ProtocolError::Dismissed {
                cause: Dismissal::Full,
                reason,
            }
            .into());
        }
        match self.take_part(submission).await {
            Ok(completion) => {
                if let Some(model) = completion
                    .result
                    .clone()
                    .filter(|_| self.offer.plan().base().is_some())
                {
                    self.client.base.keep(model);
                }
                self.client.connection = Some(self.connection);
                Ok(completion)
            }
            Err(error) => Err(self.client.recover(self.connection, error).await),
        }
    }

    async fn take_part(&mut self, mut submission: Submission) -> Result<Completion, Error> {
        let client = &mut *self.client;
        // The roster may have been edited while the update was made.
        client.reload_roster();
        let original = submission.update.clone();
        if let Some(names) = &client.columns {
            submission.update = match_columns(&submission.update, names, &self.offer)?;
        }
        client.guard.begin_answer(&self.offer)?;
        let fault = submission.fault;
        let machine = client.machine.clone();
        let guard = client.guard.clone();
        let offer = self.offer.clone();
        let admission =
            offload(move || guard.admit(&mut lock(&machine), offer, &submission, &original)).await;
        let Admitted {
            session,
            mut warnings,
            permit,
        } = admission.value?;
        for warning in &warnings {
            tracing::warn!("{warning}");
        }
        warnings.extend(client.warning.take());
        client.status.send_replace(ClientStatus {
            compute: admission.cpu_time,
            warnings,
            ..ClientStatus::default()
        });
        client.after_latest = self.offer.iteration().saturating_add(1);

        let patience = client.options.wait_timeout;
        let exchange = Exchange::new(self.offer.clone(), permit, patience, &client.status);
        match fault {
            Some(fault) => {
                let mut link = Faulty::new(&mut self.connection, fault, self.offer.plan());
                exchange.run(&mut link, session).await
            }
            None => exchange.run(&mut self.connection, session).await,
        }
    }
}

/// Clients of release 0.1 get no column names, so the keys cannot bind them. A lying server could
/// have one client's secret column added to a column of zeros. So a member never rearranges.
fn match_columns(update: &Tensors, names: &[String], offer: &Offer) -> Result<Tensors, Error> {
    let matched = update.in_column_order(names)?;
    if offer.plan().is_roster_mode() && update.columns().is_some_and(|own| own != names) {
        return Err(fastsecagg_tensor::Error::Mismatch(format!(
            "the input's columns are in another order than the template's, and a roster member \
             does not rearrange them; write them as {:?}",
            wire::printable(&names.join(","))
        ))
        .into());
    }
    Ok(matched)
}
