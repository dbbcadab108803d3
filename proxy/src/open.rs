//! Finds the current version of a file.
//!
//! Unless the lease has the answer, an open asks the server once, sending what the cache has. Opens of one path take turns, and
//! share an answer to a question that was asked after they began, so a crowd fetches a file once.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use futures::future::try_join_all;
use larder_leases::Subject;
use larder_locks::Locks;
use larder_proto::limits::SMALL_FILE_BYTES;
use larder_proto::wire::download_request::{Open, Request};
use larder_proto::{Chunk, Errno, RemotePath, Result, wire};

use crate::Home;
use crate::cache::Key;
use crate::chunks::Need;
use crate::lease::Known;
use crate::link::{Answer, Download, Failure, Opened, Opening, Patience};
use crate::records::Record;
use crate::resolve::followed;
use crate::snapshot::Snapshot;

/// How often to start over on a small file that is edited in place while the server sends it.
const ATTEMPTS_MAX: usize = 8;

type Found = Result<Option<Arc<Snapshot>>>;

#[derive(Clone, Copy, PartialEq)]
enum Aim {
    Read,
    Write,
    Ahead,
}

/// By path: when the latest question was asked, and its answer.
#[derive(Default)]
pub(crate) struct Openings(Locks<RemotePath, Option<(Instant, Found)>>);

impl Home {
    /// `None` if the directory exists and the name does not.
    pub(crate) async fn current(self: &Arc<Self>, path: &RemotePath, for_writing: bool) -> Found {
        self.find(path, if for_writing { Aim::Write } else { Aim::Read }).await
    }

    /// As an open for reading that no program has made yet: neither a hit nor a miss.
    pub(crate) async fn open_ahead(self: &Arc<Self>, path: &RemotePath) -> Found {
        self.find(path, Aim::Ahead).await
    }

    async fn find(self: &Arc<Self>, path: &RemotePath, aim: Aim) -> Found {
        let for_writing = aim == Aim::Write;
        let hit = |found: Found| {
            self.counters.hits.add((aim != Aim::Ahead && matches!(found, Ok(Some(_)))).into());
            found
        };
        if aim != Aim::Ahead {
            self.on_hit(path);
        }
        if let Some(found) = self.without_asking(path, for_writing).await? {
            return hit(Ok(found));
        }
        let began = Instant::now();
        let mut turn = self.openings.0.write(path).await;
        match turn.note().as_ref() {
            Some((asked, found)) if !for_writing && *asked > began => return hit(found.clone()),
            // An answer that is too old to share may have left a lease.
            Some(_) => {
                if let Some(found) = self.without_asking(path, for_writing).await? {
                    return hit(Ok(found));
                }
            }
            None => {}
        }
        if aim == Aim::Read {
            self.on_miss(path);
        }

        #[cfg(feature = "planted-faults")]
        if let Some(snapshot) = self.unchecked(path).await {
            return Ok(Some(snapshot));
        }
        let asked = Instant::now();
        let mut attempts = 1;
        let found = loop {
            match self.link.retrying(Patience::Brief, || self.check(path, aim)).await {
                Err(error) if error.is(Errno::ESTALE) && attempts < ATTEMPTS_MAX => attempts += 1,
                found => break self.learn_from(found, path).await,
            }
        };
        if found.is_ok() || !for_writing {
            *turn.note() = Some((asked, found.clone()));
        }
        found
    }

    /// The answer, if an unsent write or the lease gives it.
    async fn without_asking(
        self: &Arc<Self>,
        path: &RemotePath,
        for_writing: bool,
    ) -> Result<Option<Option<Arc<Snapshot>>>> {
        if let Some(unsent) = self.unsent_at(path).await? {
            return Ok(Some(Some(unsent)));
        }
        if let Some(owned) = self.owned_at(path, for_writing).await? {
            let Some((attributes, record)) = owned.file(path)? else { return Ok(Some(None)) };
            let snapshot = Snapshot::new(self, path, attributes, record, None);
            if snapshot.is_held() {
                return Ok(Some(Some(Arc::new(snapshot))));
            }
            // It has been sent and evicted, and may have been renamed since.
            return self.flush(&owned).await.map(|()| None);
        }
        let known =
            self.lease.entry(path).transpose()?.filter(|known| known.is_writable || !for_writing);
        let Some(Known { attributes, is_confirmed, .. }) = known else { return Ok(None) };
        let Some(attributes) = followed(path, attributes)? else { return Ok(Some(None)) };
        attributes.kind.expect_file()?;
        // An edit through another hard link is not reported for this directory.
        let is_covered = attributes.links <= 1;
        let is_current = |record: &Arc<Record>| {
            is_covered
                && record.version == attributes.version
                && (record.is_settled || is_confirmed)
        };
        let Some(record) = self.records.get(path).await.filter(is_current) else { return Ok(None) };
        self.offer(&record);
        let snapshot = Snapshot::new(self, path, attributes, record, None);
        Ok(snapshot.is_held().then(|| Some(Arc::new(snapshot))))
    }

    async fn check(
        self: &Arc<Self>,
        path: &RemotePath,
        aim: Aim,
    ) -> Result<Option<Arc<Snapshot>>, Failure> {
        let old = self.records.get(path).await;
        let early = old
            .iter()
            .flat_map(|old| old.chunks())
            .take_while(|chunk| chunk.offset < SMALL_FILE_BYTES);
        let mut have: HashSet<_> =
            early.map(|chunk| chunk.id).filter(|&id| self.cache.touch(&Key::Chunk(id))).collect();
        let whole = old.as_ref().filter(|old| old.is_settled && self.has_all(old));
        let asking = self.lease.ask(vec![Subject::Entry(path.clone())]);
        let open = Open {
            path: path.to_bytes(),
            for_writing: aim == Aim::Write,
            cached_version: whole.map(|whole| whole.version.to_bytes()).unwrap_or_default(),
            have: have.iter().map(|id| id.to_bytes()).collect(),
            caller: asking.caller(),
            without_content: self.chunks.room() == 0,
        };
        let brings_content = !open.without_content;
        let cooperation = self.member.as_ref().map(|member| member.cooperation(&[], false));
        let expecting = self.member.as_ref().map(|member| member.expect());
        let known = self.lease.entry(path).and_then(|known| known.ok()?.attributes);
        let size = known.map(|it| it.size).or(old.as_ref().map(|old| old.size)).unwrap_or(0);
        let is_bulk = aim == Aim::Ahead || size > SMALL_FILE_BYTES;
        let (opened, lease) =
            Opening::start(&self.link, is_bulk, Request::Open(open), cooperation).await?;
        let Some((mut stream, opened)) = opened else {
            asking.found(path, None, false, lease);
            self.forget(path).await;
            return Ok(None);
        };

        let Opened { attributes, is_settled, manifest } = opened;
        let mut is_hit = old.is_some();
        let mut elsewhere = Vec::new();
        let chunks = manifest.iter().flat_map(|manifest| manifest.chunks());
        for &chunk in chunks.filter(|chunk| brings_content && have.insert(chunk.id)) {
            match stream.next_chunk().await? {
                Answer::Content(content) => {
                    self.chunks.await_reader(chunk.id);
                    self.accept(chunk, content).await?;
                }
                Answer::Elsewhere(holder) => elsewhere.push((chunk, holder)),
            }
            is_hit = false;
        }
        drop(expecting);
        let pin = stream.into_pin();
        self.fetch_all(elsewhere, &pin).await?;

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
        asking.found(path, Some(&attributes), true, lease);
        self.offer(&record);
        let snapshot = Snapshot::new(self, path, attributes, record, old).pinned_by(pin);
        is_hit &= snapshot.is_held() || self.has_all(&snapshot.record);
        if is_hit { &self.counters.hits } else { &self.counters.misses }
            .add((aim != Aim::Ahead).into());
        Ok(Some(Arc::new(snapshot)))
    }

    async fn fetch_all(&self, chunks: Vec<(Chunk, wire::Holder)>, pin: &Download) -> Result<()> {
        let fetch = |(chunk, holder)| {
            let ask = move |how| async move {
                pin.read(chunk, how).await.map_err(|failure| failure.error)
            };
            self.chunks.get(
                (self.link.salt, chunk),
                Need::Soon,
                self.fetch(chunk, Some(holder), ask),
            )
        };
        try_join_all(chunks.into_iter().map(fetch)).await.map(drop)
    }

    /// Lets peers have what the cache has of a version that the server has published.
    pub(crate) fn offer(&self, record: &Record) {
        if let Some(member) = &self.member {
            member.offer(
                record
                    .chunks()
                    .map(|chunk| chunk.id)
                    .filter(|&id| self.cache.contains(&Key::Chunk(id))),
            );
        }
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
        let attributes = larder_proto::Attributes {
            size: record.size,
            ..larder_proto::Attributes::of_new_file(0o644, Default::default())
        };
        Some(Arc::new(Snapshot::new(self, path, attributes, record, None)))
    }
}
