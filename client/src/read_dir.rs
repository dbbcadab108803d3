//! Directory listings. Every name that leaves here is one valid path component.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt};

use bytes::Bytes;
use larder_proto::{Entry, Name, wire};
use tonic::Streaming;

use crate::{Error, Metadata, Result, connection::Connection};

/// The entries of a directory, in no particular order and without `.` and `..`.
///
/// Read it to the end or drop it: unread pages take up the connection's flow-control window.
#[derive(Debug)]
pub struct ReadDir {
    connection: Connection,
    pages: Streaming<wire::Page>,
    page: std::vec::IntoIter<wire::Entry>,
}

/// One entry of a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DirEntry {
    name: Name,
    metadata: Metadata,
}

impl ReadDir {
    /// The next entry, or `None` after the last.
    pub async fn next_entry(&mut self) -> Result<Option<DirEntry>> {
        loop {
            if let Some(entry) = self.page.next() {
                let Entry { name, attributes } = entry.try_into().map_err(Error)?;
                return Ok(Some(DirEntry { name, metadata: Metadata(attributes) }));
            }
            if !self.turn_page().await? {
                return Ok(None);
            }
        }
    }

    /// All the entries that are left.
    pub async fn collect(mut self) -> Result<Vec<DirEntry>> {
        let mut entries = Vec::new();
        while let Some(entry) = self.next_entry().await? {
            entries.push(entry);
        }
        Ok(entries)
    }

    pub(crate) async fn start(connection: Connection, path: Bytes) -> Result<Self> {
        let reply = connection.proxy().list(wire::ListRequest { path }).await;
        let pages = reply.map_err(|status| connection.error(&status))?.into_inner();
        let mut listing = Self { connection, pages, page: Vec::new().into_iter() };
        // A directory that cannot be listed fails here, not at its first entry.
        listing.turn_page().await?;
        Ok(listing)
    }

    async fn turn_page(&mut self) -> Result<bool> {
        let page = self.pages.message().await.map_err(|status| self.connection.error(&status))?;
        Ok(page.map(|page| self.page = page.entries.into_iter()).is_some())
    }
}

impl DirEntry {
    /// The entry's name: never empty, `.` or `..`, and without `/` or NUL.
    pub fn file_name(&self) -> &OsStr {
        OsStr::from_bytes(self.name.as_bytes())
    }

    /// Describes the entry itself, even if it is a symlink.
    pub fn metadata(&self) -> &Metadata {
        &self.metadata
    }
}
