//! Takes a flight to the server over gRPC: as a batch, or as the upload of one file.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use larder_coherence::{Entry, Fate, Flight, Operation, Reply, is_held_up};
use larder_leases::Touch;
use larder_proto::wire::batch_request::{File, Step, step::Deed};
use larder_proto::wire::upload_request::publish::{Append, IfChanged};
use larder_proto::{
    Attributes, Bug, Change, Errno, Error, RemotePath, Result, Version, blocking, required, wire,
};

use super::{Destination, Remote, Reporter};
use crate::content::Content;
use crate::draft::{Announced, Draft, Terms};
use crate::link::Outcome;
use crate::records::Record;
use crate::snapshot::Snapshot;

pub(crate) struct Courier {
    content: Arc<Content>,
    destination: Arc<Destination>,
    reporter: Arc<Reporter>,
}

impl Remote for Courier {
    fn carry(self: Arc<Self>, flight: Flight) -> BoxFuture<'static, Result<Reply>> {
        Box::pin(async move {
            self.destination.check(flight.export).await?;
            tokio::select! {
                biased;
                error = self.destination.replaced(flight.export) => Err(error),
                reply = self.send(&flight) => reply,
            }
        })
    }
}

impl Courier {
    pub(crate) fn new(
        content: Arc<Content>,
        destination: Arc<Destination>,
        reporter: Arc<Reporter>,
    ) -> Arc<Self> {
        Arc::new(Self { content, destination, reporter })
    }

    async fn send(&self, flight: &Flight) -> Result<Reply> {
        let first = required(flight.entries.first(), "entry")?;
        let steps = if first.goes_alone() { Vec::new() } else { self.encode(flight).await? };
        // One whose content could not be read for a batch goes alone, to find out why.
        if steps.is_empty() {
            self.upload(flight, first).await
        } else {
            self.batch(flight, steps).await
        }
    }

    async fn batch(&self, flight: &Flight, steps: Vec<Step>) -> Result<Reply> {
        let is_whole = steps.len() == flight.entries.len();
        let owned = flight.entries.first().and_then(|first| first.owned_directory.clone());
        let request = wire::BatchRequest {
            authority: Some(self.authority(flight)),
            top: owned.unwrap_or_default().to_bytes(),
            steps,
            export_id: flight.export,
            cedes: flight.cede.iter().filter(|_| is_whole).map(Into::into).collect(),
        };
        let batch = self.content.link.batch(request).await?;
        let (stopped, is_leased, directories) = (batch.stopped, batch.is_leased, batch.directories);
        let mut reply = Reply { fates: Vec::new(), stopped, is_leased, directories };
        for (entry, result) in flight.entries.iter().zip(batch.fates) {
            reply.fates.push(match result {
                Ok(outcome) => fate_of(outcome),
                Err(error) if is_stray(entry, &error) => Fate::Dropped,
                // A server of the first release may skip a file, of which this is the only copy.
                Err(error) if entry.is_put() => {
                    reply.stopped = Some(error);
                    break;
                }
                Err(error) => Fate::Skipped(error),
            });
        }
        Ok(reply)
    }

    async fn upload(&self, flight: &Flight, entry: &Entry) -> Result<Reply> {
        let (Operation::Put { update, appended_from }, Some(file)) =
            (&entry.operation, &entry.result)
        else {
            return Err(Error::protocol("only a file can be uploaded"));
        };
        let terms = Terms {
            create_new: false,
            mode: file.mode,
            update: update.clone(),
            seen: entry.expected.clone(),
            if_changed: IfChanged::Divert,
            owner: None,
            passes: None,
            id: uuid::Uuid::from_slice(&entry.id.to_bytes()).ok(),
            appended_from: *appended_from,
            file_id: file.file_id,
            file: None,
            proposal: entry.proposal(),
        };
        let mut draft = self.draft_of(entry, file).await?;
        let announce = || Announced { authority: self.authority(flight), asking: None };
        let mut published = draft.publish(terms.clone(), &announce).await;
        if published.as_ref().is_err_and(|error| error.is(Errno::ESTALE))
            && entry.base().is_some()
            && draft.lacks_data()
            && self.is_intact(entry).await == Ok(true)
        {
            // Its base is gone, so all that can be saved is what was written.
            self.reporter.report_holes(&entry.path).await?;
            draft.give_up_missing().await;
            let terms = Terms { seen: Version::of_no_file(), appended_from: None, ..terms };
            published = draft.publish(terms, &announce).await;
        }
        let fate = match published {
            Ok(mut published) => {
                let leased = std::mem::take(&mut published.outcome.leased).into_iter();
                let directories =
                    leased.filter_map(|(path, found, _)| Some((path, found?))).collect();
                let mut fate = fate_of(published.outcome);
                if let (Fate::Applied { attributes: Some(real), .. }, Some(size)) =
                    (&mut fate, published.real_size)
                {
                    real.size = size;
                }
                return Ok(Reply { fates: vec![fate], directories, ..Reply::default() });
            }
            Err(error) if is_stray(entry, &error) => Ok(Fate::Dropped),
            Err(error) if error.is(Errno::ESTALE) => self.examine(entry, error).await,
            Err(error) if is_held_up(&error) || error.is(Errno::EAGAIN) => Err(error),
            Err(error) => return Err(error),
        };
        Ok(match fate {
            Ok(fate) => Reply { fates: vec![fate], ..Reply::default() },
            Err(error) => Reply { stopped: Some(error), ..Reply::default() },
        })
    }

    async fn draft_of(&self, entry: &Entry, file: &Attributes) -> Result<Draft> {
        let (path, manifest) = (&entry.path, required(entry.content.as_ref(), "content")?);
        let Some(base) = entry.base() else {
            let whole = Snapshot::of_unsent(&self.content, path, file.clone(), manifest);
            let whole = Arc::new(required(whole, "content")?);
            return Ok(Draft::of_unsent(path, whole, !entry.expected.is_empty()));
        };
        let snapshot = match self.content.bases.get(&base.version) {
            Some(open) => open,
            None => {
                let record = self.content.records.get(path).await;
                let record =
                    record.filter(|it| (&it.version, it.size) == (&base.version, base.size));
                let unknown = || Arc::new(Record::new(base.version.clone(), true, base.size));
                let attributes = file.clone().with_new_content(base.version.clone());
                let attributes = Attributes { size: base.size, allocated: None, ..attributes };
                let record = record.unwrap_or_else(unknown);
                Arc::new(Snapshot::new(&self.content, path, attributes, record, None))
            }
        };
        let mut draft = Draft::of_patch(path, snapshot, manifest, file);
        // A patch has the changes of those before it too, so it fits what they have left.
        draft.keep_from(&entry.expected);
        Ok(draft)
    }

    fn authority(&self, flight: &Flight) -> wire::Authority {
        let touches: Vec<Touch> = flight.entries.iter().flat_map(|entry| entry.touches()).collect();
        let after = flight.after.as_ref().map(|id| id.to_bytes()).unwrap_or_default();
        let order = Some(wire::Order { after, floor: flight.floor });
        let others = BTreeSet::from_iter(flight.entries.iter().flat_map(|entry| &entry.others));
        let other_names = others.into_iter().map(RemotePath::to_bytes).collect();
        wire::Authority {
            order,
            other_names,
            ..self.destination.lease.authority_of_journal(&touches)
        }
    }

    /// Up to the first entry whose content cannot be read.
    async fn encode(&self, flight: &Flight) -> Result<Vec<Step>> {
        let (content, entries) = (self.content.clone(), flight.entries.clone());
        blocking(move || Ok(entries.iter().map_while(|entry| encode(&content, entry)).collect()))
            .await
    }

    /// Finds out why a file's content could not be had, for which `cause` is all that is known.
    /// Damage sets it aside. Anything else may pass, and gives EIO.
    async fn examine(&self, entry: &Entry, cause: Error) -> Result<Fate> {
        if !Bug::ErasesUnreadable.is_planted() && self.is_intact(entry).await? {
            return Err(Error::new(Errno::EIO, cause.to_string()));
        }
        self.reporter.set_aside(entry).await.map(|()| Fate::Dropped)
    }

    async fn is_intact(&self, entry: &Entry) -> Result<bool> {
        let (cache, chunks) = (self.content.cache.clone(), entry.chunks().to_vec());
        blocking(move || {
            let mut is_intact = true;
            for chunk in &chunks {
                is_intact &= cache.is_intact(chunk).map_err(|error| {
                    let advice = "if that cannot be mended, remove the file and restart the \
                                  proxy, which then sets the rest aside";
                    Error::new(Errno::EIO, format!("{error}; {advice}"))
                })?;
            }
            Ok(is_intact)
        })
        .await
    }
}

fn fate_of(Outcome { attributes, conflict, previous, second, .. }: Outcome) -> Fate {
    match conflict {
        Some(conflict) if attributes.is_none() => Fate::Diverted(conflict),
        _ => Fate::Applied { attributes, second, previous },
    }
}

/// Whether the server says that it answered this file long ago. Only damage to the log brings one back.
fn is_stray(entry: &Entry, error: &Error) -> bool {
    entry.is_put() && entry.journal().is_some() && error.is(Errno::EEXIST)
}

/// Blocks.
fn encode(content: &Content, entry: &Entry) -> Option<Step> {
    let deed = match &entry.operation {
        Operation::Change(action) => {
            Deed::Change(Change { path: entry.path.clone(), action: action.clone() }.into())
        }
        Operation::Put { update, appended_from } => {
            let parts = entry.chunks().iter().map(|chunk| content.chunks.read_local(chunk));
            let (file, data) =
                (entry.result.as_ref()?, crate::snapshot::concat(parts.collect::<Option<_>>()?));
            let packed = larder_chunking::pack(&data, content.link.compresses());
            content
                .counters
                .bytes_to_server
                .add(packed.as_ref().map_or(&data, |it| &it.zstd).len() as u64);
            let file_id = file.file_id ^ content.link.salt;
            Deed::File(File {
                path: entry.path.to_bytes(),
                data: if packed.is_some() { Bytes::new() } else { data },
                packed,
                default_mode: file.mode,
                is_sparse: file.is_sparse(),
                attributes: Some(update.clone().into()),
                append: appended_from.filter(|from| *from < file.size).map(|from| Append {
                    from,
                    file_id,
                    tail_only: false,
                }),
            })
        }
    };
    Some(Step {
        id: entry.id.to_bytes(),
        seen: entry.expected.to_bytes(),
        source: entry.source.to_bytes(),
        deed: Some(deed),
        proposal: Some(entry.proposal().into()),
    })
}
