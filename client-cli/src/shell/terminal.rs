//! The shell at a terminal: prompt, history and completion.
//!
//! History lasts for one run. It holds what was written to files, so it is not saved.

use std::{io, path::Path, time::Duration};

use larder_client::Client;
use larder_proto::{Errno, Escaped};
use rustix::termios::{OptionalActions, Termios, tcgetattr, tcsetattr};
use rustyline::completion::{Completer, Pair};
use rustyline::{CompletionType, Config, Context, Editor, error::ReadlineError};
use tokio::runtime::Handle;

use super::Line;
use super::parse::{COMMANDS, name};
use crate::failure::{Failure, Result};
use crate::{inspect, json};

/// The keyboard is dead while a listing for Tab is on its way.
const COMPLETION_TIMEOUT: Duration = Duration::from_secs(2);
const HISTORY_LINES_MAX: usize = 1000;

pub(super) fn run(
    client: Client,
    runtime: Handle,
    mut answer: impl FnMut(Line) -> Result<bool>,
) -> Result<()> {
    let broken = |error| Failure::new(Errno::EIO, format!("terminal: {error}"));
    let config = Config::builder().completion_type(CompletionType::List).auto_add_history(true);
    let config = config.max_history_size(HISTORY_LINES_MAX).map_err(broken)?.build();
    let mut editor = Editor::with_config(config).map_err(broken)?;
    editor.set_helper(Some(Completion { client, runtime }));
    loop {
        let text = match editor.readline("larder> ") {
            Ok(text) => text,
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return Ok(()),
            // A key in another encoding must not cost the user the open sessions.
            Err(ReadlineError::Io(error)) if error.kind() == io::ErrorKind::InvalidData => {
                answer(Err(Failure::invalid("the terminal sent text that is not UTF-8")))?;
                continue;
            }
            Err(error) => return Err(broken(error)),
        };
        // A paste arrives as one text.
        for line in text.lines() {
            if !answer(Ok(line.into()))? {
                return Ok(());
            }
        }
    }
}

pub(super) fn help() -> String {
    const COLUMN: usize = 30;
    let row = |(usage, summary): (&str, &str)| match usage.len() {
        ..COLUMN => format!("  {usage:COLUMN$}{summary}\n"),
        _ => format!("  {usage}\n  {:COLUMN$}{summary}\n", ""),
    };
    let commands = COMMANDS.map(row).concat();
    format!("{commands}A PATH or TEXT is a bare word or a JSON string, such as \"two words\\n\".")
}

/// Puts the terminal back as it was, in case the process ends while a line is being edited.
pub(super) struct Settings(Option<Termios>);

impl Settings {
    pub(super) fn save() -> Self {
        Self(tcgetattr(io::stdin()).ok())
    }
}

impl Drop for Settings {
    fn drop(&mut self) {
        if let Some(saved) = &self.0 {
            let _ = tcsetattr(io::stdin(), OptionalActions::Now, saved);
        }
    }
}

struct Completion {
    client: Client,
    runtime: Handle,
}

impl Completer for Completion {
    type Candidate = Pair;

    fn complete(
        &self,
        line: &str,
        at: usize,
        _: &Context,
    ) -> rustyline::Result<(usize, Vec<Pair>)> {
        let line = &line[..at];
        let (start, index) = last_word(line);
        let word = &line[start..];
        let usages = COMMANDS.iter().map(|(usage, _)| *usage);
        if index == 0 {
            let names = usages.map(name).filter(|name| name.starts_with(word));
            let pair = |name: &str| Pair { display: name.into(), replacement: format!("{name} ") };
            return Ok((start, names.map(pair).collect()));
        }
        let takes_path = usages
            .filter(|usage| line.split_whitespace().next() == Some(name(usage)))
            .any(|usage| {
                matches!(usage.split(' ').nth(index), Some("PATH" | "[PATH]" | "FROM" | "TO"))
            });
        Ok((start, if takes_path { self.paths(word).unwrap_or_default() } else { Vec::new() }))
    }
}

impl Completion {
    fn paths(&self, word: &str) -> Option<Vec<Pair>> {
        let quoted = word.starts_with('"');
        let typed =
            if quoted { serde_json::from_str(&format!("{word}\"")).ok()? } else { word.to_owned() };
        let (directory, prefix) = typed.split_at(typed.rfind('/').map_or(0, |slash| slash + 1));
        let listing = async {
            let listing = inspect::list(&self.client, Path::new(directory));
            tokio::time::timeout(COMPLETION_TIMEOUT, listing).await
        };
        let entries = self.runtime.block_on(listing).ok()?.ok()?;
        let pairs = entries.iter().filter_map(|(name, metadata)| {
            let name =
                name.to_str().filter(|name| name.starts_with(prefix) && !name.contains('/'))?;
            let slash = if metadata.is_dir() { "/" } else { "" };
            Some(Pair {
                display: format!("{}{slash}", Escaped(name.as_bytes())),
                replacement: spell(&format!("{directory}{name}{slash}"), quoted),
            })
        });
        Some(pairs.collect())
    }
}

/// `path` as a word. A directory's word is left open, for the next name.
fn spell(path: &str, quoted: bool) -> String {
    let json = json::line(&path);
    let bare = !quoted && !path.contains(' ') && json.len() == path.len() + 2;
    match (bare, path.ends_with('/')) {
        (true, true) => path.into(),
        (true, false) => format!("{path} "),
        (false, true) => json[..json.len() - 1].into(),
        (false, false) => format!("{json} "),
    }
}

/// Where the unfinished last word of `line` starts, and how many words come before it.
fn last_word(line: &str) -> (usize, usize) {
    let (mut start, mut index, mut in_string, mut escaped) = (0, 0, false, false);
    for (at, byte) in line.bytes().enumerate() {
        if in_string {
            in_string = escaped || byte != b'"';
            escaped = !escaped && byte == b'\\';
        } else if byte.is_ascii_whitespace() {
            index += usize::from(at > start);
            start = at + 1;
        } else {
            in_string = byte == b'"' && at == start;
        }
    }
    (start, index)
}

impl rustyline::Helper for Completion {}
impl rustyline::highlight::Highlighter for Completion {}
impl rustyline::validate::Validator for Completion {}
impl rustyline::hint::Hinter for Completion {
    type Hint = String;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn last_word_respects_quotes() {
        let cases = [(" op", (1, 0)), ("ls  ", (4, 1)), (r#"mv "a\" b" "c d"#, (11, 2))];
        for (line, found) in cases {
            assert_eq!(last_word(line), found, "{line}");
        }
    }

    #[test]
    fn completed_paths_are_quoted_when_they_must_be() {
        let cases = [("a/é", "a/é "), ("a/", "a/"), ("a b/", "\"a b/"), ("\x1b", "\"\\u001b\" ")];
        for (path, word) in cases {
            assert_eq!(spell(path, false), word);
        }
    }
}
