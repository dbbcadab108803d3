//! Takes the lock of a mount on the server's file too, for as long as the arbiter says that it stands.

use std::time::Duration;

use larder_access::{Client, Share};
use larder_leases::{Caller, Claim, Lock, LockMode, Token};
use larder_proto::wire::attend_reply::{Queued, Reply};
use larder_proto::{Errno, Error, Result, wire};

use crate::export::Export;
use crate::store::{FileLock, LockWish, Sought};

/// A wait in the kernel could not be withdrawn, so the server asks again at growing intervals.
const PAUSE_MIN: Duration = Duration::from_millis(1);
const PAUSE_MAX: Duration = Duration::from_millis(50);
const HOLDER: &str = "a program on the server";

/// The lock, and its descriptor in the client's count.
pub(super) type Held = (FileLock, Share);

/// What a proxy holds that stands for a lock.
#[derive(Clone)]
pub(super) enum Granted {
    /// On a name, as the first release takes it. It is exclusive.
    Claim(Claim),
    Lock(Lock),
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
}

/// Call it once the arbiter has granted it. Waiting ends when the grant does.
pub(super) async fn take(
    export: &Export,
    client: &Client,
    caller: Caller,
    granted: &Granted,
    waits: bool,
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
                None if !waits => {
                    return Err(Error::new(Errno::EBUSY, format!("{HOLDER} has locked it")));
                }
                None if pause == PAUSE_MIN => {
                    let queued = Queued { token: token.0, behind: HOLDER.to_owned() };
                    state.tell_caller(caller, Reply::Queued(queued));
                }
                None => {}
            }
        }
        tokio::time::sleep(pause).await;
        export.check_term()?;
        pause = PAUSE_MAX.min(pause * 2);
    }
    Ok(())
}

/// `None` if a program has a lock.
async fn try_lock(export: &Export, caller: Caller, granted: &Granted) -> Result<Option<FileLock>> {
    let asked = match granted {
        Granted::Claim(Claim { path, token, .. }) => {
            let wish = LockWish { mode: LockMode::Exclusive, holder: *token };
            return export.store.try_lock(path, wish).await;
        }
        Granted::Lock(asked) => asked,
    };
    let lock = export.leases.state.lock().arbiter.lock_of(caller, asked.token).cloned();
    let Lock { file, inode, path, mode, holder, token } = lock.ok_or_else(ended)?;
    let last_path = path.clone().or(asked.path.clone()).unwrap_or_default();
    let Some((found, _swaps_wait)) = export.hold_file(Sought { file, last_path, inode }).await?
    else {
        // No program can come to a file without a name, so the arbiter's word is all that it needs.
        export.leases.move_lock(caller.proxy, token, None);
        return Ok(Some(Box::new(())));
    };
    if path.as_ref() != Some(&found) {
        export.leases.move_lock(caller.proxy, token, Some(found.clone()));
    }
    export.store.try_lock(&found, LockWish { mode, holder }).await
}

fn ended() -> Error {
    Error::new(Errno::ESTALE, "the claim has ended")
}
