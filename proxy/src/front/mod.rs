//! The gRPC front: the `Proxy` service of `proxy.proto`. It adapts calls and holds no policy.

mod listener;
mod session;
mod sync;

use std::sync::Arc;

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use larder_access::{Client, Line};
use larder_proto::standard::{HealthReporter, ServingStatus, with_standard_services};
use larder_proto::wire::change::Action as Sent;
use larder_proto::wire::proxy_server::{self, ProxyServer, SERVICE_NAME};
use larder_proto::{
    Action, Change, Conflict, Errno, Error, Owner, RemotePath, Result, required, wire,
};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tonic::service::Routes;
use tonic::{Request, Response, Status, Streaming};

pub use self::listener::Listener;
use crate::Proxy;

const PROGRESS_EVERY: std::time::Duration = std::time::Duration::from_millis(100);

/// Serves until `stop`, then stops the proxy. Sessions still open are aborted.
pub async fn serve(proxy: Proxy, listener: Listener, stop: CancellationToken) -> Result<()> {
    let health = HealthReporter::new();
    let routes = Routes::new(ProxyServer::new(Service(proxy.clone(), sync::Told::default())));
    let routes = with_standard_services(routes, SERVICE_NAME, health.clone())?;
    health.set_service_status(SERVICE_NAME, ServingStatus::NotServing).await;
    let volumes = proxy.grafts.clone();
    let changes = stream::select_all(volumes.volumes().iter().map(|volume| volume.link.changes()));
    proxy.shared.tasks.spawn(changes.for_each(move |()| {
        let is_up = volumes.volumes().iter().all(|volume| volume.link.is_up());
        let (health, status) = (
            health.clone(),
            if is_up { ServingStatus::Serving } else { ServingStatus::NotServing },
        );
        async move { health.set_service_status(SERVICE_NAME, status).await }
    }));

    let served = stop.run_until_cancelled(listener.serve(routes)).await;
    proxy.stop().await?;
    served.unwrap_or(Ok(()))
}

/// The server logs this proxy's ticket. Which of the proxy's own tickets it was is known only here.
fn report(client: &Client, what: &str, path: &impl ToString) {
    if client.has_ticket() {
        tracing::info!(ticket = client.name, path = path.to_string(), "{what}");
    }
}

struct Service(Proxy, sync::Told);

type Reply<T> = Result<Response<T>, Status>;
type Replies<T> = BoxStream<'static, Result<T, Status>>;

#[tonic::async_trait]
impl proxy_server::Proxy for Service {
    type SessionStream = Replies<wire::SessionReply>;
    type ListStream = Replies<wire::Page>;
    type WatchStream = Replies<wire::Events>;
    type WarmStream = Replies<wire::WarmReply>;
    type ListConflictsStream = Replies<wire::ConflictPage>;
    type ReadConflictStream = Replies<wire::ConflictData>;

    async fn session(
        &self,
        request: Request<Streaming<wire::SessionRequest>>,
    ) -> Reply<Self::SessionStream> {
        Ok(Response::new(session::serve(
            self.0.clone(),
            Client::of(&request)?,
            request.into_inner(),
        )))
    }

    async fn stat(&self, request: Request<wire::StatRequest>) -> Reply<wire::StatReply> {
        let request = request.into_inner();
        let path = self.0.resolve(&request.path).await?;
        let _call = self.0.shared.calls.begin("stat", &path, false);
        let attributes = self.0.stat(&path, request.follow).await?;
        Ok(Response::new(wire::StatReply { attributes: Some(attributes.into()) }))
    }

    async fn list(&self, request: Request<wire::ListRequest>) -> Reply<Self::ListStream> {
        let path = self.0.resolve(&request.into_inner().path).await?;
        let _call = self.0.shared.calls.begin("list", &path, false);
        let listing = self.0.list(&path).await?;
        let pages = stream::try_unfold(listing, |mut listing| async move {
            Ok::<_, Status>(listing.next_page().await?.map(|page| (page, listing)))
        });
        let pages =
            pages.map_ok(|page| wire::Page { entries: page.into_iter().map(Into::into).collect() });
        Ok(Response::new(pages.boxed()))
    }

    async fn apply(&self, request: Request<wire::Change>) -> Reply<wire::ApplyReply> {
        let client = Client::of(&request)?;
        client.refuse_if_read_only()?;
        let mut change = request.into_inner();
        let ends_in_dot = change.path.ends_with(b"/.");
        change.path = self.0.resolve(&change.path).await?.to_bytes();
        if let Some(
            Sent::Rename(wire::change::Rename { to, .. })
            | Sent::MakeLink(wire::change::MakeLink { to })
            | Sent::Exchange(wire::change::Exchange { other: to }),
        ) = &mut change.action
        {
            *to = self.0.resolve(to).await?.to_bytes();
        }
        let change = Change::from_wire(change, RemotePath::from_wire)?;
        check_owner(&client, change.action.owner())?;
        if ends_in_dot && matches!(change.action, Action::RemoveDirectory | Action::Rename { .. }) {
            return Err(Error::new(Errno::EINVAL, "cannot remove or move \".\"")
                .about(&change.path)
                .into());
        }
        let _call = self.0.shared.calls.begin(change.action.word(), &change.path, true);
        let attributes = self.0.apply(change.clone()).await?;
        report(&client, change.action.word(), &change.path);

        Ok(Response::new(wire::ApplyReply { attributes: attributes.map(Into::into) }))
    }

    async fn watch(&self, request: Request<wire::WatchRequest>) -> Reply<Self::WatchStream> {
        let share = Client::of(&request)?.sessions.take(1)?;
        let watch = self.0.watch(&self.0.resolve(&request.into_inner().path).await?).await?;
        let events = stream::try_unfold((watch, share), async |(watch, share)| {
            let events = watch.next().await?;
            for event in &events {
                watch.catch_up(event).await;
            }
            Ok::<_, Status>(Some((wire::Events::from_iter(events), (watch, share))))
        });
        Ok(Response::new(stream::iter([Ok(wire::Events::default())]).chain(events).boxed()))
    }

    async fn stats(&self, _: Request<wire::StatsRequest>) -> Reply<wire::StatsReply> {
        Ok(Response::new(self.0.stats()))
    }

    async fn status(&self, _: Request<wire::StatusRequest>) -> Reply<wire::StatusReply> {
        Ok(Response::new(self.0.status().await))
    }

    async fn sync(&self, request: Request<wire::SyncRequest>) -> Reply<wire::SyncReply> {
        let (client, asked) = (Client::of(&request)?, request.get_ref());
        if asked.acknowledge || asked.redirect {
            client.refuse_if_read_only()?;
        }
        let line = required(request.extensions().get::<Arc<Line>>(), "connection")?;
        let _call = self.0.shared.calls.begin("sync", &RemotePath::root(), false);
        Ok(Response::new(sync::serve(&self.0, &self.1, line, asked).await?))
    }

    async fn discard_unsent(
        &self,
        request: Request<wire::DiscardUnsentRequest>,
    ) -> Reply<wire::DiscardUnsentReply> {
        let client = Client::of(&request)?;
        client.refuse_if_read_only()?;
        let (proxy, path) = (self.0.clone(), self.0.resolve(&request.get_ref().path).await?);
        let shown = path.to_string();
        // In a task, because the journal and the table must not be left disagreeing.
        larder_proto::joined(tokio::spawn(async move { proxy.discard_write(&path).await }).await)?;
        report(&client, "discard-unsent", &shown);
        Ok(Response::new(wire::DiscardUnsentReply {}))
    }

    async fn warm(&self, request: Request<wire::WarmRequest>) -> Reply<Self::WarmStream> {
        let (proxy, path) = (self.0.clone(), self.0.resolve(&request.into_inner().path).await?);
        let (progress, latest) = tokio::sync::watch::channel(wire::WarmReply::default());
        let work =
            AbortOnDropHandle::new(tokio::spawn(async move { proxy.warm(&path, &progress).await }));
        let replies = stream::unfold(Some((work, latest)), async |state| {
            let (mut work, latest) = state?;
            let ended = tokio::time::timeout(PROGRESS_EVERY, &mut work)
                .await
                .ok()
                .map(larder_proto::joined);
            let reply = latest.borrow().clone();
            Some(match ended {
                None => (Ok(reply), Some((work, latest))),
                Some(ended) => (ended.map(|()| reply).map_err(Status::from), None),
            })
        });
        Ok(Response::new(replies.boxed()))
    }

    async fn get_sharing(&self, request: Request<wire::SharingRequest>) -> Reply<wire::Sharing> {
        Ok(Response::new(self.0.sharing(&self.0.resolve(&request.into_inner().path).await?).await?))
    }

    async fn list_conflicts(
        &self,
        request: Request<wire::ListConflictsRequest>,
    ) -> Reply<Self::ListConflictsStream> {
        let top = self.0.resolve(&request.get_ref().path).await?;
        Ok(Response::new(
            stream::iter(Conflict::pages(
                self.0.conflicts(&top, request.get_ref().one_server).await?,
            ))
            .map(Ok)
            .boxed(),
        ))
    }

    async fn read_conflict(
        &self,
        request: Request<wire::ReadConflictRequest>,
    ) -> Reply<Self::ReadConflictStream> {
        let content = self.0.read_conflict(request.into_inner().id.parse()?).await?;
        Ok(Response::new(content.map_ok(|data| wire::ConflictData { data }).err_into().boxed()))
    }

    async fn resolve_conflict(
        &self,
        request: Request<wire::ResolveConflictRequest>,
    ) -> Reply<wire::ResolveConflictReply> {
        let client = Client::of(&request)?;
        client.refuse_if_read_only()?;
        let request = request.into_inner();
        let kept = self.0.resolve_conflict(request.id.parse()?, request.restore).await?;
        report(&client, "drop-conflict", &request.id);
        Ok(Response::new(wire::ResolveConflictReply { kept: kept.map(Into::into) }))
    }
}

/// The proxy's own user has the rights of the proxy's ticket. Anybody else needs them in their own too.
fn check_owner(client: &Client, owner: Owner) -> Result<(), Error> {
    if client.has_ticket() { client.check_owner(owner) } else { Ok(()) }
}
