//! Serves one `Attend` stream. Its end changes nothing: the proxy may not know, so its lease runs on.

use std::collections::HashSet;
use std::sync::Arc;

use futures::{StreamExt, stream};
use larder_access::Client;
use larder_leases::{
    Caller, Claim, Delegation, Holdings, Lock, Millis, Request as Ask, Role, Ticket, Token,
};
use larder_proto::wire::attend_reply::{Owned, Refused, Reply, Welcome};
use larder_proto::wire::attend_request::{Own, Request};
use larder_proto::{Errno, Error, Result, required, sanitize, wire};
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

use super::file_locks::{self, Granted, Wait};
use super::{Seat, delegations, locking};
use crate::authorize::{Grant, ToChange, ToRead, authorize};
use crate::export::Export;
use crate::service::Replies;
use crate::store::LockKind;

const PROXIES_MAX: usize = 1 << 14;
const OUTBOX_MAX: usize = 1 << 15;
const NAME_BYTES_MAX: usize = 128;

pub(crate) async fn serve(
    export: Arc<Export>,
    grant: Grant<ToRead>,
    mut requests: Streaming<wire::AttendRequest>,
) -> Result<Replies<wire::AttendReply>, Status> {
    let (client, first) = (grant.client().clone(), requests.message().await?);
    let Request::Hello(hello) =
        admit(&export, &grant, required(first.and_then(|it| it.request), "hello")?).await?
    else {
        return Err(Error::protocol("a lease starts with hello").into());
    };
    let (caller, mut role) =
        (Caller::from(required(hello.caller, "caller")?), Role::from(hello.role()));
    let name = sanitize(&hello.name[..hello.name.floor_char_boundary(NAME_BYTES_MAX)]);
    // Before the arbiter has them, and lets their publishes in.
    let shown = if client.rights.is_read_only { Vec::new() } else { hello.locks };
    let locks = file_locks::unspoiled(&export, caller, shown).await?;
    let mut on_files: Vec<_> = locks.iter().cloned().map(Granted::Lock).collect();
    for claim in hello.claims.iter().filter(|claim| file_locks::is_lock(claim)) {
        on_files.push(Granted::Claim(claim.clone().try_into()?));
    }
    let mut claims: Vec<_> =
        hello.claims.into_iter().map(Claim::try_from).collect::<Result<_>>()?;
    let mut delegations: Vec<_> =
        hello.delegations.into_iter().map(Delegation::try_from).collect::<Result<_>>()?;
    if client.rights.is_read_only {
        // Owning a file would hold up its writers.
        (role, claims, delegations) = (role.min(Role::Caches), Vec::new(), Vec::new());
    }
    let holdings = Holdings { claims, locks, delegations };
    let (outbox, replies) = mpsc::channel(OUTBOX_MAX);
    let leases = &export.leases;
    let tokens = leases.step(|state, now| {
        if state.is_foreign(caller.proxy, &client) {
            return Err(Error::new(
                Errno::EBUSY,
                "this proxy still holds a lease under another ticket",
            ));
        }
        if state.arbiter.is_superseded(caller) {
            return Err(Error::new(Errno::EBUSY, "this proxy has a newer stream"));
        }
        if holdings != Holdings::default() && state.arbiter.has_lapsed(caller.proxy) {
            return Ok(None);
        }
        if state.seats.len() >= PROXIES_MAX && !state.seats.contains_key(&caller.proxy) {
            return Err(Error::new(Errno::EMFILE, "the server has too many proxies"));
        }
        let _share = match state.seats.remove(&caller.proxy) {
            Some(earlier) => earlier._share,
            None => client.leases.take(1)?,
        };
        state.seats.insert(
            caller.proxy,
            Seat {
                _share,
                generation: caller.generation,
                role,
                name,
                ticket: client.name.clone(),
                top: grant.top().clone(),
                outbox: Some(outbox),
            },
        );
        let tokens = HashSet::<_>::from_iter(state.arbiter.attend(caller, role, holdings, now));
        state
            .file_locks
            .retain(|(owner, token), _| *owner != caller.proxy || tokens.contains(token));
        Ok(Some(tokens))
    })?;
    let Some(mut tokens) = tokens else {
        return Ok(stream::iter([Ok(wire::AttendReply {
            reply: Some(Reply::Welcome(Welcome::default())),
        })])
        .boxed());
    };
    // A restart has released the locks on the server's files. One that a program took since is lost.
    for lock in &on_files {
        if tokens.contains(&lock.token())
            && file_locks::take(&export, &client, caller, lock, None).await.is_err()
        {
            tokens.remove(&lock.token());
            leases.step(|state, now| state.release(caller, lock.token(), now));
        }
    }
    // Before the proxy can rely on the lease, a restarted server must know to wait for it.
    leases.record(caller.proxy).await?;
    let welcome = Welcome {
        term_ms: granted_term(&export, &client, leases.term.as_millis() as Millis)?,
        tokens: tokens.iter().map(|token| token.0).collect(),
    };

    let inward = grant.clone();
    tokio::spawn(async move {
        while let Ok(Some(wire::AttendRequest { request: Some(request) })) =
            requests.message().await
        {
            let admitted = admit(&export, &inward, request).await;
            if let Err(error) = admitted.and_then(|it| handle(&export, &client, caller, it)) {
                tracing::warn!("dropping a proxy's stream: {error}");
                break;
            }
        }
        let leases = &export.leases;
        if let Some(seat) = leases
            .state
            .lock()
            .seats
            .get_mut(&caller.proxy)
            .filter(|seat| seat.generation == caller.generation)
        {
            seat.outbox = None;
        }
        // No term has gone beyond the ticket's end, so nobody need wait for this proxy after that.
        if let Some(ends) = client.ends.filter(|ends| *ends < Instant::now() + leases.term) {
            tokio::time::sleep_until(ends).await;
            leases.step(|state, now| state.arbiter.leave(caller, now));
        }
    });
    let replies = stream::iter([Reply::Welcome(welcome)]).chain(ReceiverStream::new(replies));
    Ok(replies.map(move |reply| Ok(wire::AttendReply { reply: Some(grant.reveal(reply)) })).boxed())
}

/// A lock names its file by id, so that is checked as well as the paths.
async fn admit(export: &Export, grant: &Grant<ToRead>, request: Request) -> Result<Request> {
    let mut request = grant.admit(request)?;
    let locks = match &mut request {
        Request::Hello(hello) => &mut hello.locks[..],
        Request::Lock(asked) => asked.lock.as_mut_slice(),
        _ => &mut [],
    };
    for lock in locks {
        lock.file = export.file_within(grant, &lock.clone().try_into()?).await?.0;
    }
    Ok(request)
}

/// A lease ends with the server's term, and with its ticket.
fn granted_term(export: &Export, client: &Client, term: Millis) -> Result<Millis> {
    let left = client.ends.map(|ends| (ends - Instant::now()).as_millis() as Millis);
    // In a welcome, 0 has another meaning.
    export.within_term(left.map_or(term, |left| term.min(left.max(1))))
}

fn handle(
    export: &Arc<Export>,
    client: &Arc<Client>,
    caller: Caller,
    request: Request,
) -> Result<()> {
    let leases = &export.leases;
    let refuse = |token, error: Error| {
        let refused = Refused { token, error: Some(error.into()) };
        leases.state.lock().tell_caller(caller, Reply::Refused(refused));
    };
    let to_change = || authorize::<ToChange>(export, client.clone());
    match request {
        Request::Renew(renew) => leases.step(|state, now| {
            if let Some(term) = state.arbiter.renew(caller, renew.progress, now) {
                state.tell(caller.proxy, Reply::Renewed(granted_term(export, client, term)?));
            }
            Ok::<_, Error>(())
        })?,
        Request::Acknowledge(id) => leases.step(|state, _| {
            state.probes.remove(&(caller.proxy, id));
            state.arbiter.acknowledge(caller, Ticket(id));
        }),
        Request::Release(token) => {
            leases.step(|state, now| state.release(caller, Token(token), now))
        }
        Request::Downgrade(token) => {
            leases.step(|state, now| state.arbiter.downgrade(caller, Token(token), now))
        }
        Request::Leave(_) => leases.step(|state, now| state.arbiter.leave(caller, now)),
        Request::Own(own) => match to_change() {
            Ok(_) => claim(export.clone(), client.clone(), caller, own)?,
            Err(error) => refuse(required(own.claim, "claim")?.token, error),
        },
        Request::Lock(asked) => {
            let lock = Lock::try_from(required(asked.lock, "lock")?)?;
            let kind = if asked.flock { LockKind::Flock } else { LockKind::Fcntl };
            let manner = (asked.yields, asked.wait.then(|| Wait::new(kind)));
            match to_change() {
                Ok(_) => locking::acquire(export.clone(), client.clone(), caller, lock, manner),
                Err(error) => refuse(lock.token.0, error),
            }
        }
        Request::Delegate(asked) => match to_change() {
            Ok(grant) => {
                delegations::grant(export.leases.clone(), caller, asked, grant.top().clone())?
            }
            Err(error) => refuse(asked.token, error),
        },
        Request::Cede(cede) => delegations::cede(export, &to_change()?, caller, cede)?,
        Request::Hello(_) => return Err(Error::protocol("a second hello")),
    }
    Ok(())
}

fn claim(export: Arc<Export>, client: Arc<Client>, caller: Caller, own: Own) -> Result<()> {
    let claim = required(own.claim, "claim")?;
    let (is_lock, claim) = (file_locks::is_lock(&claim), Claim::try_from(claim)?);
    let (path, token) = (claim.path.clone(), claim.token);
    // Its readers were called back when its directory was delegated.
    let sharing = export.leases.state.lock().arbiter.sharing(&path);
    let was_delegated = sharing.owner == Some(caller.proxy) && !sharing.is_exclusive;
    // Submitted here and not in the task, so that claims queue in the order of their arrival.
    let mut turn = export.leases.submit(Ask::Own {
        caller,
        claim: claim.clone(),
        is_exclusive: own.exclusive,
        waits: own.wait,
    });
    tokio::spawn(async move {
        let admitted = turn.admitted().await;
        // A refused repeat must not end the ownership that its token already has.
        let is_granted = admitted.is_ok();
        let owned = async {
            let mut may_delay = admitted?.may_delay;
            if is_lock {
                let wait = own.wait.then(|| Wait::new(LockKind::Flock));
                file_locks::take(&export, &client, caller, &Granted::Claim(claim), wait).await?;
                // The lock's new holder must see what a program wrote before it let go.
                export.notices.pass_on().await;
            }
            // A delayed close cannot fail later, so the file must look free to replace now.
            if may_delay
                && (export.store.check_writable(&path).await.is_err()
                    || export.store.usage(&path).await.is_busy())
            {
                // It would pass for an exclusive session until its proxy gave it back.
                if !own.exclusive {
                    return Err(Error::new(Errno::EBUSY, "its closes cannot be delayed now"));
                }
                export.leases.step(|state, now| state.arbiter.downgrade(caller, token, now));
                may_delay = false;
            }

            if may_delay || was_delegated {
                export.leases.forget_readers(&path);
            }
            Ok::<_, Error>(may_delay)
        };
        let owned = owned.await;
        export.leases.step(|state, now| {
            let reply = match owned {
                Ok(may_delay) => Reply::Owned(Owned { token: token.0, may_delay, stamp: 0 }),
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
    Ok(())
}
