//! A staged file: unnamed, on the file system of its target, so that a crash leaves nothing.

use std::collections::HashMap;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use bytes::Bytes;
use larder_proto::limits::SMALL_FILE_BYTES;
use larder_proto::{
    Chunk, ChunkId, Conflict, ContentId, Errno, Reason, RemotePath, Result, Version, segment_count,
    segment_index,
};
use parking_lot::Mutex;
use rustix::fs::{self, FallocateFlags, Mode, OFlags};
use rustix::io::Errno as Os;

use super::identities::Inode;
use super::pin::{self, PinnedFile};
use super::spool::TemporaryName;
use super::{Directory, append, hints, io, overwrite, publish, root, unclosed, versions};
use crate::once::Outcome;
use crate::store::{Pin, Publish, Replacing, Staging};
use crate::{blocking, in_place, stagings};

/// The longest that the reply to a publish waits for the new version to settle.
const SETTLE_WAIT_MAX: Duration = Duration::from_millis(50);

pub(super) struct StagedFile {
    directory: Arc<Directory>,
    path: RemotePath,
    inode: Inode,
    file_id: u64,
    state: Arc<Mutex<State>>,
    replaced: tokio::sync::Mutex<Option<Replaced>>,
}

struct State {
    file: File,
    name: Option<TemporaryName>,
    is_published: bool,
    written_out: u64,
    chunks: Vec<(ChunkId, u64)>,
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

        let (stat, device) = (fs::fstat(&file)?, directory.root.device_of(&file)?);
        let (inode, file_id) =
            (Inode::at(&file, b"", &stat, device), versions::inode_key(&stat, device));
        let state = State { file, name, is_published: false, written_out: 0, chunks: Vec::new() };
        Ok(Self {
            directory: directory.clone(),
            path: path.clone(),
            inode,
            file_id,
            state: Arc::new(Mutex::new(state)),
            replaced: Default::default(),
        })
    }

    /// Runs a short step on the file.
    async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut State) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        in_place(self.job(work)).await
    }

    /// Blocking work on the file. Once published, it is the user's file and not ours to touch.
    fn job<T, W: FnOnce(&mut State) -> Result<T>>(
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

    async fn read_by_hint(&self, chunk: Chunk) -> Option<Bytes> {
        let directory = self.directory.clone();
        directory.hints.knows(&chunk.id).then_some(())?;
        blocking(move || Ok(directory.hints.read(&directory.root, &chunk)))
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

/// Or the next publish would take the server's own descriptor for a program's.
fn stop_writing(file: &mut File) {
    if let Ok(located) =
        fs::open(root::handle(&*file), OFlags::PATH | OFlags::CLOEXEC, Mode::empty())
    {
        *file = located.into();
    }
}

#[async_trait]
impl Staging for StagedFile {
    fn file_id(&self) -> u64 {
        self.file_id
    }

    async fn write(&self, offset: u64, data: Bytes, id: Option<ChunkId>) -> Result<()> {
        let write = self.job(move |state| {
            state.file.write_all_at(&data, offset)?;
            if let Some(id) = id.filter(|_| state.chunks.len() < hints::CHUNKS_MAX) {
                state.chunks.push((id, offset));
            }
            let pending = offset.saturating_sub(state.written_out);
            if pending >= io::WRITE_OUT_BYTES {
                io::start_writing(&state.file, state.written_out..offset);
                state.written_out = offset;
            }
            Ok(())
        });
        // A stream of chunks keeps its threads awake, and would spread its buffers over their heaps.
        if offset == 0 { in_place(write).await } else { blocking(write).await }
    }

    async fn reuse(&self, chunk: Chunk) -> Result<bool> {
        let data = match self.read_by_hint(chunk).await {
            None => self.read_from_replaced(chunk).await,
            found => found,
        };
        match data {
            Some(data) => self.write(chunk.offset, data, Some(chunk.id)).await.map(|()| true),
            None => Ok(false),
        }
    }

    async fn zero(&self, range: Range<u64>) -> Result<()> {
        self.with(move |state| {
            let length = range.end - range.start;
            match fs::fallocate(
                &state.file,
                FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
                range.start,
                length,
            ) {
                Err(Os::OPNOTSUPP) => {
                    Ok(state.file.write_all_at(&vec![0; length as usize], range.start)?)
                }
                punched => Ok(punched?),
            }
        })
        .await
    }

    async fn keep(
        &self,
        path: &RemotePath,
        version: &Version,
        ranges: Vec<Range<u64>>,
    ) -> Result<()> {
        let base = pin::of_version(&self.directory, path, version).await?;
        blocking(self.job(move |state| base.copy_to(&state.file, ranges))).await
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
        self.with(move |state| Ok(state.file.set_len(size)?)).await?;
        // For a small file, the one fsync under the lock is quicker than two.
        if size > SMALL_FILE_BYTES {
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

    async fn append(
        &self,
        publish: Publish,
        from: u64,
        interrupted_at: Option<u64>,
    ) -> Result<Outcome> {
        let directory = self.directory.clone();
        blocking(self.job(move |state| {
            directory.check_state()?;
            let node = directory.root.node(&publish.path)?;
            let had_writer = unclosed::has(&directory, &publish.path);
            let (outcome, writer) =
                append::append(&directory, &node, &state.file, &publish, from, interrupted_at)?;
            unclosed::close_own(&directory, &publish.path, writer, had_writer);
            state.is_published = true;
            Ok(outcome)
        }))
        .await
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
        let (directory, inode) = (self.directory.clone(), self.inode);
        let is_large = publish.size > SMALL_FILE_BYTES;
        let swapped = self.with(move |State { file, name, is_published, chunks, .. }| {
            let swapped =
                publish::swap(&directory, (file, inode), name, &publish, &replacing, || {
                    *is_published = true
                });
            if *is_published {
                stop_writing(file);
            }
            let swapped = swapped?;
            if is_large {
                directory.hints.learn(&publish.path, chunks.drain(..));
            }
            Ok(swapped)
        });
        let (stat, conflict) = swapped.await?;
        // The writer knows this content without hashing it. If the reply waits out the tick, any
        // edit that follows it changes the version, and a large file need not be hashed again.
        let wait = versions::time_to_settle(&stat, SystemTime::now());
        let settled = is_large && wait <= SETTLE_WAIT_MAX;
        if settled {
            tokio::time::sleep(wait).await;
        }
        Ok(Outcome {
            attributes: Some(self.directory.root.identities().attributes(inode, &stat)),
            settled,
            conflict,
            ..Outcome::default()
        })
    }
}
