//! Decides what a call may reach and do.
//!
//! A call starts with [`authorize`], and reads each of its paths through the [`Grant`] that it gets.
//! Nothing else can make an [`Authorized`] path, and the export accepts no other from a call. A
//! lease's messages pass [`Grant::admit`] whole. Paths in replies go back through [`Grant::reveal`].
//!
//! A ticket has a *top*: the directory that its holder sees as the root. What a call names by hash,
//! version or id counts only if it is found at or below that, so such lookups take [`Grant::top`].

mod paths;
mod realm;

use std::cell::OnceCell;
use std::marker::PhantomData;
use std::sync::Arc;

use bytes::Bytes;
use larder_access::Client;
use larder_leases::{Lock, Touch};
use larder_proto::wire::{self, Lease};
use larder_proto::{Action, AttributeUpdate, Change, Conflict, Errno, Error, RemotePath, Result};

use self::paths::Paths;
pub(crate) use self::realm::Realm;
use crate::commons::Commons;
use crate::store::unknown_conflict;

pub(crate) trait Purpose: Clone {
    const CHANGES: bool;
}

#[derive(Clone)]
pub(crate) enum ToRead {}

#[derive(Clone)]
pub(crate) enum ToChange {}

/// A client's right to make one call.
#[derive(Clone)]
pub(crate) struct Grant<P> {
    client: Arc<Client>,
    may_change: bool,
    purpose: PhantomData<P>,
}

/// A path in the export, or a value with such paths, that a client may use for this purpose.
#[derive(Clone)]
pub(crate) struct Authorized<P, T = RemotePath>(T, PhantomData<P>);

/// Fails with EROFS if the call is [`ToChange`], and the ticket or the export is read-only.
pub(crate) fn authorize<P: Purpose>(commons: &Commons, client: Arc<Client>) -> Result<Grant<P>> {
    let is_writable = client.refuse_if_read_only().and_then(|()| commons.refuse_if_read_only());
    let may_change = is_writable.is_ok();
    if P::CHANGES {
        is_writable?;
    }
    Ok(Grant { client, may_change, purpose: PhantomData })
}

/// An open only reads, but one `for_writing` must fail now if its close would.
pub(crate) fn authorize_open(
    commons: &Commons,
    client: Arc<Client>,
    for_writing: bool,
) -> Result<Grant<ToRead>> {
    if for_writing {
        authorize::<ToChange>(commons, client.clone())?;
    }
    authorize(commons, client)
}

impl<P> Grant<P> {
    pub(crate) fn client(&self) -> &Arc<Client> {
        &self.client
    }

    pub(crate) fn top(&self) -> &RemotePath {
        &self.client.rights.top
    }

    pub(crate) fn realm(&self) -> Realm {
        Realm::of(self.top())
    }

    pub(crate) fn path(&self, sent: Bytes) -> Result<Authorized<P>> {
        Ok(Authorized(self.inward(sent)?, PhantomData))
    }

    /// A path that new content is to go to.
    pub(crate) fn file(&self, sent: Bytes) -> Result<Authorized<P>> {
        if sent.is_empty() && !self.top().is_root() {
            return Err(Errno::EISDIR.into());
        }
        self.path(sent)
    }

    pub(crate) fn change(&self, sent: wire::Change) -> Result<Authorized<P, Change>> {
        let change = Change::from_wire(sent, |path| self.inward(path))?;
        self.client.check_owner(change.action.owner())?;
        // The top's own name is in a directory that is not the client's.
        let names_top = |touch: &Touch| touch.is_naming && touch.path == *self.top();
        if !self.top().is_root() && Touch::of(&change).iter().any(names_top) {
            use Action::{Exchange, RemoveDirectory, RemoveFile, Rename};
            return Err(match change.action {
                RemoveDirectory | Rename { .. } | Exchange { .. } => Errno::EBUSY,
                RemoveFile => Errno::EISDIR,
                _ => Errno::EEXIST,
            }
            .into());
        }
        Ok(Authorized(change, PhantomData))
    }

    /// The attributes that go with new content.
    pub(crate) fn update(&self, sent: Option<wire::AttributeUpdate>) -> Result<AttributeUpdate> {
        let update = AttributeUpdate::try_from(sent.unwrap_or_default())?;
        self.client.check_owner(update.owner).map(|()| update)
    }

    pub(crate) fn lock(&self, sent: wire::FileLock) -> Result<Authorized<P, Lock>> {
        let mut lock = Lock::try_from(sent)?;
        lock.path = lock.path.map(|path| self.inward(path.to_bytes())).transpose()?;
        Ok(Authorized(lock, PhantomData))
    }

    /// The path of a conflict, which a call names only by its id. Fails if it is not the client's.
    pub(crate) fn path_of(&self, conflict: &Conflict) -> Result<Authorized<P>> {
        if !conflict.path.parent().unwrap_or_default().is_within(self.top()) {
            return Err(unknown_conflict(conflict.id));
        }
        Ok(Authorized(conflict.path.clone(), PhantomData))
    }

    /// A message about leases, with its paths as the export knows them.
    pub(crate) fn admit<T: Paths>(&self, mut sent: T) -> Result<T> {
        let refusal = OnceCell::new();
        sent.map_paths(&|path| {
            let path = self.inward(path).map_err(|error| refusal.set(error));
            path.ok().map(|path| path.to_bytes())
        });
        refusal.into_inner().map_or(Ok(sent), Err)
    }

    /// A reply or an error, with its paths as the client knows them. Parts with other paths are left out.
    pub(crate) fn reveal<T: Paths>(&self, mut reply: T) -> T {
        if !self.top().is_root() {
            reply.map_paths(&|path| self.outward(path));
        }
        reply
    }

    /// As much of a lease as the client may have.
    pub(crate) fn lease(&self, lease: Lease) -> i32 {
        if lease == Lease::Write && !self.may_change { Lease::Read } else { lease }.into()
    }

    /// The export's path for one that the client has sent.
    fn inward(&self, sent: Bytes) -> Result<RemotePath> {
        let path = RemotePath::from_wire(sent)?;
        if self.top().is_root() {
            return Ok(path);
        }
        path.moved(&RemotePath::root(), self.top()).ok_or(Errno::EINVAL)?
    }

    /// The reverse.
    fn outward(&self, path: Bytes) -> Option<Bytes> {
        let path = RemotePath::from_wire(path).ok()?;
        Some(path.moved(self.top(), &RemotePath::root())?.ok()?.to_bytes())
    }
}

impl Commons {
    pub(crate) fn refuse_if_read_only(&self) -> Result<()> {
        if self.settings.read_only {
            return Err(Error::new(Errno::EROFS, "the export is read-only"));
        }
        Ok(())
    }
}

impl<P, T> std::ops::Deref for Authorized<P, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl Purpose for ToRead {
    const CHANGES: bool = false;
}

impl Purpose for ToChange {
    const CHANGES: bool = true;
}
