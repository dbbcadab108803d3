//! What one line of a trace says. docs/sizing.md gives the format.

use std::ops::Range;

use anyhow::{Context, Result, anyhow, bail, ensure};
use larder_proto::limits::FILE_BYTES_MAX;
use larder_proto::{Escaped, RemotePath};

use crate::content::Seed;

const QUOTED_BYTES_MAX: usize = 60;

#[derive(Debug, PartialEq)]
pub(crate) enum Event {
    /// The proxy started.
    Start,
    Open {
        session: u64,
        path: RemotePath,
        access: Access,
        size: u64,
        tag: Option<Seed>,
    },
    Use(u64, Use),
    Remove(RemotePath),
    Rename(RemotePath, RemotePath),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Access {
    Read,
    Update,
    Replace,
}

/// What is done with an open session.
#[derive(Debug, PartialEq)]
pub(crate) enum Use {
    Read(Range<u64>),
    Write(Range<u64>),
    Truncate(u64),
    Publish(Option<Seed>),
    Close,
    Abort,
}

impl Event {
    /// `None` for a blank line or a comment.
    pub(crate) fn parse(line: &[u8]) -> Result<Option<Self>> {
        let words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        let mut words = Words(words.take_while(|word| !word.starts_with(b"#")));
        let Some(verb) = words.0.next() else { return Ok(None) };
        let event = match &verb.to_ascii_lowercase()[..] {
            b"larder-trace" => match words.number("the format's number")? {
                1 => Self::Start,
                other => bail!("this release reads format 1, not {other}; use a newer larder"),
            },
            b"open" => words.open()?,
            b"read" => Self::Use(words.session()?, Use::Read(words.range()?)),
            b"write" => Self::Use(words.session()?, Use::Write(words.range()?)),
            b"truncate" => Self::Use(words.session()?, Use::Truncate(words.bytes("SIZE")?)),
            b"publish" => Self::Use(words.session()?, Use::Publish(words.tag())),
            b"close" => Self::Use(words.session()?, Use::Close),
            b"abort" => Self::Use(words.session()?, Use::Abort),
            b"remove" => Self::Remove(words.path("PATH")?),
            b"rename" => Self::Rename(words.path("FROM")?, words.path("TO")?),
            _ => bail!(
                "{} is none of open, read, write, truncate, publish, close, abort, remove and rename",
                quoted(verb)
            ),
        };
        match words.0.next() {
            Some(extra) => bail!("{} is a word too many; a space in a path is %20", quoted(extra)),
            None => Ok(Some(event)),
        }
    }
}

struct Words<I>(I);

impl<'a, I: Iterator<Item = &'a [u8]>> Words<I> {
    fn open(&mut self) -> Result<Event> {
        let (session, path) = (self.session()?, self.path("PATH")?);
        let access = match self.word("MODE")? {
            b"r" => Access::Read,
            b"r+" => Access::Update,
            b"w" => Access::Replace,
            other => bail!("MODE is r, r+ or w, not {}; a space in a path is %20", quoted(other)),
        };
        let size = self.bytes("SIZE")?;
        ensure!(access != Access::Replace || size == 0, "w starts empty, so SIZE must be 0");
        Ok(Event::Open { session, path, access, size, tag: self.tag() })
    }

    fn word(&mut self, name: &str) -> Result<&'a [u8]> {
        self.0.next().with_context(|| format!("{name} is missing"))
    }

    fn number(&mut self, name: &str) -> Result<u64> {
        let word = self.word(name)?;
        let number = str::from_utf8(word).ok().and_then(|text| text.parse().ok());
        number.with_context(|| format!("{name} must be a whole number, not {}", quoted(word)))
    }

    fn session(&mut self) -> Result<u64> {
        self.number("the session's number")
    }

    fn bytes(&mut self, name: &str) -> Result<u64> {
        let bytes = self.number(name)?;
        ensure!(bytes <= FILE_BYTES_MAX, "{name} is over 16 TiB, the most that a file holds");
        Ok(bytes)
    }

    fn range(&mut self) -> Result<Range<u64>> {
        let start = self.bytes("OFFSET")?;
        let end = start + self.bytes("LENGTH")?;
        ensure!(end <= FILE_BYTES_MAX, "it ends beyond 16 TiB, the most that a file holds");
        Ok(start..end)
    }

    fn tag(&mut self) -> Option<Seed> {
        self.0.next().map(|tag| Seed::of(&[b"tag ", tag].concat()))
    }

    fn path(&mut self, name: &str) -> Result<RemotePath> {
        let word = self.word(name)?;
        let fault = |cause: &dyn std::fmt::Display| anyhow!("{name} {}: {cause}", quoted(word));
        let mut pieces = word.split(|&byte| byte == b'%');
        let mut bytes = pieces.next().unwrap_or_default().to_vec();
        for piece in pieces {
            let byte = piece.get(..2).and_then(|digits| hex::decode(digits).ok());
            bytes.extend(byte.ok_or_else(|| fault(&"% needs two hex digits; % itself is %25"))?);
            bytes.extend(&piece[2..]);
        }
        match RemotePath::parse(&bytes).map_err(|error| fault(&error))? {
            root if root.is_root() => Err(fault(&"it must be below the root")),
            path => Ok(path),
        }
    }
}

fn quoted(word: &[u8]) -> String {
    let more = if word.len() > QUOTED_BYTES_MAX { "..." } else { "" };
    format!("\"{}{more}\"", Escaped(&word[..word.len().min(QUOTED_BYTES_MAX)]))
}
