//! These types as they cross the wire.

use larder_proto::wire::attend_request::hello;
use larder_proto::{Error, RemotePath, wire};

use crate::{Caller, Claim, ProxyId, Role, Token, Touch};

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

impl TryFrom<wire::Touch> for Touch {
    type Error = Error;

    fn try_from(touch: wire::Touch) -> Result<Self, Error> {
        Ok(Self { path: RemotePath::from_wire(touch.path)?, is_deep: touch.deep })
    }
}

impl From<&Touch> for wire::Touch {
    fn from(touch: &Touch) -> Self {
        Self { path: touch.path.to_bytes(), deep: touch.is_deep }
    }
}
