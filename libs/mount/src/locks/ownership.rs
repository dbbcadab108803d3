//! Locks between mounts: the first lock on a file makes the mount its owner, and the last unlock
//! ends that.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use larder_proto::{Errno, RemotePath, Result};
use larder_proxy::Ownership;
use tokio::sync::{Mutex, MutexGuard};
use tokio::time::{sleep, timeout};

use crate::Fs;
use crate::files::{OpenFile, State};

/// A program that exits gives its lock back a moment later, since RELEASE is asynchronous.
const HANDOVER: Duration = Duration::from_millis(30);
const TEST_PAUSE_MAX: Duration = Duration::from_secs(1);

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
        self: &Arc<Self>,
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
    async fn make_owner(self: &Arc<Self>, file: &OpenFile, waits: bool) -> Result<bool> {
        let mut holds_changes_back = false;
        loop {
            let mut state = self.state_for_lock(file, waits).await?;
            let Some(session) = state.session.as_mut().filter(|session| !session.is_orphan())
            else {
                return Ok(false);
            };
            if session.token().is_some() {
                // O_EXCL has reserved the name until the first publish.
                self.publish(file, &mut state).await?;
                state.give_up_ownership();
                continue;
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
            if let Ok(mut state) = timeout(HANDOVER, self.state_after_changes(file)).await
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

    /// A change that holds the session may be waiting for another mount's lock. If there is one, a
    /// caller that `waits` counts as queuing, and any other fails with EBUSY.
    async fn state_for_lock<'a>(
        &self,
        file: &'a OpenFile,
        waits: bool,
    ) -> Result<MutexGuard<'a, State>> {
        let is_queuing = Lowered(&file.locks.gate.is_queuing);
        let refused = async {
            let mut pause = HANDOVER;
            loop {
                sleep(pause).await;
                let is_locked = self.is_locked_elsewhere(file).await;
                if waits {
                    is_queuing.0.store(is_locked.unwrap_or(false), Ordering::Relaxed);
                } else if is_locked? {
                    return Err(Errno::EBUSY.into());
                }
                pause = TEST_PAUSE_MAX.min(pause * 2);
            }
        };
        tokio::select! {
            state = self.state_after_changes(file) => Ok(state),
            refusal = refused => refusal,
        }
    }

    /// A change by name may be under way on a newer version's node, and that comes first too.
    async fn state_after_changes<'a>(&self, file: &'a OpenFile) -> MutexGuard<'a, State> {
        if let Some(rival) = self.rival_of(file) {
            drop(rival.state.lock().await);
        }
        file.state.lock().await
    }

    /// On another mount, or on another version here.
    pub(super) async fn is_locked_elsewhere(&self, file: &OpenFile) -> Result<bool> {
        if self.rival_of(file).is_some_and(|rival| !rival.locks.is_empty()) {
            return Ok(true);
        }
        let Ok(path) = self.tree.lock().path(file.node) else { return Ok(false) };
        self.proxy.is_owned_elsewhere(&path).await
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

    /// Publishes, and gives ownership up if no lock is left. It goes even if the publish fails:
    /// the changes are kept, and become a conflict rather than replace the next holder's.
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
        // A failure is told once. SQLite unlocks in steps, and keeps the rest if one of them fails.
        let published = if is_last || (file.is_written() && !file.is_as_closed()) {
            file.set_as_closed(true);
            self.publish(file, &mut state).await
        } else {
            Ok(())
        };
        if is_last {
            self.return_name(file).await;
            *is_owned = false;
            state.is_left_behind |= published.is_err() && state.has_changes();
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
