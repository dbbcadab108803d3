//! `flock` and `fcntl` locks.
//!
//! Among the programs of one mount they work in full. While any of them holds any lock on a file,
//! the mount owns that file, which shuts out every other mount. Becoming the owner brings the
//! current version, and the file is published before ownership goes.

mod catch_up;
mod name;
mod ownership;
mod table;

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use larder_proto::{Errno, Error, Result};
use parking_lot::Mutex;
use tokio::sync::Notify;

use self::name::Loan;
use self::ownership::Gate;
use self::table::Table;
pub(crate) use self::table::{Family, Lock, Mode};
use crate::files::Handle;
use crate::{Fs, process};

/// What the kernel sends for "to the end of the file".
pub(crate) const WHOLE_FILE: RangeInclusive<u64> = 0..=i64::MAX as u64;
const SIGNAL_POLL: Duration = Duration::from_millis(20);
/// Only others who keep creating and removing the file make a lock ask for it so often.
const CLAIMS_MAX: u32 = 16;

#[derive(Default)]
pub(crate) struct FileLocks {
    table: Mutex<Table>,
    changed: Notify,
    gate: Gate,
    loan: Mutex<Option<Loan>>,
}

/// By owner: the owner whose fcntl lock it is waiting for.
#[derive(Default)]
pub(crate) struct Waits(Mutex<HashMap<u64, u64>>);

struct Waiting<'a>(&'a Waits, u64);

impl FileLocks {
    pub(crate) fn is_empty(&self) -> bool {
        self.table.lock().is_empty()
    }

    /// False if the handle had no locks.
    pub(crate) fn drop_handle(&self, handle: u64) -> bool {
        let had_locks = self.table.lock().drop_handle(handle);
        self.changed.notify_waiters();
        had_locks
    }
}

impl Fs {
    /// F_GETLK. Locks of another mount, or on another version, show as one on the whole file, with no process.
    pub(crate) async fn test_lock(&self, handle: u64, wanted: Lock) -> Result<Option<Lock>> {
        let file = &self.handle(handle)?.file;
        {
            let table = file.locks.table.lock();
            if !table.is_empty() {
                return Ok(table.conflict(&wanted));
            }
        }
        Ok(self.is_locked_elsewhere(file).await?.then_some(Lock {
            owner: 0,
            pid: 0,
            range: WHOLE_FILE,
            mode: Mode::Exclusive,
            family: Family::Fcntl,
        }))
    }

    pub(crate) async fn lock(
        self: &Arc<Self>,
        handle: u64,
        mut wanted: Lock,
        waits: bool,
        thread: u32,
    ) -> Result<()> {
        let handle = self.handle(handle)?;
        handle.uses_locks.store(true, Ordering::Relaxed);
        if wanted.range == WHOLE_FILE {
            let family = tokio::task::spawn_blocking(move || process::lock_family(thread));
            wanted.family = family.await.unwrap_or(Family::Unknown);
        }
        let interrupted = async {
            loop {
                tokio::time::sleep(SIGNAL_POLL).await;
                if waits
                    && tokio::task::spawn_blocking(move || process::is_interrupted(thread))
                        .await
                        .unwrap_or(false)
                {
                    return Error::from(Errno::EINTR);
                }
            }
        };
        tokio::pin!(interrupted);
        let (locks, mut claims) = (&handle.file.locks, 1);
        loop {
            let changed = locks.changed.notified();
            let conflict = locks.table.lock().conflict(&wanted);
            if let Some(conflict) = conflict {
                // Converting a flock gives up the old lock first, so two that upgrade cannot deadlock.
                if wanted.family == Family::Flock
                    && self.unlock(&handle, wanted.owner, WHOLE_FILE).await?
                {
                    continue;
                }
                let _waiting = waits
                    .then(|| self.waits.begin(&wanted, conflict.owner))
                    .ok_or(Errno::EAGAIN)??;
                tokio::select! {
                    () = changed => continue,
                    error = &mut interrupted => return Err(error),
                }
            }
            let (mut is_owned, is_new) = tokio::select! {
                gained = self.gain_ownership(&handle.file, waits) => gained?,
                error = &mut interrupted => return Err(error),
            };
            if is_new && !self.catch_up(&handle.file).await? {
                if claims == CLAIMS_MAX {
                    return Err(Errno::ENOLCK.into());
                }
                claims += 1;
                continue;
            }
            *is_owned = true;
            let mut table = locks.table.lock();
            if table.is_full() {
                return Err(Errno::ENOLCK.into());
            }
            if table.conflict(&wanted).is_none() {
                table.lock(wanted, handle.id);
                // Turning a write lock into a read lock lets others in.
                locks.changed.notify_waiters();
                return Ok(());
            }
        }
    }

    /// False if the owner had no lock in the range.
    pub(crate) async fn unlock(
        self: &Arc<Self>,
        handle: &Handle,
        owner: u64,
        range: RangeInclusive<u64>,
    ) -> Result<bool> {
        let had_locks = handle.file.locks.table.lock().unlock(owner, range);
        if had_locks {
            handle.file.locks.changed.notify_waiters();
            self.after_unlock(&handle.file).await?;
        }
        Ok(had_locks)
    }
}

impl Waits {
    fn begin(&self, wanted: &Lock, holder: u64) -> Result<Waiting<'_>> {
        let mut waits = self.0.lock();
        let mut chain = std::iter::successors(Some(holder), |owner| waits.get(owner).copied())
            .take(waits.len() + 1);
        if wanted.family != Family::Flock && chain.any(|owner| owner == wanted.owner) {
            return Err(Errno::EDEADLK.into());
        }
        waits.insert(wanted.owner, holder);
        Ok(Waiting(self, wanted.owner))
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.0.lock().remove(&self.1);
    }
}
