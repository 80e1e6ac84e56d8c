//! TOML files as another way to give flags. A key becomes a flag and goes through the same parser,
//! so the two cannot drift apart.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::parser::ValueSource;
use clap::{ArgAction, Command, Parser};
use fastsecagg_tensor::files::read_text;
use toml::{Table, Value};

use crate::failure::{Failure, Result};

/// The version of the config and experiment formats. A file may leave it out.
const VERSION: i64 = 1;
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
    let mut table = read_table(path)?;
    for id in given.ids() {
        if given.value_source(id.as_str()) == Some(ValueSource::CommandLine) {
            override_key(&mut table, id.as_str());
        }
    }
    let from_file =
        to_arguments(command, &table).map_err(|failure| failure.within(path.display()))?;
    arguments.extend(from_file.into_iter().map(OsString::from));
    T::try_parse_from(arguments).map_err(|error| clap_failure(&error).within(path.display()))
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

pub fn from_table<T: Parser>(table: &Table) -> Result<TableFlags<T>> {
    let arguments = to_arguments(&T::command(), table)?;
    let command_line = std::iter::once("").chain(arguments.iter().map(String::as_str));
    let flags = T::try_parse_from(command_line).map_err(|error| clap_failure(&error))?;
    Ok(TableFlags { flags, arguments })
}

pub fn read_table(path: &Path) -> Result<Table> {
    let invalid = |problem: String| Failure::Usage(problem).within(path.display());
    let mut table: Table = read_text(path)?
        .parse()
        .map_err(|error| invalid(format!("{error}")))?;
    match table.remove("version") {
        None | Some(Value::Integer(VERSION)) => Ok(table),
        Some(other) => Err(invalid(format!(
            "this release reads version {VERSION}, not {other}; upgrade FastSecAgg"
        ))),
    }
}

fn to_arguments(command: &Command, table: &Table) -> Result<Vec<String>> {
    let known = || {
        command
            .get_arguments()
            .filter(|arg| arg.get_long().is_some() && arg.get_id() != "config")
    };
    let mut flags = Vec::new();
    for (key, value) in table {
        let Some(argument) = known().find(|argument| argument.get_id() == key.as_str()) else {
            let keys: Vec<&str> = known().map(|argument| argument.get_id().as_str()).collect();
            return Err(Failure::Usage(format!(
                "unknown key {key:?}; the keys are {}",
                keys.join(", ")
            )));
        };
        let flag = format!("--{}", argument.get_long().unwrap_or_default());
        match (value, argument.get_action().takes_values()) {
            (Value::Boolean(set), false) => flags.extend(set.then_some(flag)),
            (_, false) => {
                return Err(Failure::Usage(format!(
                    "{key} is true or false, without quotes"
                )));
            }
            (Value::String(text), _) => flags.push(format!("{flag}={text}")),
            (Value::Integer(_) | Value::Float(_), _) => flags.push(format!("{flag}={value}")),
            (Value::Array(items), _) if matches!(argument.get_action(), ArgAction::Append) => {
                for item in items {
                    let text = item.as_str().ok_or_else(|| {
                        Failure::Usage(format!("{key} takes a list of quoted strings"))
                    })?;
                    flags.push(format!("{flag}={text}"));
                }
            }
            (Value::Array(pair), _) if pair.len() == 2 => {
                flags.push(format!("{flag}={},{}", pair[0], pair[1]))
            }
            _ => {
                return Err(Failure::Usage(format!(
                    "{key} takes a number or a quoted string, not {value}"
                )));
            }
        }
    }
    Ok(flags)
}

fn clap_failure(error: &clap::Error) -> Failure {
    let text = error.render().to_string();
    Failure::usage(
        text.trim_start_matches("error: ")
            .split("\n\n")
            .next()
            .unwrap_or_default(),
    )
}
