//! The shell's grammar: a command, then words that are bare or JSON strings.

use std::{ffi::OsString, io::SeekFrom, os::unix::ffi::OsStringExt, path::PathBuf};

use larder_proto::{Errno, Escaped};

use crate::failure::{Failure, Result};

/// Each command's usage, which starts with its name, and what it does.
pub(super) const COMMANDS: [(&str, &str); 18] = [
    (
        "open PATH MODE [exclusive] [if-unchanged]",
        "print a new session's FD; MODE: r r+ w w+ a a+ wx w+x",
    ),
    ("read FD COUNT", "read up to COUNT bytes"),
    ("write FD TEXT", "write to the session's private copy"),
    ("seek FD OFFSET [set|cur|end]", "move the position"),
    ("truncate FD SIZE", "cut or extend the private copy"),
    ("close FD", "publish the changes and end the session"),
    ("abort FD", "discard the changes and end the session"),
    ("ls [PATH]", "list a directory"),
    ("stat PATH", "describe an entry"),
    ("sharing PATH", "show who is using a file"),
    ("mkdir PATH", "create a directory"),
    ("rmdir PATH", "remove an empty directory"),
    ("rm PATH", "remove a file or symlink"),
    ("mv FROM TO", "rename, replacing TO"),
    ("sync", "send the delayed writes now"),
    ("stats", "show the proxy's counts"),
    ("help", "list the commands"),
    ("exit", "abort the open sessions and leave"),
];

pub(super) type Fd = i64;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Request {
    Open(PathBuf, Mode, Guards),
    Read(Fd, u64),
    Write(Fd, Vec<u8>),
    Seek(Fd, SeekFrom),
    Truncate(Fd, u64),
    Close(Fd),
    Abort(Fd),
    Ls(PathBuf),
    Stat(PathBuf),
    Sharing(PathBuf),
    Mkdir(PathBuf),
    Rmdir(PathBuf),
    Rm(PathBuf),
    Mv(PathBuf, PathBuf),
    Sync,
    Stats,
    Help,
    Exit,
}

/// A mode of fopen(3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Mode {
    pub(super) access: Access,
    /// `+`: both reading and writing.
    pub(super) update: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Access {
    Read,
    Replace,
    CreateNew,
    Append,
}

/// How a session guards against other writers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Guards {
    pub(super) exclusive: bool,
    pub(super) if_unchanged: bool,
}

/// `None` for a blank line or a comment.
pub(super) fn parse(line: &[u8]) -> Result<Option<Request>> {
    let mut words = Words { rest: line.trim_ascii(), usage: "type help for the commands" };
    if words.rest.is_empty() || words.rest.starts_with(b"#") {
        return Ok(None);
    }
    let command = words.word()?;
    if let Some((usage, _)) = COMMANDS.iter().find(|(usage, _)| name(usage).as_bytes() == command) {
        words.usage = usage;
    }
    let request = match &command[..] {
        b"open" => {
            Request::Open(words.path()?, words.parsed("a mode of fopen", mode)?, words.guards()?)
        }
        b"read" => Request::Read(words.fd()?, words.size()?),
        b"write" => Request::Write(words.fd()?, words.word()?),
        b"seek" => Request::Seek(words.fd()?, words.position()?),
        b"truncate" => Request::Truncate(words.fd()?, words.size()?),
        b"close" => Request::Close(words.fd()?),
        b"abort" => Request::Abort(words.fd()?),
        b"ls" => Request::Ls(if words.at_end() { "/".into() } else { words.path()? }),
        b"stat" => Request::Stat(words.path()?),
        b"sharing" => Request::Sharing(words.path()?),
        b"mkdir" => Request::Mkdir(words.path()?),
        b"rmdir" => Request::Rmdir(words.path()?),
        b"rm" => Request::Rm(words.path()?),
        b"mv" => Request::Mv(words.path()?, words.path()?),
        b"sync" => Request::Sync,
        b"stats" => Request::Stats,
        b"help" => Request::Help,
        b"exit" | b"quit" => Request::Exit,
        other => {
            let message = format!("unknown command {}; type help for a list", quoted(other));
            return Err(Failure::invalid(message));
        }
    };
    if !words.at_end() {
        let extra = quoted(&words.word()?);
        return Err(
            words.error(&format!("unexpected word {extra}; put text with spaces in quotes"))
        );
    }
    Ok(Some(request))
}

pub(super) fn name(usage: &str) -> &str {
    usage.split_once(' ').map_or(usage, |(name, _)| name)
}

struct Words<'a> {
    rest: &'a [u8],
    usage: &'static str,
}

impl Words<'_> {
    /// A `#` that stands alone starts a comment where the command may end.
    fn at_end(&self) -> bool {
        matches!(self.rest, [] | [b'#'] | [b'#', b' ' | b'\t', ..])
    }

    fn word(&mut self) -> Result<Vec<u8>> {
        let (word, length) = match self.rest {
            [] => return Err(self.error("too few words")),
            [b'"', ..] => {
                let mut strings = serde_json::Deserializer::from_slice(self.rest).into_iter();
                let text: String = match strings.next() {
                    Some(Ok(text)) => text,
                    _ if str::from_utf8(self.rest).is_err() => {
                        return Err(
                            self.error("a JSON string is not UTF-8; save the script as UTF-8")
                        );
                    }
                    Some(Err(error)) => {
                        return Err(self.error(&format!("bad JSON string: {error}")));
                    }
                    None => return Err(self.error("bad JSON string")),
                };
                (text.into_bytes(), strings.byte_offset())
            }
            rest => {
                let length = rest.iter().position(u8::is_ascii_whitespace).unwrap_or(rest.len());
                (rest[..length].to_vec(), length)
            }
        };
        if self.rest.get(length).is_some_and(|next| !next.is_ascii_whitespace()) {
            return Err(self.error("a space must follow a closing quote"));
        }
        self.rest = self.rest[length..].trim_ascii_start();
        Ok(word)
    }

    fn path(&mut self) -> Result<PathBuf> {
        match self.word()? {
            word if word.is_empty() => {
                Err(Failure::new(Errno::ENOENT, "the path is empty; the root is /"))
            }
            word => Ok(OsString::from_vec(word).into()),
        }
    }

    fn parsed<T>(&mut self, what: &str, parse: impl FnOnce(&str) -> Option<T>) -> Result<T> {
        let word = self.word()?;
        let value = str::from_utf8(&word).ok().and_then(parse);
        value.ok_or_else(|| self.error(&format!("{} is not {what}", quoted(&word))))
    }

    fn fd(&mut self) -> Result<Fd> {
        self.parsed("an FD", |text| text.parse().ok())
    }

    fn size(&mut self) -> Result<u64> {
        self.parsed("a size such as 100 or 4KiB", size)
    }

    fn guards(&mut self) -> Result<Guards> {
        let mut guards = Guards::default();
        while !self.at_end() {
            match &self.word()?[..] {
                b"exclusive" => guards.exclusive = true,
                b"if-unchanged" => guards.if_unchanged = true,
                other => return Err(self.error(&format!("unexpected word {}", quoted(other)))),
            }
        }
        Ok(guards)
    }

    fn position(&mut self) -> Result<SeekFrom> {
        let offset = self.parsed("an offset", |text| match text.strip_prefix('-') {
            Some(magnitude) => 0i64.checked_sub_unsigned(size(magnitude)?),
            None => size(text)?.try_into().ok(),
        })?;
        let from_start = u64::try_from(offset).map(SeekFrom::Start).ok();
        let position = match self.at_end() {
            true => from_start,
            false => self.parsed("set, cur or end", |text| match text {
                "set" => Some(from_start),
                "cur" => Some(Some(SeekFrom::Current(offset))),
                "end" => Some(Some(SeekFrom::End(offset))),
                _ => None,
            })?,
        };
        position.ok_or_else(|| self.error("a position cannot be negative"))
    }

    fn error(&self, cause: &str) -> Failure {
        Failure::invalid(format!("{cause} (usage: {})", self.usage))
    }
}

fn size(text: &str) -> Option<u64> {
    let has_unit = text.ends_with(|c: char| c.is_ascii_alphabetic());
    if has_unit {
        text.parse().ok().map(|bytesize::ByteSize(size)| size)
    } else {
        text.parse().ok()
    }
}

fn mode(text: &str) -> Option<Mode> {
    // As in C, `b` means nothing.
    let (access, update) = match &*text.replacen('b', "", 1) {
        "r" => (Access::Read, false),
        "r+" => (Access::Read, true),
        "w" => (Access::Replace, false),
        "w+" => (Access::Replace, true),
        "wx" => (Access::CreateNew, false),
        "w+x" | "wx+" => (Access::CreateNew, true),
        "a" => (Access::Append, false),
        "a+" => (Access::Append, true),
        _ => return None,
    };
    Some(Mode { access, update })
}

/// The start of a word, for a message.
fn quoted(word: &[u8]) -> String {
    const SHOWN_BYTES_MAX: usize = 60;
    let more = if word.len() > SHOWN_BYTES_MAX { "..." } else { "" };
    format!("\"{}{more}\"", Escaped(&word[..word.len().min(SHOWN_BYTES_MAX)]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_are_bare_or_json() {
        let mode = Mode { access: Access::Replace, update: true };
        let both = Guards { exclusive: true, if_unchanged: true };
        let cases: [(&[u8], Request); 11] = [
            (br#"open "a b\u00e9" w+"#, Request::Open("a bé".into(), mode, Guards::default())),
            (b"open a w+ if-unchanged exclusive # both", Request::Open("a".into(), mode, both)),
            (b"\twrite  3 caf\xe9 ", Request::Write(3, b"caf\xe9".into())),
            (br##"write 3 "a\n\"# b" # why"##, Request::Write(3, b"a\n\"# b".into())),
            (b"write 3 #tag", Request::Write(3, b"#tag".into())),
            (br#"write 3 """#, Request::Write(3, vec![])),
            (b"read 3 4KiB", Request::Read(3, 4096)),
            (b"seek 3 -2 end", Request::Seek(3, SeekFrom::End(-2))),
            (b"seek 3 9007199254740993", Request::Seek(3, SeekFrom::Start((1 << 53) + 1))),
            (b"ls # all", Request::Ls("/".into())),
            (b"ls #x", Request::Ls("#x".into())),
        ];
        for (line, request) in cases {
            assert_eq!(parse(line), Ok(Some(request)));
        }
    }

    #[test]
    fn blank_lines_and_comments_are_no_request() {
        for line in ["", " \t", "#", "  #rm x"] {
            assert_eq!(parse(line.as_bytes()), Ok(None));
        }
    }

    #[test]
    fn bad_lines_are_einval_and_say_why() {
        let cases = [
            ("frob", "unknown command \"frob\""),
            ("open a", "usage: open PATH MODE"),
            ("open a rw", "\"rw\" is not a mode"),
            ("open a r sideways", "unexpected word \"sideways\""),
            ("write 3 two words", "in quotes"),
            ("write 3 \"open", "bad JSON string"),
            ("mv \"a\"b", "a space must follow"),
            ("read x 1", "not an FD"),
            ("read 3 -1", "not a size"),
            ("read 3 1.5", "not a size"),
            ("seek 3 -1", "cannot be negative"),
            ("seek 3 9223372036854775808", "not an offset"),
            ("seek 3 0 \x1b", "\"\\x1b\" is not set, cur or end"),
        ];
        for (line, cause) in cases {
            let failure = parse(line.as_bytes()).unwrap_err();
            assert_eq!(failure.errno_name(), "EINVAL");
            assert!(failure.to_string().contains(cause), "{line}: {failure}");
        }
    }
}
