//! The base model on the server: handing it out, and keeping it across restarts.

use std::path::{Path, PathBuf};

use fastsecagg_proto::driver;
use fastsecagg_proto::wire::{self, Fetch, Frame, Kind, MAX_BULK_BODY};
use fastsecagg_tensor::codec::{conform, overlay};

use crate::{Aggregated, Error, Plan, ProtocolError, Tensors, files};

/// The answer to a `Fetch`, unless it asks for what is not there.
pub(super) fn part(plan: &Plan, request: &[u8]) -> Option<Vec<u8>> {
    let Fetch { tensor, offset } = Frame::parse(request).ok()?.read().ok()?;
    let tensor = plan.base()?.as_slice().get(tensor as usize)?;
    let rest = tensor.bytes().get(offset.try_into().ok()?..)?;
    let part = &rest[..rest.len().min(MAX_BULK_BODY)];
    (!part.is_empty()).then(|| wire::frame(Kind::Base, wire::NO_AGGREGATION, part))
}

/// The current base of a run that can be resumed, in a file beside its progress.
#[derive(Clone)]
pub(super) struct BaseFile {
    path: Option<PathBuf>,
}

impl BaseFile {
    pub fn beside(progress: Option<&Path>) -> Self {
        let path = progress.map(|progress| {
            let mut name = std::path::absolute(progress)
                .unwrap_or(progress.into())
                .into_os_string();
            name.push(".base.safetensors");
            name.into()
        });
        Self { path }
    }

    /// The plan to go on with. A new run starts from the base that it was given, whatever an earlier
    /// one has left. This comes before the progress is first written, so a run that has progress
    /// has a base too.
    pub fn restore(&self, plan: Plan, is_resumed: bool) -> Result<Plan, Error> {
        let (Some(path), Some(given)) = (&self.path, plan.base()) else {
            return Ok(plan);
        };
        if !is_resumed {
            files::write(path, given)?;
            return Ok(plan);
        }
        let cure = "to go on from a model of your own, give it as `base`, with a new `resume` file \
                    and `first_iteration` above every number that the run has used";
        let kept = files::read(path).map_err(|error| {
            Error::settings(format!("the run's model is lost: {error}; {cure}"))
        })?;
        let Some(kept) = conform(&kept, &given.schema()) else {
            let path = path.display();
            return Err(Error::settings(format!(
                "the run's model in {path} has other tensors than `base`; {cure}"
            )));
        };
        Ok(driver::rebase(
            &plan,
            kept.with_metadata(given.metadata().clone()),
        )?)
    }

    /// Makes the next base from a result, and keeps it before any client hears of it.
    pub fn advance(
        &self,
        plan: &Plan,
        result: &Aggregated,
    ) -> Result<Option<Tensors>, ProtocolError> {
        let next = plan.base().map(|base| overlay(base, &result.tensors));
        if let (Some(path), Some(next)) = (&self.path, &next) {
            files::write(path, next)?;
        }
        Ok(next)
    }
}
