//! The default store: an ordinary directory, which other programs may use at the same time.
//!
//! The directory is the only truth. Every table here is a bounded hint that a restart may lose.

mod changes;
mod hints;
mod io;
mod listing;
mod pin;
mod publish;
mod root;
mod spool;
mod staging;
mod versions;

use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use larder_folder::Folder;
use larder_proto::{Attributes, Change, RemotePath, Result, Version};

use self::hints::Hints;
use self::pin::Pins;
use self::root::Root;
use self::spool::Spool;
use self::staging::StagedFile;
use self::versions::Lineage;
use super::{Pages, Pin, Staging, Store};
use crate::blocking;

pub(crate) struct DirectoryStore(Arc<Directory>);

struct Directory {
    root: Root,
    spool: Spool,
    lineage: Lineage,
    pins: Pins,
    hints: Hints,
}

impl DirectoryStore {
    pub(crate) fn open(root: &Path, state: &Folder) -> Result<Self> {
        let root = Root::open(root)?;
        let spool = Spool::open(&state.subfolder("staging")?, &root)?;
        let (lineage, pins, hints) = Default::default();
        Ok(Self(Arc::new(Directory { root, spool, lineage, pins, hints })))
    }
}

impl Directory {
    /// Runs blocking work on `path` off the async runtime.
    async fn at<T: Send + 'static>(
        self: &Arc<Self>,
        path: &RemotePath,
        work: impl FnOnce(&Arc<Self>, &RemotePath) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (directory, path) = (self.clone(), path.clone());
        blocking(move || work(&directory, &path)).await
    }
}

#[async_trait]
impl Store for DirectoryStore {
    async fn lookup(&self, path: &RemotePath) -> Result<Option<Attributes>> {
        self.0
            .at(path, |dir, path| dir.root.find(path)?.map(|node| node.attributes()).transpose())
            .await
    }

    async fn check_writable(&self, path: &RemotePath) -> Result<()> {
        self.0.at(path, |dir, path| dir.root.check_writable(path)).await
    }

    async fn list(&self, path: &RemotePath) -> Result<Pages> {
        self.0.at(path, listing::open).await
    }

    async fn pin(&self, path: &RemotePath) -> Result<Option<Arc<dyn Pin>>> {
        Ok(pin::current(&self.0, path).await?.map(|pin| Arc::new(pin) as _))
    }

    async fn pin_version(&self, path: &RemotePath, version: &Version) -> Result<Arc<dyn Pin>> {
        Ok(Arc::new(pin::of_version(&self.0, path, version).await?))
    }

    async fn stage(&self, path: &RemotePath) -> Result<Arc<dyn Staging>> {
        Ok(Arc::new(self.0.at(path, StagedFile::create).await?))
    }

    async fn apply(&self, change: Change) -> Result<Option<Attributes>> {
        self.0.at(&change.path, |dir, path| changes::apply(dir, path, change.action)).await
    }
}
