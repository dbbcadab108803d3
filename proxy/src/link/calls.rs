//! The calls that need no state of their own.

use std::sync::Arc;

use bytes::Bytes;
use futures::{Stream, stream};
use larder_leases::{LockMode, ProxyId};
use larder_proto::wire::{self, Caller, Lease};
use larder_proto::{
    Attributes, Change, Conflict, ConflictId, Entry, Error, FileId, RemotePath, Result, Version,
};
use tonic::{Response, Status, Streaming};

use super::duplex::Duplex;
use super::{ChangeId, Failure, Link, Patience};

/// Far more than a server keeps.
const CONFLICTS_MAX: usize = 1 << 20;

type Found = (Option<Attributes>, Lease);

/// As `larder.v1.DirectoryPage`.
pub(crate) struct Page {
    pub entries: Vec<Entry>,
    pub lease: Lease,
    pub changed: Option<larder_proto::Timestamp>,
}

/// The checked form of `larder.v1.Outcome`.
pub(crate) struct Outcome {
    pub attributes: Option<Attributes>,
    pub is_settled: bool,
    pub leased: Vec<(RemotePath, Option<Attributes>, Lease)>,
    pub conflict: Option<Conflict>,
    pub previous: Version,
    pub listing: Lease,
    pub directory_before: Option<Box<Attributes>>,
    pub second: Option<Box<Attributes>>,
}

/// The checked form of `larder.v1.BatchReply`.
pub(crate) struct Batch {
    pub fates: Vec<Result<Outcome>>,
    pub stopped: Option<Error>,
    pub is_leased: bool,
    pub directories: Vec<(RemotePath, Attributes)>,
}

impl Link {
    pub(crate) async fn lookup(
        &self,
        caller: Option<Caller>,
        path: &RemotePath,
        for_writing: bool,
    ) -> Result<Found> {
        let request = || wire::LookupRequest { path: path.to_bytes(), for_writing, caller };
        self.found(self.call(|| async { self.control().lookup(request()).await }).await?)
    }

    pub(crate) async fn revalidate(
        &self,
        caller: Option<Caller>,
        paths: &[RemotePath],
    ) -> Result<Vec<Found>> {
        let request = || wire::RevalidateRequest {
            paths: paths.iter().map(RemotePath::to_bytes).collect(),
            caller,
        };
        self.call(|| async { self.prompt().revalidate(request()).await })
            .await?
            .found
            .into_iter()
            .map(|reply| self.found(reply))
            .collect()
    }

    /// Returns the first page with the stream, so that a broken connection is retried up to there.
    pub(crate) async fn read_directory(
        &self,
        caller: Option<Caller>,
        path: &RemotePath,
        is_guess: bool,
    ) -> Result<(Option<Page>, Streaming<wire::DirectoryPage>)> {
        self.retrying(Patience::Brief, || async {
            self.count_request();
            let request = wire::ReadDirectoryRequest { path: path.to_bytes(), caller, is_guess };
            let mut pages = self.answer(self.prompt().read_directory(request)).await?.into_inner();
            Ok((self.next_page(&mut pages).await?, pages))
        })
        .await
    }

    pub(crate) async fn next_page(
        &self,
        pages: &mut Streaming<wire::DirectoryPage>,
    ) -> Result<Option<Page>, Failure> {
        let Some(page) = self.answer(pages.message()).await? else { return Ok(None) };
        let (lease, changed) = (page.lease(), page.changed.map(Into::into));
        let entry = |sent| {
            Entry::try_from(sent).map(|it| Entry { attributes: self.salted(it.attributes), ..it })
        };
        let entries = page.entries.into_iter().map(entry).collect::<Result<_>>()?;
        Ok(Some(Page { entries, lease, changed }))
    }

    pub(crate) async fn mutate(
        &self,
        authority: wire::Authority,
        change: &Change,
    ) -> Result<Outcome> {
        let request = |id| wire::MutateRequest {
            id: Some(id),
            change: Some(change.clone().into()),
            authority: Some(authority.clone()),
        };
        self.outcome(self.change(|id| async { self.control().mutate(request(id)).await }).await?)
    }

    pub(crate) async fn batch(self: &Arc<Self>, request: wire::BatchRequest) -> Result<Batch> {
        // Another proxy is waiting for one that cedes something.
        let lane = self.lane(request.cedes.is_empty());
        let _load = self.load(lane, prost::Message::encoded_len(&request) as u64);
        let reply =
            self.change(|_| async { self.on(lane).apply_batch(request.clone()).await }).await?;
        if reply.results.len() > request.steps.len()
            || reply.stopped.is_none() != (reply.results.len() == request.steps.len())
        {
            return Err(Error::protocol("a batch's results do not match its steps"));
        }
        let fate = |sent: wire::batch_reply::Result| match sent.outcome {
            Some(outcome) => self.outcome(outcome).map(Ok),
            None => Ok(Err(larder_proto::required(sent.skipped, "outcome")?.into())),
        };
        let fates = reply.results.into_iter().map(fate).collect::<Result<_>>()?;
        let mut directories = Vec::new();
        for entry in reply.directories {
            let (path, found) =
                (RemotePath::from_wire(entry.path)?, self.checked(entry.attributes)?);
            directories.extend(found.map(|found| (path, found)));
        }
        let (stopped, is_leased) = (reply.stopped.map(Into::into), reply.is_leased);
        Ok(Batch { fates, stopped, is_leased, directories })
    }

    pub(crate) fn attend(self: &Arc<Self>) -> Duplex<wire::AttendRequest, wire::AttendReply> {
        let mut client = self.control();
        Duplex::start(self, 64, |requests| async move { client.attend(requests).await })
    }

    pub(crate) fn join(self: &Arc<Self>) -> Duplex<wire::JoinRequest, wire::JoinReply> {
        let mut client = self.control();
        Duplex::start(self, 4, |requests| async move { client.join(requests).await })
    }

    pub(crate) async fn sharing(&self, path: &RemotePath) -> Result<wire::Sharing> {
        self.call(|| async {
            self.control().get_sharing(wire::SharingRequest { path: path.to_bytes() }).await
        })
        .await
    }

    pub(crate) async fn blockers(&self, path: &RemotePath) -> Result<wire::Blockers> {
        let request = wire::SharingRequest { path: path.to_bytes() };
        self.call(|| async { self.control().get_blockers(request.clone()).await }).await
    }

    /// The mode of another's lock that is in the way of `wanted`, or without that, of any.
    pub(crate) async fn lock_against(
        &self,
        proxy: ProxyId,
        path: &RemotePath,
        wanted: Option<wire::FileLock>,
    ) -> Result<Option<LockMode>> {
        let request = wire::TestOwnerRequest { path: path.to_bytes(), proxy: proxy.0, wanted };
        let reply =
            self.call(|| async { self.control().test_owner(request.clone()).await }).await?;
        let mode = if reply.shared { LockMode::Shared } else { LockMode::Exclusive };
        Ok(reply.is_another.then_some(mode))
    }

    pub(crate) async fn locate(
        &self,
        last_path: &RemotePath,
        file: FileId,
        inode: u64,
    ) -> Result<Option<RemotePath>> {
        let request = || wire::LocateRequest { path: last_path.to_bytes(), file: file.0, inode };
        let reply = self.call(|| async { self.control().locate(request()).await }).await?;
        reply.path.map(RemotePath::from_wire).transpose()
    }

    pub(crate) async fn conflicts(&self) -> Result<Vec<Conflict>> {
        let mut pages = self
            .call(|| async {
                self.prompt().list_conflicts(wire::ListConflictsRequest::default()).await
            })
            .await?;
        let mut conflicts = Vec::new();
        while let Some(page) =
            self.answer(pages.message()).await.map_err(|failure| failure.error)?
        {
            let is_empty = page.conflicts.is_empty();
            conflicts.extend(
                page.conflicts.into_iter().map(Conflict::try_from).collect::<Result<Vec<_>>>()?,
            );
            if is_empty {
                break;
            }
            if conflicts.len() > CONFLICTS_MAX {
                return Err(Error::protocol("too many conflicts"));
            }
        }
        Ok(conflicts)
    }

    pub(crate) async fn read_conflict(
        self: &Arc<Self>,
        id: ConflictId,
    ) -> Result<impl Stream<Item = Result<Bytes>> + use<>> {
        let content = self.call(|| async {
            self.prompt().read_conflict(wire::ReadConflictRequest { id: id.to_string() }).await
        });
        Ok(stream::try_unfold((self.clone(), content.await?), |(link, mut content)| async move {
            let Some(part) =
                link.answer(content.message()).await.map_err(|failure| failure.error)?
            else {
                return Ok(None);
            };
            link.counters.bytes_from_server.add(part.data.len() as u64);
            Ok(Some((part.data, (link, content))))
        }))
    }

    pub(crate) async fn settle_conflict(
        &self,
        id: ConflictId,
        restore: bool,
    ) -> Result<Option<Conflict>> {
        let request = |change| wire::SettleConflictRequest {
            change: Some(change),
            id: id.to_string(),
            restore,
        };
        let reply = self
            .change(|change| async { self.control().settle_conflict(request(change)).await })
            .await?;
        reply.kept.map(TryInto::try_into).transpose()
    }

    async fn call<T, F>(&self, call: impl Fn() -> F) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        self.insisting(Patience::Brief, |_| call()).await
    }

    async fn change<T, F>(&self, call: impl Fn(wire::ChangeId) -> F) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        self.insisting(Patience::Full, call).await
    }

    /// Gives every attempt the same change id. `in_doubt` is the patience once one may have arrived.
    async fn insisting<T, F>(
        &self,
        in_doubt: Patience,
        call: impl Fn(wire::ChangeId) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let mut id = ChangeId::new();
        let mut retry = self.attempts(Patience::Brief).await?;

        loop {
            self.count_request();
            match self.answer(call(id.for_attempt(self))).await {
                Ok(reply) => return Ok(reply.into_inner()),
                Err(failure) => {
                    id.failed(&failure);
                    if failure.is_in_doubt {
                        retry.set_patience(in_doubt);
                    }
                    retry.after(failure).await?;
                }
            }
        }
    }

    fn found(&self, reply: wire::LookupReply) -> Result<Found> {
        let lease = reply.lease();
        Ok((self.checked(reply.attributes)?, lease))
    }

    pub(super) fn outcome(&self, sent: wire::Outcome) -> Result<Outcome> {
        let leased = |entry: wire::LeasedEntry| {
            let lease = entry.lease();
            Ok((RemotePath::from_wire(entry.path)?, self.checked(entry.attributes)?, lease))
        };
        let listing = sent.listing();
        let attributes = sent.attributes.map(Attributes::try_from).transpose()?;
        Ok(Outcome {
            listing,
            attributes: attributes.map(|attributes| self.salted(attributes)),
            is_settled: sent.settled,
            directory_before: self.checked(sent.directory_before)?.map(Box::new),
            second: self.checked(sent.second)?.map(Box::new),
            previous: Version::new(&sent.previous)?,
            leased: sent.leased.into_iter().map(leased).collect::<Result<_>>()?,
            conflict: sent.conflict.map(TryInto::try_into).transpose()?,
        })
    }

    pub(super) fn checked(&self, sent: Option<wire::Attributes>) -> Result<Option<Attributes>> {
        Ok(sent.map(Attributes::try_from).transpose()?.map(|attributes| self.salted(attributes)))
    }
}
