//! When a mount publishes.
//!
//! The error of RELEASE reaches nobody, so a file is published at FLUSH and FSYNC, and stays
//! writable. What is still unpublished at RELEASE, such as the pages of a mapping, is published
//! then. What the server will not take is handed to the proxy as a delayed write.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use larder_leases::Touch;
use larder_proto::{AttributeUpdate, Errno, Error, Result, Timestamp};

use super::{OpenFile, State};
use crate::{Fs, process};

const RETRY_EVERY: Duration = Duration::from_secs(2);

impl Fs {
    /// FLUSH is a third of the cost of reading a small file, and most readers have no use for it.
    pub(crate) fn needs_flush(&self, handle: u64) -> bool {
        self.handle(handle).is_ok_and(|handle| {
            handle.flags.write || handle.flags.truncate || !handle.file.locks.is_empty()
        })
    }

    pub(crate) async fn flush(self: &Arc<Self>, handle: u64, thread: u32) -> Result<()> {
        let handle = self.handle(handle)?;
        if !handle.flags.write
            && !handle.flags.truncate
            && !self.tree.lock().node(handle.file.node)?.attributes.version.is_empty()
        {
            return Ok(());
        }
        let (mut state, node, opener) =
            (handle.file.state.lock().await, handle.file.node, handle.opener);
        // A shell's `>` opens, duplicates and closes before the first write. Publishing that would
        // show others an empty file. But `touch` does just the same, and then closes again.
        if (state.session()?.is_changed() || state.wants_stamp) && !handle.file.is_written() {
            let is_still_open = move || {
                process::has_open(thread, node)
                    || (opener != thread && process::has_open(opener, node))
            };
            if tokio::task::spawn_blocking(is_still_open).await.unwrap_or(true) {
                return Ok(());
            }
        }
        if std::mem::take(&mut state.wants_stamp)
            && !state.session()?.is_changed()
            && !handle.uses_locks.load(Ordering::Relaxed)
        {
            drop(state);
            let update = AttributeUpdate { modified: Some(Timestamp::now()), ..Default::default() };
            self.set_attributes(node, update).await?;
            self.invalidate_attributes(node);
            return Ok(());
        }
        self.publish(&handle.file, &mut state).await
    }

    /// Unlike a close, this reaches the server even under delayed write.
    pub(crate) async fn fsync(self: &Arc<Self>, handle: u64) -> Result<()> {
        let handle = self.handle(handle)?;
        let mut state = handle.file.state.lock().await;
        self.publish(&handle.file, &mut state).await?;
        state.session()?.make_durable().await
    }

    pub(crate) async fn publish(
        self: &Arc<Self>,
        file: &OpenFile,
        state: &mut State,
    ) -> Result<()> {
        let Some(session) =
            state.session.as_mut().filter(|session| session.is_changed() && !session.is_orphan())
        else {
            return Ok(());
        };
        // So that fstat before the close and stat after it agree, which git relies on.
        session.set_attributes(AttributeUpdate {
            modified: Some(session.attributes().modified),
            ..Default::default()
        })?;
        session.publish().await.inspect_err(|error| tracing::warn!("cannot publish {error}"))?;
        // The descriptor can go on reading, whatever happens to the name.
        session.pin().await;
        self.published(file, state);
        Ok(())
    }

    /// Nobody calls a proxy back about its own publish, so the mount tells the kernel itself.
    fn published(self: &Arc<Self>, file: &OpenFile, state: &mut State) {
        let node = file.node;
        file.set_written(false);
        state.wants_stamp = false;
        let Some(session) = &state.session else { return };
        // The server's ctime is that of the publish. A close must not seem to change the file.
        let changed = self.tree.lock().node(node).map(|node| node.attributes.changed);
        self.reflect(node, session);
        let (place, is_current) = {
            let mut tree = self.tree.lock();
            if let (Ok(node), Ok(changed)) = (tree.node(node), changed) {
                node.attributes.changed = changed;
            }
            (tree.node(node).ok().and_then(|node| node.place.clone()), !tree.reclaim_name(node))
        };
        self.invalidate_attributes(node);
        place.iter().for_each(|(parent, _)| self.invalidate_attributes(*parent));
        if !is_current {
            // Not awaited: the caller may be a rename, which holds the lock that this needs.
            let (fs, touch) = (self.clone(), Touch::deep(session.path().clone()));
            self.closing.spawn(async move { fs.invalidate(&[touch]).await });
        }
    }

    /// The handle is gone when this returns, and the rest goes on in the background. Until that is
    /// done the node stays ahead, so later calls on its path find it and wait for it.
    pub(crate) fn release(self: &Arc<Self>, handle: u64) {
        let Some(handle) = self.files.handles.lock().remove(&handle) else { return };
        let had_locks = handle.file.locks.drop_handle(handle.id);
        let is_changed = || self.tree.lock().node(handle.file.node).is_ok_and(|node| node.is_ahead);
        if had_locks || is_changed() {
            let fs = self.clone();
            self.closing.spawn(async move {
                if handle.flags.write || fs.handles_on(handle.file.node).is_empty() {
                    fs.close(&handle.file).await;
                }
                // The close has reported any error.
                let _ = fs.after_unlock(&handle.file).await;
            });
        }
    }

    async fn close(self: &Arc<Self>, file: &Arc<OpenFile>) {
        let mut state = file.state.lock().await;
        let handles = self.handles_on(file.node);
        // Another writer will flush in its turn.
        if handles.iter().any(|handle| handle.flags.write)
            || self.hand_over(file, &mut state).await.is_ok()
        {
            return;
        }
        if self.files.stranded.lock().insert(file.node, file.clone()).is_none() {
            tracing::error!(
                "a closed file could not be published and is too large to keep safely; leave the mount running"
            );
            tokio::spawn(self.clone().keep_trying(file.clone()));
        }
    }

    /// Publishes, or else leaves it to the proxy to do so when it can.
    async fn hand_over(self: &Arc<Self>, file: &OpenFile, state: &mut State) -> Result<()> {
        if let Err(error) = self.publish(file, state).await {
            state.session()?.park().await.then_some(()).ok_or(error)?;
            self.published(file, state);
        }
        Ok(())
    }

    async fn keep_trying(self: Arc<Self>, file: Arc<OpenFile>) {
        loop {
            tokio::time::sleep(RETRY_EVERY).await;
            let mut state = file.state.lock().await;
            if self.hand_over(&file, &mut state).await.is_ok() {
                self.files.stranded.lock().remove(&file.node);
                return;
            }
        }
    }

    /// `is_unused` says that no program has anything open any more, though the kernel need not
    /// have sent every RELEASE.
    pub(crate) async fn finish(self: &Arc<Self>, is_unused: bool) -> Result<()> {
        let writable: Vec<_> = self
            .files
            .handles
            .lock()
            .values()
            .filter(|handle| handle.flags.write)
            .map(|handle| handle.file.node)
            .collect();
        for node in writable {
            // Makes the kernel hand over what was written through mappings.
            self.invalidate_content(node).await;
        }
        self.closing.close();
        self.closing.wait().await;
        let open: Vec<_> = self
            .files
            .handles
            .lock()
            .drain()
            .map(|(_, handle)| (handle.file.clone(), is_unused))
            .collect();
        let stranded: Vec<_> =
            self.files.stranded.lock().drain().map(|(_, file)| (file, true)).collect();
        let mut lost = Vec::new();
        for (file, is_closed) in stranded.into_iter().chain(open) {
            let mut state = file.state.lock().await;
            let is_safe = is_closed && self.hand_over(&file, &mut state).await.is_ok();
            // Half a file must not be published, and need not be lost.
            if let Some(mut session) = state
                .session
                .take()
                .filter(|session| session.is_changed() && !session.is_orphan() && !is_safe)
                && !session.park_as_conflict().await
            {
                lost.push(session.path().to_string());
            }
        }
        if lost.is_empty() {
            Ok(())
        } else {
            Err(Error::new(Errno::EIO, format!("changes are LOST in: {}", lost.join(", "))))
        }
    }
}
