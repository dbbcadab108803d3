//! The gRPC face of an [`Export`]: checks what arrives, and holds no policy.

use std::sync::Arc;

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use larder_proto::wire::{self, export_server};
use larder_proto::{Change, RemotePath, required};
use tonic::{Request, Response, Status, Streaming};

use crate::export::Export;
use crate::once::ChangeId;
use crate::{download, upload};

pub(crate) struct Service(pub Arc<Export>);

type Reply<T> = Result<Response<T>, Status>;
pub(crate) type Replies<T> = BoxStream<'static, Result<T, Status>>;

#[tonic::async_trait]
impl export_server::Export for Service {
    type ReadDirectoryStream = Replies<wire::DirectoryPage>;
    type DownloadStream = Replies<wire::DownloadReply>;
    type UploadStream = Replies<wire::UploadReply>;

    async fn ping(&self, _: Request<wire::PingRequest>) -> Reply<wire::PingReply> {
        Ok(Response::new(wire::PingReply { epoch: self.0.epoch() }))
    }

    async fn lookup(&self, request: Request<wire::LookupRequest>) -> Reply<wire::LookupReply> {
        let request = request.into_inner();
        let path = RemotePath::from_wire(request.path)?;
        let attributes = self.0.lookup(&path, request.for_writing).await?;
        Ok(Response::new(wire::LookupReply { attributes: attributes.map(Into::into) }))
    }

    async fn read_directory(
        &self,
        request: Request<wire::ReadDirectoryRequest>,
    ) -> Reply<Self::ReadDirectoryStream> {
        let path = RemotePath::from_wire(request.into_inner().path)?;
        let pages = self.0.list(&path).await?.map_ok(|entries| wire::DirectoryPage {
            entries: entries.into_iter().map(Into::into).collect(),
        });
        Ok(Response::new(pages.err_into().boxed()))
    }

    async fn download(
        &self,
        request: Request<Streaming<wire::DownloadRequest>>,
    ) -> Reply<Self::DownloadStream> {
        Ok(Response::new(download::serve(&self.0, request.into_inner()).await?))
    }

    async fn upload(
        &self,
        request: Request<Streaming<wire::UploadRequest>>,
    ) -> Reply<Self::UploadStream> {
        Ok(Response::new(upload::serve(self.0.clone(), request.into_inner()).await?))
    }

    async fn mutate(&self, request: Request<wire::MutateRequest>) -> Reply<wire::MutateReply> {
        let request = request.into_inner();
        let id = ChangeId::from_wire(request.id)?;
        let change = Change::from_wire(required(request.change, "change")?, RemotePath::from_wire)?;
        let attributes = self.0.mutate(id, change).await?;
        Ok(Response::new(wire::MutateReply { attributes: attributes.map(Into::into) }))
    }
}
