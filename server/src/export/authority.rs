//! Which change a call asks for, and in whose name.

use std::collections::HashSet;
use std::sync::Arc;

use larder_access::Client;
use larder_leases::{Caller, ProxyId, Token};
use larder_proto::limits::{BATCH_STEPS_MAX, OTHER_NAMES_MAX, TOKENS_MAX};
use larder_proto::{ConflictId, Error, FileId, Proposal, RemotePath, Result, wire};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::Export;
use crate::authorize::{Grant, ToChange};
use crate::once::{ChangeId, Order};

#[derive(Clone)]
pub(crate) struct Authority {
    pub(super) id: ChangeId,
    pub(super) grant: Grant<ToChange>,
    pub(super) caller: Option<Caller>,
    /// The proxy that has sent an upload or a step. An upload names it even if it holds no lease.
    pub(crate) uploader: Option<ProxyId>,
    /// The proxy whose delegations it passes, with or without a lease.
    pub(super) maker: Option<ProxyId>,
    pub(super) tokens: Arc<[Token]>,
    /// As in `larder.v1.Authority`.
    pub(super) other_names: Arc<HashSet<RemotePath>>,
    pub(super) order: Order,
    pub(super) required: Option<Token>,
    /// What the change's first path must lead to.
    pub(super) file: Option<FileId>,
    pub(crate) proposal: Proposal,
    /// The conflict whose content it publishes.
    pub(super) restores: Option<ConflictId>,
    /// For an exclusive session that is in the way.
    pub(super) waits: bool,
    /// It is a publish, which an exclusive lock holds up.
    pub(super) writes: bool,
    /// The caller has gone or is revoked, so a change that is still waiting for its turn is not wanted.
    pub(super) is_withdrawn: CancellationToken,
}

impl Export {
    pub(crate) fn authority(
        &self,
        grant: &Grant<ToChange>,
        id: Option<wire::ChangeId>,
        sent: Option<wire::Authority>,
    ) -> Result<Authority> {
        Ok(Authority {
            id: ChangeId::from_wire(id, grant.realm())?,
            ..self.shared_authority(grant, sent)?
        })
    }

    /// What the steps of a batch share. It names no change itself.
    pub(super) fn shared_authority(
        &self,
        grant: &Grant<ToChange>,
        mut sent: Option<wire::Authority>,
    ) -> Result<Authority> {
        if sent.as_ref().is_some_and(|sent| sent.tokens.len() > TOKENS_MAX) {
            return Err(Error::protocol("too many tokens"));
        }
        self.leases.confine(grant.client(), &mut sent)?;
        let sent = sent.unwrap_or_default();
        if sent.other_names.len() > BATCH_STEPS_MAX * OTHER_NAMES_MAX {
            return Err(Error::protocol("too many other names"));
        }
        let other_names =
            sent.other_names.into_iter().map(|it| Ok(RemotePath::clone(&*grant.path(it)?)));
        Ok(Authority {
            other_names: Arc::new(other_names.collect::<Result<_>>()?),
            id: ChangeId::default(),
            grant: grant.clone(),
            caller: sent.caller.map(Into::into),
            uploader: None,
            maker: sent.proxy.map(ProxyId),
            tokens: sent.tokens.into_iter().map(Token).collect(),
            order: Order::from_wire(sent.order, grant.realm())?,
            required: sent.required.map(Token),
            file: sent.file.map(FileId),
            proposal: Proposal::default(),
            restores: None,
            waits: true,
            writes: false,
            is_withdrawn: grant.client().revoked.child_token(),
        })
    }
}

impl Authority {
    pub(super) fn client(&self) -> &Arc<Client> {
        self.grant.client()
    }

    /// For one step of a batch, which is withdrawn with the batch.
    pub(super) fn for_step(&self, id: wire::ChangeId, proposal: Proposal) -> Result<Self> {
        let mut id = ChangeId::from_wire(Some(id), self.grant.realm())?;
        id.is_batched = true;
        let is_withdrawn = self.is_withdrawn.child_token();
        let mut step = Self { id, proposal, is_withdrawn, ..self.clone() };
        if id.journal().is_some() {
            // Waiting for an exclusive session would hold up the rest of the journal.
            step.waits = false;
            step.uploader = self.maker.or(self.caller.map(|caller| caller.proxy));
        }
        Ok(step)
    }

    /// Keep the guard in the caller's own future.
    pub(super) fn withdraw_on_drop(&self) -> DropGuard {
        self.is_withdrawn.clone().drop_guard()
    }
}
