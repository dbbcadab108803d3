//! Orders the calls on one export.
//!
//! A call first takes its turn with the leases, which may mean waiting for proxies, and only then
//! the file's lock. The read lock covers finding a version and pinning it; the write lock covers
//! swapping it, until that is on stable storage. No lock is held during a transfer.

mod append;
mod authority;
mod batch;
mod commit;
mod conflicts;
mod expected;
mod first_release;
mod links;
mod mutate;
mod notices;
mod owners;
mod publish;
mod turns;

use std::sync::Arc;

use larder_leases::{Caller, Millis, Request, Subject};
use larder_locks::{Locks, ReadGuard};
use larder_proto::wire::Lease;
use larder_proto::{Attributes, Errno, Error, FileId, Kind, RemotePath, Result};
use tokio_util::sync::CancellationToken;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

pub(crate) use self::append::Append;
pub(crate) use self::authority::Authority;
pub(crate) use self::commit::RECORDS_MAX;
pub use self::commit::{ChangeKind, ChangeRecord};
use self::notices::Notices;
pub(crate) use self::publish::{Expectation, NewFile};
use crate::Office;
use crate::authorize::{Authorized, ToChange, ToRead};
use crate::commons::Commons;
use crate::feed::Feed;
use crate::leases::Leases;
use crate::office::deposed;
use crate::once::Once;
use crate::store::{Origin, Pages, Pin, Sought, Staging};

/// Only a program that renames a file all the time outruns so many looks.
const PURSUITS_MAX: usize = 16;

/// What a file is opened for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Aim {
    Read,
    Write,
    /// To read what has been appended.
    Follow,
}

/// In a cluster, it lasts for one term. It derefs to what outlasts that.
pub(crate) struct Export {
    commons: Arc<Commons>,
    pub leases: Arc<Leases>,
    pub notices: Arc<Notices>,
    pub feed: Arc<Feed>,
    pub term: Option<(u64, Arc<dyn Office>)>,
    locks: Locks<RemotePath>,
    /// As in [`links::Order`].
    moves: tokio::sync::RwLock<()>,
    once: Once,
    makers: first_release::Makers,
    batch_files: batch::BatchFiles,
    changes: TaskTracker,
    stopping: CancellationToken,
    retired: CancellationToken,
    tasks: [AbortOnDropHandle<()>; 3],
}

impl Export {
    pub(crate) fn new(
        commons: &Arc<Commons>,
        leases: Arc<Leases>,
        once: Once,
        term: Option<(u64, Arc<dyn Office>)>,
    ) -> Arc<Self> {
        let notices = Notices::new(commons.store.clone(), leases.clone());
        let tasks = [
            tokio::spawn(leases.clone().keep_time()),
            tokio::spawn(notices.clone().keep_passing_on()),
            tokio::spawn(conflicts::keep_pruning_conflicts(commons.store.clone())),
        ];
        let export = Arc::new(Self {
            commons: commons.clone(),
            leases,
            notices,
            feed: Feed::new(commons.store.clone()),
            term,
            locks: Locks::default(),
            moves: Default::default(),
            once,
            makers: Default::default(),
            batch_files: Default::default(),
            changes: TaskTracker::new(),
            stopping: CancellationToken::new(),
            retired: CancellationToken::new(),
            tasks: tasks.map(AbortOnDropHandle::new),
        });
        // Soon, before direct edits cover the tracks.
        let recovering = export.clone();
        tokio::spawn(async move { recovering.once.recover(&*recovering.store).await });
        export
    }

    /// Cuts a lease short so that it ends with the term. Fails if that is over.
    pub(crate) fn within_term(&self, lease: Millis) -> Result<Millis> {
        let Some((_, office)) = &self.term else { return Ok(lease) };
        let remaining = office.remaining().map(|it| it.as_millis() as Millis).filter(|&it| it > 0);
        remaining.map(|remaining| lease.min(remaining)).ok_or_else(deposed)
    }

    /// Call it after a read too: another server may have taken over meanwhile, and know of
    /// unsent writes that this one does not.
    pub(crate) fn check_term(&self) -> Result<()> {
        self.within_term(0).map(drop)
    }

    /// Once its term is over. Whatever it still tries to change, the store refuses.
    pub(crate) fn retire(&self) {
        self.tasks.iter().for_each(AbortOnDropHandle::abort);
        self.leases.dismiss(&deposed());
        self.retired.cancel();
    }

    /// Waits for its term to end.
    pub(crate) async fn ended(&self) -> Error {
        self.retired.cancelled().await;
        deposed()
    }

    fn origin(&self, authority: &Authority) -> Origin {
        let term = self.term.as_ref().map_or(0, |(number, _)| *number);
        Origin { change: authority.id.id, term, proposal: authority.proposal }
    }

    pub(crate) fn epoch(&self) -> u64 {
        self.once.epoch()
    }

    pub(crate) async fn lookup(
        &self,
        caller: Option<Caller>,
        path: &Authorized<ToRead>,
        for_writing: bool,
    ) -> Result<(Option<Attributes>, Lease)> {
        let (found, lease) = self.leased_lookup(caller, path, for_writing).await?;
        if let Some(caller) =
            caller.filter(|_| found.as_ref().is_some_and(|it| it.kind == Kind::Directory))
        {
            self.feed.anticipate(caller.proxy, path).await;
        }
        Ok((found, lease))
    }

    async fn leased_lookup(
        &self,
        caller: Option<Caller>,
        path: &RemotePath,
        for_writing: bool,
    ) -> Result<(Option<Attributes>, Lease)> {
        let lease = self.admit_read(caller, Subject::Entry(path.clone())).await?;
        let _lock = self.locks.read(path).await;
        if for_writing {
            self.store.check_writable(path).await?;
        }
        let found = self.store.lookup(path).await;
        self.check_term().and(found).map(|found| (found, lease))
    }

    pub(crate) async fn locate(
        &self,
        last_path: &Authorized<ToRead>,
        file: FileId,
        inode: u64,
    ) -> Result<Option<RemotePath>> {
        let sought = Sought { file, last_path: RemotePath::clone(last_path), inode };
        // An owner may have moved it, and not yet said so.
        self.admit_read(None, Subject::Entry(sought.last_path.clone())).await?;
        let found = self.store.locate(sought).await;
        self.check_term().and(found)
    }

    /// Finds a file, and keeps it from being swapped or renamed while the guard lasts.
    pub(crate) async fn hold_file(
        &self,
        Sought { file, last_path: mut path, inode }: Sought,
    ) -> Result<Option<(RemotePath, ReadGuard<RemotePath>)>> {
        for _ in 0..PURSUITS_MAX {
            let guard = self.locks.read(&path).await;
            match self.expect_file(&path, file).await {
                Err(error) if error.is(Errno::EREMCHG) => drop(guard),
                found => return found.map(|()| Some((path, guard))),
            }
            let Some(found) = self.store.locate(Sought { file, last_path: path, inode }).await?
            else {
                return Ok(None);
            };
            path = found;
        }
        Err(Error::new(Errno::EBUSY, "the file keeps being moved"))
    }

    /// Fails with EREMCHG unless `path` leads to `file`.
    async fn expect_file(&self, path: &RemotePath, file: FileId) -> Result<()> {
        use Errno::{ELOOP, ENOENT, ENOTDIR};
        match self.store.lookup(path).await {
            Ok(Some(found)) if found.id == Some(file) => Ok(()),
            Err(error) if !matches!(error.errno(), ENOENT | ENOTDIR | ELOOP) => Err(error),
            _ => Err(Errno::EREMCHG.into()),
        }
    }

    pub(crate) async fn list(
        &self,
        caller: Option<Caller>,
        path: &Authorized<ToRead>,
    ) -> Result<(Pages, Lease)> {
        if let Some(caller) = caller {
            self.feed.anticipate(caller.proxy, path).await;
        }
        self.leased_list(caller, path).await
    }

    /// As in `larder.v1.DirectoryPage`.
    pub(crate) async fn ctime_of_leased(
        &self,
        directory: &Authorized<ToRead>,
        lease: Lease,
    ) -> Option<larder_proto::Timestamp> {
        if lease == Lease::Unspecified || !self.store.is_shared_with_programs() {
            return None;
        }
        Some(self.store.lookup(directory).await.ok()??.changed)
    }

    async fn leased_list(
        &self,
        caller: Option<Caller>,
        path: &RemotePath,
    ) -> Result<(Pages, Lease)> {
        let lease = self.admit_read(caller, Subject::Listing(path.clone())).await?;
        let pages = self.store.list(path).await;
        self.check_term().and(pages).map(|pages| (pages, lease))
    }

    pub(crate) async fn open(
        &self,
        caller: Option<Caller>,
        path: &Authorized<ToRead>,
        aim: Aim,
    ) -> Result<(Option<Arc<dyn Pin>>, Lease)> {
        let lease = self.admit_read(caller, Subject::Entry(RemotePath::clone(path))).await?;
        let _lock = self.locks.read(path).await;
        if aim == Aim::Write {
            self.store.check_writable(path).await?;
        }
        let pin = match aim {
            Aim::Follow => self.store.pin_at_once(path).await,
            Aim::Read | Aim::Write => self.store.pin(path).await,
        };
        let pin = self.check_term().and(pin)?;
        if let Some(caller) = caller.filter(|_| pin.is_some() && lease != Lease::Unspecified) {
            self.leases.note_reader(path, caller.proxy);
        }
        Ok((pin, lease))
    }

    pub(crate) async fn stage(
        &self,
        path: &Authorized<ToChange>,
        may_divert: bool,
    ) -> Result<Arc<dyn Staging>> {
        use Errno::{ELOOP, ENOENT, ENOTDIR};
        match self.store.stage(path, may_divert).await {
            // A proxy may have changed what leads there, and not yet said so.
            Err(error) if matches!(error.errno(), ENOENT | ENOTDIR | ELOOP) => {
                self.admit_read(None, Subject::Entry(RemotePath::clone(path))).await?;
                self.store.stage(path, may_divert).await
            }
            staged => staged,
        }
    }

    /// Refuses further changes and waits for those under way.
    pub(crate) async fn finish(&self) {
        self.stopping.cancel();
        self.changes.close();
        self.changes.wait().await;
    }

    /// The lease is recorded and the directory watched before anything is read, so that no change
    /// can slip in between.
    async fn admit_read(&self, caller: Option<Caller>, subject: Subject) -> Result<Lease> {
        self.check_term()?;
        // A lease that could not be honoured is not recorded: no eviction would ever remove it.
        let is_leasable =
            caller.is_some() && self.watch(caller, &subject).await != Lease::Unspecified;
        let admission =
            self.leases.submit(Request::Read { caller, subject, is_leasable }).admitted().await?;
        match admission.leased.first() {
            Some(subject) => Ok(self.watch(caller, subject).await),
            None => Ok(Lease::Unspecified),
        }
    }

    async fn watch(&self, caller: Option<Caller>, subject: &Subject) -> Lease {
        let mut watched = self.store.watch(&subject.directory()).await;
        // A proxy takes the lease on its root's entry for one on the root itself.
        if let (Some(caller), Subject::Entry(path), Some(_)) = (caller, subject, watched)
            && self.leases.is_top_of(caller.proxy, path)
        {
            watched = self.store.watch(path).await;
        }
        match watched {
            Some(watched) if watched.is_writable => Lease::Write,
            Some(_) => Lease::Read,
            None => Lease::Unspecified,
        }
    }
}

impl std::ops::Deref for Export {
    type Target = Commons;

    fn deref(&self) -> &Commons {
        &self.commons
    }
}
