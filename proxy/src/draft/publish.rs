//! Turns a draft into the file's next version.

use std::collections::HashSet;
use std::sync::Arc;

use larder_leases::Token;
use larder_proto::limits::{CHUNK_BYTES_MAX, SMALL_FILE_BYTES, UPLOAD_RANGES_MAX};
use larder_proto::wire::upload_request::Publish;
use larder_proto::wire::upload_request::publish::{Append, IfChanged};
use larder_proto::{
    AttributeUpdate, Attributes, ChunkId, Errno, Error, FileId, Proposal, Result, Version, wire,
};

use super::Draft;
use crate::lease::Asking;
use crate::link::{ChangeId, Outcome, Piece, UploadError};
use crate::records::Record;
use crate::snapshot::Snapshot;

/// What goes with the content.
#[derive(Clone, PartialEq)]
pub(crate) struct Terms {
    pub create_new: bool,
    /// If no file is replaced.
    pub mode: u32,
    pub update: AttributeUpdate,
    /// The version that the writer saw; empty if it saw no file.
    pub seen: Version,
    pub if_changed: IfChanged,
    /// An exclusive session's ownership or a lock, without which it must not publish.
    pub owner: Option<Token>,
    /// An ownership of this proxy, or the holder of a lock, that need not hold the publish up.
    pub passes: Option<Token>,
    /// Of the change, if it must be the same after a restart of the proxy.
    pub id: Option<uuid::Uuid>,
    /// Where the new bytes start, if the server may add them to whatever the file holds by then.
    pub appended_from: Option<u64>,
    /// Of the file that the writer saw.
    pub file_id: u64,
    /// What the path must lead to.
    pub file: Option<FileId>,
    pub proposal: Proposal,
}

pub(crate) struct Published {
    /// `None` if the content became the conflict.
    pub snapshot: Option<Snapshot>,
    pub outcome: Outcome,
    /// After an append to a file that holds others' writes too, which the outcome leaves out.
    pub real_size: Option<u64>,
}

/// What goes with one attempt to publish, once the content is on its way.
pub(crate) struct Announced {
    pub authority: wire::Authority,
    /// Takes in the outcome for the lease. A journal entry has none: its flight sees to that.
    pub asking: Option<Asking>,
}

type Announce<'a> = &'a (dyn Fn() -> Announced + Send + Sync);

impl Draft {
    /// After an error the draft is as it was, and can be published again.
    pub(crate) async fn publish(
        &mut self,
        terms: Terms,
        announce: Announce<'_>,
    ) -> Result<Published> {
        let (content, path) = (self.content.clone(), self.upload.path.clone());
        let previous = content.records.get(&path).await;
        let familiar = previous.iter().filter(|_| self.replaces && self.size <= SMALL_FILE_BYTES);
        let familiar = familiar.flat_map(|record| record.chunks()).map(|chunk| chunk.id).collect();

        let mut id = match self.attempt.take() {
            Some((same, id)) if same == terms => id,
            _ => terms.id.or(self.append_in_doubt).map_or_else(ChangeId::new, ChangeId::of),
        };
        id.insist();
        let mut may_omit_base = content.link.supports(wire::Capability::LiveFiles);
        let published = loop {
            let append = terms.appended_from.map(|from| Append {
                from,
                file_id: terms.file_id ^ content.link.salt,
                tail_only: may_omit_base && from > 0,
            });
            match self
                .try_publish(&terms, announce, append, &familiar, &mut id)
                .await
                .map_err(|error| self.recover(error))
            {
                Ok(published) => break Ok(published),
                Err(Err(error))
                    if error.is(Errno::EOPNOTSUPP) && append.is_some_and(|it| it.tail_only) =>
                {
                    may_omit_base = false
                }
                Err(Err(error)) => break Err(error),
                Err(Ok(())) => {}
            }
        };
        if terms.appended_from.is_some() {
            self.append_in_doubt = self.append_in_doubt.or(id.in_doubt());
        }
        self.attempt = Some((terms.clone(), id));
        let (mut outcome, asking) = published?;
        let (mut snapshot, mut real_size) = (None, None);
        let follows_others = !outcome.previous.is_empty() && outcome.previous != terms.seen;
        if let Some(attributes) = &mut outcome.attributes
            && terms.appended_from.is_some()
            && (follows_others || attributes.size != self.size)
        {
            // The server's file holds others' writes too. The session goes on with what it has seen
            // and written, which is no version that the server ever had.
            let version = Version::from_digest(uuid::Uuid::new_v4().into_bytes());
            *attributes = attributes.clone().with_new_content(version);
            real_size = Some(std::mem::replace(&mut attributes.size, self.size));
        }
        if let Some(attributes) = outcome.attributes.clone() {
            if attributes.size != self.size {
                return Err(Error::protocol("the published file has another size"));
            }
            let is_settled = outcome.is_settled && real_size.is_none();
            snapshot = Some(self.snapshot_as(attributes, is_settled, previous).await);
        }
        if let Some(asking) = asking {
            asking.changed(Ok(&outcome), true);
        }
        Ok(Published { snapshot, outcome, real_size })
    }

    /// Of what has just been published. `previous` was the path's record before.
    async fn snapshot_as(
        &mut self,
        attributes: Attributes,
        is_settled: bool,
        previous: Option<Arc<Record>>,
    ) -> Snapshot {
        let (content, path) = (self.content.clone(), self.upload.path.clone());
        let record = Arc::new(Record::new(attributes.version.clone(), is_settled, self.size));
        // What the server has kept of a presumed version need not be what this session has.
        if !self.base.as_ref().is_some_and(|base| base.is_presumed && !self.kept.is_empty()) {
            self.fill_manifest(&record).await;
        }
        content.records.put(&path, &record).await;
        content.offer(&record);
        match &self.base {
            Some(base) => Snapshot::after(base, &path, attributes, record, previous),
            None => Snapshot::new(&content, &path, attributes, record, previous),
        }
    }

    async fn try_publish(
        &mut self,
        terms: &Terms,
        announce: Announce<'_>,
        append: Option<Append>,
        familiar: &HashSet<ChunkId>,
        id: &mut ChangeId,
    ) -> Result<(Outcome, Option<Asking>), UploadError> {
        self.include_base(append.filter(|it| it.tail_only).map_or(0, |it| it.from)).await?;
        self.send_unsent(None, familiar).await?;
        let Announced { authority, asking } = announce();
        let publish = Publish {
            change: None,
            path: self.upload.path.to_bytes(),
            size: self.size,
            create_new: terms.create_new,
            default_mode: terms.mode,
            attributes: Some(terms.update.clone().into()),
            seen: terms.seen.to_bytes(),
            if_changed: terms.if_changed.into(),
            authority: Some(authority),
            append,
            proposal: Some(terms.proposal.into()),
        };
        match self.upload.publish(&publish, id).await {
            Ok(outcome) => Ok((outcome, asking)),
            Err(error) => {
                match (&error, asking) {
                    (UploadError::Failed(error), Some(asking)) => asking.changed(Err(error), false),
                    (_, Some(asking)) => asking.refused(),
                    (_, None) => {}
                }
                Err(error)
            }
        }
    }

    /// Sees to the bytes from `start` on that were not written: the server keeps them, or they are
    /// sent too.
    async fn include_base(&mut self, start: u64) -> Result<(), UploadError> {
        if start > 0 {
            self.unsent.remove(0..start);
        } else {
            // An attempt with only the tail has left out those of a patch's earlier appends.
            self.unsent.extend(self.written.iter().flat_map(|run| self.sent.gaps(run)));
        }
        // A small file is cut afresh from its start, which gives the manifest that the server will.
        // A short edit of one is far less than its chunk, though.
        let written: u64 = self.written.iter().map(|range| range.end - range.start).sum();
        let is_edited = !self.keepable.is_empty()
            && self.base_length > written.saturating_mul(4).max(CHUNK_BYTES_MAX);
        let is_small = self.size <= SMALL_FILE_BYTES
            && !is_edited
            && self.base.as_ref().is_none_or(|base| base.is_held());
        let extent = start..if is_small { self.size } else { self.base_length };
        let mut missing = rangemap::RangeSet::from_iter(self.written.gaps(&extent));
        self.sent.iter().chain(self.kept.iter()).for_each(|done| missing.remove(done.clone()));
        match self.keepable.last().cloned().filter(|_| !is_small) {
            None => self.unsent.extend(missing),
            Some(version) => {
                for ranges in missing.into_iter().collect::<Vec<_>>().chunks(UPLOAD_RANGES_MAX) {
                    self.upload
                        .push(Piece::Keep { version: version.clone(), ranges: ranges.to_vec() })
                        .await?;
                    self.kept.extend(ranges.iter().cloned());
                }
            }
        }
        Ok(())
    }
}
