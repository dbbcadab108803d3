//! The cluster as the server sees it. It only adapts calls.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use larder_leases::Touch;
use larder_proto::limits::CHUNK_BYTES_MAX;
use larder_proto::{
    Action, Attributes, Change, Conflict, ConflictId, Errno, RemotePath, Result, Timestamp,
    Version, wire,
};
use larder_server::store::{
    Durability, Origin, Outcome, Pages, Pin, Prefix, Sought, Source, Staging, Store, Watched,
    unknown_conflict,
};

use crate::Cluster;
use crate::content::{Content, Pinned};
use crate::nodes::{self, Node, PAGE_ENTRIES};
use crate::staging::Staged;

/// An object store has no size, and `df` needs one.
const NOMINAL_BYTES: u64 = 1 << 50;
const NOMINAL_FILES: u64 = 1 << 40;

pub(crate) struct ClusterStore(pub Arc<Cluster>, HasLinks);

/// With the term in which that was found. Only the active server can make one.
type HasLinks = tokio::sync::Mutex<Option<(u64, bool)>>;

impl ClusterStore {
    pub(crate) fn new(cluster: Arc<Cluster>) -> Self {
        Self(cluster, HasLinks::default())
    }
}

impl Cluster {
    pub(crate) async fn find(&self, path: &RemotePath) -> Result<Option<Node>> {
        let term = self.seat.term()?;
        self.database.connect().await?.find(term, path).await
    }
}

#[async_trait]
impl Store for ClusterStore {
    fn id(&self) -> u64 {
        self.0.id
    }

    async fn space(&self) -> Result<wire::Space> {
        let ([total_bytes, free_bytes, available_bytes], [total_files, free_files]) =
            ([NOMINAL_BYTES; 3], [NOMINAL_FILES; 2]);
        Ok(wire::Space { total_bytes, free_bytes, available_bytes, total_files, free_files })
    }

    async fn lookup(&self, path: &RemotePath) -> Result<Option<Attributes>> {
        Ok(self.0.find(path).await?.map(|node| node.attributes()))
    }

    async fn locate(&self, sought: Sought) -> Result<Option<RemotePath>> {
        Ok(self.0.database.connect().await?.paths_of(sought.file.0.cast_signed()).await?.pop())
    }

    /// Modes bind no server here, as they do not bind one that runs as root.
    async fn check_writable(&self, path: &RemotePath) -> Result<()> {
        self.0.find(path).await.map(drop)
    }

    async fn list(&self, path: &RemotePath) -> Result<Pages> {
        let (term, database) = (self.0.seat.term()?, self.0.database.clone());
        let directory = database.connect().await?.directory(term, path).await?.id;
        let next = move |after: Option<Bytes>| {
            let database = database.clone();
            async move {
                let Some(after) = after else { return Ok(None) };
                let page = database.connect().await?.page(directory, &after).await?;
                let last = page.get(PAGE_ENTRIES - 1).map(|entry| entry.name.to_bytes());
                Ok(Some((page, last)))
            }
        };
        Ok(stream::try_unfold(Some(Bytes::new()), next).boxed())
    }

    async fn pin(&self, path: &RemotePath) -> Result<Option<Arc<dyn Pin>>> {
        let Some(node) = self.0.find(path).await? else { return Ok(None) };
        let node = node.unless_link(path)?;
        let content = Content::new(&self.0, node.expect_content()?, node.size);
        self.0.opened.note(content.hold.id, path);
        Ok(Some(Arc::new(Pinned { content, attributes: node.attributes() })))
    }

    async fn may_have_only_grown(&self, earlier: &Prefix, current: &Attributes) -> bool {
        let compare = async {
            let old = self.0.content_within(&earlier.version, &earlier.top).await?;
            let old = Content::revive(&self.0, old).await?;
            let new = nodes::origin(&current.version).ok_or(Errno::ESTALE)?;
            Content::new(&self.0, new, current.size).begins_with(&old).await
        };
        compare.await.unwrap_or(false)
    }

    /// A version names its content, wherever that is now. A standby can do this too.
    async fn pin_version(&self, Source { version, top, .. }: Source<'_>) -> Result<Arc<dyn Pin>> {
        let content = Content::revive(&self.0, self.0.content_within(version, top).await?).await?;
        let nameless = Attributes::of_new_file(0, Timestamp::default());
        let attributes = Attributes { size: content.size, version: version.clone(), ..nameless };
        Ok(Arc::new(Pinned { content, attributes }))
    }

    async fn stage(&self, _: &RemotePath, _: bool) -> Result<Arc<dyn Staging>> {
        Ok(Arc::new(Staged::new(&self.0)?))
    }

    async fn apply(
        &self,
        change: Change,
        _: Option<Version>,
        _: Durability,
        origin: Origin,
    ) -> Result<Outcome> {
        if matches!(change.action, Action::Link { .. }) {
            *self.1.lock().await = Some((origin.term, true));
        }
        self.0.apply(change, origin).await
    }

    async fn has_links(&self) -> Result<bool> {
        let (term, mut known) = (self.0.seat.term()?, self.1.lock().await);
        if known.is_none_or(|(found_in, _)| found_in != term) {
            let sql = "SELECT FROM nodes WHERE file IS NOT NULL LIMIT 1";
            *known = Some((term, !self.0.database.rows(sql, &[]).await?.is_empty()));
        }
        Ok(*known == Some((term, true)))
    }

    async fn other_names(&self, path: &RemotePath) -> Result<Vec<RemotePath>> {
        let Some(file) = self.0.find(path).await?.and_then(|node| node.file) else {
            return Ok(Vec::new());
        };
        let mut paths = self.0.database.connect().await?.paths_of(file).await?;
        paths.retain(|other| other != path);
        Ok(paths)
    }

    /// Every commit is durable already.
    async fn make_durable(&self, _: &RemotePath) -> Result<()> {
        Ok(())
    }

    async fn flush(&self, _: Vec<RemotePath>) -> Result<()> {
        Ok(())
    }

    fn is_same_content(&self, a: &Version, b: &Version) -> bool {
        a == b || nodes::origin(a).is_some_and(|origin| nodes::origin(b) == Some(origin))
    }

    /// Nothing changes here behind the active server's back.
    async fn watch(&self, _: &RemotePath) -> Option<Watched> {
        Some(Watched { is_writable: true })
    }

    async fn unwatch(&self, _: Vec<RemotePath>) {}

    async fn stirred(&self) {
        std::future::pending().await
    }

    async fn notices(&self) -> Vec<Touch> {
        Vec::new()
    }

    async fn conflicts(&self) -> Result<Vec<Conflict>> {
        self.0.conflicts().await
    }

    async fn read_conflict(
        &self,
        id: ConflictId,
    ) -> Result<(Conflict, BoxStream<'static, Result<Bytes>>)> {
        let (conflict, content) = self.0.conflict(id).await?;
        let content = Arc::new(content);
        let starts = stream::iter((0..conflict.size).step_by(CHUNK_BYTES_MAX as usize));
        let parts = starts.then(move |at| {
            let content = content.clone();
            async move { content.read(at..at + CHUNK_BYTES_MAX).await }
        });
        Ok((conflict, parts.boxed()))
    }

    async fn drop_conflict(&self, id: ConflictId) -> Result<()> {
        self.0.try_drop_conflict(id).await?.then_some(()).ok_or_else(|| unknown_conflict(id))
    }
}
