//! Gets what a change needs in order to go into the journal: a delegation, and the names around it.

use std::sync::Arc;

use futures::future::join_all;
use larder_coherence::{Applied, Miss, Now, Trust};
use larder_leases::{Purpose, Scope, Subject, Touch};
use larder_locks::Locks;
use larder_proto::{Errno, Error, RemotePath, Result, wire};

use crate::lease::{Lease, Ownership, State, now, present};
use crate::names::Names;

/// A rename between two cold directories misses this often, with one answer spoiled on the way.
const MISSES_MAX: usize = 10;

pub(super) struct Delay {
    lease: Arc<Lease>,
    names: Arc<Names>,
    /// By directory, so that changes which come together ask once.
    asking: Locks<RemotePath>,
}

impl Delay {
    pub(super) fn new(names: Arc<Names>) -> Self {
        Self { lease: names.lease.clone(), names, asking: Locks::default() }
    }

    /// False if nothing can be delayed now. It may wait for earlier entries to be sent.
    pub(super) async fn make_room(&self) -> bool {
        self.lease.link.supports(wire::Capability::Delegations)
            && self.names.write_back.make_room().await
    }

    /// Calls `attempt` until it has made its change, which is then logged. `None` if the server has
    /// to make it.
    pub(super) async fn try_here(
        &self,
        touches: &[Touch],
        attempt: impl Fn(&mut State, Trust, Now) -> Result<Applied, Miss>,
    ) -> Result<Option<Applied>> {
        let (mut trust, mut misses) = (Trust::Delegated, Vec::new());
        while misses.len() < MISSES_MAX {
            let attempted = attempt(&mut self.lease.lock(), trust, present());
            let miss = match attempted {
                Ok(applied) => return self.log(touches).await.map(|()| Some(applied)),
                Err(Miss::Refused(error)) => return Err(error),
                Err(Miss::Server) => return Ok(None),
                Err(miss) => miss,
            };
            // A directory that cannot be watched gets no lease, however often it is asked for.
            let tries_max = if matches!(miss, Miss::Delegation(_)) { 1 } else { 2 };
            if misses.iter().filter(|earlier| **earlier == miss).count() >= tries_max {
                break;
            }
            let touches = self.lease.with_other_names(touches);
            if !Box::pin(self.make_good(&miss, &touches, &mut trust)).await? {
                return Ok(None);
            }
            misses.push(miss);
        }
        for directory in touches.iter().filter_map(|touch| touch.path.parent()) {
            self.lease.coherence().delegations.note_setback(&directory, now());
        }
        Ok(None)
    }

    /// Gives one session the name `path` without telling the server. `None` if that has to decide.
    pub(super) async fn reserve(&self, path: &RemotePath) -> Option<Ownership> {
        let (touch, directory) = (Touch::deep(path.clone()), path.parent()?);
        if self.lacks(&touch) && self.lease.link.supports(wire::Capability::Delegations) {
            if !Box::pin(self.ask_for(&directory, std::slice::from_ref(&touch))).await {
                return None;
            }
            if self.lacks(&touch) {
                self.lease.coherence().delegations.note_setback(&directory, now());
            }
        }
        self.lease.reserve(path, Purpose::Delay)
    }

    /// A change that the disk will not take has to be on the server before its program goes on.
    async fn log(&self, touches: &[Touch]) -> Result<()> {
        let write_back = &self.names.write_back;
        if let Err(unlogged) = write_back.log().await {
            let scopes =
                Vec::from_iter(touches.iter().map(|touch| Scope::Tree(touch.path.clone())));
            // The entry stays, so the errno must not say that nothing has happened.
            Box::pin(write_back.send(&scopes)).await.map_err(|unsent| {
                let message = format!("the change is only in memory: {unlogged}; {unsent}");
                Error::new(Errno::EIO, message)
            })?;
        }
        Ok(())
    }

    /// False if that is not worth it, or the server would say more.
    async fn make_good(&self, miss: &Miss, touches: &[Touch], trust: &mut Trust) -> Result<bool> {
        let fetched = match miss {
            Miss::Delegation(directory) => return Ok(self.ask_for(directory, touches).await),
            Miss::Entry(path) | Miss::Moved(Subject::Entry(path), _) => {
                self.names.lookup(path, false).await.map(drop)
            }
            Miss::Listing(path) | Miss::Moved(Subject::Listing(path), _) => {
                let entries_max = larder_coherence::Names::LISTING_ENTRIES_MAX;
                self.names.list_up_to(path.clone(), entries_max).await.map(drop)
            }
            Miss::Unsent(scope) => self.names.send_first(scope.clone(), trust).await,
            Miss::Refused(_) | Miss::Server => return Ok(false),
        };
        match fetched {
            Err(error) if error.is(Errno::EHOSTUNREACH) => Err(error),
            fetched => Ok(fetched.is_ok()),
        }
    }

    /// False if others have wanted the directory too often lately.
    async fn ask_for(&self, directory: &RemotePath, touches: &[Touch]) -> bool {
        let _turn = self.asking.write(directory).await;
        if !touches.iter().any(|touch| self.lacks(touch)) {
            return true;
        }
        if !self.lease.coherence().is_worth_asking(directory, now()) {
            return false;
        }
        // What the change will miss next comes in the same round trip.
        let paths = touches.iter().map(|touch| &touch.path).chain([directory]);
        let lookups = join_all(paths.map(|path| self.names.lookup(path, false)));
        tokio::join!(self.lease.delegate(directory, Purpose::Delay), lookups);
        self.names.write_back.give_back_needless();
        if !touches.iter().any(|touch| self.lacks(touch)) {
            self.names.list_ahead(directory);
        }
        true
    }

    fn lacks(&self, touch: &Touch) -> bool {
        !self.lease.coherence().is_delegated(touch, Purpose::Delay, now())
    }
}
