//! A TOML file, kept as text so that a mistake can be given its line.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};

use clap::CommandFactory;
use fastsecagg_proto::driver::{from_flags, reword};
use fastsecagg_tensor::files::read_text;
use serde::de::DeserializeOwned;
use toml::{Spanned, Table, Value};

use super::{Mistake, unknown_key};
use crate::failure::{Failure, Result};
use crate::server_flags::ServerFlags;

/// The version of the config and experiment formats. A file may leave it out.
const VERSION: i64 = 1;

/// A table whose keys know where they stand.
pub type Keys<V> = BTreeMap<Spanned<String>, V>;

/// As they stand in the file.
pub fn in_order<V>(keys: &Keys<V>) -> Vec<(&Spanned<String>, &V)> {
    let mut entries: Vec<_> = keys.iter().collect();
    entries.sort_by_key(|(key, _)| key.span().start);
    entries
}

pub struct ConfigFile {
    path: PathBuf,
    text: String,
}

impl ConfigFile {
    /// Checks the syntax and the version.
    pub fn read(path: &Path) -> Result<Self> {
        let file = Self {
            path: path.into(),
            text: read_text(path)?,
        };
        match file.parse::<Table>()?.get("version") {
            None | Some(Value::Integer(VERSION)) => Ok(file),
            Some(other) => {
                let problem = format!(
                    "this release reads version {VERSION}, not {other}; upgrade FastSecAgg"
                );
                Err(file.place(Failure::Usage(problem), None))
            }
        }
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        toml::from_str(&self.text).map_err(|error| {
            let line = error
                .span()
                .and_then(|span| self.text.lines().nth(self.line_index(&span)));
            let problem = explain(error.message(), line.unwrap_or_default().trim());
            self.place(Failure::Usage(problem), error.span())
        })
    }

    /// Puts the file, and the line if it is known, in front of a failure.
    pub fn place(&self, failure: Failure, span: Option<Range<usize>>) -> Failure {
        match span {
            Some(span) => failure.within(self.position(&span)),
            None => failure.within(self.path.display()),
        }
    }

    /// Places a mistake at the first of these keys that is its own.
    pub fn locate<'a>(
        &self,
        mistake: Mistake,
        mut keys: impl Iterator<Item = &'a Spanned<String>>,
    ) -> Failure {
        let key = keys.find(|key| Some(key.get_ref()) == mistake.key.as_ref());
        self.place(mistake.into(), key.map(Spanned::span))
    }

    /// Where the first setting that a failure names is set, among these keys.
    pub fn first_named<'a>(
        failure: &Failure,
        keys: impl Iterator<Item = &'a Spanned<String>> + Clone,
    ) -> Option<&'a Spanned<String>> {
        let mut found = None;
        reword(&from_flags(failure.message()), |mention| {
            let is_named = |key: &&Spanned<String>| key.get_ref() == mention.setting;
            found = found.or_else(|| keys.clone().find(is_named));
            String::new()
        });
        found
    }

    /// As in `server.toml, line 3`.
    pub(super) fn position(&self, span: &Range<usize>) -> String {
        let line = self.line_index(span) + 1;
        format!("{}, line {line}", self.path.display())
    }

    fn line_index(&self, span: &Range<usize>) -> usize {
        self.text
            .bytes()
            .take(span.start)
            .filter(|&byte| byte == b'\n')
            .count()
    }
}

/// Adds the cure to a message of the parser.
fn explain(message: &str, line: &str) -> String {
    if let Some(names) = message.strip_prefix("unknown field ") {
        let quoted: Vec<&str> = names.split('`').skip(1).step_by(2).collect();
        if let [key, valid @ ..] = quoted.as_slice() {
            let server = ServerFlags::command();
            if server.get_arguments().any(|flag| flag.get_id() == key) {
                return format!(
                    "{key} is a setting of the server; move it under [cohort], or into a \
                     scenario's cohort = {{ … }}"
                );
            }
            return unknown_key(key, valid);
        }
    }
    let table = line
        .strip_prefix('[')
        .and_then(|rest| rest.split(']').next());
    match table {
        Some(name @ ("scenario" | "scenario.drop" | "scenario.event")) => {
            format!("there can be several of these, so write [[{name}]] with two brackets")
        }
        _ if message.contains("expected a sequence") => {
            format!("{message}; write a list, as in [1, 2]")
        }
        _ if message.contains("must be quoted")
            || message.contains("invalid") && !message.contains("invalid type") =>
        {
            format!("{message}; text, times and sizes go in quotes, as in \"30s\"")
        }
        _ => message.into(),
    }
}
