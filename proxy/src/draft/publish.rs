//! Turns a draft into the file's next version.

use std::collections::HashSet;
use std::sync::Arc;

use larder_leases::Token;
use larder_proto::limits::SMALL_FILE_BYTES;
use larder_proto::wire::upload_request::Publish;
use larder_proto::wire::upload_request::publish::{Append, IfChanged};
use larder_proto::{
    AttributeUpdate, ChunkId, Errno, Error, FileId, Proposal, Result, Version, wire,
};

use super::Draft;
use crate::lease::Asking;
use crate::link::{ChangeId, Outcome, Piece, UploadError};
use crate::records::Record;
use crate::snapshot::Snapshot;

/// Keeps a message far below gRPC's limit.
const RANGES_PER_KEEP: usize = 4096;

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
        let mut may_omit_base = content.link.supports(wire::Capability::Append);
        let published = loop {
            // A large file that grows on the server cannot be kept there, and is dear to send back.
            let is_tail_only = may_omit_base && !self.can_keep && self.size > SMALL_FILE_BYTES;
            let append = terms.appended_from.map(|from| Append {
                from,
                file_id: terms.file_id ^ content.link.salt,
                tail_only: is_tail_only && from > 0,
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
        let is_appended = terms.appended_from.is_some() && !outcome.previous.is_empty();
        if let Some(attributes) = &mut outcome.attributes
            && is_appended
            && (outcome.previous != terms.seen || attributes.size != self.size)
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
            let record =
                Arc::new(Record::new(attributes.version.clone(), outcome.is_settled, self.size));
            self.fill_manifest(&record).await;
            content.records.put(&path, &record).await;
            content.offer(&record);
            snapshot = Some(Snapshot::new(&content, &path, attributes, record, previous));
        }
        if let Some(asking) = asking {
            asking.changed(Ok(&outcome), true);
        }
        Ok(Published { snapshot, outcome, real_size })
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
            attributes: Some(terms.update.into()),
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
        }
        // A small file is cut afresh from its start, which gives the manifest that the server will.
        let is_small =
            self.size <= SMALL_FILE_BYTES && self.base.as_ref().is_none_or(|base| base.is_held());
        let extent = start..if is_small { self.size } else { self.base_length };
        let mut missing = rangemap::RangeSet::from_iter(self.written.gaps(&extent));
        self.sent.iter().chain(self.kept.iter()).for_each(|done| missing.remove(done.clone()));
        match self.base.as_ref().filter(|_| self.can_keep && !is_small) {
            None => self.unsent.extend(missing),
            Some(base) => {
                let version = base.record.version.clone();
                for ranges in missing.into_iter().collect::<Vec<_>>().chunks(RANGES_PER_KEEP) {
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
