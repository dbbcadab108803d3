//! Content that a server keeps outside the export, because it would otherwise have been lost.

use std::{fmt, str::FromStr};

use crate::attributes::checked_size;
use crate::{Errno, Error, Escaped, RemotePath, Result, Timestamp, wire};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Conflict {
    pub id: ConflictId,
    pub path: RemotePath,
    pub reason: Reason,
    pub size: u64,
    pub mode: u32,
    pub modified: Timestamp,
    pub kept: Timestamp,
}

/// Twelve hex digits: short enough to type, and safe as a file name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConflictId(pub [u8; 6]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Replaced,
    Unsent,
}

impl Conflict {
    /// Splits a list into messages that stay below gRPC's limit.
    pub fn pages(all: Vec<Self>) -> Vec<wire::ConflictPage> {
        let page = |some: &[Self]| wire::ConflictPage {
            conflicts: some.iter().cloned().map(Into::into).collect(),
        };
        all.chunks(512).map(page).collect()
    }
}

impl FromStr for ConflictId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut id = [0; 6];
        hex::decode_to_slice(text.trim(), &mut id).map(|()| Self(id)).map_err(|_| {
            let text = Escaped(&text.as_bytes()[..text.len().min(64)]);
            Error::new(
                Errno::ENOENT,
                format!("\"{text}\" is not a conflict's id; `larder conflicts` lists them"),
            )
        })
    }
}

impl fmt::Display for ConflictId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl TryFrom<wire::Conflict> for Conflict {
    type Error = Error;

    fn try_from(sent: wire::Conflict) -> Result<Self> {
        Ok(Self {
            id: sent.id.parse().map_err(Error::protocol)?,
            reason: if sent.reason() == wire::conflict::Reason::Unsent {
                Reason::Unsent
            } else {
                Reason::Replaced
            },
            path: RemotePath::from_wire(sent.path)?,
            size: checked_size(sent.size)?,
            mode: sent.mode & 0o7777,
            modified: sent.modified.unwrap_or_default().into(),
            kept: sent.kept.unwrap_or_default().into(),
        })
    }
}

impl From<Conflict> for wire::Conflict {
    fn from(conflict: Conflict) -> Self {
        let reason = match conflict.reason {
            Reason::Replaced => wire::conflict::Reason::Replaced,
            Reason::Unsent => wire::conflict::Reason::Unsent,
        };
        Self {
            id: conflict.id.to_string(),
            path: conflict.path.to_bytes(),
            reason: reason.into(),
            size: conflict.size,
            mode: conflict.mode,
            modified: Some(conflict.modified.into()),
            kept: Some(conflict.kept.into()),
        }
    }
}
