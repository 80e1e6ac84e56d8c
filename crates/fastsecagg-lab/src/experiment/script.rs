//! Dropout scripts: who fails, when and how.

use fastsecagg_common::failure::{Failure, Result};
use fastsecagg_common::values;
use fastsecagg_net::{FaultAction, Plan, Stage};
use rand::{Rng, RngExt};
use serde::Deserialize;

use crate::cluster::client_name;

/// A `[[scenario.drop]]` table.
#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DropRule {
    clients: Option<Vec<String>>,
    group: Option<usize>,
    count: Option<usize>,
    fraction: Option<f64>,
    /// With a fraction: each client fails on its own with that chance, so the number varies.
    #[serde(default)]
    independent: bool,
    at: Option<String>,
    how: Option<String>,
}

/// In the order in which they pick, the least free first.
#[derive(PartialEq, PartialOrd)]
enum Who {
    Named(Vec<usize>),
    /// Neighbours by number, from a random start: one rack or one switch.
    Group(usize),
    Count(usize),
    Chance(f64),
}

pub struct Rule {
    who: Who,
    pub stage: Stage,
    pub how: String,
    /// Whether the server loses this client's sum-share.
    pub erases: bool,
}

pub struct Script {
    rules: Vec<Rule>,
    clients: usize,
}

impl Script {
    /// A swept `rate` goes to each rule that names nobody, or to a rule of its own.
    pub fn new(rules: &[DropRule], rate: Option<f64>, plan: &Plan) -> Result<Self> {
        let selectors = |rule: &DropRule| {
            [
                rule.clients.is_some(),
                rule.group.is_some(),
                rule.count.is_some(),
                rule.fraction.is_some(),
            ]
            .into_iter()
            .filter(|&set| set)
            .count()
        };
        let implied = (rate.is_some() && rules.iter().all(|rule| selectors(rule) > 0))
            .then(DropRule::default);
        let mut script = Self {
            rules: Vec::new(),
            clients: plan.clients(),
        };
        for rule in rules.iter().chain(&implied) {
            if selectors(rule) > 1 || (selectors(rule) == 0 && rate.is_none()) {
                return Err(Failure::usage(
                    "a drop has exactly one of clients, group, count and fraction, unless dropout_rate is swept",
                ));
            }
            let (stage, how) = (
                rule.at.as_deref().unwrap_or("shares").parse()?,
                rule.how.clone().unwrap_or("exit".into()),
            );
            let erases = match values::fault_action(&how)
                .map_err(|cure| Failure::Usage(format!("how = {how:?}: {cure}")))?
            {
                FaultAction::Delay(pause) => pause >= plan.round_timeout(),
                FaultAction::Throttle(rate) => {
                    let left = match stage {
                        Stage::Sum => plan.share_bytes(),
                        Stage::MidShares => plan.upload_bytes(),
                        _ => 2 * plan.upload_bytes(),
                    };
                    left as f64 >= rate as f64 * plan.round_timeout().as_secs_f64()
                }
                _ => true,
            };
            script.rules.push(Rule {
                who: script.who(rule, rate)?,
                stage,
                how,
                erases,
            });
        }
        script.rules.sort_by(|a, b| {
            a.who
                .partial_cmp(&b.who)
                .unwrap_or(std::cmp::Ordering::Equal)
        });
        let mut named = std::collections::HashSet::new();
        for rule in &script.rules {
            if let Who::Named(indices) = &rule.who
                && let Some(&twice) = indices.iter().find(|&&index| !named.insert(index))
            {
                return Err(Failure::Usage(format!(
                    "{} is named twice; a client fails only once",
                    client_name(twice)
                )));
            }
        }
        let asked = script.rules.iter().fold(0usize, |sum, rule| {
            sum.saturating_add(rule.who.fixed_count().unwrap_or(0))
        });
        if asked > script.clients {
            return Err(Failure::Usage(format!(
                "the drops take {asked} clients and there are {}; drop fewer",
                script.clients
            )));
        }
        Ok(script)
    }

    fn who(&self, rule: &DropRule, rate: Option<f64>) -> Result<Who> {
        let index = |name: &String| {
            (0..self.clients)
                .find(|&index| client_name(index) == *name)
                .ok_or_else(|| {
                    Failure::Usage(format!(
                        "there is no client {name:?}; they are client-1 to client-{}",
                        self.clients
                    ))
                })
        };
        Ok(
            match (
                &rule.clients,
                rule.group,
                rule.count,
                rule.fraction.or(rate).unwrap_or(0.0),
            ) {
                (Some(names), ..) => Who::Named(names.iter().map(index).collect::<Result<_>>()?),
                (_, Some(size), ..) => Who::Group(size),
                (_, _, Some(count), _) => Who::Count(count),
                (.., fraction @ 0.0..=1.0) if rule.independent => Who::Chance(fraction),
                (.., fraction @ 0.0..=1.0) => {
                    Who::Count((fraction * self.clients as f64).round() as usize)
                }
                (.., fraction) => {
                    return Err(Failure::Usage(format!(
                        "a fraction or rate lies from 0 to 1, not {fraction}"
                    )));
                }
            },
        )
    }

    /// The number of sum-shares that every run loses, unless it varies.
    pub fn erasures(&self) -> Option<usize> {
        self.rules
            .iter()
            .filter(|rule| rule.erases)
            .map(|rule| rule.who.fixed_count())
            .sum()
    }

    /// Draws one run's failures: each client's rule, if it has one.
    pub fn draw(&self, rng: &mut impl Rng) -> Vec<Option<&Rule>> {
        let mut fates = vec![None; self.clients];
        for rule in &self.rules {
            let mut free: Vec<usize> = (0..self.clients)
                .filter(|&index| fates[index].is_none())
                .collect();
            match &rule.who {
                Who::Named(indices) => free.retain(|index| indices.contains(index)),
                Who::Group(size) => {
                    let start = rng.random_range(0..=free.len().saturating_sub(*size));
                    free = free.into_iter().skip(start).take(*size).collect();
                }
                Who::Count(count) => {
                    free = rand::seq::SliceRandom::partial_shuffle(&mut free[..], rng, *count)
                        .0
                        .to_vec()
                }
                Who::Chance(chance) => free.retain(|_| rng.random_bool(*chance)),
            }
            free.into_iter().for_each(|index| fates[index] = Some(rule));
        }
        fates
    }
}

impl Who {
    fn fixed_count(&self) -> Option<usize> {
        match self {
            Self::Named(indices) => Some(indices.len()),
            Self::Group(count) | Self::Count(count) => Some(*count),
            Self::Chance(_) => None,
        }
    }
}
