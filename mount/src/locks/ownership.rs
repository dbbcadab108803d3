//! Locks between mounts: the first lock on a file makes the mount its owner, and the last unlock
//! ends that.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use larder_leases::Touch;
use larder_proto::{Errno, Result};
use larder_proxy::{OpenOptions, Ownership};

use crate::Fs;
use crate::files::{Handle, OpenFile};

/// A program that exits gives its lock back a moment later, since RELEASE is asynchronous.
const HANDOVER: Duration = Duration::from_millis(30);

impl Fs {
    /// No ownership is returned if the mount has it already, or if nobody can change the file.
    pub(super) async fn gain_ownership<'a>(
        &self,
        file: &'a OpenFile,
        waits: bool,
    ) -> Result<(tokio::sync::MutexGuard<'a, bool>, Option<Ownership>)> {
        let is_owned = loop {
            tokio::select! {
                is_owned = file.locks.is_owned.lock() => break is_owned,
                // A program that does not wait must not queue behind one that does.
                () = tokio::time::sleep(HANDOVER), if !waits => if file.locks.is_queuing.load(Ordering::Relaxed) {
                    return Err(Errno::EAGAIN.into());
                },
            }
        };
        if *is_owned {
            return Ok((is_owned, None));
        }
        let path = {
            let mut state = file.state.lock().await;
            let Some(session) = state.session.as_mut().filter(|session| !session.is_orphan())
            else {
                return Ok((is_owned, None));
            };
            // Reserved by O_EXCL.
            if session.keep_ownership().await? {
                return Ok((is_owned, None));
            }
            session.path().clone()
        };
        let _queuing = Raised::set(&file.locks.is_queuing, waits);
        let mut owned = self.proxy.own(&path, waits).await;
        if owned.as_ref().is_err_and(|error| error.is(Errno::EBUSY)) {
            tokio::time::sleep(HANDOVER).await;
            owned = self.proxy.own(&path, waits).await;
        }
        match owned {
            Ok(ownership) => Ok((is_owned, Some(ownership))),
            Err(error) if error.is(Errno::EROFS) => Ok((is_owned, None)),
            Err(error) if error.is(Errno::EBUSY) => Err(Errno::EAGAIN.into()),
            Err(error) => Err(error),
        }
    }

    /// Brings the node to the file's current version, or fails with ESTALE: if the file is gone,
    /// has unpublished writes here, or is open in a program that expects it to stay as it is.
    pub(super) async fn catch_up(
        self: &Arc<Self>,
        handle: &Handle,
        ownership: Ownership,
    ) -> Result<()> {
        let (file, node) = (&handle.file, handle.file.node);
        let _paths = self.paths_at(node, None).read().await;
        let (path, seen) = {
            let mut tree = self.tree.lock();
            (tree.path(node), tree.node(node)?.attributes.version.clone())
        };
        let path = path.ok().filter(|path| ownership.is_of(path)).ok_or(Errno::ESTALE)?;
        let current =
            self.proxy.look(&path).await?.0.map(|found| found.version).unwrap_or_default();
        let is_outdated = !self.is_same(&seen, &current);
        if is_outdated {
            // Makes the kernel hand over what was written through mappings.
            self.invalidate_content(node).await;
        }
        let mut state = file.state.lock().await;
        // A publish of this mount may have been under way.
        let is_outdated = is_outdated && self.tree.lock().node(node)?.attributes.version == seen;
        let is_written = state.is_written;
        let session = state.session.as_mut().ok_or(Errno::EBADF)?;
        if is_outdated {
            if is_written
                || self
                    .handles_on(node)
                    .iter()
                    .any(|other| !other.uses_locks.load(Ordering::Relaxed))
            {
                return Err(Errno::ESTALE.into());
            }
            // `flock 9 9>file` has truncated it and written nothing. That still goes for the new version.
            let truncate = session.is_changed() && !seen.is_empty();
            let options = OpenOptions {
                read: true,
                write: session.is_writable(),
                truncate,
                ..OpenOptions::default()
            };
            *session =
                self.proxy.open_at(path.clone(), options).await.map_err(|error| {
                    match error.errno() {
                        Errno::ENOENT | Errno::ELOOP | Errno::EISDIR => Errno::ESTALE.into(),
                        _ => error,
                    }
                })?;
            self.reflect(node, session);
        }
        session.set_ownership(Some(ownership));
        drop(state);
        if is_outdated {
            self.invalidate_content(node).await;
            // SQLite refuses to write unless its descriptor and its path have one inode number.
            if self.tree.lock().reclaim_name(node) {
                self.invalidate(&[Touch::shallow(path)]).await;
            }
        }
        Ok(())
    }

    /// Publishes, and gives ownership up if no lock is left. It goes even if the publish fails:
    /// the changes are kept, and cannot later replace another's without leaving a conflict.
    pub(crate) async fn after_unlock(self: &Arc<Self>, file: &OpenFile) -> Result<()> {
        if file.locks.is_queuing.load(Ordering::Relaxed) {
            return Ok(());
        }
        let mut is_owned = file.locks.is_owned.lock().await;
        if !*is_owned {
            return Ok(());
        }
        let is_last = file.locks.is_empty();
        if is_last && self.handles_on(file.node).iter().any(|handle| handle.flags.write) {
            // Makes the kernel hand over what was written through mappings.
            self.invalidate_content(file.node).await;
        }
        let mut state = file.state.lock().await;
        let published = if is_last || state.is_written {
            self.publish(file.node, &mut state).await
        } else {
            Ok(())
        };
        if is_last {
            *is_owned = false;
            state.session.iter_mut().for_each(|session| session.set_ownership(None));
        }
        published
    }
}

/// Lowers a flag again, also if the wait is cancelled.
struct Raised<'a>(&'a AtomicBool);

impl<'a> Raised<'a> {
    fn set(flag: &'a AtomicBool, value: bool) -> Self {
        flag.store(value, Ordering::Relaxed);
        Self(flag)
    }
}

impl Drop for Raised<'_> {
    fn drop(&mut self) {
        self.0.store(false, Ordering::Relaxed);
    }
}
