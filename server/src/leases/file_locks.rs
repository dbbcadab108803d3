//! Takes the lock of a mount on the server's file too, for as long as the arbiter says that it stands.

use std::time::Duration;

use larder_access::{Client, Share};
use larder_leases::{Caller, Claim, Lock, LockMode, Request, Subject, Token};
use larder_proto::wire::attend_reply::{Queued, Reply};
use larder_proto::{Errno, Error, Result, wire};

use crate::export::Export;
use crate::store::{FileLock, LockKind, LockPlace, LockWish, Sought};

/// A turn in the kernel's queue ends most waits. No turn tells that the file has gone, that a
/// holder's shared lock can become exclusive, or that a replaced inode is free.
const PAUSE_MIN: Duration = Duration::from_millis(1);
const PAUSE_MAX: Duration = Duration::from_millis(50);
pub(crate) const HOLDER: &str = "a program on the server";
/// How often a request follows its file to another name.
const MOVES_MAX: usize = 8;

/// The lock, and its descriptor in the client's count.
pub(super) type Held = (FileLock, Share);

/// What a proxy holds that stands for a lock.
#[derive(Clone)]
pub(super) enum Granted {
    /// On a name, as the first release takes it. It is exclusive.
    Claim(Claim),
    Lock(Lock),
}

/// A request's wait among the programs on the server.
pub(super) struct Wait {
    kind: LockKind,
    /// With its descriptor in the client's count.
    place: Option<(LockPlace, Share)>,
    has_had_turn: bool,
}

/// The first release does not mark its locks. They are among its claims that delay nothing.
pub(super) fn is_lock(claim: &wire::Claim) -> bool {
    !claim.may_delay && claim.lock.unwrap_or(true)
}

impl Granted {
    pub(super) fn token(&self) -> Token {
        match self {
            Self::Claim(claim) => claim.token,
            Self::Lock(lock) => lock.token,
        }
    }

    fn wish(&self) -> LockWish {
        match self {
            Self::Claim(claim) => LockWish { mode: LockMode::Exclusive, holder: claim.token },
            Self::Lock(lock) => LockWish { mode: lock.mode, holder: lock.holder },
        }
    }
}

impl Wait {
    pub(super) fn new(kind: LockKind) -> Self {
        Self { kind, place: None, has_had_turn: false }
    }

    /// Takes a place in the kernel's queue, unless it has one or nothing is in the way.
    pub(super) async fn queue(&mut self, export: &Export, client: &Client, wanted: &Granted) {
        if self.place.is_some() {
            return;
        }
        let Ok(share) = client.pins.take(1) else { return };
        let (path, _swaps_wait) = match wanted {
            Granted::Claim(claim) => (claim.path.clone(), None),
            Granted::Lock(lock) => match export.hold_file(sought(lock, lock)).await {
                Ok(Some((path, guard))) => (path, Some(guard)),
                Ok(None) | Err(_) => return,
            },
        };
        let place = export.store.queue_for_lock(&path, wanted.wish(), self.kind).await;
        self.place = place.map(|place| (place, share));
    }

    /// It is cancel safe.
    pub(super) async fn until_turn(&mut self) {
        match &mut self.place {
            Some((place, _)) if !self.has_had_turn => place.reached.notified().await,
            _ => std::future::pending().await,
        }
        self.has_had_turn = true;
    }

    pub(super) fn leave(&mut self) {
        (self.place, self.has_had_turn) = (None, false);
    }
}

/// Call it once the arbiter has granted it. Its `wait`, if any, ends when the grant does.
pub(super) async fn take(
    export: &Export,
    client: &Client,
    caller: Caller,
    granted: &Granted,
    mut wait: Option<Wait>,
) -> Result<()> {
    let (token, mut pause) = (granted.token(), PAUSE_MIN);
    // A proxy that has only reconnected still has it.
    while !export.leases.state.lock().file_locks.contains_key(&(caller.proxy, token)) {
        let (share, lock) = (client.pins.take(1)?, try_lock(export, caller, granted).await?);
        {
            let mut state = export.leases.state.lock();
            let stands = match granted {
                Granted::Claim(claim) => state.arbiter.owns(caller, claim),
                Granted::Lock(_) => state.arbiter.lock_of(caller, token).is_some(),
            };
            if !stands {
                return Err(ended());
            }
            match lock {
                Some(lock) => {
                    state.file_locks.insert((caller.proxy, token), (lock, share));
                    break;
                }
                None if wait.is_none() => {
                    return Err(Error::new(Errno::EBUSY, format!("{HOLDER} has locked it")));
                }
                None if pause == PAUSE_MIN => {
                    let queued = Queued { token: token.0, behind: HOLDER.to_owned() };
                    state.tell_caller(caller, Reply::Queued(queued));
                }
                None => {}
            }
        }
        if let Some(wait) = &mut wait {
            if wait.has_had_turn {
                wait.leave();
            }
            wait.queue(export, client, granted).await;
            let _ = tokio::time::timeout(pause, wait.until_turn()).await;
        }
        export.check_term()?;
        pause = PAUSE_MAX.min(pause * 2);
    }
    Ok(())
}

/// What a proxy shows with this lock in its hello.
pub(super) async fn stamp(export: &Export, lock: &Lock) -> Option<u64> {
    Some(export.store.programs_stamp(sought(lock, lock)).await?.0)
}

/// The locks of a hello, but for those whose file a program has changed while it was not locked.
/// Their holders would write over that. Each is at the path that its file has now, so that it holds up
/// no other file that has taken the name.
pub(super) async fn unspoiled(
    export: &Export,
    caller: Caller,
    shown: Vec<wire::FileLock>,
) -> Result<Vec<Lock>> {
    let mut locks = Vec::new();
    for lock in shown {
        let (then, mut lock) = (lock.stamp, Lock::try_from(lock)?);
        let is_kept =
            export.leases.state.lock().file_locks.contains_key(&(caller.proxy, lock.token));
        if !is_kept {
            if stamp(export, &lock).await.is_some_and(|now| now != then) {
                continue;
            }
            if let Ok(found) = export.hold_file(sought(&lock, &lock)).await {
                lock.path = found.map(|(path, _)| path);
            }
        }
        locks.push(lock);
    }
    Ok(locks)
}

/// `None` if a program has a lock.
async fn try_lock(export: &Export, caller: Caller, granted: &Granted) -> Result<Option<FileLock>> {
    let wish = granted.wish();
    let asked = match granted {
        Granted::Claim(claim) => return export.store.try_lock(&claim.path, wish).await,
        Granted::Lock(asked) => asked,
    };
    for _ in 0..MOVES_MAX {
        let lock = export.leases.state.lock().arbiter.lock_of(caller, asked.token).cloned();
        let lock = lock.ok_or_else(ended)?;
        let Some((found, swaps_wait)) = export.hold_file(sought(&lock, asked)).await? else {
            // No program can come to a file without a name, so the arbiter's word is all that it needs.
            export.leases.move_lock(caller.proxy, lock.token, None);
            return Ok(Some(Box::new(())));
        };
        if lock.path.as_ref() == Some(&found) {
            return export.store.try_lock(&found, wish).await;
        }
        // The grant has recalled only the old name. A proxy may be delaying changes under the new one.
        drop(swaps_wait);
        let subject = Subject::Entry(found.clone());
        export
            .leases
            .submit(Request::Read { caller: None, subject, is_leasable: false })
            .admitted()
            .await?;
        export.leases.move_lock(caller.proxy, lock.token, Some(found));
    }
    Err(Error::new(Errno::EBUSY, "the file keeps being moved"))
}

fn sought(lock: &Lock, as_asked: &Lock) -> Sought {
    let last_path = lock.path.clone().or(as_asked.path.clone()).unwrap_or_default();
    Sought { file: lock.file, last_path, inode: lock.inode }
}

fn ended() -> Error {
    Error::new(Errno::ESTALE, "the claim has ended")
}
