//! Takes the lock of a mount on the server's file too, for as long as the mount owns the file.

use std::time::Duration;

use larder_access::{Client, Share};
use larder_leases::{Caller, Claim};
use larder_proto::wire::attend_reply::{Queued, Reply};
use larder_proto::{Errno, Error, Result, wire};

use crate::export::Export;
use crate::store::FileLock;

/// A wait in the kernel could not be withdrawn, so the server asks again at growing intervals.
const PAUSE_MIN: Duration = Duration::from_millis(1);
const PAUSE_MAX: Duration = Duration::from_millis(50);
const HOLDER: &str = "a program on the server";

/// The lock, and its descriptor in the client's count.
pub(super) type Held = (FileLock, Share);

/// The first release does not mark its locks. They are among its claims that delay nothing.
pub(super) fn is_lock(claim: &wire::Claim) -> bool {
    !claim.may_delay && claim.lock.unwrap_or(true)
}

/// Call it once the arbiter has granted `claim`. Waiting ends when the claim does.
pub(super) async fn take(
    export: &Export,
    client: &Client,
    caller: Caller,
    claim: &Claim,
    waits: bool,
) -> Result<()> {
    let key = (caller.proxy, claim.token);
    let mut pause = PAUSE_MIN;
    // A proxy that has only reconnected still has it.
    while !export.leases.state.lock().file_locks.contains_key(&key) {
        let (share, lock) = (client.pins.take(1)?, export.store.try_lock(&claim.path).await?);
        {
            let mut state = export.leases.state.lock();
            if !state.arbiter.owns(caller, claim) {
                return Err(Error::new(Errno::ESTALE, "the claim has ended"));
            }
            match lock {
                Some(lock) => {
                    state.file_locks.insert(key, (lock, share));
                    break;
                }
                None if !waits => {
                    return Err(Error::new(Errno::EBUSY, format!("{HOLDER} has locked it")));
                }
                None if pause == PAUSE_MIN => {
                    let queued = Queued { token: claim.token.0, behind: HOLDER.to_owned() };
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
