//! A staged file: unnamed, on the file system of its target, so that a crash leaves nothing.

use std::collections::HashMap;
use std::fs::File;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use larder_proto::limits::SMALL_FILE_BYTES;
use larder_proto::{
    Chunk, ChunkId, Conflict, ContentId, Errno, Reason, RemotePath, Result, Version, segment_count,
    segment_index,
};
use parking_lot::Mutex;
use rustix::fs::{self, Mode, OFlags};
use rustix::io::Errno as Os;

use super::pin::{self, PinnedFile};
use super::spool::TemporaryName;
use super::staged::Staged;
use super::{Directory, io, overwrite, publish};
use crate::once::Outcome;
use crate::store::{Pin, Publish, Replacing, Source, Staging, Tail, check_source};
use crate::{blocking, in_place, stagings};

pub(super) struct StagedFile {
    directory: Arc<Directory>,
    path: RemotePath,
    state: Arc<Mutex<Staged>>,
    replaced: tokio::sync::Mutex<Option<Replaced>>,
}

/// The file that this one is to replace, which is where an offered chunk most likely is.
struct Replaced {
    pin: Option<PinnedFile>,
    /// The offsets of the chunks in the segments near the latest offer.
    segments: HashMap<u32, HashMap<ChunkId, u64>>,
}

impl StagedFile {
    pub(super) fn create(
        directory: &Arc<Directory>,
        path: &RemotePath,
        may_divert: bool,
    ) -> Result<Self> {
        directory.check_state()?;
        directory.root.check()?;
        let (file, name) = match directory.explained(beside_target(directory, path)) {
            Err(_) if may_divert => (tempfile::tempfile_in(&directory.conflicts.folder)?, None),
            created => created?,
        };

        Ok(Self {
            directory: directory.clone(),
            path: path.clone(),
            state: Arc::new(Mutex::new(Staged::new(directory, file, name)?)),
            replaced: Default::default(),
        })
    }

    /// Runs a short step on the file.
    async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Staged) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        in_place(self.job(work)).await
    }

    /// Blocking work on the file. Once published, it is the user's file and not ours to touch.
    fn job<T, W: FnOnce(&mut Staged) -> Result<T>>(
        &self,
        work: W,
    ) -> impl FnOnce() -> Result<T> + use<T, W> {
        let (directory, state) = (self.directory.clone(), self.state.clone());
        move || {
            let mut state = state.lock();
            if state.is_published {
                Err(stagings::gone())
            } else {
                directory.explained(work(&mut state))
            }
        }
    }

    async fn read_by_hint(&self, chunk: Chunk, top: &RemotePath) -> Option<Bytes> {
        let (directory, top) = (self.directory.clone(), top.clone());
        directory.hints.knows(&chunk.id).then_some(())?;
        blocking(move || Ok(directory.hints.read(&directory.root, &chunk, &top)))
            .await
            .ok()?
            .map(Bytes::from)
    }

    /// Hashes only the segments around the offer, so the cost follows the size of the upload.
    async fn read_from_replaced(&self, chunk: Chunk) -> Option<Bytes> {
        let mut replaced = self.replaced.lock().await;
        if replaced.is_none() {
            let pin = pin::current(&self.directory, &self.path).await.ok().flatten();
            *replaced = Some(Replaced { pin, segments: HashMap::new() });
        }
        let Replaced { pin, segments } = replaced.as_mut()?;
        let pin = pin.as_ref()?;
        let here = segment_index(chunk.offset);
        segments.retain(|index, _| index.abs_diff(here) <= 1);
        let count = segment_count(pin.attributes().size);
        for index in
            [here, here.saturating_sub(1), here + 1].into_iter().filter(|&index| index < count)
        {
            if let std::collections::hash_map::Entry::Vacant(unknown) = segments.entry(index) {
                let segment = pin.segment(index).await.unwrap_or_default();
                unknown.insert(
                    segment.chunks().iter().map(|chunk| (chunk.id, chunk.offset)).collect(),
                );
            }
            if let Some(&offset) = segments[&index].get(&chunk.id) {
                let data = pin.read(Chunk { offset, ..chunk }.range()).await.ok()?;
                return blocking(move || Ok(chunk.matches(&data).then_some(data))).await.ok()?;
            }
        }
        None
    }
}

fn beside_target(
    directory: &Directory,
    path: &RemotePath,
) -> Result<(File, Option<TemporaryName>)> {
    let parent = path.parent().ok_or(Errno::EISDIR)?;
    let folder = directory.root.directory_to_edit(&parent)?;
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    match fs::openat(&folder, ".", flags, Mode::RUSR | Mode::WUSR) {
        Err(Os::OPNOTSUPP) => {
            directory.spool.create(&folder, &parent).map(|(file, name)| (file, Some(name)))
        }
        file => Ok((file?.into(), None)),
    }
}

#[async_trait]
impl Staging for StagedFile {
    fn file_id(&self) -> u64 {
        self.state.lock().file_id
    }

    async fn write(&self, offset: u64, data: Bytes, id: Option<ChunkId>) -> Result<()> {
        let directory = self.directory.clone();
        let write =
            self.job(move |state| directory.spares.giving_way(|| state.write(offset, &data, id)));
        // A stream of chunks keeps its threads awake, and would spread its buffers over their heaps.
        if offset == 0 || id.is_none() { in_place(write).await } else { blocking(write).await }
    }

    async fn reuse(&self, chunk: Chunk, top: &RemotePath) -> Result<bool> {
        let data = match self.read_by_hint(chunk, top).await {
            None => self.read_from_replaced(chunk).await,
            found => found,
        };
        match data {
            Some(data) => self.write(chunk.offset, data, Some(chunk.id)).await.map(|()| true),
            None => Ok(false),
        }
    }

    async fn zero(&self, range: Range<u64>) -> Result<()> {
        self.with(move |state| state.zero(range)).await
    }

    async fn keep(&self, source: Source<'_>, ranges: Vec<Range<u64>>) -> Result<()> {
        let base = pin::of_version(&self.directory, source).await?;
        ranges.iter().try_for_each(|range| check_source(range.end, base.attributes().size))?;
        let directory = self.directory.clone();
        blocking(self.job(move |state| state.keep(&directory, &base, &ranges))).await
    }

    async fn copy(&self, source: Source<'_>, from: u64, to: Range<u64>) -> Result<()> {
        let source = pin::of_version(&self.directory, source).await?;
        check_source(from + (to.end - to.start), source.attributes().size)?;
        let directory = self.directory.clone();
        blocking(self.job(move |state| state.copy(&directory, &source, from, to))).await
    }

    async fn read(&self, range: Range<u64>) -> Result<Bytes> {
        self.with(move |state| {
            let mut data = io::read(&state.file, range.clone())?;
            data.resize((range.end - range.start) as usize, 0);
            Ok(data.into())
        })
        .await
    }

    async fn prepare(&self, size: u64, _: Option<ContentId>) -> Result<()> {
        // For a small change, the one fsync under the lock is quicker than two.
        if self.with(move |state| state.cut_to(size)).await? > SMALL_FILE_BYTES {
            blocking(self.job(|state| Ok(state.file.sync_data()?))).await?;
        }
        Ok(())
    }

    async fn equals(&self, path: &RemotePath) -> Result<bool> {
        let (directory, path) = (self.directory.clone(), path.clone());
        blocking(self.job(move |state| {
            let other = directory.root.node(&path)?;
            other.kind().expect_file()?;
            io::equal(&state.file, &other.open()?)
        }))
        .await
    }

    async fn append(&self, publish: Publish, tail: Tail) -> Result<Outcome> {
        let directory = self.directory.clone();
        let append = self.job(move |state| {
            directory.check_state()?;
            directory.spares.giving_way(|| state.append(&directory, &publish, &tail))
        });
        let (outcome, settles_in) = blocking(append).await?;
        Ok(once_settled(outcome, settles_in).await)
    }

    async fn overwrite(&self, publish: Publish, judged: Version) -> Result<Outcome> {
        let directory = self.directory.clone();
        blocking(self.job(move |state| {
            directory.check_state()?;
            let outcome = overwrite::overwrite(&directory, &state.file, &publish, &judged)?;
            state.is_published = true;
            Ok(outcome)
        }))
        .await
    }

    async fn divert(&self, publish: Publish) -> Result<Conflict> {
        let directory = self.directory.clone();
        self.with(move |state| {
            publish::set_attributes(&state.file, &publish, publish.default_mode)?;
            let conflict = directory.conflicts.keep(&state.file, &publish.path, Reason::Unsent)?;
            state.is_published = true;
            Ok(conflict)
        })
        .await
    }

    async fn publish(&self, publish: Publish, replacing: Replacing) -> Result<Outcome> {
        let directory = self.directory.clone();
        let swap = self.with(move |state| state.swap(&directory, &publish, &replacing));
        let (outcome, settles_in) = swap.await?;
        Ok(once_settled(outcome, settles_in).await)
    }
}

/// The writer knows the content without hashing it. If the reply waits until any edit is sure to
/// change the version, the file need not be hashed again.
async fn once_settled(outcome: Outcome, wait: Option<Duration>) -> Outcome {
    if let Some(wait) = wait.filter(|wait| !wait.is_zero()) {
        tokio::time::sleep(wait).await;
    }
    Outcome { settled: wait.is_some(), ..outcome }
}
