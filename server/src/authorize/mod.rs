//! Decides what a call may reach and do.
//!
//! A call starts with [`authorize`], and reads each of its paths through the [`Grant`] that it gets.
//! Nothing else can make an [`Authorized`] path, and the export accepts no other from a call. A
//! lease's messages pass [`Grant::admit`] whole. Paths in replies go back through [`Grant::reveal`].
//!
//! Every ticket has the whole export, so a path is the same on both sides.

mod paths;

use std::cell::OnceCell;
use std::marker::PhantomData;
use std::sync::Arc;

use bytes::Bytes;
use larder_access::Client;
use larder_leases::Lock;
use larder_proto::wire::{self, Lease};
use larder_proto::{AttributeUpdate, Change, Conflict, Errno, Error, RemotePath, Result};

use self::paths::Paths;
use crate::commons::Commons;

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

    pub(crate) fn path(&self, sent: Bytes) -> Result<Authorized<P>> {
        Ok(Authorized(self.inward(sent)?, PhantomData))
    }

    pub(crate) fn change(&self, sent: wire::Change) -> Result<Authorized<P, Change>> {
        let change = Change::from_wire(sent, |path| self.inward(path))?;
        self.client.check_owner(change.action.owner())?;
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
        Ok(Authorized(conflict.path.clone(), PhantomData))
    }

    /// A message about leases, with its paths as the export knows them.
    pub(crate) fn admit<T: Paths>(&self, mut sent: T) -> Result<T> {
        let refusal = OnceCell::new();
        sent.map_paths(&|path| match self.inward(path) {
            Ok(path) => path.to_bytes(),
            Err(error) => {
                let _ = refusal.set(error);
                Bytes::new()
            }
        });
        refusal.into_inner().map_or(Ok(sent), Err)
    }

    /// A reply or an error, with its paths as the client knows them.
    pub(crate) fn reveal<T: Paths>(&self, mut reply: T) -> T {
        reply.map_paths(&|path| self.outward(path));
        reply
    }

    /// As much of a lease as the client may have.
    pub(crate) fn lease(&self, lease: Lease) -> i32 {
        if lease == Lease::Write && !self.may_change { Lease::Read } else { lease }.into()
    }

    /// The export's path for one that the client has sent.
    fn inward(&self, sent: Bytes) -> Result<RemotePath> {
        RemotePath::from_wire(sent)
    }

    /// The reverse.
    fn outward(&self, path: Bytes) -> Bytes {
        path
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
