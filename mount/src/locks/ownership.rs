//! Locks between mounts: the first lock on a file makes the mount its owner, and the last unlock
//! ends that.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use larder_leases::Touch;
use larder_proto::{Errno, RemotePath, Result};
use larder_proxy::{OpenOptions, Ownership};
use tokio::sync::{Mutex, MutexGuard};
use tokio::time::{sleep, timeout};

use crate::Fs;
use crate::files::OpenFile;

/// A program that exits gives its lock back a moment later, since RELEASE is asynchronous.
const HANDOVER: Duration = Duration::from_millis(30);

/// Lets one call at a time gain or give up the ownership of a file.
#[derive(Default)]
pub(super) struct Gate {
    /// True while the mount has the ownership, or needs none.
    is_owned: Mutex<bool>,
    /// Whoever holds that is waiting for another mount.
    is_queuing: AtomicBool,
}

impl Gate {
    /// `None` if that would mean waiting for another mount, and the caller never `waits` for one.
    async fn enter(&self, waits: bool) -> Option<MutexGuard<'_, bool>> {
        let mut entering = std::pin::pin!(self.is_owned.lock());
        while waits || !self.is_queuing.load(Ordering::Relaxed) {
            if let Ok(is_owned) = timeout(HANDOVER, &mut entering).await {
                return Some(is_owned);
            }
        }
        None
    }
}

impl Fs {
    /// Also says whether the session has just become the owner, and so must [`Self::catch_up`].
    pub(super) async fn gain_ownership<'a>(
        &self,
        file: &'a OpenFile,
        waits: bool,
    ) -> Result<(MutexGuard<'a, bool>, bool)> {
        let is_owned = file.locks.gate.enter(waits).await.ok_or(Errno::EAGAIN)?;
        let is_new = !*is_owned
            && match self.make_owner(file, waits).await {
                // Nobody can change the file.
                Err(error) if error.is(Errno::EROFS) => false,
                Err(error) if error.is(Errno::EBUSY) => return Err(Errno::EAGAIN.into()),
                made => made?,
            };
        Ok((is_owned, is_new))
    }

    /// False if the session needs no new ownership.
    ///
    /// A change holds the session until the server has answered, and the server makes it wait for
    /// any ownership that the session lacks, even this mount's. So an ownership that cannot reach
    /// the session is given back, and asked for again while no change can begin.
    async fn make_owner(&self, file: &OpenFile, waits: bool) -> Result<bool> {
        let mut holds_changes_back = false;
        loop {
            let mut state = file.state.lock().await;
            let Some(session) = state.session.as_mut().filter(|session| !session.is_orphan())
            else {
                return Ok(false);
            };
            // Reserved by O_EXCL.
            if session.keep_ownership().await? {
                return Ok(false);
            }
            let path = session.path().clone();
            if std::mem::take(&mut holds_changes_back) {
                match self.claim(file, &path, false).await {
                    Err(error) if waits && error.is(Errno::EBUSY) => {}
                    claimed => {
                        session.replace_ownership(Some(claimed?));
                        return Ok(true);
                    }
                }
            }
            drop(state);
            let ownership = self.claim(file, &path, waits).await?;
            if let Ok(mut state) = timeout(HANDOVER, file.state.lock()).await
                && let Some(session) = state.session.as_mut()
                && !session.is_orphan()
                && ownership.is_of(session.path())
            {
                session.replace_ownership(Some(ownership));
                return Ok(true);
            }
            holds_changes_back = true;
        }
    }

    async fn claim(&self, file: &OpenFile, path: &RemotePath, waits: bool) -> Result<Ownership> {
        let is_queuing = Lowered(&file.locks.gate.is_queuing);
        let on_wait = |_| is_queuing.0.store(true, Ordering::Relaxed);
        let own = || self.proxy.own(path, waits.then_some(&on_wait));
        match own().await {
            Err(error) if error.is(Errno::EBUSY) => {
                sleep(HANDOVER).await;
                own().await
            }
            owned => owned,
        }
    }

    /// Brings a new owner's node to the file's current version. Gives the ownership up and fails
    /// with ESTALE if the file is gone, has unpublished writes here, or is open in a program that
    /// expects it to stay as it is.
    pub(super) async fn catch_up(self: &Arc<Self>, file: &OpenFile) -> Result<()> {
        let caught_up = self.try_catch_up(file).await;
        if caught_up.is_err() {
            file.state.lock().await.give_up_ownership();
        }
        caught_up
    }

    async fn try_catch_up(self: &Arc<Self>, file: &OpenFile) -> Result<()> {
        let node = file.node;
        let _paths = self.paths_at(node, None).read().await;
        let (path, seen) = {
            let mut tree = self.tree.lock();
            (tree.path(node), tree.node(node)?.attributes.version.clone())
        };
        let Ok(path) = path else {
            // As locally, a file that was removed here can be locked.
            let is_orphan = file.state.lock().await.session()?.is_orphan();
            return is_orphan.then_some(()).ok_or_else(|| Errno::ESTALE.into());
        };
        let current =
            self.proxy.look(&path).await?.0.map(|found| found.version).unwrap_or_default();
        if self.is_same(&seen, &current) {
            return Ok(());
        }
        // Makes the kernel hand over what was written through mappings.
        self.invalidate_content(node).await;
        let mut state = file.state.lock().await;
        let is_written = state.is_written;
        let session = state.session()?;
        // A change by this mount may have been under way.
        if session.is_orphan() || self.tree.lock().node(node)?.attributes.version != seen {
            return Ok(());
        }
        if is_written
            || self.handles_on(node).iter().any(|other| !other.uses_locks.load(Ordering::Relaxed))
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
        let path = session.path().clone();
        let mut newer =
            self.proxy.open_at(path.clone(), options).await.map_err(|error| {
                match error.errno() {
                    Errno::ENOENT | Errno::ELOOP | Errno::EISDIR => Errno::ESTALE.into(),
                    _ => error,
                }
            })?;
        newer.replace_ownership(session.replace_ownership(None));
        *session = newer;
        self.reflect(node, session);
        drop(state);
        self.invalidate_content(node).await;
        // SQLite refuses to write unless its descriptor and its path have one inode number.
        if self.tree.lock().reclaim_name(node) {
            self.invalidate(&[Touch::shallow(path)]).await;
        }
        Ok(())
    }

    /// Publishes, and gives ownership up if no lock is left. It goes even if the publish fails:
    /// the changes are kept, and cannot later replace another's without leaving a conflict.
    pub(crate) async fn after_unlock(self: &Arc<Self>, file: &OpenFile) -> Result<()> {
        let Some(mut is_owned) = file.locks.gate.enter(false).await.filter(|is_owned| **is_owned)
        else {
            return Ok(());
        };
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
            state.give_up_ownership();
        }
        published
    }
}

/// Lowers a flag, also if the wait is cancelled.
struct Lowered<'a>(&'a AtomicBool);

impl Drop for Lowered<'_> {
    fn drop(&mut self) {
        self.0.store(false, Ordering::Relaxed);
    }
}
