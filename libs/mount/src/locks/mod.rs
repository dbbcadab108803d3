//! `flock` and `fcntl` locks.
//!
//! Among the programs of one mount the [table](table) decides, as a local kernel would. For their
//! locks the mount needs a *grant* on the whole file from the server: a shared one for a shared lock
//! through a read-only descriptor, and an exclusive one for any other. A new grant brings the file
//! up to date, and the file is published before an exclusive one goes back.
//!
//! Each request that waits has a place of its own in the server's queue, so programs get their turns
//! in order of arrival, whichever mount they are on.

pub(crate) mod guards;
mod table;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use futures::FutureExt;
use futures::future::{BoxFuture, OptionFuture};
use larder_leases::LockMode;
use larder_locks::Locks;
use larder_proto::{Errno, Error, Result, joined};
use larder_proxy::{FileLock, LockRequest};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

pub(crate) use self::table::{Lock, Owner, WHOLE_FILE};
use self::table::{LockTable, Request, RequestId, Status, Writer};
use crate::files::{
    Handle, Held, OpenFile, catch_up, create_on_server, has_waiting_writes, keep_until_sent,
};
use crate::inodes::InodeId;
use crate::names::Names;

pub(crate) struct Locker {
    names: Arc<Names>,
    state: Mutex<State>,
    changed: Notify,
    /// By file: held while its grant is taken in or given back.
    turns: Locks<InodeId>,
}

/// What can cut a request for a lock short, with EINTR.
#[derive(Clone, Default)]
pub(crate) struct Interrupts {
    /// Its program has a signal.
    pub signalled: CancellationToken,
    /// Its program waits no longer, not even for the server's answer.
    pub abandoned: CancellationToken,
}

#[derive(Default)]
struct State {
    table: LockTable,
    /// A file has a grant in the table and none here if no server can give one: it has no name any
    /// more, or its export is read-only.
    grants: HashMap<InodeId, Grant>,
}

struct Grant {
    lock: Arc<FileLock>,
    _awaits_loss: AbortOnDropHandle<()>,
}

/// What a program's request needs of the server.
#[derive(Clone, Copy)]
struct Wish {
    mode: LockMode,
    waits: bool,
    is_flock: bool,
}

/// A request for a grant. It gives `None` for a file that the server has no say in.
struct Claim {
    yields: bool,
    answer: BoxFuture<'static, Result<Option<FileLock>>>,
}

impl Locker {
    pub(crate) fn new(names: Arc<Names>) -> Self {
        Self { names, state: Mutex::default(), changed: Notify::new(), turns: Locks::default() }
    }

    /// F_GETLK. A lock on another machine shows as one on the whole file, with no process.
    pub(crate) async fn test(&self, handle: &Handle, wanted: Lock) -> Result<Option<Lock>> {
        let (file, mode) = (&handle.file, grant_for(handle, wanted.mode));
        {
            let state = self.state.lock();
            let conflict = state.table.conflict(file.inode, &wanted);
            let grant = state.grants.get(&file.inode).map(|grant| &grant.lock);
            if conflict.is_some() || grant.is_some_and(|it| it.is_certain() && it.mode() >= mode) {
                return Ok(conflict);
            }
        }
        let Some(request) = self.request_for(file, Wish::at_once(mode), false)? else {
            return Ok(None);
        };
        let held = self.names.proxy.test_lock(&self.names.last_path(file.inode)?, request).await?;
        Ok(held.map(|mode| Lock { owner: Owner::Fcntl(0), pid: 0, range: WHOLE_FILE, mode }))
    }

    /// It must be polled to its end.
    pub(crate) async fn lock(
        self: &Arc<Self>,
        handle: &Handle,
        lock: Lock,
        waits: bool,
        Interrupts { signalled, abandoned }: &Interrupts,
    ) -> Result<()> {
        let (file, owner, needs) = (&handle.file, lock.owner, grant_for(handle, lock.mode));
        handle.note_lock();
        abandoned.run_until_cancelled(self.confirm_grant(file)).await.ok_or(Errno::EINTR)??;
        let gives_way = {
            let table = &self.state.lock().table;
            if table.has_lost(file.inode, Some(owner)) {
                return Err(Error::new(Errno::EIO, "the lock was lost; unlock the file first"));
            }
            table.conflict(file.inode, &lock).is_some() || table.grant(file.inode) < Some(needs)
        };
        // Converting a flock gives up the old lock first, so two that upgrade cannot deadlock.
        let is_flock = matches!(owner, Owner::Flock(_));
        if is_flock && gives_way {
            let (locker, file) = (self.clone(), file.clone());
            let unlock = tokio::spawn(async move { locker.unlock(&file, owner, WHOLE_FILE).await });
            joined(abandoned.run_until_cancelled(unlock).await.ok_or(Errno::EINTR)?)?;
        }
        let directory = self.names.directory_of(file.inode)?;
        let request = Request { lock, handle: handle.id, directory, needs, waits };
        let id = self.state.lock().table.request(file.inode, request).ok_or(Errno::ENOLCK)?;
        let waiting = async {
            if !waits {
                return self.wait(file, id, Wish::at_once(needs)).await;
            }
            let wish = Wish { mode: needs, waits, is_flock };
            // As locally, a signal ends the wait for a holder, and not the taking of a free lock.
            match signalled.run_until_cancelled(self.wait(file, id, wish)).await {
                Some(waited) => waited,
                None => match self.wait(file, id, Wish::at_once(needs)).await {
                    Err(error) if error.is(Errno::EAGAIN) => Err(Errno::EINTR.into()),
                    tried => tried,
                },
            }
        };
        let waited = abandoned.run_until_cancelled(waiting).await;
        let is_withdrawn = self.state.lock().table.withdraw(file.inode, id);
        self.changed.notify_waiters();
        if is_withdrawn {
            return waited.unwrap_or(Err(Errno::EINTR.into()));
        }
        // A lock that has become a shared one may need less than the mount has.
        if !self.is_returning(file.inode) {
            return Ok(());
        }
        abandoned.run_until_cancelled(self.settle_apart(file, None)).await.unwrap_or(Ok(()))
    }

    /// What was written is published before another machine can have the lock.
    pub(crate) async fn unlock(
        self: &Arc<Self>,
        file: &Arc<OpenFile>,
        owner: Owner,
        range: RangeInclusive<u64>,
    ) -> Result<()> {
        if !self.state.lock().table.unlock(file.inode, owner, range) {
            return Ok(());
        }
        self.changed.notify_waiters();
        Box::pin(self.settle(file, None)).await?;
        if self.state.lock().table.grant(file.inode) == Some(LockMode::Exclusive) {
            Box::pin(async { Held::new(file).await?.publish_for_unlock().await }).await?;
        }
        Ok(())
    }

    /// The processes that have a file in `directory` to this mount, each with the server's lock.
    fn writers_in(&self, directory: InodeId) -> Vec<(Writer, Option<Arc<FileLock>>)> {
        let state = self.state.lock();
        let with_lock = |writer: Writer| {
            let lock = state.grants.get(&writer.file).map(|grant| grant.lock.clone());
            (writer, lock)
        };
        state.table.writers_in(directory).into_iter().map(with_lock).collect()
    }

    /// Ends the locks of a handle that is released. If it had any, the caller must [`Self::settle`].
    pub(crate) fn release(&self, handle: &Handle) -> bool {
        let had_locks = self.state.lock().table.release(handle.file.inode, handle.id);
        if had_locks {
            self.changed.notify_waiters();
        }
        had_locks
    }

    pub(crate) fn is_in_use(&self, inode: InodeId) -> bool {
        self.state.lock().table.is_in_use(inode)
    }

    /// Whether a program has or awaits a lock that gives the whole file to this mount.
    pub(crate) fn wants_whole(&self, inode: InodeId) -> bool {
        self.state.lock().table.wants_whole(inode)
    }

    /// Takes in an `offered` grant, and gives back what the holders do not need.
    pub(crate) async fn settle(
        self: &Arc<Self>,
        file: &Arc<OpenFile>,
        offered: Option<Option<FileLock>>,
    ) -> Result<()> {
        let _turn = self.turns.write(&file.inode).await;
        self.notice_loss(file);
        let mut settled = match offered {
            Some(offered) => self.take_in(file, offered).await,
            None => Ok(()),
        };
        while self.is_returning(file.inode) {
            settled = settled.and(self.give_back(file).await);
        }
        self.notice_loss(file);
        if file.has_lost_lock() {
            let mut held = Held::new(file).await?;
            if !self.state.lock().table.has_lost(file.inode, None) {
                settled = settled.and(held.lift_fences().await);
            }
        }
        settled
    }

    /// Ends once the request is granted, or cannot be.
    async fn wait(self: &Arc<Self>, file: &Arc<OpenFile>, id: RequestId, wish: Wish) -> Result<()> {
        let mut claim: Option<Claim> = None;
        loop {
            let changed = self.changed.notified();
            let (status, is_local) = {
                let State { table, grants } = &*self.state.lock();
                let has_grant = table.grant(file.inode).is_some();
                (table.status(file.inode, id), has_grant && !grants.contains_key(&file.inode))
            };
            match status {
                Status::Granted => return Ok(()),
                Status::Deadlocked => return Err(Errno::EDEADLK.into()),
                Status::Blocked if !wish.waits => return Err(Errno::EAGAIN.into()),
                Status::Blocked if claim.is_none() && !is_local => {
                    claim = Some(self.claim(file, wish, true));
                }
                // A claim that yields would wait for the very grant that this lock goes with.
                Status::NeedsGrant
                    if claim.as_ref().is_none_or(|it| it.yields && self.has_grant(file)) =>
                {
                    claim = Some(self.claim(file, wish, false));
                }
                _ => {}
            }
            let answer = OptionFuture::from(claim.as_mut().map(|claim| &mut claim.answer));
            let offered = tokio::select! {
                () = changed => continue,
                Some(answer) = answer => answer,
            };
            claim = None;
            let offered = match offered {
                // A grant that another request is taking in may yet let this one in.
                Err(error) if error.is(Errno::EBUSY) && !wish.waits => {
                    drop(self.turns.write(&file.inode).await);
                    return Err(Errno::EAGAIN.into());
                }
                offered => offered?,
            };
            self.settle_apart(file, Some(offered)).await?;
        }
    }

    /// In a task, because a grant must be taken in or given back even if the caller gives up.
    fn settle_apart(
        self: &Arc<Self>,
        file: &Arc<OpenFile>,
        offered: Option<Option<FileLock>>,
    ) -> impl Future<Output = Result<()>> + use<> {
        let (locker, file) = (self.clone(), file.clone());
        tokio::spawn(async move { locker.settle(&file, offered).await }).map(joined)
    }

    fn claim(self: &Arc<Self>, file: &Arc<OpenFile>, wish: Wish, yields: bool) -> Claim {
        let (locker, file) = (self.clone(), file.clone());
        let answer = async move {
            let (has_name, is_only_here) = locker.names.table(|table| {
                table.inode(file.inode).map(|inode| (inode.has_name(), inode.is_only_here()))
            })?;
            let is_unsent =
                locker.names.proxy.is_new_and_unsent(&locker.names.last_path(file.inode)?);
            if has_name && (is_only_here || is_unsent) {
                let file = file.clone();
                joined(tokio::spawn(async move { create_on_server(&file).await }).await)?;
            }
            let Some(request) = locker.request_for(&file, wish, yields)? else {
                return Ok(None);
            };
            match locker.names.proxy.lock(&locker.names.last_path(file.inode)?, request).await {
                // Nobody here can change the file, so the lock need keep nobody out.
                Err(error) if error.is(Errno::EROFS) => Ok(None),
                locked => locked.map(Some),
            }
        };
        Claim { yields, answer: answer.boxed() }
    }

    /// `None` for a file without a name.
    fn request_for(
        &self,
        file: &OpenFile,
        wish: Wish,
        yields: bool,
    ) -> Result<Option<LockRequest>> {
        self.names.table(|table| {
            let inode = table.inode(file.inode)?;
            let id = inode.attributes.id.map(|id| (id, inode.attributes.inode));
            let (Wish { mode, waits, is_flock }, holder) = (wish, file.holder);
            let request = LockRequest { file: id, mode, holder, waits, yields, is_flock };
            Ok(inode.has_name().then_some(request))
        })
    }

    async fn take_in(
        self: &Arc<Self>,
        file: &Arc<OpenFile>,
        offered: Option<FileLock>,
    ) -> Result<()> {
        let mode = offered.as_ref().map_or(LockMode::Exclusive, FileLock::mode);
        if self.state.lock().table.grant(file.inode) >= Some(mode) {
            return Ok(());
        }
        // No fence yet: what was written before the lock must not be lost with it.
        Box::pin(catch_up(file)).await?;
        file.take_mapped_writes();
        self.set_grant(file, offered.map(Arc::new), Some(mode));
        Ok(())
    }

    /// The grant goes even if the publish fails. The server's lock stays for a mapping's writes.
    async fn give_back(self: &Arc<Self>, file: &Arc<OpenFile>) -> Result<()> {
        let mut published = Ok(());
        if self.state.lock().table.grant(file.inode) == Some(LockMode::Exclusive) {
            file.collect_mapped_writes().await;
            published = async { Held::new(file).await?.publish_for_last_unlock().await }.await;
            if file.take_mapped_writes() && (published.is_err() || has_waiting_writes(file).await) {
                let lock = self.state.lock().grants.get(&file.inode).map(|it| it.lock.clone());
                drop(lock.map(|lock| tokio::spawn(keep_until_sent(file.clone(), lock))));
            }
        }
        self.notice_loss(file);
        let (needed, is_local) = {
            let state = self.state.lock();
            (state.table.needed(file.inode), !state.grants.contains_key(&file.inode))
        };
        if needed.is_none() || is_local {
            self.set_grant(file, None, needed);
            return published;
        }
        // The shared lock is had before the exclusive one goes. If it cannot be, that stays.
        let shared = self.claim(file, Wish::at_once(LockMode::Shared), false).answer.await;
        let kept = shared
            .map(|lock| lock.map(Arc::new))
            .unwrap_or_else(|_| self.state.lock().grants.remove(&file.inode).map(|it| it.lock));
        self.set_grant(file, kept, needed);
        published
    }

    fn set_grant(
        self: &Arc<Self>,
        file: &Arc<OpenFile>,
        lock: Option<Arc<FileLock>>,
        mode: Option<LockMode>,
    ) {
        let fence = lock.as_deref().map(FileLock::fence);
        file.set_fence(fence.clone().filter(|_| mode == Some(LockMode::Exclusive)));
        let grant = lock.zip(fence).map(|(lock, fence)| {
            let (locker, file) = (Arc::downgrade(self), Arc::downgrade(file));
            let awaits_loss = tokio::spawn(async move {
                fence.until_lost().await;
                if let Some((locker, file)) = locker.upgrade().zip(file.upgrade()) {
                    // In a task of its own, since this one ends with the grant.
                    tokio::spawn(locker.settle_unasked(file));
                }
            });
            Grant { lock, _awaits_loss: AbortOnDropHandle::new(awaits_loss) }
        });
        let mut state = self.state.lock();
        state.grants.remove(&file.inode);
        state.grants.extend(grant.map(|grant| (file.inode, grant)));
        state.table.set_grant(file.inode, mode);
        self.changed.notify_waiters();
    }

    /// For when no program waits for the outcome. The log and `sync` tell of an error.
    pub(crate) fn settle_unasked(self: Arc<Self>, file: Arc<OpenFile>) -> BoxFuture<'static, ()> {
        async move { drop(self.settle(&file, None).await) }.boxed()
    }

    /// A grant whose lease has lapsed may be another machine's by now.
    async fn confirm_grant(self: &Arc<Self>, file: &Arc<OpenFile>) -> Result<()> {
        let decided = {
            let state = self.state.lock();
            let grant = state.grants.get(&file.inode).filter(|grant| !grant.lock.is_certain());
            grant.map(|grant| grant.lock.until_decided())
        };
        if let Some(decided) = decided {
            decided.await?;
            self.notice_loss(file);
        }
        Ok(())
    }

    fn notice_loss(&self, file: &OpenFile) {
        let mut state = self.state.lock();
        if state.grants.get(&file.inode).is_some_and(|grant| grant.lock.fence().is_lost()) {
            state.grants.remove(&file.inode);
            state.table.lose_grant(file.inode);
            self.changed.notify_waiters();
        }
    }

    fn has_grant(&self, file: &OpenFile) -> bool {
        self.state.lock().table.grant(file.inode).is_some()
    }

    fn is_returning(&self, inode: InodeId) -> bool {
        let table = &self.state.lock().table;
        table.needed(inode) < table.grant(inode)
    }
}

impl Wish {
    /// The kind matters only in a queue.
    fn at_once(mode: LockMode) -> Self {
        Self { mode, waits: false, is_flock: false }
    }
}

/// FUSE does not tell of a writable mapping, and SQLite's WAL index or LMDB's table of readers would
/// be corrupted on two machines. So a descriptor that can write needs the whole file.
fn grant_for(handle: &Handle, mode: LockMode) -> LockMode {
    if handle.flags.write { LockMode::Exclusive } else { mode }
}
