//! The events of a scenario with many iterations.

use fastsecagg_common::failure::{Failure, Result};
use serde::Deserialize;

use super::script::client_index;
use crate::cluster::{Change, Event};

/// A `[[scenario.event]]` table.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EventRule {
    iteration: u64,
    client: Option<String>,
    what: What,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum What {
    Dies,
    Returns,
    BadFile,
    ServerKilled,
}

/// Checks the rules, and puts them in order.
pub fn schedule(rules: &[EventRule], iterations: u64, clients: usize) -> Result<Vec<Event>> {
    let mut events = Vec::new();
    for rule in rules {
        if iterations == 1 || !(1..=iterations).contains(&rule.iteration) {
            return Err(Failure::Usage(format!(
                "an event is at iteration {}, and iterations is {iterations}; events need \
                 iterations of 2 or more, and count from 1",
                rule.iteration
            )));
        }
        events.push(Event {
            iteration: rule.iteration,
            change: change(rule, clients)?,
        });
    }
    events.sort_by_key(|event| event.iteration);

    let mut alive = vec![true; clients];
    for Event { iteration, change } in &events {
        match *change {
            Change::Dies(index) if alive[index] => alive[index] = false,
            Change::Returns(index) if !alive[index] => alive[index] = true,
            Change::BadFile(index) if alive[index] => {}
            Change::ServerKilled => {}
            _ => {
                return Err(Failure::Usage(format!(
                    "{change} at iteration {iteration}, which cannot be: only a dead client \
                     returns, and it does nothing else"
                )));
            }
        }
    }
    Ok(events)
}

fn change(rule: &EventRule, clients: usize) -> Result<Change> {
    let index = rule
        .client
        .as_deref()
        .map(|name| client_index(name, clients))
        .transpose()?;
    match (rule.what, index) {
        (What::Dies, Some(index)) => Ok(Change::Dies(index)),
        (What::Returns, Some(index)) => Ok(Change::Returns(index)),
        (What::BadFile, Some(index)) => Ok(Change::BadFile(index)),
        (What::ServerKilled, None) => Ok(Change::ServerKilled),
        _ => Err(Failure::usage(
            "every event names one client, except server-killed, which names none",
        )),
    }
}
