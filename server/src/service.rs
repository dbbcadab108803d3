//! The gRPC face of a [`Server`]: checks what arrives, and holds no policy.

use std::sync::Arc;

use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt, TryStreamExt};
use larder_access::{Client, Share};
use larder_leases::{LockMode, ProxyId, Subject};
use larder_proto::limits::REVALIDATE_PATHS_MAX;
use larder_proto::wire::{self, export_server};
use larder_proto::{Attributes, Conflict, Error, FileId, RemotePath, required};
use tonic::{Request, Response, Status, Streaming};

use crate::authorize::{Grant, Purpose, ToRead, authorize, authorize_open};
use crate::{Server, download, leases, subscribe, upload};

pub(crate) struct Service(pub Server);

type Reply<T> = Result<Response<T>, Status>;
pub(crate) type Replies<T> = BoxStream<'static, Result<T, Status>>;

impl Service {
    fn authorized<P: Purpose, T>(&self, request: Request<T>) -> Result<(Grant<P>, T), Error> {
        let (client, request) = from_client(request)?;
        Ok((authorize(&self.0.commons, client)?, request))
    }
}

#[tonic::async_trait]
impl export_server::Export for Service {
    type ReadDirectoryStream = Replies<wire::DirectoryPage>;
    type DownloadStream = Replies<wire::DownloadReply>;
    type UploadStream = Replies<wire::UploadReply>;
    type AttendStream = Replies<wire::AttendReply>;
    type SubscribeStream = Replies<wire::Events>;
    type JoinStream = Replies<wire::JoinReply>;
    type ListConflictsStream = Replies<wire::ConflictPage>;
    type ReadConflictStream = Replies<wire::ConflictData>;

    async fn ping(&self, request: Request<wire::PingRequest>) -> Reply<wire::PingReply> {
        let (client, request) = from_client(request)?;
        if let Some(run) = request.run {
            self.0.commons.stagings.abandon_before(run, &client);
        }
        Ok(Response::new(self.0.heartbeat(&client)?))
    }

    async fn lookup(&self, request: Request<wire::LookupRequest>) -> Reply<wire::LookupReply> {
        let (client, request) = from_client(request)?;
        let grant = authorize_open(&self.0.commons, client, request.for_writing)?;
        let (path, export) = (grant.path(request.path)?, self.0.export()?);
        let caller = export.leases.own_caller(grant.client(), request.caller);
        let lookup = export.lookup(caller, &path, request.for_writing).await;
        Ok(Response::new(found(&grant, lookup.map_err(|error| grant.reveal(error))?)))
    }

    async fn revalidate(
        &self,
        request: Request<wire::RevalidateRequest>,
    ) -> Reply<wire::RevalidateReply> {
        let (grant, request) = self.authorized(request)?;
        if request.paths.len() > REVALIDATE_PATHS_MAX {
            return Err(Error::protocol("too many paths to revalidate").into());
        }
        let mut reply = wire::RevalidateReply::default();
        for path in request.paths {
            let export = self.0.export()?;
            let caller = export.leases.own_caller(grant.client(), request.caller);
            let lookup = export.lookup(caller, &grant.path(path)?, false).await;
            reply.found.push(lookup.map(|it| found(&grant, it)).unwrap_or_default());
        }
        Ok(Response::new(reply))
    }

    async fn read_directory(
        &self,
        request: Request<wire::ReadDirectoryRequest>,
    ) -> Reply<Self::ReadDirectoryStream> {
        let (grant, request) = self.authorized(request)?;
        // An open directory is a descriptor, as a pin is.
        let share = grant.client().pins.take(1)?;
        let export = self.0.export()?;
        let caller = export.leases.own_caller(grant.client(), request.caller);
        let path = grant.path(request.path)?;
        if request.is_guess {
            export.leases.admit_guess(caller, Subject::Listing(RemotePath::clone(&path)))?;
        }
        let listed = export.list(caller, &path).await;
        let (pages, lease) = listed.map_err(|error| grant.reveal(error))?;
        let changed = export.ctime_of_leased(&path, lease).await.map(Into::into);
        let pages = pages.map_ok(move |entries| wire::DirectoryPage {
            changed,
            lease: grant.lease(lease),
            entries: entries.into_iter().map(Into::into).collect(),
        });
        Ok(Response::new(holding(share, pages.err_into())))
    }

    async fn download(
        &self,
        request: Request<Streaming<wire::DownloadRequest>>,
    ) -> Reply<Self::DownloadStream> {
        let (client, requests) = from_client(request)?;
        Ok(Response::new(download::serve(&self.0, client, requests).await?))
    }

    async fn upload(
        &self,
        request: Request<Streaming<wire::UploadRequest>>,
    ) -> Reply<Self::UploadStream> {
        let (client, requests) = from_client(request)?;
        Ok(Response::new(upload::serve(self.0.export()?, client, requests).await?))
    }

    async fn mutate(&self, request: Request<wire::MutateRequest>) -> Reply<wire::Outcome> {
        let (grant, request) = self.authorized(request)?;
        let export = self.0.export()?;
        let authority = export.authority(&grant, request.id, request.authority)?;
        let change = grant.change(required(request.change, "change")?)?;
        let outcome = export.mutate(authority, change).await.map(wire::Outcome::from);
        Ok(Response::new(grant.reveal(outcome)?))
    }

    async fn apply_batch(&self, request: Request<wire::BatchRequest>) -> Reply<wire::BatchReply> {
        let (grant, request) = self.authorized(request)?;
        let reply = self.0.export()?.apply_batch(&grant, request).await;
        Ok(Response::new(grant.reveal(reply)?))
    }

    async fn attend(
        &self,
        request: Request<Streaming<wire::AttendRequest>>,
    ) -> Reply<Self::AttendStream> {
        let (client, requests) = from_client(request)?;
        let grant = authorize(&self.0.commons, client)?;
        Ok(Response::new(leases::serve(self.0.export()?, grant, requests).await?))
    }

    async fn subscribe(
        &self,
        request: Request<Streaming<wire::SubscribeRequest>>,
    ) -> Reply<Self::SubscribeStream> {
        let (client, requests) = from_client(request)?;
        Ok(Response::new(subscribe::serve(self.0.export()?, client, requests).await?))
    }

    async fn join(
        &self,
        request: Request<Streaming<wire::JoinRequest>>,
    ) -> Reply<Self::JoinStream> {
        let (client, requests) = from_client(request)?;
        Ok(Response::new(self.0.export()?.peers.clone().join(client, requests).await?))
    }

    async fn get_sharing(&self, request: Request<wire::SharingRequest>) -> Reply<wire::Sharing> {
        let (grant, request) = self.authorized(request)?;
        Ok(Response::new(self.0.export()?.sharing(&grant.path(request.path)?)))
    }

    async fn get_blockers(&self, request: Request<wire::SharingRequest>) -> Reply<wire::Blockers> {
        let (grant, request) = self.authorized(request)?;
        Ok(Response::new(self.0.export()?.blockers(&grant, &grant.path(request.path)?).await))
    }

    async fn locate(&self, request: Request<wire::LocateRequest>) -> Reply<wire::LocateReply> {
        let (grant, wire::LocateRequest { path, file, inode }) = self.authorized(request)?;
        let found = self.0.export()?.locate(&grant.path(path)?, FileId(file), inode).await;
        let reply = found.map(|path| wire::LocateReply { path: path.map(|path| path.to_bytes()) });
        Ok(Response::new(grant.reveal(reply)?))
    }

    async fn test_owner(
        &self,
        request: Request<wire::TestOwnerRequest>,
    ) -> Reply<wire::TestOwnerReply> {
        let (grant, wire::TestOwnerRequest { path, proxy, wanted }) = self.authorized(request)?;
        let (path, proxy, export) = (grant.path(path)?, ProxyId(proxy), self.0.export()?);
        if let Some(wanted) = wanted {
            let held = export.test_lock(&grant, proxy, &grant.lock(wanted)?).await;
            let held = held.map_err(|error| grant.reveal(error))?;
            let (is_another, shared) = (held.is_some(), held == Some(LockMode::Shared));
            return Ok(Response::new(wire::TestOwnerReply { is_another, shared }));
        }
        let is_another = export.is_anothers(proxy, &path).await?;
        Ok(Response::new(wire::TestOwnerReply { is_another, shared: false }))
    }

    async fn list_conflicts(
        &self,
        request: Request<wire::ListConflictsRequest>,
    ) -> Reply<Self::ListConflictsStream> {
        let (grant, _) = self.authorized(request)?;
        let pages = Conflict::pages(self.0.export()?.conflicts(&grant).await?);
        Ok(Response::new(stream::iter(pages).map(move |page| grant.reveal(page)).map(Ok).boxed()))
    }

    async fn read_conflict(
        &self,
        request: Request<wire::ReadConflictRequest>,
    ) -> Reply<Self::ReadConflictStream> {
        let (grant, request) = self.authorized(request)?;
        let share = grant.client().pins.take(1)?;
        let content = self.0.export()?.read_conflict(&grant, request.id.parse()?).await?;
        let content = content.map_ok(|data| wire::ConflictData { data });
        Ok(Response::new(holding(share, content.err_into())))
    }

    async fn settle_conflict(
        &self,
        request: Request<wire::SettleConflictRequest>,
    ) -> Reply<wire::SettleConflictReply> {
        let (grant, request) = self.authorized(request)?;
        let export = self.0.export()?;
        let authority = export.authority(&grant, request.change, None)?;
        let outcome = export.settle_conflict(authority, request.id.parse()?, request.restore).await;
        let reply =
            outcome.map(|it| wire::SettleConflictReply { kept: it.conflict.map(Into::into) });
        Ok(Response::new(grant.reveal(reply)?))
    }
}

fn holding<T>(
    share: Share,
    replies: impl Stream<Item = Result<T, Status>> + Send + 'static,
) -> Replies<T> {
    replies
        .inspect(move |_| {
            let _lasts_as_long_as_the_stream = &share;
        })
        .boxed()
}

fn from_client<T>(request: Request<T>) -> Result<(Arc<Client>, T), Error> {
    Ok((Client::of(&request)?, request.into_inner()))
}

fn found(
    grant: &Grant<ToRead>,
    (attributes, lease): (Option<Attributes>, wire::Lease),
) -> wire::LookupReply {
    wire::LookupReply { attributes: attributes.map(Into::into), lease: grant.lease(lease) }
}
