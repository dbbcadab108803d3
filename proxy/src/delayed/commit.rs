//! Closes a session without telling the server.

use std::sync::Arc;

use larder_leases::Token;
use larder_proto::{AttributeUpdate, Attributes, ChunkId, Kind, RemotePath, Version};

use super::Unsent;
use super::journal::{Journaled, Note, Recovered};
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
        let digest = ChunkId::of([random(), random()].map(u64::to_le_bytes).as_flattened()).0;
        let version = Version::from_digest(std::array::from_fn(|at| digest[at]));
        let record = Arc::new(Record::new(version.clone(), false, attributes.size));
        if self.cache.spare() < self.cache.capacity() / 2 {
            self.delayed.hurry();
        }
        draft.seal_all(&record).await.then_some(())?;
        if terms.owner.is_none() {
            self.lease.own_to_delay(path).await;
        }
        if let Some((path, token)) = self.lease.recall_surplus() {
            let home = self.clone();
            tokio::spawn(async move { home.surrender(&path, token).await });
        }
        self.lease.may_delay(path, terms.owner)?;
        // Brings the current version under the lease, where it can be checked without waiting.
        self.lookup(path, false).await.ok()?;

        let update = AttributeUpdate { modified: Some(attributes.modified), ..terms.update };
        let note = Note {
            path: path.clone(),
            record,
            attributes: Attributes {
                version,
                links: 1,
                is_writable: attributes.mode & 0o200 != 0,
                ..attributes
            },
            update,
            seen: terms.seen.clone(),
            sequence: 0,
            export_id: self.link.export_id(),
            server: self.config.server.clone(),
        };
        // In a task of its own, because the journal and the table must not be left disagreeing.
        tokio::spawn(self.clone().enter(note, terms.owner)).await.ok()?
    }

    async fn enter(
        self: Arc<Self>,
        mut note: Note,
        session: Option<Token>,
    ) -> Option<Arc<Snapshot>> {
        let (delayed, path) = (&self.delayed, note.path.clone());
        let _sending = delayed.sending.write(&path).await;
        let _committing = delayed.committing.write(&path).await;
        let token =
            self.lease.may_delay(&path, session).filter(|_| !self.is_stopping.is_cancelled())?;
        let earlier = delayed
            .table
            .lock()
            .unsent
            .get(&path)
            .map(|unsent| (unsent.note.clone(), unsent.token, unsent.was_tried));
        match earlier {
            Some((earlier, owner, false))
                if owner == token && earlier.record.version == note.seen =>
            {
                (note.seen, note.sequence) = (earlier.seen, earlier.sequence + 1);
                note.update = earlier.update.then(note.update);
                self.records.supersede(&earlier.record, Some(&note.record));
            }
            Some(_) => return None,
            None => {
                note.seen = delayed.published_as(&note.seen);
                let current = self.lease.entry(&path)?.ok()?.attributes;
                let is_as_seen = |current: Attributes| {
                    current.kind == Kind::File && current.version == note.seen
                };
                current.map_or(note.seen.is_empty(), is_as_seen).then_some(())?;
            }
        }
        let (cache, writing) = (self.cache.clone(), note.clone());
        let Some(journaled) = blocking(move || Ok(writing.write(&cache))).await.ok()? else {
            delayed.hurry();
            return None;
        };
        let (snapshot, replaced) = self.add_unsent(note, journaled, token, false);
        self.erase(replaced).await;
        Some(snapshot)
    }

    /// Takes over what an earlier run left unsent. Call before attending.
    pub(crate) fn adopt(self: &Arc<Self>, recovered: Recovered) {
        if !recovered.notes.is_empty() {
            tracing::warn!(
                "sending {} files that were closed before the last stop",
                recovered.notes.len()
            );
        }
        recovered.damaged.into_iter().for_each(|path| self.report_damage(path));
        for (path, (note, journaled)) in recovered.notes {
            self.add_unsent(note, journaled, self.lease.reclaim(&path), true);
        }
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
