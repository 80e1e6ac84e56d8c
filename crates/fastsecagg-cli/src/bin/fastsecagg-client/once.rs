//! A client with one update.

use fastsecagg_common::failure::{Failure, Result};
use fastsecagg_net::{Client, Tensors};

use crate::flags::ClientFlags;
use crate::retry::Retry;
use crate::turn::{Setback, Turn, write_report};

pub async fn run(flags: &ClientFlags, mut client: Client, early: Option<Tensors>) -> Result {
    let mut retry = Retry::default();
    loop {
        if let Some(wanted) = flags.iteration {
            client.skip_to(wanted);
        }
        let turn = Turn {
            flags,
            status: client.status(),
            early: early.as_ref(),
        };
        let invitation = client
            .invitation()
            .await
            .map_err(|error| retry.explain(error))?;
        let offered = invitation.offer().iteration();
        if let Some(wanted) = flags.iteration.filter(|&wanted| wanted != offered) {
            let reason = format!(
                "this update is for iteration {wanted}, and the server has reached {offered}"
            );
            invitation.decline(&reason).await;
            return Err(Failure::Aborted(format!("{reason}; it was not sent")));
        }

        let ended = turn.take(invitation).await?;
        write_report(flags, &ended.report)?;
        let error = match ended.setback {
            None => return Ok(()),
            Some(Setback::File(failure)) => return Err(failure),
            Some(Setback::Aggregation(error)) => error,
        };
        // Only an update that names its iteration waits for a server that was stopped on purpose.
        let may_return =
            error.is_interruption() && (error.dismissal().is_none() || flags.iteration.is_some());
        let is_unspent = client.last_upload().is_none();
        if !(may_return && is_unspent && retry.after(&error, flags.wait_timeout).await) {
            return Err(error.into());
        }
    }
}
