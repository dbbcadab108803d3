//! Calls on names and attributes: stat, list, and changes to the tree.

use std::sync::Arc;

use larder_proto::{Action, Attributes, Change, Entry, Errno, RemotePath, Result, wire};
use tonic::Streaming;

use crate::resolve::{Walk, followed};
use crate::{Home, Proxy};

/// A directory being listed.
pub struct Listing {
    home: Arc<Home>,
    path: RemotePath,
    first: Option<Vec<Entry>>,
    rest: Streaming<wire::DirectoryPage>,
}

impl Proxy {
    /// `follow` is about a symlink in the last place.
    pub async fn stat(&self, path: &RemotePath, follow: bool) -> Result<Attributes> {
        let lookup = |path| async move {
            let found = self.home.lookup(&path).await?;
            if follow { followed(&path, found)? } else { found }.ok_or_else(|| Errno::ENOENT.into())
        };
        Walk::new(&self.home).run(path, lookup).await.map_err(|error| error.about(path))
    }

    pub async fn list(&self, path: &RemotePath) -> Result<Listing> {
        let list = |path| async move {
            let (first, rest) = self.home.link.read_directory(&path).await?;
            Ok(Listing { home: self.home.clone(), path, first, rest })
        };
        Walk::new(&self.home).run(path, list).await.map_err(|error| error.about(path))
    }

    /// Returns the attributes of the entry made, moved or changed.
    pub async fn apply(&self, change: Change) -> Result<Option<Attributes>> {
        let subject = change.paths().map(ToString::to_string).collect::<Vec<_>>().join(" -> ");
        self.apply_through_links(change).await.map_err(|error| error.about(subject))
    }

    async fn apply_through_links(&self, mut change: Change) -> Result<Option<Attributes>> {
        let mut walk = Walk::new(&self.home);
        loop {
            match (self.home.apply(&change).await, &mut change.action) {
                (Err(error), Action::Rename { to, .. }) => {
                    walk.redirect(error, [&mut change.path, to]).await?
                }
                (Err(error), _) => walk.redirect(error, [&mut change.path]).await?,
                (applied, _) => return applied,
            }
        }
    }
}

impl Home {
    /// `None` if the directory exists and the name does not.
    pub(crate) async fn lookup(&self, path: &RemotePath) -> Result<Option<Attributes>> {
        self.link.lookup(path, false).await
    }

    pub(crate) async fn apply(&self, change: &Change) -> Result<Option<Attributes>> {
        let attributes = self.link.mutate(change).await?;
        match &change.action {
            Action::RemoveFile => self.forget(&change.path).await,
            Action::Rename { to, .. } if *to != change.path => {
                // The version has changed, but the next open finds by hash that the content has not.
                if let Some(moved) = self.records.forget(&change.path).await {
                    if let Some(replaced) =
                        self.records.get(to).await.filter(|_| moved.is_complete())
                    {
                        self.records.supersede(&replaced, Some(&moved));
                    }
                    self.records.put(to, &moved).await;
                }
            }
            _ => {}
        }
        Ok(attributes)
    }
}

impl Listing {
    /// `None` after the last page.
    pub async fn next_page(&mut self) -> Result<Option<Vec<Entry>>> {
        match self.first.take() {
            Some(first) => Ok(Some(first)),
            None => self
                .home
                .link
                .next_page(&mut self.rest)
                .await
                .map_err(|failure| failure.error.about(&self.path)),
        }
    }
}
