//! Orders the calls on one export.
//!
//! A file's read lock covers finding its version and pinning it; its write lock covers swapping
//! it, up to the point where the swap is on stable storage. No lock is held during a transfer.

use std::sync::Arc;

use larder_folder::Folder;
use larder_locks::Locks;
use larder_proto::{Attributes, Change, Errno, Error, RemotePath, Result, Version};
use tokio_util::task::TaskTracker;

use crate::once::{ChangeId, Once, Outcome};
use crate::stagings::Stagings;
use crate::store::{Pages, Pin, Publish, Staging, Store};
use crate::{Config, joined};

pub(crate) struct Export {
    store: Arc<dyn Store>,
    locks: Locks<RemotePath>,
    once: Once,
    changes: TaskTracker,
    read_only: bool,
    pub stagings: Stagings,
    _state: Folder,
}

impl Export {
    pub(crate) fn new(store: Arc<dyn Store>, state: Folder, config: &Config) -> Self {
        Self {
            store,
            locks: Locks::default(),
            once: Once::new(),
            changes: TaskTracker::new(),
            read_only: config.read_only,
            stagings: Stagings::default(),
            _state: state,
        }
    }

    pub(crate) fn epoch(&self) -> u64 {
        self.once.epoch()
    }

    pub(crate) async fn lookup(
        &self,
        path: &RemotePath,
        for_writing: bool,
    ) -> Result<Option<Attributes>> {
        let _lock = self.locks.read(path).await;
        if for_writing {
            self.check_writable(path).await?;
        }
        self.store.lookup(path).await
    }

    pub(crate) async fn list(&self, path: &RemotePath) -> Result<Pages> {
        self.store.list(path).await
    }

    pub(crate) async fn open(
        &self,
        path: &RemotePath,
        for_writing: bool,
    ) -> Result<Option<Arc<dyn Pin>>> {
        let _lock = self.locks.read(path).await;
        if for_writing {
            self.check_writable(path).await?;
        }
        self.store.pin(path).await
    }

    pub(crate) async fn resume(
        &self,
        path: &RemotePath,
        version: &Version,
    ) -> Result<Arc<dyn Pin>> {
        self.store.pin_version(path, version).await
    }

    pub(crate) async fn stage(&self, path: &RemotePath) -> Result<Arc<dyn Staging>> {
        self.refuse_if_read_only()?;
        self.store.stage(path).await
    }

    /// Publishes the staging that `staging` gives, unless this change was applied before.
    pub(crate) async fn publish(
        self: &Arc<Self>,
        id: ChangeId,
        staging: Result<Arc<dyn Staging>>,
        publish: Publish,
    ) -> Result<Outcome> {
        let export = self.clone();
        self.change(id, async move {
            let staging = staging?;
            staging.prepare(publish.size).await?;
            let _lock = export.locks.write(&publish.path).await;
            let (attributes, settled) = staging.publish(publish).await?;
            Ok(Outcome { attributes: Some(attributes), settled })
        })
        .await
    }

    pub(crate) async fn mutate(
        self: &Arc<Self>,
        id: ChangeId,
        change: Change,
    ) -> Result<Option<Attributes>> {
        let export = self.clone();
        let applied = self.change(id, async move {
            let _locks = export.locks.write_all(change.paths().cloned().collect()).await;
            Ok(Outcome { attributes: export.store.apply(change).await?, settled: false })
        });
        Ok(applied.await?.attributes)
    }

    /// Runs a change in a task of its own, so that a proxy that goes away cannot stop it halfway.
    async fn change(
        self: &Arc<Self>,
        id: ChangeId,
        apply: impl Future<Output = Result<Outcome>> + Send + 'static,
    ) -> Result<Outcome> {
        self.refuse_if_read_only()?;
        if self.changes.is_closed() {
            return Err(Error::new(Errno::EHOSTUNREACH, "server unreachable: it is shutting down"));
        }
        let export = self.clone();
        joined(self.changes.spawn(async move { export.once.run(id, apply).await }).await)
    }

    /// Refuses further changes and waits for those under way.
    pub(crate) async fn finish(&self) {
        self.changes.close();
        self.changes.wait().await;
    }

    async fn check_writable(&self, path: &RemotePath) -> Result<()> {
        self.refuse_if_read_only()?;
        self.store.check_writable(path).await
    }

    fn refuse_if_read_only(&self) -> Result<()> {
        if self.read_only {
            Err(Error::new(Errno::EROFS, "the export is read-only"))
        } else {
            Ok(())
        }
    }
}
