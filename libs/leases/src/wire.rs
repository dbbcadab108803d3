//! These types as they cross the wire.

use larder_proto::wire::attend_request::hello;
use larder_proto::{Error, FileId, RemotePath, wire};

use crate::{Caller, Claim, Lock, LockMode, ProxyId, Role, Token, Touch};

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
        Ok(Self { path: RemotePath::from_wire(touch.path)?, is_deep: touch.deep })
    }
}

impl From<&Touch> for wire::Touch {
    fn from(touch: &Touch) -> Self {
        Self { path: touch.path.to_bytes(), deep: touch.is_deep, only_entries: false }
    }
}
