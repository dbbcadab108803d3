//! Finds the current version of a file.
//!
//! Unless the lease has the answer, an open asks the server once, sending what the cache has. Opens of one path take turns, and
//! share an answer to a question that was asked after they began, so a crowd fetches a file once.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use futures::future::try_join_all;
use larder_coherence::Origin;
use larder_leases::{Scope, Subject};
use larder_locks::Locks;
use larder_proto::limits::SMALL_FILE_BYTES;
use larder_proto::wire::download_request::{Open, Request};
use larder_proto::{Attributes, Chunk, Errno, RemotePath, Result, wire};

use crate::cache::Key;
use crate::chunks::Need;
use crate::content::Content;
use crate::link::{Answer, Download, Failure, Opened, Opening, Patience};
use crate::names::Names;
use crate::records::Record;
use crate::resolve::followed;
use crate::snapshot::Snapshot;
use crate::volume::Shared;

/// How often to start over on a small file that is edited in place while the server sends it.
const ATTEMPTS_MAX: usize = 8;

pub(crate) type Found = Result<Option<Arc<Snapshot>>>;
type OnMiss<'a> = &'a (dyn Fn() + Send + Sync);

#[derive(Clone, Copy, PartialEq)]
enum Aim {
    Read,
    Write,
    Ahead,
}

/// What the journal and the lease say of a file.
enum Known {
    Answer(Option<Arc<Snapshot>>),
    /// At most these.
    Attributes(Option<Box<Attributes>>),
}

pub(crate) struct Opener {
    pub names: Arc<Names>,
    pub content: Arc<Content>,
    /// By path: when the latest question was asked, and its answer.
    openings: Locks<RemotePath, Option<(Instant, Found)>>,
    #[cfg(feature = "planted-faults")]
    skips_freshness_check: bool,
}

impl Opener {
    #[cfg_attr(not(feature = "planted-faults"), expect(unused_variables))]
    pub(crate) fn new(shared: &Shared, names: Arc<Names>, content: Arc<Content>) -> Arc<Self> {
        Arc::new(Self {
            names,
            content,
            openings: Locks::default(),
            #[cfg(feature = "planted-faults")]
            skips_freshness_check: shared.config.skip_freshness_check,
        })
    }

    /// `None` if the directory exists and the name does not. A reader calls `on_miss` before it asks.
    pub(crate) async fn current(
        &self,
        path: &RemotePath,
        for_writing: bool,
        on_miss: OnMiss<'_>,
    ) -> Found {
        self.find(path, if for_writing { Aim::Write } else { Aim::Read }, on_miss).await
    }

    /// As an open for reading that no program has made yet: neither a hit nor a miss.
    pub(crate) async fn open_ahead(&self, path: &RemotePath) -> Found {
        self.find(path, Aim::Ahead, &|| ()).await
    }

    async fn find(&self, path: &RemotePath, aim: Aim, on_miss: OnMiss<'_>) -> Found {
        let for_writing = aim == Aim::Write;
        let hit = |found: Found| {
            self.content
                .counters
                .hits
                .add((aim != Aim::Ahead && matches!(found, Ok(Some(_)))).into());
            found
        };
        let mut shown = match self.without_asking(path, for_writing).await? {
            Known::Answer(found) => return hit(Ok(found)),
            Known::Attributes(shown) => shown,
        };
        let began = Instant::now();
        let mut turn = self.openings.write(path).await;
        match turn.note().as_ref() {
            Some((asked, found)) if !for_writing && *asked > began => return hit(found.clone()),
            // An answer that is too old to share may have left a lease.
            Some(_) => match self.without_asking(path, for_writing).await? {
                Known::Answer(found) => return hit(Ok(found)),
                Known::Attributes(latest) => shown = latest,
            },
            None => {}
        }
        if aim == Aim::Read {
            on_miss();
        }

        #[cfg(feature = "planted-faults")]
        if let Some(snapshot) = self.unchecked(path).await {
            return Ok(Some(snapshot));
        }
        let asked = Instant::now();
        let found = self.fetch(path, shown, aim).await.map(|found| found.map(Arc::new));
        // The others can be refused where a reader is not.
        if found.is_ok() || aim == Aim::Read {
            *turn.note() = Some((asked, found.clone()));
        }
        found
    }

    async fn without_asking(&self, path: &RemotePath, for_writing: bool) -> Result<Known> {
        let Some(seen) = self.names.see(path, for_writing).await? else {
            return Ok(Known::Attributes(None));
        };
        let Some(attributes) = followed(path, seen.attributes.clone())? else {
            return Ok(Known::Answer(None));
        };
        attributes.kind.expect_file()?;
        let snapshot = match &seen.origin {
            Origin::Journal { content } => content
                .as_ref()
                .and_then(|content| Snapshot::of_unsent(&self.content, path, attributes, content)),
            Origin::Server { path: real, .. } => {
                self.content.record_of(&seen).await.map(|record| {
                    self.content.offer(&record);
                    Snapshot::new(&self.content, real, attributes, record, None)
                })
            }
        };
        Ok(match snapshot.filter(Snapshot::needs_no_open) {
            Some(snapshot) => Known::Answer(Some(Arc::new(snapshot))),
            None => Known::Attributes(seen.attributes.map(Box::new)),
        })
    }

    async fn fetch(
        &self,
        path: &RemotePath,
        shown: Option<Box<Attributes>>,
        aim: Aim,
    ) -> Result<Option<Snapshot>> {
        let size = shown.as_ref().map(|file| file.size);
        if let Some(shown) = shown {
            if let Some(snapshot) = Box::pin(self.fetch_moved(path, *shown, aim)).await {
                return Ok(Some(snapshot));
            }
            Box::pin(self.names.write_back.send(&[Scope::Entry(path.clone())])).await?;
        }
        let mut attempts = 1;
        loop {
            match self.content.link.retrying(Patience::Brief, || self.check(path, size, aim)).await
            {
                Err(error) if error.is(Errno::ESTALE) && attempts < ATTEMPTS_MAX => attempts += 1,
                found => return self.names.learn_from(found, path).await,
            }
        }
    }

    /// Opens a file that unsent entries have moved or altered, by the name that it has on the server.
    /// `None` if there are no such entries, or they have got there first.
    async fn fetch_moved(
        &self,
        path: &RemotePath,
        shown: Attributes,
        aim: Aim,
    ) -> Option<Snapshot> {
        let source = self.names.lease.coherence().outbox.source_of(path)?;
        // Its mode on the server may not be the one that lets it be written.
        let aim = if aim == Aim::Write { Aim::Read } else { aim };
        let is_it =
            |it: &Snapshot| (it.attributes.id, it.attributes.content) == (shown.id, shown.content);
        let mut snapshot = self.check(&source, Some(shown.size), aim).await.ok()?.filter(is_it)?;
        if snapshot.record.is_settled && snapshot.is_held() {
            let chunks = snapshot.record.chunks().collect();
            self.names.lease.coherence().outbox.learn_content(path, shown.content, chunks);
        }
        snapshot.attributes = shown;
        snapshot.move_to(path);
        Some(snapshot)
    }

    async fn check(
        &self,
        path: &RemotePath,
        size: Option<u64>,
        aim: Aim,
    ) -> Result<Option<Snapshot>, Failure> {
        let old = self.content.records.get(path).await;
        let early = old
            .iter()
            .flat_map(|old| old.chunks())
            .take_while(|chunk| chunk.offset < SMALL_FILE_BYTES);
        let mut have: HashSet<_> = early
            .map(|chunk| chunk.id)
            .filter(|&id| self.content.cache.touch(&Key::Chunk(id)))
            .collect();
        let whole = old.as_ref().filter(|old| old.is_settled && self.content.has_all(old));
        let asking = self.names.lease.ask(vec![Subject::Entry(path.clone())]);
        let open = Open {
            path: path.to_bytes(),
            for_writing: aim == Aim::Write,
            cached_version: whole.map(|whole| whole.version.to_bytes()).unwrap_or_default(),
            have: have.iter().map(|id| id.to_bytes()).collect(),
            caller: asking.caller(),
            without_content: self.content.chunks.room() == 0,
            is_guess: aim == Aim::Ahead,
            extends: None,
        };
        let brings_content = !open.without_content;
        let cooperation = self.content.member.as_ref().map(|member| member.cooperation(&[], false));
        let expecting = self.content.member.as_ref().map(|member| member.expect());
        let size = size.or(old.as_ref().map(|old| old.size)).unwrap_or(0);
        let is_bulk = aim == Aim::Ahead || size > SMALL_FILE_BYTES;
        let (opened, lease) =
            Opening::start(&self.content.link, is_bulk, Request::Open(open), cooperation).await?;
        let Some((mut stream, opened)) = opened else {
            asking.found(path, None, false, lease);
            self.content.forget(path);
            return Ok(None);
        };

        let Opened { attributes, is_settled, manifest, .. } = opened;
        let mut is_hit = old.is_some();
        let mut elsewhere = Vec::new();
        let chunks = manifest.iter().flat_map(|manifest| manifest.chunks());
        for &chunk in chunks.filter(|chunk| brings_content && have.insert(chunk.id)) {
            match stream.next_chunk().await? {
                Answer::Content(content) => {
                    self.content.chunks.await_reader(chunk.id);
                    self.content.accept(chunk, content).await?;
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
                self.content.records.put(path, &record).await;
                record
            }
        };
        asking.found(path, Some(&attributes), true, lease);
        self.content.offer(&record);
        let snapshot = Snapshot::new(&self.content, path, attributes, record, old).pinned_by(pin);
        is_hit &= snapshot.is_held() || self.content.has_all(&snapshot.record);
        if is_hit { &self.content.counters.hits } else { &self.content.counters.misses }
            .add((aim != Aim::Ahead).into());
        Ok(Some(snapshot))
    }

    async fn fetch_all(&self, chunks: Vec<(Chunk, wire::Holder)>, pin: &Download) -> Result<()> {
        let fetch = |(chunk, holder)| {
            let ask = move |how| async move {
                pin.read(chunk, how).await.map_err(|failure| failure.error)
            };
            self.content.chunks.get(
                (self.content.link.salt, chunk),
                Need::Soon,
                self.content.fetch(chunk, Some(holder), ask),
            )
        };
        try_join_all(chunks.into_iter().map(fetch)).await.map(drop)
    }

    #[cfg(feature = "planted-faults")]
    async fn unchecked(&self, path: &RemotePath) -> Option<Arc<Snapshot>> {
        if !self.skips_freshness_check {
            return None;
        }
        let record =
            self.content.records.get(path).await.filter(|record| self.content.has_all(record))?;
        let attributes =
            Attributes { size: record.size, ..Attributes::of_new_file(0o644, Default::default()) };
        Some(Arc::new(Snapshot::new(&self.content, path, attributes, record, None)))
    }
}
