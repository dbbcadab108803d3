//! Answers requests for delegations, and takes parts of them back.

use std::sync::Arc;

use larder_leases::{Caller, Purpose, Request, Scope, Token, Wish};
use larder_proto::wire::attend_reply::{Refused, Reply};
use larder_proto::wire::attend_request::Delegate;
use larder_proto::{AttributeUpdate, Errno, Error, RemotePath, Result, required, wire};

use super::Leases;
use crate::authorize::{Grant, ToChange};
use crate::export::Export;

/// As many as a holder names.
const DIRECTORIES_MAX: usize = 256;

pub(super) fn grant(
    leases: Arc<Leases>,
    caller: Caller,
    asked: Delegate,
    ceiling: RemotePath,
) -> Result<()> {
    let (token, purpose) = (Token(asked.token), Purpose::try_from(asked.purpose())?);
    if purpose == Purpose::Drain {
        return Err(Error::protocol("only a hello brings a delegation to drain"));
    }
    let directory = RemotePath::from_wire(asked.directory)?;
    let busy_tree = asked.busy_tree.map(RemotePath::from_wire).transpose()?;
    let wish = Wish { token, directory, purpose, busy_tree, ceiling };
    let mut turn = leases.submit(Request::Delegate { caller, wish });
    tokio::spawn(async move {
        let admitted = turn.admitted().await;
        leases.step(|state, _| {
            let granted = admitted.and_then(|_| {
                let standing = state.arbiter.delegation_of(caller, token);
                standing.map(Into::into).ok_or_else(|| Error::new(Errno::EBUSY, "others want it"))
            });
            let reply = match granted {
                Ok(delegation) => Reply::Delegated(delegation),
                Err(error) => Reply::Refused(Refused { token: token.0, error: Some(error.into()) }),
            };
            state.tell_caller(caller, reply);
        });
    });
    Ok(())
}

/// `sent` has been [admitted](Grant::admit).
pub(crate) fn cede(
    export: &Arc<Export>,
    grant: &Grant<ToChange>,
    caller: Caller,
    sent: wire::Cede,
) -> Result<()> {
    let (token, scope) = (Token(sent.token), Scope::try_from(required(sent.scope, "scope")?)?);
    if sent.directories.len() > DIRECTORIES_MAX {
        return Err(Error::protocol("too many directories are ceded at once"));
    }
    let mut directories = Vec::new();
    for wire::cede::Directory { path, attributes } in sent.directories {
        let path = RemotePath::from_wire(path)?;
        let entry = Scope::Entry(path.clone());
        let arbiter = &export.leases.state.lock().arbiter;
        if arbiter.delegation_of(caller, token).is_some_and(|it| it.withholds(&entry).is_some()) {
            directories.push((path, AttributeUpdate::try_from(attributes.unwrap_or_default())?));
        }
    }
    let finish = move |leases: &Arc<Leases>| {
        leases.step(|state, now| state.arbiter.cede(caller, token, scope, now));
    };
    if directories.is_empty() {
        finish(&export.leases);
        return Ok(());
    }
    let (export, grant) = (export.clone(), grant.clone());
    tokio::spawn(async move {
        for (path, update) in directories {
            // If that is refused, the reader sees them when the changes arrive.
            let _ = export.foreshow(&grant, caller, path, update).await;
        }
        finish(&export.leases);
    });
    Ok(())
}
