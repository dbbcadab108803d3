//! The calls that carry no file content.

use larder_proto::{Attributes, Change, Entry, RemotePath, Result, wire};
use tonic::Streaming;

use super::{ChangeId, Failure, Link, Patience};

impl Link {
    pub(crate) async fn lookup(
        &self,
        path: &RemotePath,
        for_writing: bool,
    ) -> Result<Option<Attributes>> {
        let reply = self.retrying(Patience::Brief, || async {
            self.counters.server_rpcs.add(1);
            self.answer(
                self.control().lookup(wire::LookupRequest { path: path.to_bytes(), for_writing }),
            )
            .await
        });
        reply.await?.into_inner().attributes.map(TryInto::try_into).transpose()
    }

    /// Returns the first page with the stream, so that a broken connection is retried up to there.
    pub(crate) async fn read_directory(
        &self,
        path: &RemotePath,
    ) -> Result<(Option<Vec<Entry>>, Streaming<wire::DirectoryPage>)> {
        self.retrying(Patience::Brief, || async {
            self.counters.server_rpcs.add(1);
            let request = wire::ReadDirectoryRequest { path: path.to_bytes() };
            let mut pages = self.answer(self.bulk().read_directory(request)).await?.into_inner();
            Ok((self.next_page(&mut pages).await?, pages))
        })
        .await
    }

    pub(crate) async fn next_page(
        &self,
        pages: &mut Streaming<wire::DirectoryPage>,
    ) -> Result<Option<Vec<Entry>>, Failure> {
        let Some(page) = self.answer(pages.message()).await? else { return Ok(None) };
        Ok(Some(page.entries.into_iter().map(TryInto::try_into).collect::<Result<_>>()?))
    }

    pub(crate) async fn mutate(&self, change: &Change) -> Result<Option<Attributes>> {
        let mut id = ChangeId::new();
        let mut retry = self.attempts(Patience::Brief).await?;
        loop {
            self.counters.server_rpcs.add(1);
            let request = wire::MutateRequest {
                id: Some(id.for_attempt(self)),
                change: Some(change.clone().into()),
            };
            match self.answer(self.control().mutate(request)).await {
                Ok(reply) => {
                    return reply.into_inner().attributes.map(TryInto::try_into).transpose();
                }
                Err(failure) => {
                    id.failed(&failure);
                    retry.after(failure).await?;
                }
            }
        }
    }
}
