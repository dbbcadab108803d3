//! What a session needs when it stands behind a mount's descriptors: it is published many times,
//! and its file can be renamed, removed or locked while it is open.

use bytes::Bytes;
use larder_leases::{Scope, Token};
use larder_proto::limits::SMALL_FILE_BYTES;
use larder_proto::{Attributes, ChunkId, Errno, Error, RemotePath, Result};

use super::Session;
use crate::lease::Fence;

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

    /// Whether any edit of the content that it began from is sure to have another id.
    pub fn is_settled(&self) -> bool {
        self.base.as_ref().is_none_or(|base| base.record.is_settled)
    }

    /// Tells apart the contents of small files, whose versions need not be settled.
    pub fn fingerprint(&self) -> Option<ChunkId> {
        self.fingerprint_of_base().filter(|_| !self.is_changed())
    }

    /// If `current` has the very bytes that this session began from, a publish expects its version
    /// from now on. False otherwise.
    pub fn expect_instead(&mut self, current: &Self) -> bool {
        let (ours, theirs) = (self.fingerprint_of_base(), current.fingerprint());
        let is_same = match ours.zip(theirs) {
            Some((ours, theirs)) => ours == theirs,
            None => {
                let are_empty = self.attributes.size == 0 && current.size() == 0;
                are_empty || self.attributes.content == current.attributes.content
            }
        };
        if is_same {
            self.attributes = current.attributes.clone();
        }
        is_same
    }

    fn fingerprint_of_base(&self) -> Option<ChunkId> {
        let base = self.base.as_ref().filter(|base| base.record.size <= SMALL_FILE_BYTES)?;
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
            self.volume.names.lookup(&self.inner, true).await?;
        }
        // A reader may have been quicker than the first heartbeat.
        if self.export_id == 0 {
            self.export_id = self.volume.destination.in_use().await?;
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

    /// As [`Self::pin`], without waiting. The request leaves just as early.
    pub fn pin_soon(&self) {
        if let Some(base) = self.base.as_ref().filter(|it| !it.is_held() && !it.is_unsent).cloned()
            && !self.may_have_diverged
        {
            tokio::spawn(async move { base.secure().await });
        }
    }

    pub fn has_only_appended(&self) -> bool {
        self.draft.as_ref().is_some_and(|draft| draft.appended_from().is_some())
    }

    /// Sends what a delayed close of this file has left unsent.
    pub async fn make_durable(&self) -> Result<()> {
        if self.is_orphan {
            return Ok(());
        }
        let sent = self.volume.write_back.send(&[Scope::Entry(self.inner.clone())]).await?;
        if self.volume.lease.coherence().outbox.foreign().any(|entry| entry.path == self.inner) {
            return Err(self.volume.destination.wrong_export());
        }
        if !sent.is_applied {
            return Err(Error::new(
                Errno::ESTALE,
                "the write was not published; see `larder conflicts`",
            ));
        }
        Ok(())
    }

    /// Fails with EXDEV if it has changes, and its path is known to be another export's by now.
    pub fn check_export(&self) -> Result<()> {
        if !self.is_changed() {
            return Ok(());
        }
        self.volume.destination.check_session(self.export_id, self.volume.link.export_id())
    }

    /// The file has lost its name. The session goes on, and must not be published.
    pub fn orphan(&mut self) {
        (self.is_orphan, self.ownership, self.fence) = (true, None, None);
        self.draft.iter_mut().for_each(|draft| draft.orphan());
    }

    /// Lets a new file that has no name be published at its path, unless that is taken.
    pub fn adopt(&mut self) {
        (self.is_orphan, self.options.create_new) = (false, true);
    }

    /// The file has been removed or replaced elsewhere. A publish goes to its last name regardless.
    pub fn forget_identity(&mut self) {
        self.attributes.id = None;
    }

    /// It stands for the file with these attributes from now on, and keeps its content.
    pub fn take_identity(&mut self, file: &Attributes) {
        (self.attributes.id, self.attributes.inode) = (file.id, file.inode);
    }

    /// The file, or a directory above it, has been renamed.
    pub fn move_to(&mut self, shown: RemotePath) {
        if shown != self.path
            && let Some(path) = self.volume.graft.inward(&shown)
        {
            self.base.iter().for_each(|base| base.move_to(&path));
            self.draft.iter_mut().for_each(|draft| draft.move_to(&path));
            (self.inner, self.path) = (path, shown);
        }
    }

    /// The same content has new attributes, and with them a new version.
    pub fn restamp(&mut self, attributes: Attributes) {
        self.attributes = attributes;
    }

    pub fn token(&self) -> Option<Token> {
        self.ownership.as_ref().map(|ownership| ownership.token)
    }

    /// Its publishes pass the locks of `holder`. With a `fence`, they fail once that lock is lost.
    pub fn set_lock(&mut self, holder: Token, fence: Option<Fence>) {
        (self.holder, self.fence) = (Some(holder), fence);
    }
}
