//! Gives every flag an environment variable.
//!
//! A daemon's `--cache-size` is `LARDER_CACHE_SIZE`. Any other command's flags have its name in
//! front, so that a variable meant for `get --recursive` cannot reach `rm`. A flag beats its
//! variable, and an empty variable is not set.

use std::env;
use std::ffi::OsString;

use clap::builder::BoolishValueParser;
use clap::error::{ContextKind, ContextValue};
use clap::{Arg, ArgAction, ArgMatches, Command};
use larder_access::Ticket;

const DAEMONS: [&str; 4] = ["up", "serve", "proxy", "mount"];
/// `larder ticket` and `larder fsck` should find what `larder serve` uses.
const SHARED: [&str; 7] = [
    "state-dir",
    "root",
    "metadata",
    "chunks",
    "s3-endpoint",
    "s3-region",
    "s3-instance-credentials",
];
/// The second, on the command line, puts aside the variable of the first.
const RIVALS: [[&str; 2]; 5] = [
    ["ticket", "insecure"],
    ["insecure", "ticket"],
    ["root", "metadata"],
    ["metadata", "root"],
    ["chunks", "root"],
];

/// `larder serve` takes these two together, but tickets are in one place or the other.
const TICKET_RIVALS: [&str; 2] = ["metadata", "state-dir"];

pub(crate) fn with_variables(command: Command) -> Command {
    name_variables(command, "LARDER")
}

/// Exits on misuse. A ticket or a password that was pasted in the wrong place is not repeated.
pub(crate) fn parse(command: Command, words: Vec<OsString>) -> ArgMatches {
    command.try_get_matches_from(words).unwrap_or_else(|mut error| {
        for kind in [ContextKind::InvalidValue, ContextKind::InvalidArg, ContextKind::InvalidSubcommand] {
            if matches!(error.get(kind), Some(ContextValue::String(text)) if Ticket::is_text(text.as_bytes())) {
                error.insert(kind, ContextValue::String("(a ticket)".to_owned()));
            }
            if matches!(error.get(kind), Some(ContextValue::String(text)) if text.contains("://") && text.contains('@')) {
                error.insert(kind, ContextValue::String("(a URL)".to_owned()));
            }
        }
        error.exit()
    })
}

fn name_variables(command: Command, prefix: &str) -> Command {
    command.mut_args(|flag| name_variable(flag, prefix)).mut_subcommands(|inner| {
        let name = inner.get_name();
        let prefix =
            if DAEMONS.contains(&name) { prefix.to_owned() } else { variable(prefix, name) };
        name_variables(inner, &prefix)
    })
}

fn name_variable(flag: Arg, prefix: &str) -> Arg {
    let Some(long) = flag.get_long().map(str::to_owned) else { return flag };
    let name = variable(if SHARED.contains(&&*long) { "LARDER" } else { prefix }, &long);
    let mut rivals = RIVALS.iter().chain((prefix == "LARDER_TICKET").then_some(&TICKET_RIVALS));
    let is_outranked = rivals.any(|[this, rival]| *this == long && is_given(rival));
    if env::var_os(&name).is_some_and(|value| value.is_empty() || is_outranked) {
        return flag.env(None);
    }
    let flag = flag.env(name).hide_env_values(true);
    match flag.get_action() {
        ArgAction::SetTrue => flag.value_parser(BoolishValueParser::new()),
        _ => flag,
    }
}

/// Whether the flag is on the command line.
pub(crate) fn is_given(long: &str) -> bool {
    let flag = format!("--{long}");
    env::args_os().any(|word| word.to_string_lossy().split('=').next() == Some(&flag))
}

fn variable(prefix: &str, name: &str) -> String {
    format!("{prefix}_{}", name.to_uppercase().replace('-', "_"))
}
