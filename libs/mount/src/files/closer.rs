//! When a mount publishes, and what becomes of changes that the server will not take.
//!
//! The error of RELEASE reaches nobody, so a file is published at FLUSH and FSYNC, and stays
//! writable. What is still unpublished at RELEASE, such as the pages of a mapping, is published
//! then. What the server will not take is handed to the proxy as a delayed write, or else stays
//! *unsent* here and is tried again on the same terms. `sync` and the stats cover unsent files.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use larder_proto::{Errno, Error, RemotePath, Result, joined};
use larder_proxy::FileLock;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::catch_up::send_waiting_writes;
use super::file::Unsent;
use super::held::lock_lost;
use super::{Attempt, Handle, Held, OpenFile, OpenFiles, appends};
use crate::process;

/// A server that is back gets the file soon, and one that refuses it is not kept busy.
pub(super) const RETRY_EVERY: Duration = Duration::from_secs(2);

pub(crate) struct Closer {
    files: Arc<OpenFiles>,
    /// Work that goes on after its call has been answered.
    pub tasks: TaskTracker,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Closed {
    Done,
    /// `O_TRUNC` found the file empty, and only its mtime is still to be set.
    WantsStamp,
}

impl Closer {
    pub(crate) fn new(files: Arc<OpenFiles>) -> Self {
        Self { files, tasks: TaskTracker::new() }
    }

    /// `thread` has closed one of the handle's descriptors. A handle that the mount opened for
    /// itself has none, and no thread.
    pub(crate) async fn flush(&self, handle: &Handle, thread: Option<u32>) -> Result<Closed> {
        if !handle.flags.may_change() {
            return Ok(Closed::Done);
        }
        Box::pin(flush(handle, thread)).await
    }

    /// The program no longer waits for its FLUSH, so `sync` has to cover the file.
    pub(crate) fn abandon_flush(&self, handle: &Handle) {
        if handle.flags.write && handle.file.has_changes() == Ok(true) {
            note_unsent(&handle.file);
        }
    }

    /// Unlike a close, this reaches the server even under delayed write.
    pub(crate) async fn fsync(&self, handle: &Handle) -> Result<()> {
        appends::end_write(handle);
        let mut held = appends::hold_between_writes(&handle.file, None).await?;
        if held.is_fenced(handle.node) {
            return Err(lock_lost());
        }
        handle.file.status().is_as_closed = true;
        held.publish(Attempt::Asked).await?;
        match held.head() {
            Ok(head) => head.make_durable().await,
            Err(_) => Ok(()),
        }
    }

    /// The handle is gone when this returns. The result, if any, is the rest of the work. Until that
    /// is done the inode has its changes, so later calls on its name find them.
    pub(crate) fn release(
        &self,
        handle: Arc<Handle>,
    ) -> Option<impl Future<Output = Closed> + use<>> {
        let (file, is_close) = (&handle.file, handle.closes_at_release());
        let has_changes = file.has_changes() == Ok(true);
        let (is_due, has_other_nodes) = {
            let status = &mut *file.status();
            // Otherwise another writer will flush in its turn. A reader leaves it to any other handle.
            let mut others = status.users.iter().filter(|other| other.handle != handle.id);
            let has_other_nodes = others.clone().any(|other| other.node != handle.node);
            let is_last = others.all(|other| handle.flags.write && !other.flags.write);
            status.is_as_closed |= has_changes && is_close;
            (has_changes && (is_close || is_last), has_other_nodes)
        };
        if is_due {
            // Before the handle goes, so that whoever looks at both finds one of them.
            note_unsent(file);
        }
        self.files.remove_handle(&handle);
        (is_due || is_close || has_other_nodes).then_some(async move {
            if is_due {
                // The log and `sync` tell of an error.
                let _ = send(&handle.file).await;
            } else {
                // Holding it drops a copy that nobody reads any more.
                let _held = Held::new(&handle.file).await;
                if is_close {
                    return stamp(&handle);
                }
            }
            Closed::Done
        })
    }

    /// For `sync`: tries to send every closed file that is on the server with the index `home`.
    pub(crate) async fn send_closed(&self, home: Option<usize>) -> Result<()> {
        let mut files = self.unsent().await;
        files.retain(|file| {
            let path = file.names.last_path(file.inode);
            home.is_none_or(|home| path.is_ok_and(|path| file.names.proxy.home_of(&path) == home))
        });
        // In tasks, because a publish must end even if the caller gives up.
        let sending =
            files.into_iter().map(|file| self.tasks.spawn(async move { send(&file).await }));
        let sent = join_all(sending).await;
        let failures: Vec<_> = sent.into_iter().map(joined).filter_map(Result::err).collect();
        let Some(first) = failures.first() else { return Ok(()) };
        let subject = format!("{} unsent, and kept only while the mount runs", failures.len());
        Err(first.clone().about(subject))
    }

    /// Gives up the changes of the closed files at `path`. False if there are none.
    pub(crate) async fn discard_closed(&self, path: &RemotePath) -> Result<bool> {
        let mut has_discarded = false;
        for file in self.unsent().await {
            if file.names.last_path(file.inode).as_ref() != Ok(path) {
                continue;
            }
            let mut held = Held::new(&file).await?;
            if !file.is_unsent() || !held.has_changes() {
                continue;
            }
            if file.has_writer() {
                let cause = "a program has it open for writing; try again once that has closed it";
                return Err(Error::new(Errno::EBUSY, cause).about(path));
            }
            held.discard().await;
            has_discarded = true;
        }
        Ok(has_discarded)
    }

    /// With their sizes.
    pub(crate) fn unsent_files(&self) -> Vec<(RemotePath, u64)> {
        let mut files = self.files.all();
        files.retain(|file| file.is_unsent());
        let size = |file: &Arc<OpenFile>| {
            file.names.table(|table| table.inode(file.inode).map_or(0, |it| it.attributes.size))
        };
        files
            .iter()
            .map(|file| (file.names.last_path(file.inode).unwrap_or_default(), size(file)))
            .collect()
    }

    /// The end of the mount: every change that it holds goes to the server or into the journal. What
    /// a program has closed is published. Half a write must not be, and becomes a conflict. It does
    /// not return while the mount has the only copy of either.
    ///
    /// `is_unused` says that no program has anything open any more, though the kernel need not
    /// have sent every RELEASE. An aborted connection looks the same.
    pub(crate) async fn finish(&self, is_unused: bool) -> Result<()> {
        for handle in self.files.all_handles() {
            if !is_unused {
                handle.file.collect_mapped_writes().await;
            } else if handle.closes_at_release()
                && let Some(rest) = self.release(handle)
            {
                self.tasks.spawn(rest);
            }
        }
        self.files.close();
        self.tasks.close();
        self.tasks.wait().await;
        let saved = join_all(self.files.all().iter().map(save_in_the_end)).await;
        let failures: Vec<_> =
            saved.into_iter().filter_map(Result::err).map(|error| error.to_string()).collect();
        if failures.is_empty() { Ok(()) } else { Err(Error::new(Errno::EIO, failures.join("; "))) }
    }

    /// With those whose RELEASE the kernel has only queued so far.
    async fn unsent(&self) -> Vec<Arc<OpenFile>> {
        self.files.names.invalidator.drain().await;
        let mut files = self.files.all();
        files.retain(|file| file.is_unsent());
        files
    }
}

/// No call tells a program that a write through a mapping has failed, and the next holder would go
/// on without it. With an outdated lock table, LMDB drops the last commit.
pub(crate) async fn keep_until_sent(file: Arc<OpenFile>, lock: Arc<FileLock>) {
    while !lock.fence().is_lost() && has_waiting_writes(&file).await {
        sleep(RETRY_EVERY).await;
    }
}

/// After one more attempt to send them, unless a program is writing the file again.
pub(crate) async fn has_waiting_writes(file: &Arc<OpenFile>) -> bool {
    let Ok(mut held) = Held::new(file).await else { return true };
    let is_half_written =
        held.head_has_changes() && file.has_writer() && !file.status().is_as_closed;
    is_half_written || send_waiting_writes(&mut held).await.is_err()
}

async fn flush(handle: &Handle, thread: Option<u32>) -> Result<Closed> {
    let file = &handle.file;
    appends::end_write(handle);
    let mut held = appends::hold_between_writes(file, None).await?;
    handle.set_closes_at_release(false);
    let closed = if held.is_fenced(handle.node) {
        Err(lock_lost())
    } else {
        // A shell's `>` opens, duplicates and closes before the first write. Publishing that would
        // show others an empty file. But `touch` does just the same, and then closes again.
        let is_unwritten = {
            let status = file.status();
            !status.is_written && (status.wants_stamp || held.head_has_changes())
        };
        if let Some(thread) = thread.filter(|_| is_unwritten) {
            let is_still_open = is_still_open(handle, thread).await;
            if is_still_open != Some(false) {
                handle.set_closes_at_release(is_still_open.is_none());
                return Ok(Closed::Done);
            }
        }
        if !held.head_has_changes() {
            return Ok(stamp(handle));
        }
        file.status().is_as_closed = true;
        held.publish(Attempt::Asked).await.map(|()| Closed::Done)
    };
    if closed.is_err() {
        let diverted = held.divert_fenced().await;
        file.status().has_failed_close |= held.head_has_changes() && !held.is_fenced(handle.node);
        if diverted.is_err() || file.status().has_failed_close {
            note_unsent(file);
            mark_at_risk(&mut held).await;
        }
    }
    closed
}

fn stamp(handle: &Handle) -> Closed {
    let wants_stamp = std::mem::take(&mut handle.file.status().wants_stamp);
    if wants_stamp && !handle.has_locked() { Closed::WantsStamp } else { Closed::Done }
}

/// Whether the process that closes, or the one that opened, still has the file open for writing.
async fn is_still_open(handle: &Handle, thread: u32) -> Option<bool> {
    let (file, opener) = (&handle.file, handle.opener);
    let number = file.names.table(|table| table.inode(file.inode).map(|it| it.number)).ok()?;
    let invalidator = file.names.invalidator.clone();
    let look = move || {
        let file = (invalidator.device_number()?, number);
        match process::has_open(thread, file)? {
            false if opener != thread => process::has_open(opener, file),
            has_open => Some(has_open),
        }
    };
    tokio::task::spawn_blocking(look).await.ok()?
}

/// Counts the file as unsent, and tries to send it for as long as it is.
fn note_unsent(file: &Arc<OpenFile>) {
    let left = CancellationToken::new();
    match &mut file.status().unsent {
        Some(_) => return,
        unsent => *unsent = Some(Unsent { mark: None, _ends_retries: left.clone().drop_guard() }),
    }
    let file = file.clone();
    tokio::spawn(async move {
        while left.run_until_cancelled(sleep(RETRY_EVERY)).await.is_some() {
            let _ = send(&file).await;
        }
    });
}

/// Sees that the loss of an unsent file is reported if the mount is killed.
async fn mark_at_risk(held: &mut Held) {
    let file = held.file.clone();
    let is_due = file.status().unsent.as_ref().is_some_and(|unsent| unsent.mark.is_none());
    let Some(copy) = held.copies.all().find(|copy| is_due && copy.has_changes()) else { return };
    match copy.session.mark_at_risk().await {
        Ok(mark) => {
            if let Some(unsent) = &mut file.status().unsent {
                unsent.mark = Some(mark);
            }
        }
        Err(error) => {
            tracing::warn!("{}: cannot note that it is unsent: {error}", copy.session.path())
        }
    }
}

/// One attempt to get an unsent file to the server, or into the proxy's journal.
async fn send(file: &Arc<OpenFile>) -> Result<()> {
    let mut held = Held::new(file).await?;
    if !file.is_unsent() {
        return Ok(());
    }
    // First, since an attempt can last for the whole timeout.
    mark_at_risk(&mut held).await;
    let (is_as_closed, has_failed_close) = {
        let status = file.status();
        (status.is_as_closed, status.has_failed_close)
    };
    let sent = if !file.has_writer() {
        hand_over(&mut held).await
    } else if held.head_has_changes() && !is_as_closed {
        let cause = "a program is writing it again, and it is sent when that one closes it";
        Err(Error::new(Errno::EBUSY, cause).about(held.head()?.path()))
    } else {
        // Not into the journal, or the next close would find nothing to publish, and succeed.
        let published =
            held.publish(if has_failed_close { Attempt::Unasked } else { Attempt::Asked }).await;
        file.status().has_failed_close = published.is_err() && held.head_has_changes();
        published
    };
    let diverted = held.divert_fenced().await;
    // If it has become a conflict, a report tells of that.
    if held.has_changes() { diverted.and(sent) } else { Ok(()) }
}

/// Publishes, or else leaves it to the proxy to do so when it can.
async fn hand_over(held: &mut Held) -> Result<()> {
    // A server that has just failed would keep the changes waiting in memory.
    let has_failed_close = std::mem::take(&mut held.file.status().has_failed_close);
    if has_failed_close {
        if held.park().await {
            return Ok(());
        }
        held.file.status().is_left_behind = true;
    }
    match held.publish(Attempt::Asked).await {
        Err(error) if held.head_has_changes() && !held.park().await => {
            held.file.status().is_left_behind = true;
            Err(error)
        }
        _ => Ok(()),
    }
}

/// Tries until the changes are safe. An error says that they are not where they were written.
async fn save_in_the_end(file: &Arc<OpenFile>) -> Result<()> {
    let mut has_warned = false;
    loop {
        let mut held = Held::within_path_lock(file).await;
        match save(&mut held).await {
            Ok(notice) => {
                *held.copies = Default::default();
                return notice.map_or(Ok(()), |notice| Err(Error::new(Errno::ESTALE, notice)));
            }
            Err(error) if !std::mem::replace(&mut has_warned, true) => tracing::error!(
                "{error}; the cache cannot keep its changes, so the mount waits until the server \
                 takes them; `kill -9 {}` discards them",
                std::process::id()
            ),
            Err(_) => {}
        }
        drop(held);
        sleep(RETRY_EVERY).await;
    }
}

/// One attempt. Returns a notice for the user if the server now keeps the changes as a conflict.
async fn save(held: &mut Held) -> Result<Option<String>> {
    if !held.has_changes() {
        return Ok(None);
    }
    let file = held.file.clone();
    note_unsent(&file);
    mark_at_risk(held).await;
    let is_closed = file.status().is_as_closed;
    if is_closed || !file.has_writer() {
        match hand_over(held).await {
            Err(error) if error.is(Errno::EHOSTUNREACH) => return Err(error),
            // A server that refuses the file may still keep it.
            Ok(()) | Err(_) => {}
        }
    } else if held.head_has_changes() && held.head()?.park_as_conflict().await {
        let path = held.head()?.path();
        tracing::warn!("{path}: still open for writing; its changes will be kept as a conflict");
    }
    held.divert_fenced().await?;
    if !held.head_has_changes() {
        return Ok(None);
    }
    let head = held.head()?;
    let conflict = Box::pin(head.send_as_conflict()).await?;
    Ok(conflict.map(|id| {
        format!("not published, and kept for `larder conflicts`: {} ({id})", head.path())
    }))
}
