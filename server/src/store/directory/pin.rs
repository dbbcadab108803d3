//! A pinned version is an open descriptor. That survives replacement and removal of the file, but
//! not an edit in place, so everything learned from it is checked against the file's stamps after.

use std::collections::HashMap;
use std::fs::File;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use bytes::Bytes;
use larder_chunking::BATCH_BYTES;
use larder_locks::Locks;
use larder_lru::Lru;
use larder_proto::limits::{FILE_BYTES_MAX, MIB, SMALL_FILE_BYTES};
use larder_proto::{
    Attributes, Chunk, ContentId, Errno, Error, Kind, Link, Proposal, RemotePath, Result, Segment,
    Version, segment_count, segment_range,
};
use parking_lot::Mutex;
use rustix::fs::{self, SeekFrom, Stat};
use tokio::sync::Semaphore;

use super::edits::{Edits, Watch};
use super::identities::Inode;
use super::root::Node;
use super::{Directory, io, programs, versions};
use crate::blocking;
use crate::store::Pin;

/// Manifests of about 90 GiB of content.
const MANIFEST_BYTES_MAX: u64 = 32 * MIB;
const CONCURRENT_HASHES: usize = 8;
/// A file that keeps changing is hashed whole, up to this size, so that it may go on growing.
const BUSY_FILE_BYTES_MAX: u64 = 256 * MIB;
/// A check waits no longer for a file's new times to settle, and gives up on one that keeps getting others.
const SETTLE_WAIT_MAX: Duration = Duration::from_millis(50);
const RESTAMPS_MAX: usize = 4;

#[derive(Clone)]
pub(super) struct PinnedFile(Arc<OpenFile>);

struct OpenFile {
    directory: Arc<Directory>,
    path: RemotePath,
    file: Arc<File>,
    /// Only for a large file. A proxy has all of a small one at once.
    watch: Option<Watch>,
    /// As of the open, or of the last append by this server or change of attributes since.
    known: Mutex<(Stat, Version)>,
    inode: Inode,
    attributes: Attributes,
    time_to_settle: Duration,
    /// For a version that is not settled, whose stamps can vouch for nothing later.
    manifest: tokio::sync::OnceCell<Vec<Arc<Segment>>>,
}

/// An inode, its bytes and an index. The inode is part of it because proxies may choose content ids.
type SegmentKey = (u64, ContentId, u32);

/// What pins share: the settled versions that are open, and the manifests of large files.
pub(super) struct Pins {
    open: Mutex<HashMap<Version, Weak<OpenFile>>>,
    manifests: Mutex<Lru<SegmentKey, Arc<Segment>>>,
    hashing: Locks<SegmentKey>,
    hashers: Semaphore,
    pub edits: Arc<Edits>,
}

impl Default for Pins {
    fn default() -> Self {
        let (open, manifests, hashing, edits) = Default::default();
        Self { open, manifests, hashing, hashers: Semaphore::new(CONCURRENT_HASHES), edits }
    }
}

pub(super) async fn current(
    directory: &Arc<Directory>,
    path: &RemotePath,
) -> Result<Option<PinnedFile>> {
    match directory.at(path, PinnedFile::open).await? {
        // A small file is simply hashed. A large one is hashed bit by bit, later, and needs
        // stamps that can be trusted by then.
        Some(pin) if pin.is_large() && !pin.is_settled() => {
            tokio::time::sleep(pin.0.time_to_settle).await;
            let pin = directory.at(path, PinnedFile::open).await?;
            if let Some(busy) = pin.as_ref().filter(|pin| !pin.is_settled()) {
                busy.segment(0).await?;
            }
            Ok(pin)
        }
        pin => Ok(pin),
    }
}

pub(super) async fn of_version(
    directory: &Arc<Directory>,
    path: &RemotePath,
    version: &Version,
) -> Result<PinnedFile> {
    if let Some(pin) = directory.pins.find(version) {
        return Ok(pin);
    }
    match current(directory, path).await {
        Ok(Some(pin)) if versions::is_same_content(&pin.0.attributes.version, version) => Ok(pin),
        Err(error) if error.is(Errno::EMFILE) || error.is(Errno::EIO) => Err(error),
        _ => Err(Errno::ESTALE.into()),
    }
}

/// Whether `pinned` is a version that is open, and whose file has only got new attributes to be `current`.
/// A publish then keeps nothing of it, so this takes proof.
pub(super) async fn is_now(directory: &Directory, pinned: &Version, current: &Version) -> bool {
    let Some(PinnedFile(open)) = directory.pins.find(pinned) else { return false };
    let check = move || {
        open.check_intact()?;
        let (stat, version) = open.known.lock().clone();
        let is_proven = open.watch.as_ref().is_some_and(Watch::has_seen_no_writer);
        Ok((is_proven && stat.st_size as u64 == open.attributes.size).then_some(version))
    };
    let known = blocking(check).await.ok().flatten();
    known.is_some_and(|known| versions::is_same_content(&known, current))
}

/// Runs `append`, which adds `length` bytes to `node`, so that its pins stay intact. Blocks.
pub(super) fn across_append(
    directory: &Directory,
    node: &Node,
    length: u64,
    append: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let before = node.restat()?;
    let mut pins: Vec<_> = directory.pins.open.lock().values().filter_map(Weak::upgrade).collect();
    pins.retain(|pin| {
        let is_of_node = node.is_same_file(&pin.known.lock().0);
        is_of_node && pin.check_intact().is_ok()
    });
    let _stripe = directory.root.identities().pause(node.inode());
    let version = |stat: &Stat| versions::fingerprint(stat, node.device);
    let is_as_checked = version(&node.restat()?) == version(&before);
    append()?;
    let after = node.restat()?;
    if is_as_checked && after.st_size as u64 == before.st_size as u64 + length {
        directory.root.identities().give(node.inode(), &after, Proposal::default());
        let version = node.attributes_as(&after).version;
        pins.iter().for_each(|pin| *pin.known.lock() = (after, version.clone()));
    }
    Ok(())
}

impl Pins {
    fn find(&self, version: &Version) -> Option<PinnedFile> {
        self.open.lock().get(version).and_then(Weak::upgrade).map(PinnedFile)
    }
}

impl PinnedFile {
    fn open(directory: &Arc<Directory>, path: &RemotePath) -> Result<Option<Self>> {
        let now = SystemTime::now();
        let Some(node) = directory.root.find(path)? else { return Ok(None) };
        if node.kind() == Kind::Symlink {
            return Err(Error::at_link(Link {
                path: path.clone(),
                target: node.attributes()?.target,
            }));
        }
        node.kind().expect_file()?;
        let attributes = node.attributes_as(&node.stat);
        if attributes.size > FILE_BYTES_MAX {
            return Err(Errno::EFBIG.into());
        }
        if let Some(shared) =
            directory.pins.find(&attributes.version).filter(|pin| pin.0.path == *path)
        {
            return Ok(Some(shared));
        }
        let file = Arc::new(node.open()?);
        let time_to_settle = versions::time_to_settle(&node.stat, now);
        let is_watchable = attributes.size > SMALL_FILE_BYTES && time_to_settle.is_zero();
        let watch = if is_watchable { directory.pins.edits.watch(&file) } else { None };
        // An edit may have come before the watch.
        let watch =
            watch.filter(|_| node.restat().is_ok_and(|now| has_same_times(&now, &node.stat)));
        await_writes(&file);
        programs::expose_mapped_writes(directory, &node, &file);
        let pin = Self(Arc::new(OpenFile {
            directory: directory.clone(),
            path: path.clone(),
            file,
            watch,
            known: (node.stat, attributes.version.clone()).into(),
            inode: node.inode(),
            attributes,
            time_to_settle,
            manifest: Default::default(),
        }));
        if pin.is_settled() {
            directory
                .pins
                .open
                .lock()
                .insert(pin.0.attributes.version.clone(), Arc::downgrade(&pin.0));
        }
        Ok(Some(pin))
    }

    fn is_large(&self) -> bool {
        self.0.attributes.size > SMALL_FILE_BYTES
    }

    /// Copies ranges of this version into `target`, at the same offsets. Blocks.
    pub(super) fn copy_to(&self, target: &File, ranges: Vec<Range<u64>>) -> Result<()> {
        self.0.check_intact()?;
        for range in ranges {
            if range.end > self.0.attributes.size {
                return Err(Error::protocol("cannot keep bytes beyond the end of a version"));
            }
            io::copy(&self.0.file, target, range)?;
        }
        self.0.check_intact()
    }

    async fn hash(&self, index: u32) -> Result<Arc<Segment>> {
        let open = self.0.clone();
        blocking(move || {
            open.hash(index).and_then(|segment| open.check_intact().map(|()| Arc::new(segment)))
        })
        .await
    }
}

impl OpenFile {
    fn hash(&self, index: u32) -> Result<Segment> {
        let range = segment_range(index, self.attributes.size);
        let mut chunks: Vec<Chunk> = Vec::new();
        let mut at = range.start;
        while at < range.end {
            let end = range.end.min(at + BATCH_BYTES);
            chunks.extend(larder_chunking::cut(at, &self.read(at..end)?, end == range.end));
            at = chunks.last().map_or(end, Chunk::end);
        }
        Segment::new(range, chunks)
    }

    /// If the file changes meanwhile, two passes that agree show that it has only been added to.
    fn hash_whole(&self) -> Result<Vec<Arc<Segment>>> {
        let pass = || {
            (0..segment_count(self.attributes.size))
                .map(|index| self.hash(index).map(Arc::new))
                .collect::<Result<Vec<_>>>()
        };
        let manifest = pass()?;
        if self.check_intact().is_ok() || pass()? == manifest {
            Ok(manifest)
        } else {
            Err(edited_in_place())
        }
    }

    fn read(&self, range: Range<u64>) -> Result<Vec<u8>> {
        let data = io::read(&self.file, range.clone())?;
        if range.start + (data.len() as u64) < range.end {
            Err(edited_in_place())
        } else {
            Ok(data)
        }
    }

    fn check_intact(&self) -> Result<()> {
        let identities = self.directory.root.identities();
        for _ in 0..RESTAMPS_MAX {
            let stripe = identities.pause(self.inode);
            let ((known, version), now) = (self.known.lock().clone(), fs::fstat(&self.file)?);
            let current = identities.attributes(self.inode, &now).version;
            if versions::is_same_content(&current, &version) {
                return Ok(());
            }
            drop(stripe);
            let is_explained = self.stamps_explain((&known, &version), &now);
            let is_spared = now.st_size == known.st_size
                && self.watch_explains(&now)
                && (is_explained || self.has_described_bytes());
            if !has_same_times(&fs::fstat(&self.file)?, &now) {
                continue;
            }
            if is_spared {
                *self.known.lock() = (now, current);
            }
            return if is_spared || is_explained { Ok(()) } else { Err(edited_in_place()) };
        }
        Err(edited_in_place())
    }

    /// A removal, a move or a new mode changes the ctime and neither size nor mtime. So does an
    /// edit whose mtime is put back: a new ctime needs one of those explanations.
    fn stamps_explain(&self, (known, version): (&Stat, &Version), now: &Stat) -> bool {
        let (root, modified) = (&self.directory.root, versions::modified(now));
        let is_only_retimed =
            || root.identities().last_mtime(self.inode, version) == Some(modified);
        let looks_the_same = now.st_size == known.st_size
            && (modified == versions::modified(known) || is_only_retimed());
        let has_moved = || !root.node(&self.path).is_ok_and(|node| node.is_same_file(now));
        let access = |stat: &Stat| (stat.st_mode, stat.st_uid, stat.st_gid);
        looks_the_same
            && (now.st_nlink < known.st_nlink || access(now) != access(known) || has_moved())
    }

    fn watch_explains(&self, now: &Stat) -> bool {
        // Until then, an edit could leave the same times.
        let wait = versions::time_to_settle(now, SystemTime::now());
        let Some(watch) = self.watch.as_ref().filter(|_| wait <= SETTLE_WAIT_MAX) else {
            return false;
        };
        std::thread::sleep(wait);
        await_writes(&self.file);
        let id = self.directory.root.identities().file_id(self.inode);
        !programs::has_writer(&self.directory, id, &self.file)
            && watch.explains(versions::modified(now))
    }

    /// Whether the segments that proxies know of are unchanged. If the watch has missed an edit, they
    /// then still see no mixture of two versions.
    fn has_described_bytes(&self) -> bool {
        (0..segment_count(self.attributes.size)).all(|index| {
            let key = (self.attributes.file_id, self.attributes.content, index);
            let described = self.directory.pins.manifests.lock().peek(&key).cloned();
            described.is_none_or(|described| self.hash(index).is_ok_and(|now| now == *described))
        })
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        let mut open = self.directory.pins.open.lock();
        if open.get(&self.attributes.version).is_some_and(|pin| pin.strong_count() == 0) {
            open.remove(&self.attributes.version);
        }
    }
}

/// A write stamps the file first and copies after. This seek takes the inode's lock, and so waits for
/// a long write that is still copying. Its result does not matter.
fn await_writes(file: &File) {
    let _ = fs::seek(file, SeekFrom::Data(0));
}

fn has_same_times(a: &Stat, b: &Stat) -> bool {
    let times = |stat| (versions::modified(stat), versions::changed(stat));
    times(a) == times(b)
}

fn edited_in_place() -> Error {
    Error::new(Errno::ESTALE, "the file was changed in place on the server; open it again")
}

#[async_trait]
impl Pin for PinnedFile {
    fn attributes(&self) -> &Attributes {
        &self.0.attributes
    }

    fn is_settled(&self) -> bool {
        self.0.time_to_settle.is_zero()
    }

    async fn segment(&self, index: u32) -> Result<Arc<Segment>> {
        if !self.is_settled() && self.0.attributes.size <= BUSY_FILE_BYTES_MAX {
            let open = self.0.clone();
            let manifest =
                self.0.manifest.get_or_try_init(|| blocking(move || open.hash_whole())).await?;
            return manifest.get(index as usize).cloned().ok_or_else(|| Errno::EINVAL.into());
        }
        if !self.is_large() {
            return self.hash(index).await;
        }
        let Directory { pins, hints, .. } = &*self.0.directory;
        let key = (self.0.attributes.file_id, self.0.attributes.content, index);
        let _turn = pins.hashing.write(&key).await;
        if let Some(segment) = pins.manifests.lock().get(&key).filter(|_| self.is_settled()) {
            return Ok(segment.clone());
        }
        let _hasher = pins.hashers.acquire().await;
        let segment = self.hash(index).await?;
        if self.is_settled() {
            pins.manifests.lock().insert_within(
                key,
                segment.clone(),
                segment.weight(),
                MANIFEST_BYTES_MAX,
            );
        }
        hints.learn(&self.0.path, segment.chunks().iter().map(|chunk| (chunk.id, chunk.offset)));
        Ok(segment)
    }

    async fn read(&self, range: Range<u64>) -> Result<Bytes> {
        // Handing a chunk to another thread costs more than copying it.
        if let Some(data) = io::read_cached(&self.0.file, &range) {
            return Ok(data.into());
        }
        let open = self.0.clone();
        blocking(move || open.read(range)).await.map(Bytes::from)
    }
}
