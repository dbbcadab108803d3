//! The gRPC face of a [`Server`]: checks what arrives, and holds no policy.

use std::sync::Arc;

use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt, TryStreamExt};
use larder_access::{Client, Share};
use larder_leases::{Lock, LockMode, ProxyId};
use larder_proto::limits::REVALIDATE_PATHS_MAX;
use larder_proto::wire::{self, export_server};
use larder_proto::{Attributes, Change, Conflict, Error, FileId, RemotePath, required};
use tonic::{Request, Response, Status, Streaming};

use crate::export::{Authority, lease_for};
use crate::store::Sought;
use crate::{Server, download, leases, upload};

pub(crate) struct Service(pub Server);

type Reply<T> = Result<Response<T>, Status>;
pub(crate) type Replies<T> = BoxStream<'static, Result<T, Status>>;

#[tonic::async_trait]
impl export_server::Export for Service {
    type ReadDirectoryStream = Replies<wire::DirectoryPage>;
    type DownloadStream = Replies<wire::DownloadReply>;
    type UploadStream = Replies<wire::UploadReply>;
    type AttendStream = Replies<wire::AttendReply>;
    type JoinStream = Replies<wire::JoinReply>;
    type ListConflictsStream = Replies<wire::ConflictPage>;
    type ReadConflictStream = Replies<wire::ConflictData>;

    async fn ping(&self, request: Request<wire::PingRequest>) -> Reply<wire::PingReply> {
        let (client, request) = from_client(request)?;
        if let Some(run) = request.run {
            self.0.commons.stagings.abandon_before(run, &client);
        }
        Ok(Response::new(self.0.heartbeat()?))
    }

    async fn lookup(&self, request: Request<wire::LookupRequest>) -> Reply<wire::LookupReply> {
        let (client, request) = from_client(request)?;
        let path = RemotePath::from_wire(request.path)?;
        if request.for_writing {
            client.refuse_if_read_only()?;
        }
        let export = self.0.export()?;
        let caller = export.leases.own_caller(&client, request.caller);
        Ok(Response::new(found(&client, export.lookup(caller, &path, request.for_writing).await?)))
    }

    async fn revalidate(
        &self,
        request: Request<wire::RevalidateRequest>,
    ) -> Reply<wire::RevalidateReply> {
        let (client, request) = from_client(request)?;
        if request.paths.len() > REVALIDATE_PATHS_MAX {
            return Err(Error::protocol("too many paths to revalidate").into());
        }
        let mut reply = wire::RevalidateReply::default();
        for path in request.paths {
            let export = self.0.export()?;
            let caller = export.leases.own_caller(&client, request.caller);
            let lookup = export.lookup(caller, &RemotePath::from_wire(path)?, false).await;
            reply.found.push(lookup.map(|it| found(&client, it)).unwrap_or_default());
        }
        Ok(Response::new(reply))
    }

    async fn read_directory(
        &self,
        request: Request<wire::ReadDirectoryRequest>,
    ) -> Reply<Self::ReadDirectoryStream> {
        let (client, request) = from_client(request)?;
        // An open directory is a descriptor, as a pin is.
        let share = client.pins.take(1)?;
        let export = self.0.export()?;
        let caller = export.leases.own_caller(&client, request.caller);
        let (pages, lease) = export.list(caller, &RemotePath::from_wire(request.path)?).await?;
        let pages = pages.map_ok(move |entries| wire::DirectoryPage {
            lease: lease_for(&client, lease),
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
        let (client, mut request) = from_client(request)?;
        let export = self.0.export()?;
        export.leases.confine(&client, &mut request.authority)?;
        let caller = request.authority.as_ref().and_then(|it| it.caller).map(Into::into);
        let authority = Authority::from_wire(client, request.id, request.authority)?;
        let change = Change::from_wire(required(request.change, "change")?, RemotePath::from_wire)?;
        let mut outcome = export.mutate(authority, change.clone(), Default::default()).await?;
        if caller.is_some() && matches!(change.action, larder_proto::Action::MakeDirectory { .. }) {
            outcome.listing = export.lease_if_empty(caller, &change.path).await;
        }
        Ok(Response::new(outcome.into()))
    }

    async fn apply_batch(&self, request: Request<wire::BatchRequest>) -> Reply<wire::BatchReply> {
        let (client, mut request) = from_client(request)?;
        let export = self.0.export()?;
        export.leases.confine(&client, &mut request.authority)?;
        Ok(Response::new(export.apply_batch(client, request).await?))
    }

    async fn attend(
        &self,
        request: Request<Streaming<wire::AttendRequest>>,
    ) -> Reply<Self::AttendStream> {
        let (client, requests) = from_client(request)?;
        Ok(Response::new(leases::serve(self.0.export()?, client, requests).await?))
    }

    async fn join(
        &self,
        request: Request<Streaming<wire::JoinRequest>>,
    ) -> Reply<Self::JoinStream> {
        let (client, requests) = from_client(request)?;
        Ok(Response::new(self.0.export()?.peers.clone().join(client, requests).await?))
    }

    async fn get_sharing(&self, request: Request<wire::SharingRequest>) -> Reply<wire::Sharing> {
        Ok(Response::new(
            self.0.export()?.leases.sharing(&RemotePath::from_wire(request.into_inner().path)?),
        ))
    }

    async fn locate(&self, request: Request<wire::LocateRequest>) -> Reply<wire::LocateReply> {
        let wire::LocateRequest { path, file, inode } = request.into_inner();
        let sought = Sought { file: FileId(file), last_path: RemotePath::from_wire(path)?, inode };
        let path = self.0.export()?.locate(sought).await?;
        Ok(Response::new(wire::LocateReply { path: path.map(|path| path.to_bytes()) }))
    }

    async fn test_owner(
        &self,
        request: Request<wire::TestOwnerRequest>,
    ) -> Reply<wire::TestOwnerReply> {
        let wire::TestOwnerRequest { path, proxy, wanted } = request.into_inner();
        let (path, proxy, export) =
            (RemotePath::from_wire(path)?, ProxyId(proxy), self.0.export()?);
        if let Some(wanted) = wanted {
            let held = leases::test_lock(&export, proxy, &Lock::try_from(wanted)?).await?;
            let (is_another, shared) = (held.is_some(), held == Some(LockMode::Shared));
            return Ok(Response::new(wire::TestOwnerReply { is_another, shared }));
        }
        let is_another = export.leases.has_lock_of_another(proxy, &path)
            || export.leases.is_owned_by_another(proxy, &path).await?
            || export.store.programs_lock(&path, LockMode::Exclusive).await.is_some();
        Ok(Response::new(wire::TestOwnerReply { is_another, shared: false }))
    }

    async fn list_conflicts(
        &self,
        _: Request<wire::ListConflictsRequest>,
    ) -> Reply<Self::ListConflictsStream> {
        Ok(Response::new(
            stream::iter(Conflict::pages(self.0.export()?.store.conflicts().await?))
                .map(Ok)
                .boxed(),
        ))
    }

    async fn read_conflict(
        &self,
        request: Request<wire::ReadConflictRequest>,
    ) -> Reply<Self::ReadConflictStream> {
        let share = Client::of(&request)?.pins.take(1)?;
        let (_, content) =
            self.0.export()?.store.read_conflict(request.into_inner().id.parse()?).await?;
        Ok(Response::new(holding(
            share,
            content.map_ok(|data| wire::ConflictData { data }).err_into(),
        )))
    }

    async fn settle_conflict(
        &self,
        request: Request<wire::SettleConflictRequest>,
    ) -> Reply<wire::SettleConflictReply> {
        let (client, request) = from_client(request)?;
        let export = self.0.export()?;
        let outcome = export.settle_conflict(
            Authority::from_wire(client, request.change, None)?,
            request.id.parse()?,
            request.restore,
        );
        Ok(Response::new(wire::SettleConflictReply {
            kept: outcome.await?.conflict.map(Into::into),
        }))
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
    client: &Client,
    (attributes, lease): (Option<Attributes>, wire::Lease),
) -> wire::LookupReply {
    wire::LookupReply { attributes: attributes.map(Into::into), lease: lease_for(client, lease) }
}
