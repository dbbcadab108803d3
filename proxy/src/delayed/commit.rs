//! Closes a session without telling the server.

use std::sync::Arc;

use larder_leases::Token;
use larder_proto::{
    AttributeUpdate, Attributes, ContentId, FileId, JournalId, Kind, RemotePath, Version,
};

use super::Unsent;
use super::journal::{Journaled, Note};
use crate::draft::{Draft, Terms};
use crate::lease::random;
use crate::records::Record;
use crate::snapshot::Snapshot;
use crate::{Home, blocking};

impl Home {
    /// Makes the draft the file's current version here, to be sent later. `None` if it has to be
    /// published now instead: it does not fit, others want the file, or the file has changed.
    pub(crate) async fn commit(
        self: &Arc<Self>,
        path: &RemotePath,
        draft: &mut Draft,
        attributes: Attributes,
        terms: &Terms,
    ) -> Option<Arc<Snapshot>> {
        if self.cache.spare() < self.cache.capacity() / 2 {
            self.delayed.hurry();
        }
        let seen = attributes.content;
        let mut note = self.seal(path, draft, attributes, terms.update, terms.seen.clone()).await?;

        if let Some(owned) = self.delayed.directories.around(path) {
            return tokio::spawn(self.clone().commit_owned(owned, note, seen, terms.owner))
                .await
                .ok()?;
        }
        note.appended_from = terms.appended_from;
        if terms.owner.is_none() {
            self.lease.own_to_delay(path).await;
        }
        if let Some((path, token)) = self.lease.recall_surplus() {
            tokio::spawn(self.clone().surrender(path, token));
        }
        self.lease.may_delay(path, terms.owner)?;
        // Brings the current version under the lease, where it can be checked without waiting.
        self.lookup(path, false).await.ok()?;

        // In a task of its own, because the journal and the table must not be left disagreeing.
        tokio::spawn(self.clone().enter(note, seen, terms.owner)).await.ok()?
    }

    /// Keeps a draft that could not be published, without owning the file. So it is sent before
    /// the file is read again, and becomes a conflict unless the file is still at `seen`
    /// in the export with `export_id`.
    pub(crate) async fn park(
        self: &Arc<Self>,
        path: &RemotePath,
        draft: &mut Draft,
        attributes: Attributes,
        update: AttributeUpdate,
        (export_id, seen): (u64, Version),
        appended_from: Option<u64>,
    ) -> Option<Arc<Snapshot>> {
        let mut note = self.seal(path, draft, attributes, update, seen).await?;
        (note.export_id, note.appended_from) = (export_id, appended_from);
        let _sending = self.delayed.sending.write(path).await;
        let _entering = self.delayed.entering.read().await;
        let earlier = self.delayed.table.lock().unsent.get(path).map(|unsent| unsent.note.clone());
        match earlier {
            Some(earlier) if note.is_based_on(&earlier) => {
                note.succeed(earlier);
                // The server may have appended the earlier one's bytes already.
                note.appended_from = None;
            }
            Some(_) => return None,
            None => {}
        }
        self.journal(note, Token(random()), true).await
    }

    async fn seal(
        &self,
        path: &RemotePath,
        draft: &mut Draft,
        attributes: Attributes,
        update: AttributeUpdate,
        seen: Version,
    ) -> Option<Note> {
        let fresh = uuid::Uuid::new_v4().into_bytes();
        let version = match draft.append_in_doubt() {
            Some(id) => Version::from_digest(id.into_bytes()),
            // The file cannot show that an append has applied. As a journal of one step, it gets a mark.
            None if draft.appended_from().is_some() => JournalId::new(random()).step(random()),
            None => Version::from_digest(fresh),
        };
        let record = Arc::new(Record::new(version.clone(), false, attributes.size));
        let update = AttributeUpdate { modified: Some(attributes.modified), ..update };
        let attributes = Attributes {
            id: if seen.is_empty() { Some(FileId::of(&fresh)) } else { attributes.id },
            links: 1,
            is_writable: attributes.mode & 0o200 != 0,
            ..attributes.with_new_content(version)
        };
        draft.seal_all(&record).await.then(|| self.note(path, record, attributes, update, seen))
    }

    pub(super) fn note(
        &self,
        path: &RemotePath,
        record: Arc<Record>,
        attributes: Attributes,
        update: AttributeUpdate,
        seen: Version,
    ) -> Note {
        let (server, top) = (self.graft.server.clone(), self.graft.top.clone());
        Note {
            path: path.clone(),
            record,
            update,
            attributes,
            seen,
            sequence: 0,
            export_id: self.link.export_id(),
            server,
            top,
            part: None,
            appended_from: None,
        }
    }

    /// `seen` is the content that the note's writer began from.
    async fn enter(
        self: Arc<Self>,
        mut note: Note,
        seen: ContentId,
        session: Option<Token>,
    ) -> Option<Arc<Snapshot>> {
        let (delayed, path) = (&self.delayed, note.path.clone());
        let _sending = delayed.sending.write(&path).await;
        let _committing = delayed.committing.write(&path).await;
        let _entering = delayed.entering.read().await;
        let token =
            self.lease.may_delay(&path, session).filter(|_| !self.is_stopping.is_cancelled())?;
        // The note may be older than the lease, under which the export is known for sure.
        note.export_id = self.link.export_id();
        let earlier = delayed
            .table
            .lock()
            .unsent
            .get(&path)
            .map(|unsent| (unsent.note.clone(), unsent.token, unsent.was_tried));
        match earlier {
            Some((earlier, owner, false)) if owner == token && note.is_based_on(&earlier) => {
                self.records.supersede(&earlier.record, Some(&note.record));
                note.succeed(earlier);
            }

            Some(_) => return None,
            None => match self.lease.entry(&path)?.ok()?.attributes {
                Some(file) if file.kind == Kind::File && file.content == seen => {
                    (note.seen, note.attributes.id) = (file.version, file.id);
                    note.attributes.mode = note.update.mode.unwrap_or(file.mode);
                }
                None if note.seen.is_empty() => {}
                _ => return None,
            },
        }
        self.journal(note, token, false).await
    }

    async fn journal(
        self: &Arc<Self>,
        note: Note,
        token: Token,
        was_tried: bool,
    ) -> Option<Arc<Snapshot>> {
        let (cache, writing) = (self.cache.clone(), note.clone());
        let Some(journaled) = blocking(move || Ok(writing.write(&cache))).await.ok()? else {
            self.delayed.hurry();
            return None;
        };
        let path = note.path.clone();
        let (snapshot, replaced) = self.add_unsent(note, journaled, token, was_tried);
        self.note_entry_change(&path);
        self.erase(replaced).await;
        Some(snapshot)
    }

    /// Takes over a write that an earlier run left unsent. Call before attending.
    pub(super) fn adopt(self: &Arc<Self>, note: Note, journaled: Journaled) {
        let token = self.lease.reclaim(&note.path);
        self.add_unsent(note, journaled, token, true);
    }

    fn add_unsent(
        self: &Arc<Self>,
        note: Note,
        journaled: Journaled,
        token: Token,
        was_tried: bool,
    ) -> (Arc<Snapshot>, Option<Unsent>) {
        let snapshot = Arc::new(Snapshot::new(
            self,
            &note.path,
            note.attributes.clone(),
            note.record.clone(),
            None,
        ));
        let mut table = self.delayed.table.lock();
        let mut replaced = table.remove(&note.path);
        // The delay counts from the first close, or a busy file would never be sent.
        let timer = replaced.as_mut().and_then(|replaced| replaced.timer.take());
        let timer = timer.or_else(|| Some(self.send_later(note.path.clone(), was_tried)));
        table.insert(Unsent {
            note,
            snapshot: snapshot.clone(),
            journaled,
            token,
            was_tried,
            timer,
        });
        (snapshot, replaced)
    }

    pub(super) async fn erase(&self, unsent: Option<Unsent>) {
        if let Some(Unsent { journaled, .. }) = unsent {
            let cache = self.cache.clone();
            let _ = tokio::task::spawn_blocking(move || journaled.erase(&cache)).await;
        }
    }
}
