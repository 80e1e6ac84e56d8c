//! TOML files as another way to give flags. A key becomes a flag and goes through the same parser,
//! so the two cannot drift apart.

mod file;

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::OnceLock;

use clap::error::{ContextKind, ContextValue};
use clap::parser::ValueSource;
use clap::{ArgAction, Command, Parser};
use toml::{Spanned, Table, Value};

use crate::failure::{Failure, Result};
pub use file::{ConfigFile, Keys, in_order};

/// Keys of which only one may be set. A later source of either overrides both.
const ALTERNATIVES: [&str; 2] = ["template", "length"];

/// Parses the command line, and fills in what it leaves out from its `--config` file.
pub fn parse<T: Parser>() -> Result<T> {
    let mut arguments: Vec<OsString> = std::env::args_os().collect();
    let root = T::command();
    let matches = T::command().get_matches_from(&arguments);
    let mut command = &root;
    let mut given = &matches;
    if let Some((name, subcommand_matches)) = matches.subcommand() {
        command = root.find_subcommand(name).unwrap_or(&root);
        given = subcommand_matches;
    }
    let Some(path) = given.try_get_one::<PathBuf>("config").ok().flatten() else {
        return Ok(T::parse_from(arguments));
    };
    let file = ConfigFile::read(path)?;
    let keys: Keys<Value> = file.parse()?;
    let mut table = Table::new();
    for (key, value) in in_order(&keys) {
        table.insert(key.get_ref().clone(), value.clone());
    }
    table.remove("version");
    for id in given.ids() {
        if given.value_source(id.as_str()) == Some(ValueSource::CommandLine) {
            override_key(&mut table, id.as_str());
        }
    }
    let locate = |mistake| file.locate(mistake, keys.keys());
    let from_file = to_arguments(command, &table).map_err(locate)?;
    arguments.extend(from_file.into_iter().map(OsString::from));
    let flags = T::try_parse_from(arguments).map_err(|error| locate(Mistake::from(error)))?;
    let mut keys: Vec<_> = keys.into_keys().collect();
    keys.retain(|key| table.contains_key(key.get_ref()));
    IN_FORCE.get_or_init(|| InForce { file, keys });
    Ok(flags)
}

/// The process's `--config` file, and those of its keys that no flag overrides.
struct InForce {
    file: ConfigFile,
    keys: Vec<Spanned<String>>,
}

static IN_FORCE: OnceLock<InForce> = OnceLock::new();

/// Where the config file has a setting that this failure names. Values that are out of range or
/// do not go together show only after parsing.
pub(crate) fn origin(failure: &Failure) -> Option<String> {
    let InForce { file, keys } = IN_FORCE.get()?;
    let key = ConfigFile::first_named(failure, keys.iter())?;
    Some(format!("{key} is set in {}", file.position(&key.span())))
}

/// What is wrong with a table, and with which of its keys.
pub struct Mistake {
    pub key: Option<String>,
    pub problem: String,
}

impl From<Mistake> for Failure {
    fn from(mistake: Mistake) -> Self {
        Self::Usage(mistake.problem)
    }
}

impl From<clap::Error> for Mistake {
    fn from(error: clap::Error) -> Self {
        let key = match error.get(ContextKind::InvalidArg) {
            // As in `--round-timeout <TIME>`.
            Some(ContextValue::String(usage)) => usage.split(' ').next(),
            _ => None,
        };
        let text = error.render().to_string();
        let first_paragraph = text.trim_start_matches("error: ").split("\n\n").next();
        Self {
            key: key.map(|flag| flag.trim_start_matches('-').replace('-', "_")),
            problem: first_paragraph.unwrap_or_default().into(),
        }
    }
}

/// Removes what setting `key` elsewhere overrides.
pub fn override_key(table: &mut Table, key: &str) {
    table.retain(|other, _| {
        other != key && !(ALTERNATIVES.contains(&key) && ALTERNATIVES.contains(&other))
    });
}

/// The flags of a table, parsed and as they would be typed.
pub struct TableFlags<T> {
    pub flags: T,
    pub arguments: Vec<String>,
}

pub fn from_table<T: Parser>(table: &Table) -> Result<TableFlags<T>, Mistake> {
    let arguments = to_arguments(&T::command(), table)?;
    let command_line = std::iter::once("").chain(arguments.iter().map(String::as_str));
    let flags = T::try_parse_from(command_line)?;
    Ok(TableFlags { flags, arguments })
}

fn to_arguments(command: &Command, table: &Table) -> Result<Vec<String>, Mistake> {
    let known = || {
        command
            .get_arguments()
            .filter(|arg| arg.get_long().is_some() && arg.get_id() != "config")
    };
    let mut flags = Vec::new();
    for (key, value) in table {
        let mistake = |problem| Mistake {
            key: Some(key.clone()),
            problem,
        };
        let Some(argument) = known().find(|argument| argument.get_id() == key.as_str()) else {
            let keys: Vec<&str> = known().map(|argument| argument.get_id().as_str()).collect();
            return Err(mistake(unknown_key(key, &keys)));
        };
        let flag = format!("--{}", argument.get_long().unwrap_or_default());
        match (value, argument.get_action().takes_values()) {
            (Value::Boolean(set), false) => flags.extend(set.then_some(flag)),
            (_, false) => return Err(mistake(format!("{key} is true or false, without quotes"))),
            (Value::String(text), _) => flags.push(format!("{flag}={text}")),
            (Value::Integer(_) | Value::Float(_), _) => flags.push(format!("{flag}={value}")),
            (Value::Array(items), _) if matches!(argument.get_action(), ArgAction::Append) => {
                for item in items {
                    let text = item
                        .as_str()
                        .ok_or_else(|| mistake(format!("{key} takes a list of quoted strings")))?;
                    flags.push(format!("{flag}={text}"));
                }
            }
            (Value::Array(pair), _) if pair.len() == 2 => {
                flags.push(format!("{flag}={},{}", pair[0], pair[1]))
            }
            _ => {
                return Err(mistake(format!(
                    "{key} takes a number or a quoted string, not {value}"
                )));
            }
        }
    }
    Ok(flags)
}

/// Names the nearest of the valid keys, or all of them if none is near.
pub fn unknown_key(key: &str, valid: &[&str]) -> String {
    // No valid key is longer, and comparing takes quadratic time.
    let start: String = key.chars().take(40).collect();
    let likeness = |other: &str| strsim::jaro_winkler(&start, other);
    let nearest = valid
        .iter()
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    match nearest.filter(|nearest| likeness(nearest) > 0.75) {
        Some(nearest) => format!("unknown key {key:?}; did you mean {nearest:?}?"),
        None => format!(
            "unknown key {key:?}; the keys here are {}",
            valid.join(", ")
        ),
    }
}
