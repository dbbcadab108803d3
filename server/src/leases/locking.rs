//! Answers the requests of mounts for locks, and their questions about others' locks.
//!
//! The kernel ends a `flock` a moment after its program does, and an unlock needs time to get
//! here. So before the server says that a lock is in the way, it *probes* the holder, which answers
//! once it has passed on every unlock so far.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use larder_access::Client;
use larder_leases::{Caller, Lock, LockMode, ProxyId, Request};
use larder_proto::wire::attend_reply::{Owned, Probe, Refused, Reply};
use larder_proto::{Errno, Error, Result};
use tokio::sync::oneshot;

use super::Leases;
use super::file_locks::{self, Granted, Wait};
use crate::export::Export;

/// A holder that is silent for this long is taken at its last word.
const PROBE_PATIENCE: Duration = Duration::from_secs(1);

/// `yields` is as in [`Request::Lock`]. Without a `wait`, a lock that is not free is refused.
pub(super) fn acquire(
    export: Arc<Export>,
    client: Arc<Client>,
    caller: Caller,
    lock: Lock,
    (yields, mut wait): (bool, Option<Wait>),
) {
    let request = Request::Lock { caller, lock: lock.clone(), yields, waits: wait.is_some() };
    // Submitted here and not in the task, so that locks queue in the order of their arrival.
    let mut turn = export.leases.submit(request.clone());
    tokio::spawn(async move {
        let queued = wait.as_mut().filter(|_| turn.is_waiting());
        let mut admitted = tokio::select! {
            biased;
            admitted = turn.admitted() => admitted,
            never = hold_place(&export, &client, caller, &lock, queued) => match never {},
        };
        if admitted.as_ref().is_err_and(|error| error.is(Errno::EBUSY)) {
            probe_holders(&export.leases, &lock).await;
            admitted = export.leases.submit(request).admitted().await;
        }
        let (token, is_granted) = (lock.token, admitted.is_ok());
        let locked = async {
            admitted?;
            file_locks::take(&export, &client, caller, &Granted::Lock(lock.clone()), wait).await?;
            // The new holder must see what a program wrote before it let go.
            export.notices.pass_on().await;
            Ok::<_, Error>(file_locks::stamp(&export, &lock).await.unwrap_or_default())
        };
        let locked = locked.await;
        export.leases.step(|state, now| {
            let reply = match locked {
                Ok(stamp) => Reply::Owned(Owned { token: token.0, may_delay: false, stamp }),
                Err(error) => {
                    if is_granted {
                        state.release(caller, token, now);
                    }
                    Reply::Refused(Refused { token: token.0, error: Some(error.into()) })
                }
            };
            state.tell_caller(caller, reply);
        });
    });
}

/// Keeps a request that waits for the arbiter in the kernel's queue too.
async fn hold_place(
    export: &Export,
    client: &Client,
    caller: Caller,
    lock: &Lock,
    wait: Option<&mut Wait>,
) -> Infallible {
    if let Some(wait) = wait {
        wait.queue(export, client, &Granted::Lock(lock.clone())).await;
        wait.until_turn().await;
        let is_anothers = {
            let arbiter = &export.leases.state.lock().arbiter;
            let is_taken = |path| arbiter.holder_against(path, &[]).is_some();
            arbiter.lock_of(caller, lock.token).is_none()
                && lock.path.as_ref().is_some_and(is_taken)
        };
        // Programs must not wait for an exclusive session, whose close may be waiting for them.
        if is_anothers {
            wait.leave();
        }
    }
    std::future::pending().await
}

/// The mode of a lock that would stand in the way of `wanted`, whose token means nothing.
pub(crate) async fn test(
    export: &Export,
    asker: ProxyId,
    wanted: &Lock,
) -> Result<Option<LockMode>> {
    let leases = &export.leases;
    leases.until_holders_are_back().await?;
    probe_holders(leases, wanted).await;
    let held = leases.state.lock().arbiter.locks_against(wanted).map(|(_, it)| it.mode).max();
    match &wanted.path {
        Some(path) if held.is_none() && leases.is_owned_by_another(asker, path).await? => {
            Ok(Some(LockMode::Exclusive))
        }
        Some(path) if held.is_none() => Ok(export.store.programs_lock(path, wanted.mode).await),
        _ => Ok(held),
    }
}

async fn probe_holders(leases: &Leases, wanted: &Lock) {
    let mut answers = Vec::new();
    {
        let mut state = leases.state.lock();
        state.probes.retain(|_, answer| !answer.is_closed());
        let holders = state.arbiter.locks_against(wanted).map(|(proxy, it)| (proxy, it.holder));
        for (proxy, holder) in holders.collect::<Vec<_>>() {
            state.last_ticket += 1;
            let (id, (answer, answered)) = (state.last_ticket, oneshot::channel());
            state.probes.insert((proxy, id), answer);
            state.tell(proxy, Reply::Probe(Probe { id, holder: holder.0 }));
            answers.push(answered);
        }
    }
    let _ = tokio::time::timeout(PROBE_PATIENCE, join_all(answers)).await;
}
