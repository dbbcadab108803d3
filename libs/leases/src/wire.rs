//! These types as they cross the wire.

use larder_proto::wire::attend_request::hello;
use larder_proto::wire::delegation;
use larder_proto::wire::scope::Extent;
use larder_proto::{Error, FileId, RemotePath, wire};

use crate::{
    Caller, Claim, Delegation, Lock, LockMode, ProxyId, Purpose, Role, Scope, Token, Touch,
};

impl From<wire::Caller> for Caller {
    fn from(caller: wire::Caller) -> Self {
        Self { proxy: ProxyId(caller.proxy), generation: caller.generation }
    }
}

impl From<Caller> for wire::Caller {
    fn from(caller: Caller) -> Self {
        Self { proxy: caller.proxy.0, generation: caller.generation }
    }
}

impl From<hello::Role> for Role {
    fn from(role: hello::Role) -> Self {
        match role {
            hello::Role::Checks | hello::Role::Unspecified => Self::Checks,
            hello::Role::Caches => Self::Caches,
            hello::Role::Delays => Self::Delays,
        }
    }
}

impl From<Role> for hello::Role {
    fn from(role: Role) -> Self {
        match role {
            Role::Checks => Self::Checks,
            Role::Caches => Self::Caches,
            Role::Delays => Self::Delays,
        }
    }
}

impl TryFrom<wire::Claim> for Claim {
    type Error = Error;

    fn try_from(claim: wire::Claim) -> Result<Self, Error> {
        Ok(Self {
            path: RemotePath::from_wire(claim.path)?,
            token: Token(claim.token),
            may_delay: claim.may_delay,
        })
    }
}

impl From<&Claim> for wire::Claim {
    fn from(claim: &Claim) -> Self {
        let Claim { path, token, may_delay } = claim;
        Self { path: path.to_bytes(), token: token.0, may_delay: *may_delay, lock: Some(false) }
    }
}

impl TryFrom<wire::FileLock> for Lock {
    type Error = Error;

    fn try_from(lock: wire::FileLock) -> Result<Self, Error> {
        Ok(Self {
            file: FileId(lock.file),
            inode: lock.inode,
            path: Some(RemotePath::from_wire(lock.path)?),
            mode: if lock.shared { LockMode::Shared } else { LockMode::Exclusive },
            token: Token(lock.token),
            holder: Token(lock.holder),
        })
    }
}

impl From<&Lock> for wire::FileLock {
    fn from(lock: &Lock) -> Self {
        Self {
            file: lock.file.0,
            inode: lock.inode,
            path: lock.path.clone().unwrap_or_default().to_bytes(),
            shared: lock.mode == LockMode::Shared,
            token: lock.token.0,
            holder: lock.holder.0,
            stamp: 0,
        }
    }
}

impl TryFrom<wire::Touch> for Touch {
    type Error = Error;

    fn try_from(touch: wire::Touch) -> Result<Self, Error> {
        let (is_deep, is_naming) = (touch.deep, touch.deep && !touch.keeps_name);
        Ok(Self { path: RemotePath::from_wire(touch.path)?, is_deep, is_naming })
    }
}

impl From<&Touch> for wire::Touch {
    fn from(touch: &Touch) -> Self {
        let (deep, keeps_name) = (touch.is_deep, touch.is_deep && !touch.is_naming);
        Self { path: touch.path.to_bytes(), deep, only_entries: false, keeps_name }
    }
}

impl TryFrom<wire::Scope> for Scope {
    type Error = Error;

    fn try_from(scope: wire::Scope) -> Result<Self, Error> {
        let (extent, path) = (scope.extent(), RemotePath::from_wire(scope.path)?);
        match extent {
            Extent::Entry => Ok(Self::Entry(path)),
            Extent::Listing => Ok(Self::Listing(path)),
            Extent::Tree => Ok(Self::Tree(path)),
            Extent::Unspecified => Err(Error::protocol("a scope has no extent")),
        }
    }
}

impl From<&Scope> for wire::Scope {
    fn from(scope: &Scope) -> Self {
        let extent = match scope {
            Scope::Entry(_) => Extent::Entry,
            Scope::Listing(_) => Extent::Listing,
            Scope::Tree(_) => Extent::Tree,
        };
        Self { path: scope.path().to_bytes(), extent: extent.into() }
    }
}

impl TryFrom<delegation::Purpose> for Purpose {
    type Error = Error;

    fn try_from(purpose: delegation::Purpose) -> Result<Self, Error> {
        match purpose {
            delegation::Purpose::Delay => Ok(Self::Delay),
            delegation::Purpose::Reserve => Ok(Self::Reserve),
            delegation::Purpose::Drain => Ok(Self::Drain),
            delegation::Purpose::Unspecified => Err(Error::protocol("a delegation has no purpose")),
        }
    }
}

impl From<Purpose> for delegation::Purpose {
    fn from(purpose: Purpose) -> Self {
        match purpose {
            Purpose::Delay => Self::Delay,
            Purpose::Reserve => Self::Reserve,
            Purpose::Drain => Self::Drain,
        }
    }
}

impl TryFrom<wire::Delegation> for Delegation {
    type Error = Error;

    fn try_from(sent: wire::Delegation) -> Result<Self, Error> {
        if sent.holes.len() > 2 * Self::HOLES_MAX {
            return Err(Error::protocol("a delegation has too many holes"));
        }
        Ok(Self {
            token: Token(sent.token),
            purpose: sent.purpose().try_into()?,
            top: RemotePath::from_wire(sent.top)?,
            holes: sent.holes.into_iter().map(Scope::try_from).collect::<Result<_, _>>()?,
        })
    }
}

impl From<&Delegation> for wire::Delegation {
    fn from(delegation: &Delegation) -> Self {
        Self {
            token: delegation.token.0,
            top: delegation.top.to_bytes(),
            purpose: delegation::Purpose::from(delegation.purpose).into(),
            holes: delegation.holes.iter().map(Into::into).collect(),
        }
    }
}
