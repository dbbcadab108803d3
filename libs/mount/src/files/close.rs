//! When a mount publishes.
//!
//! The error of RELEASE reaches nobody, so a file is published at FLUSH and FSYNC, and stays
//! writable. What is still unpublished at RELEASE, such as the pages of a mapping, is published
//! then. What the server will not take is handed to the proxy as a delayed write, or else stays
//! [unsent](super::unsent) and is tried again on the terms of a delayed write.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::future::join_all;
use larder_leases::Touch;
use larder_proto::{AttributeUpdate, Errno, Error, RemotePath, Result, Timestamp, joined};
use tokio::sync::MutexGuard;
use tokio::time::sleep;

use super::{Handle, OpenFile, State};
use crate::tree::NodeId;
use crate::{Fs, process};

/// A server that is back gets the file soon, and one that refuses it is not kept busy.
pub(super) const RETRY_EVERY: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
enum Attempt {
    /// By a program, so the last close wins.
    Asked,
    /// By the mount itself, as for a close that has failed. It must not replace what was written since.
    Unasked,
}

impl Fs {
    /// FLUSH is a third of the cost of reading a small file, and most readers have no use for it.
    pub(crate) fn needs_flush(&self, handle: u64) -> bool {
        self.handle(handle).is_ok_and(|handle| {
            handle.flags.write || handle.flags.truncate || !handle.file.locks.is_empty()
        })
    }

    /// `thread` has closed one of the handle's descriptors. A handle that the mount opened for
    /// itself has none, and no thread.
    pub(crate) async fn flush(self: &Arc<Self>, handle: u64, thread: Option<u32>) -> Result<()> {
        let handle = self.handle(handle)?;
        let file = &handle.file;
        if !handle.flags.write
            && !handle.flags.truncate
            && !self.tree.lock().node(file.node)?.attributes.version.is_empty()
        {
            return Ok(());
        }
        let mut state = file.state.lock().await;
        handle.set_closes_at_release(false);
        // A shell's `>` opens, duplicates and closes before the first write. Publishing that would
        // show others an empty file. But `touch` does just the same, and then closes again.
        if let Some(thread) = thread
            && (state.session()?.is_changed() || state.wants_stamp)
            && !file.is_written()
        {
            let is_still_open = is_still_open(&handle, thread).await;
            if is_still_open != Some(false) {
                handle.set_closes_at_release(is_still_open.is_none());
                return Ok(());
            }
        }
        if !state.session()?.is_changed() {
            return self.stamp(&handle, state).await;
        }
        file.set_as_closed(true);
        let published = self.publish(file, &mut state).await;
        if published.is_err() && state.has_changes() {
            state.has_failed_close = true;
            self.note_unsent(file);
            self.files.unsent.mark_at_risk(file, state.session()?).await;
        }
        published
    }

    /// Gives a new mtime to a file that `O_TRUNC` found empty.
    async fn stamp(
        self: &Arc<Self>,
        handle: &Handle,
        mut state: MutexGuard<'_, State>,
    ) -> Result<()> {
        if !std::mem::take(&mut state.wants_stamp) || handle.uses_locks.load(Ordering::Relaxed) {
            return Ok(());
        }
        drop(state);
        let update = AttributeUpdate { modified: Some(Timestamp::now()), ..Default::default() };
        self.set_attributes(handle.file.node, update).await?;
        self.invalidate_attributes(handle.file.node);
        Ok(())
    }

    /// Unlike a close, this reaches the server even under delayed write.
    pub(crate) async fn fsync(self: &Arc<Self>, handle: u64) -> Result<()> {
        let handle = self.handle(handle)?;
        let mut state = handle.file.state.lock().await;
        handle.file.set_as_closed(true);
        self.publish(&handle.file, &mut state).await?;
        state.session()?.make_durable().await
    }

    pub(crate) async fn publish(
        self: &Arc<Self>,
        file: &OpenFile,
        state: &mut State,
    ) -> Result<()> {
        self.publish_as(Attempt::Asked, file, state).await
    }

    /// Fails with ESTALE rather than replace a file that the session has not seen.
    pub(crate) async fn publish_if_unchanged(
        self: &Arc<Self>,
        file: &OpenFile,
        state: &mut State,
    ) -> Result<()> {
        self.publish_as(Attempt::Unasked, file, state).await
    }

    async fn publish_as(
        self: &Arc<Self>,
        attempt: Attempt,
        file: &OpenFile,
        state: &mut State,
    ) -> Result<()> {
        let Some(session) =
            state.session.as_mut().filter(|session| session.is_changed() && !session.is_orphan())
        else {
            self.files.unsent.leave(file);
            return Ok(());
        };
        // So that fstat before the close and stat after it agree, which git relies on.
        session.set_attributes(AttributeUpdate {
            modified: Some(session.attributes().modified),
            ..Default::default()
        })?;
        let sent = match attempt {
            _ if state.is_left_behind => session.send_unsent().await,
            Attempt::Asked => session.publish().await.map(|()| None),
            Attempt::Unasked => session.publish_if_unchanged().await.map(|()| None),
        };
        if let Some(id) = sent.inspect_err(|error| tracing::warn!("cannot publish {error}"))? {
            let path = session.path().clone();
            let error = Error::new(Errno::ESTALE, format!("kept as conflict {id}")).about(&path);
            self.published(file, state);
            self.invalidate_soon(path);
            return Err(error);
        }
        // The descriptor can go on reading, whatever happens to the name.
        session.pin().await;
        self.published(file, state);
        Ok(())
    }

    /// Nobody calls a proxy back about its own publish, so the mount tells the kernel itself.
    fn published(self: &Arc<Self>, file: &OpenFile, state: &mut State) {
        let node = file.node;
        file.set_written(false);
        self.files.unsent.leave(file);
        (state.wants_stamp, state.has_failed_close, state.is_left_behind) = (false, false, false);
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
            self.invalidate_soon(session.path().clone());
        }
    }

    /// Not awaited: the caller may be a rename, which holds the lock that this needs.
    fn invalidate_soon(self: &Arc<Self>, path: RemotePath) {
        let fs = self.clone();
        self.closing.spawn(async move { fs.invalidate(&[Touch::deep(path)]).await });
    }

    /// The handle is gone when this returns, and the rest goes on in the background. Until that is
    /// done the node stays ahead, so later calls on its path find it and wait for it.
    pub(crate) fn release(self: &Arc<Self>, handle: u64) {
        let Ok(handle) = self.handle(handle) else { return };
        let is_close = handle.closes_at_release();
        let is_changed = self.tree.lock().node(handle.file.node).is_ok_and(|node| node.is_ahead);
        let is_due = is_changed && (is_close || self.is_last_to_flush(&handle));
        if is_due {
            if is_close {
                handle.file.set_as_closed(true);
            }
            // Before the handle goes, so that whoever looks at both finds one of them.
            self.note_unsent(&handle.file);
        }
        self.files.handles.lock().remove(&handle.id);
        let had_locks = handle.file.locks.drop_handle(handle.id);
        if had_locks || is_changed || is_close {
            let fs = self.clone();
            self.closing.spawn(async move {
                if is_due {
                    // The log and `sync` tell of an error.
                    let _ = fs.send(&handle.file).await;
                } else if is_close {
                    let stamped = fs.stamp(&handle, handle.file.state.lock().await).await;
                    stamped.unwrap_or_else(|error| tracing::warn!("cannot set an mtime: {error}"));
                }
                // The close has reported any error.
                let _ = fs.after_unlock(&handle.file).await;
            });
        }
    }

    /// Otherwise another writer will flush in its turn. A reader leaves it to any other handle.
    fn is_last_to_flush(&self, handle: &Handle) -> bool {
        let handles = self.handles_on(handle.file.node);
        let mut others = handles.iter().filter(|other| other.id != handle.id);
        others.all(|other| handle.flags.write && !other.flags.write)
    }

    pub(super) fn has_writer(&self, node: NodeId) -> bool {
        self.handles_on(node).iter().any(|handle| handle.flags.write)
    }

    /// Counts the file as unsent, and tries to send it for as long as it is.
    fn note_unsent(self: &Arc<Self>, file: &Arc<OpenFile>) {
        let Some(left) = self.files.unsent.enter(file) else { return };
        let (fs, file) = (self.clone(), file.clone());
        tokio::spawn(async move {
            while left.run_until_cancelled(sleep(RETRY_EVERY)).await.is_some() {
                let _ = fs.send(&file).await;
            }
        });
    }

    /// One attempt to get an unsent file to the server, or into the proxy's journal.
    async fn send(self: &Arc<Self>, file: &OpenFile) -> Result<()> {
        let mut state = file.state.lock().await;
        if !self.files.unsent.has(file) {
            return Ok(());
        }
        if state.has_changes() {
            // First, since an attempt can last for the whole timeout.
            self.files.unsent.mark_at_risk(file, state.session()?).await;
        }
        let sent = if !self.has_writer(file.node) {
            self.hand_over(file, &mut state).await
        } else if state.has_changes() && !file.is_as_closed() {
            let cause = "a program is writing it again, and it is sent when that one closes it";
            Err(Error::new(Errno::EBUSY, cause).about(state.session()?.path()))
        } else {
            // Not into the journal, or the next close would find nothing to publish, and succeed.
            let attempt = if state.has_failed_close { Attempt::Unasked } else { Attempt::Asked };
            let published = self.publish_as(attempt, file, &mut state).await;
            state.has_failed_close = published.is_err() && state.has_changes();
            published
        };
        // If it has become a conflict, a report tells of that.
        if state.has_changes() { sent } else { Ok(()) }
    }

    /// Publishes, or else leaves it to the proxy to do so when it can.
    pub(super) async fn hand_over(
        self: &Arc<Self>,
        file: &OpenFile,
        state: &mut State,
    ) -> Result<()> {
        // A server that has just failed would keep the changes waiting in memory.
        if std::mem::take(&mut state.has_failed_close) {
            if self.park(file, state).await {
                return Ok(());
            }
            state.is_left_behind = true;
        }
        match self.publish(file, state).await {
            Err(error) if state.has_changes() && !self.park(file, state).await => {
                state.is_left_behind = true;
                Err(error)
            }
            _ => Ok(()),
        }
    }

    /// False if the journal cannot hold the changes.
    async fn park(self: &Arc<Self>, file: &OpenFile, state: &mut State) -> bool {
        let Some(session) = state.session.as_mut().filter(|it| !it.is_orphan()) else {
            return false;
        };
        let is_parked = session.park().await;
        if is_parked {
            self.published(file, state);
        }
        is_parked
    }

    /// For `sync`: tries to send every closed file that is on the server with the index `home`.
    pub(crate) async fn send_closed(self: &Arc<Self>, home: Option<usize>) -> Result<()> {
        self.await_releases().await;
        let mut files = self.files.unsent.files();
        files.retain(|file| {
            let path = self.tree.lock().path(file.node);
            home.is_none_or(|home| path.is_ok_and(|path| self.proxy.home_of(&path) == home))
        });
        // In tasks, because a publish must end even if the caller gives up.
        let sending = files.into_iter().map(|file| {
            let fs = self.clone();
            self.closing.spawn(async move { fs.send(&file).await })
        });
        let sent = join_all(sending).await;
        let failures: Vec<_> = sent.into_iter().map(joined).filter_map(Result::err).collect();
        match failures.first() {
            None => Ok(()),
            Some(first) => Err(first.clone().about(format_args!(
                "{} unsent, and kept only while the mount runs",
                failures.len()
            ))),
        }
    }

    /// Gives up the changes of the closed files at `path`. False if there are none.
    pub(crate) async fn discard_closed(self: &Arc<Self>, path: &RemotePath) -> Result<bool> {
        self.await_releases().await;
        let mut files = self.files.unsent.files();
        files.retain(|file| self.tree.lock().path(file.node).is_ok_and(|at| at == *path));
        let mut has_discarded = false;
        for file in files {
            let mut state = file.state.lock().await;
            if !self.files.unsent.has(&file) || !state.has_changes() {
                continue;
            }
            if self.has_writer(file.node) {
                let cause = "a program has it open for writing; try again once that has closed it";
                return Err(Error::new(Errno::EBUSY, cause).about(path));
            }
            state.session()?.discard().await;
            self.published(&file, &mut state);
            has_discarded = true;
        }
        Ok(has_discarded)
    }

    /// Files and bytes.
    pub(crate) fn count_unsent(&self) -> (u64, u64) {
        let files = self.files.unsent.files();
        let size = |file: &Arc<OpenFile>| {
            self.tree.lock().node(file.node).map_or(0, |node| node.attributes.size)
        };
        (files.len() as u64, files.iter().map(size).sum())
    }

    /// Returns once every RELEASE that stands for a close, and that the kernel has queued, is in.
    ///
    /// close(2) and munmap(2) do not wait for RELEASE. But calls arrive in order, and the kernel
    /// never answers a statfs itself.
    pub(crate) async fn await_releases(&self) {
        if self.files.handles.lock().values().any(|handle| handle.closes_at_release()) {
            let mountpoint = self.mountpoint.clone();
            let _ = tokio::task::spawn_blocking(move || rustix::fs::statfs(&mountpoint)).await;
        }
    }
}

/// Whether the process that closes, or the one that opened, still has the file open for writing.
async fn is_still_open(handle: &Handle, thread: u32) -> Option<bool> {
    let (node, opener) = (handle.file.node, handle.opener);
    let look = move || match process::has_open(thread, node)? {
        false if opener != thread => process::has_open(opener, node),
        has_open => Some(has_open),
    };
    tokio::task::spawn_blocking(look).await.ok()?
}
