//! Content that the server keeps outside the export, because it would otherwise have been lost.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt, path::PathBuf, time::SystemTime};

use bytes::Bytes;
use larder_proto::wire::{self, conflict::Reason};
use tonic::Streaming;

use crate::{Error, Result, connection::Connection};

/// One kept version of a file. The server drops it after a while, or to make room for newer ones.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Conflict {
    /// Names it in calls: lower-case hex digits.
    pub id: String,
    /// Where the content was, or was meant to go, relative to the export.
    pub path: PathBuf,
    /// Why it was kept.
    pub reason: ConflictReason,
    /// The size in bytes.
    pub size: u64,
    /// The permission bits.
    pub mode: u32,
    /// When the content last changed.
    pub modified: SystemTime,
    /// When it became a conflict.
    pub kept: SystemTime,
}

/// Why the server keeps a [`Conflict`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ConflictReason {
    /// It was in the export, and was replaced by a writer that had not seen it.
    Replaced,
    /// It was a delayed write, and the file had changed by the time it reached the server.
    Unsent,
    /// A reason that a later release has added.
    Unknown,
}

/// The content of a [`Conflict`], a block at a time.
///
/// Read it to the end or drop it: unread blocks take up the connection's flow-control window.
#[derive(Debug)]
pub struct ConflictReader {
    pub(crate) connection: Connection,
    pub(crate) blocks: Streaming<wire::ConflictData>,
}

impl Conflict {
    pub(crate) fn from_wire(sent: wire::Conflict) -> Result<Self> {
        let reason = match sent.reason() {
            Reason::Replaced => ConflictReason::Replaced,
            Reason::Unsent => ConflictReason::Unsent,
            Reason::Unspecified => ConflictReason::Unknown,
        };
        let checked = larder_proto::Conflict::try_from(sent).map_err(Error)?;
        Ok(Self {
            id: checked.id.to_string(),
            path: OsStr::from_bytes(checked.path.as_bytes()).into(),
            reason,
            size: checked.size,
            mode: checked.mode,
            modified: checked.modified.into(),
            kept: checked.kept.into(),
        })
    }
}

impl ConflictReader {
    /// The next block, or `None` after the last.
    pub async fn read_bytes(&mut self) -> Result<Option<Bytes>> {
        let block = self.blocks.message().await.map_err(|status| self.connection.error(&status))?;
        Ok(block.map(|block| block.data))
    }

    /// All the content that is left.
    pub async fn collect(mut self) -> Result<Vec<u8>> {
        let mut content = Vec::new();
        while let Some(block) = self.read_bytes().await? {
            content.extend_from_slice(&block);
        }
        Ok(content)
    }
}
