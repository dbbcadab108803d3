//! Refuses what the server cannot do, before it is sent or put into the journal.

use larder_proto::wire::Capability;
use larder_proto::{Action, AttributeUpdate, Errno, Error, Owner, Result};

use crate::link::Link;

/// Whether any server can do it, for any ticket. Otherwise [`check`] needs a heartbeat first.
pub(super) fn is_always_known(action: &Action) -> bool {
    match action {
        Action::SetAttributes(update) => update.is_basic(),
        Action::MakeNode { .. } | Action::Link { .. } | Action::Exchange { .. } => false,
        _ => action.owner().is_empty(),
    }
}

pub(super) fn check(link: &Link, action: &Action) -> Result<()> {
    let is_old = !link.supports(Capability::Posix);
    match action {
        Action::SetAttributes(update) => check_update(link, update),
        // These are what a file system without them says, and what makes programs fall back.
        Action::MakeNode { .. } | Action::Link { .. } if is_old => Err(too_old(Errno::EPERM)),
        Action::Exchange { .. } if is_old => Err(too_old(Errno::EINVAL)),
        _ => check_owner(link, action.owner()),
    }
}

pub(crate) fn check_update(link: &Link, update: &AttributeUpdate) -> Result<()> {
    if !update.xattrs.is_empty() && !link.supports(Capability::Xattrs) {
        return Err(match link.supports(Capability::Posix) {
            true => {
                Error::new(Errno::EOPNOTSUPP, "the export's file system has no extended attributes")
            }
            false => too_old(Errno::EOPNOTSUPP),
        });
    }
    check_owner(link, update.owner)
}

/// Whether the server is sure to take this owner, so that it need not be asked.
pub(super) fn is_certain(link: &Link, owner: Owner) -> bool {
    owner.is_empty() || link.supports(Capability::AnyOwner)
}

fn check_owner(link: &Link, owner: Owner) -> Result<()> {
    if owner.is_empty() || link.supports(Capability::Owners) {
        Ok(())
    } else {
        Err(Owner::refusal())
    }
}

fn too_old(errno: Errno) -> Error {
    Error::new(errno, "the server is too old for this; upgrade it")
}
