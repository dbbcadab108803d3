//! Finds the current version of a file: check on use.
//!
//! An open asks the server once, sending what the cache has. Opens of one path take turns, and
//! share an answer to a question that was asked after they began, so a crowd fetches a file once.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use larder_locks::Locks;
use larder_proto::limits::SMALL_FILE_BYTES;
use larder_proto::wire::download_request::{Open, Request};
use larder_proto::{Errno, RemotePath, Result};

use crate::Home;
use crate::cache::Key;
use crate::link::{Failure, Opened, Opening, Patience};
use crate::records::Record;
use crate::snapshot::Snapshot;

/// How often to start over on a small file that is edited in place while the server sends it.
const ATTEMPTS_MAX: usize = 8;

type Found = Result<Option<Arc<Snapshot>>>;

/// By path: when the latest question was asked, and its answer.
#[derive(Default)]
pub(crate) struct Openings(Locks<RemotePath, Option<(Instant, Found)>>);

impl Home {
    /// `None` if the directory exists and the name does not.
    pub(crate) async fn current(self: &Arc<Self>, path: &RemotePath, for_writing: bool) -> Found {
        let began = Instant::now();
        let mut turn = self.openings.0.write(path).await;
        if let Some((_, found)) =
            turn.note().as_ref().filter(|(asked, _)| !for_writing && *asked > began)
        {
            self.counters.hits.add(matches!(found, Ok(Some(_))).into());
            return found.clone();
        }
        #[cfg(feature = "planted-faults")]
        if let Some(snapshot) = self.unchecked(path).await {
            return Ok(Some(snapshot));
        }
        let asked = Instant::now();
        let mut attempts = 1;
        let found = loop {
            match self.link.retrying(Patience::Brief, || self.check(path, for_writing)).await {
                Err(error) if error.is(Errno::ESTALE) && attempts < ATTEMPTS_MAX => attempts += 1,
                found => break found,
            }
        };
        if found.is_ok() || !for_writing {
            *turn.note() = Some((asked, found.clone()));
        }
        found
    }

    async fn check(
        self: &Arc<Self>,
        path: &RemotePath,
        for_writing: bool,
    ) -> Result<Option<Arc<Snapshot>>, Failure> {
        let old = self.records.get(path).await;
        let early = old
            .iter()
            .flat_map(|old| old.chunks())
            .take_while(|chunk| chunk.offset < SMALL_FILE_BYTES);
        let mut have: HashSet<_> =
            early.map(|chunk| chunk.id).filter(|&id| self.cache.touch(&Key::Chunk(id))).collect();
        let whole = old.as_ref().filter(|old| old.is_settled && self.has_all(old));
        let open = Open {
            path: path.to_bytes(),
            for_writing,
            cached_version: whole.map(|whole| whole.version.to_bytes()).unwrap_or_default(),
            have: have.iter().map(|id| id.to_bytes()).collect(),
        };
        let Some((mut stream, opened)) = Opening::start(&self.link, Request::Open(open)).await?
        else {
            self.forget(path).await;
            return Ok(None);
        };

        let Opened { attributes, is_settled, manifest } = opened;
        let mut is_hit = old.is_some();
        for &chunk in manifest
            .iter()
            .flat_map(|manifest| manifest.chunks())
            .filter(|chunk| have.insert(chunk.id))
        {
            self.chunks.accept(chunk, stream.next_chunk().await?).await?;
            is_hit = false;
        }
        let is_same = |old: &Arc<Record>| {
            is_settled
                && old.is_settled
                && (&old.version, old.size) == (&attributes.version, attributes.size)
        };
        let record = match old.clone().filter(|old| manifest.is_none() && is_same(old)) {
            Some(same) => same,
            None => {
                let record =
                    Arc::new(Record::new(attributes.version.clone(), is_settled, attributes.size));
                manifest.into_iter().for_each(|manifest| record.learn(0, Arc::new(manifest)));
                self.records.put(path, &record).await;
                record
            }
        };
        let snapshot = Snapshot::new(self, path, attributes, record, old).pinned_by(stream);
        is_hit &= snapshot.is_held() || self.has_all(&snapshot.record);
        if is_hit { &self.counters.hits } else { &self.counters.misses }.add(1);
        Ok(Some(Arc::new(snapshot)))
    }

    fn has_all(&self, record: &Record) -> bool {
        record.is_complete() && record.keys().all(|key| self.cache.contains(&key))
    }

    /// Lets what was cached of a file that is gone be evicted first.
    pub(crate) async fn forget(&self, path: &RemotePath) {
        if let Some(record) = self.records.forget(path).await {
            self.records.supersede(&record, None);
        }
    }

    #[cfg(feature = "planted-faults")]
    async fn unchecked(self: &Arc<Self>, path: &RemotePath) -> Option<Arc<Snapshot>> {
        self.config.skip_freshness_check.then_some(())?;
        let record = self.records.get(path).await.filter(|record| self.has_all(record))?;
        let attributes =
            larder_proto::Attributes { size: record.size, ..crate::session::new_file(0o644) };
        Some(Arc::new(Snapshot::new(self, path, attributes, record, None)))
    }
}
