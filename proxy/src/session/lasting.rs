//! What a session needs when it stands behind a mount's descriptors: it is published many times,
//! and its file can be renamed, removed or locked while it is open.

use bytes::Bytes;
use larder_leases::Token;
use larder_proto::limits::SMALL_FILE_BYTES;
use larder_proto::wire::upload_request::publish::IfChanged;
use larder_proto::{
    Attributes, ChunkId, ConflictId, Errno, Error, RemotePath, Result, Version, blocking,
};

use super::Session;
use crate::draft::Terms;
use crate::embedded::Mark;
use crate::lease::Ownership;

impl Session {
    pub fn path(&self) -> &RemotePath {
        &self.path
    }

    pub fn is_changed(&self) -> bool {
        self.draft.is_some()
    }

    pub fn is_writable(&self) -> bool {
        self.options.write
    }

    pub fn is_orphan(&self) -> bool {
        self.is_orphan
    }

    /// Tells apart the contents of small files, whose versions need not be settled.
    pub fn fingerprint(&self) -> Option<ChunkId> {
        let base = self
            .base
            .as_ref()
            .filter(|base| !self.is_changed() && base.record.size <= SMALL_FILE_BYTES)?;
        match base.record.segment(0)?.chunks() {
            [only] => Some(only.id),
            chunks => Some(ChunkId::of(
                chunks.iter().map(|chunk| chunk.id.0).collect::<Vec<_>>().as_flattened(),
            )),
        }
    }

    /// As [`Self::read`], as a future that does not borrow the session. `None` if it has changes.
    pub fn read_apart(
        &self,
        offset: u64,
        length: usize,
    ) -> Option<impl Future<Output = Result<Bytes>> + use<>> {
        let base = self.base.clone().filter(|_| !self.is_changed())?;
        let range = offset.min(self.size())..offset.saturating_add(length as u64).min(self.size());
        self.trace("read", format_args!(" {} {}", range.start, range.end - range.start));
        self.read_ahead.on_read(&base, &range);
        Some(async move { base.read(range).await })
    }

    /// Makes a session that was opened for reading writable too.
    pub async fn allow_writing(&mut self) -> Result<()> {
        if !self.options.write && !self.is_orphan {
            self.home.lookup(&self.inner, true).await?;
        }
        self.options.write = true;
        Ok(())
    }

    /// After a write, POSIX wants the time of that write, and not one that was set before it.
    pub fn forget_set_mtime(&mut self) {
        self.update.modified = None;
    }

    /// Makes sure, if it can, that the version outlives its name.
    pub async fn pin(&self) {
        if let Some(base) = &self.base {
            base.secure().await;
        }
    }

    /// Sends what a delayed close of this file has left unsent.
    pub async fn make_durable(&self) -> Result<()> {
        if self.is_orphan { Ok(()) } else { self.home.write_back_or_fail(&self.inner).await }
    }

    /// The file has lost its name. The session goes on, and must not be published.
    pub fn orphan(&mut self) {
        (self.is_orphan, self.ownership) = (true, None);
        self.draft.iter_mut().for_each(|draft| draft.stage_anywhere());
    }

    /// This proxy has renamed the file, or a directory above it.
    pub fn follow(&mut self, from: &RemotePath, to: &RemotePath) {
        if let Some(Ok(shown)) = self.path.moved(from, to)
            && let Some(path) = self.home.graft.inward(&shown)
        {
            self.base.iter().for_each(|base| base.move_to(&path));
            self.draft.iter_mut().for_each(|draft| draft.move_to(&path));
            (self.inner, self.path) = (path, shown);
        }
    }

    /// This proxy has given the same content new attributes, and with them a new version.
    pub fn restamp(&mut self, attributes: Attributes) {
        self.attributes = attributes;
    }

    pub fn token(&self) -> Option<Token> {
        self.ownership.as_ref().map(|ownership| ownership.token)
    }

    /// While it has one, the session is exclusive.
    pub fn replace_ownership(&mut self, ownership: Option<Ownership>) -> Option<Ownership> {
        self.options.reserve = false;
        std::mem::replace(&mut self.ownership, ownership)
    }

    /// Leaves changes that could not be published to be sent later, as a delayed write is. False
    /// if the cache cannot hold them.
    pub async fn park(&mut self) -> bool {
        let appended_from = self.draft.as_ref().and_then(|draft| draft.appended_from());
        self.park_over(self.attributes.version.clone(), appended_from).await
    }

    /// As [`Self::park`], but they will become a kept conflict and not the file's content.
    pub async fn park_as_conflict(&mut self) -> bool {
        let is_parked = self.park_over(no_files_version(), None).await;
        if is_parked {
            tracing::warn!(
                "{}: still open for writing; its changes will be kept as a conflict",
                self.path
            );
        }
        is_parked
    }

    /// Until the result is dropped, the death of this process is reported as the loss of the file's
    /// changes, by the next one that has this cache.
    pub async fn mark_at_risk(&self) -> Result<Box<dyn Send>> {
        let (cache, path) = (self.home.cache.clone(), self.path.clone());
        Ok(Box::new(blocking(move || Ok(Mark::make(cache.path(), &path)?)).await?))
    }

    /// Has the server keep the changes as a conflict now, however large they are. The session
    /// must then be dropped. `None` if the server has taken them as the file's content after all.
    pub async fn send_as_conflict(&mut self) -> Result<Option<ConflictId>> {
        let Some(draft) = &mut self.draft else { return Ok(None) };
        draft.stage_anywhere();
        let terms = Terms {
            create_new: false,
            mode: self.attributes.mode,
            update: self.update,
            seen: no_files_version(),
            if_changed: IfChanged::Divert,
            owner: None,
            passes: self.ownership.as_ref().map(|ownership| ownership.token),
            id: None,
            appended_from: None,
            file_id: self.attributes.file_id,
        };
        let outcome = draft.publish(terms).await.map_err(|error| error.about(&self.path))?.outcome;
        if outcome.conflict.is_none() && outcome.attributes.is_none() {
            return Err(Error::new(Errno::ENOSPC, "the server cannot keep it").about(&self.path));
        }
        Ok(outcome.conflict.map(|conflict| conflict.id))
    }

    async fn park_over(&mut self, seen: Version, appended_from: Option<u64>) -> bool {
        let attributes = self.attributes();
        let Some(draft) = &mut self.draft else { return true };
        let parked =
            self.home.park(&self.inner, draft, attributes, self.update, seen, appended_from).await;
        parked.map(|snapshot| self.rebase(snapshot)).is_some()
    }
}

/// A write that claims to have seen this version finds the file changed, whatever is there.
fn no_files_version() -> Version {
    Version::from_digest([0; 16])
}
