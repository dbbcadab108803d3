//! A pinned version is an open descriptor. That survives replacement and removal of the file, but
//! not an edit in place, so everything learned from it is checked against the file's stamps after.
//!
//! A large file may grow under its pin. No stamp tells an append from an edit that comes with one,
//! so the pin then goes by the bytes at its two ends, and checks all of them before it describes
//! its last segment.

use std::collections::HashMap;
use std::fs::File;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use bytes::Bytes;
use larder_locks::Locks;
use larder_lru::Lru;
use larder_proto::Extents;
use larder_proto::limits::{FILE_BYTES_MAX, KIB, SMALL_FILE_BYTES};
use larder_proto::{
    Attributes, ContentId, Errno, Error, Kind, Link, Proposal, RemotePath, Result, Segment,
    Version, segment_count, segment_range,
};
use parking_lot::Mutex;
use rustix::fs::{self, SeekFrom, Stat};
use tokio::sync::Semaphore;

use super::edits::{Edits, Watch};
use super::identities::Inode;
use super::manifests::{Content, Described, Manifests, checksum};
use super::root::Node;
use super::{Directory, io, links, programs, versions};
use crate::blocking;
use crate::store::{Pin, Source};

const CONCURRENT_HASHES: usize = 8;
/// So much of each end of a large file shows whether it has been cut and written anew.
const END_BYTES: u64 = 16 * KIB;
/// A version needs its entry only for one tick of the kernel's clock.
const OWN_VERSIONS_MAX: u64 = 1024;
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
    /// What its segments are filed under. A version that is not settled shares them with no other pin.
    content: Content,
    /// Of a large file: the checksums of its first and last bytes.
    ends: Option<[u64; 2]>,
    /// The stamps no longer vouch for its bytes.
    is_unstamped: AtomicBool,
    /// Two of its segments may be of different versions.
    is_spoiled: AtomicBool,
}

/// What pins share: the settled versions that are open, and the manifests of large files.
pub(super) struct Pins {
    /// A version has several if it is open under different names, or was opened twice at once.
    open: Mutex<HashMap<Version, Vec<Weak<OpenFile>>>>,
    /// Versions of this server's making that were settled from the start.
    own: Mutex<Lru<Version, ()>>,
    pub manifests: Manifests,
    hashing: Locks<(Content, u32)>,
    hashers: Semaphore,
    pub edits: Arc<Edits>,
}

impl Default for Pins {
    fn default() -> Self {
        let (open, own, manifests, hashing, edits) = Default::default();
        Self { open, own, manifests, hashing, hashers: Semaphore::new(CONCURRENT_HASHES), edits }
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
            directory.at(path, PinnedFile::open).await
        }
        pin => Ok(pin),
    }
}

pub(super) async fn of_version(
    directory: &Arc<Directory>,
    Source { path, version, top }: Source<'_>,
) -> Result<PinnedFile> {
    if let Some(open) =
        directory.pins.all_of(version).into_iter().rfind(|it| it.path.is_within(top))
    {
        return Ok(PinnedFile(open));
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

/// The pins of a file that its stamps still vouch for.
pub(super) struct IntactPins(Vec<Arc<OpenFile>>);

impl IntactPins {
    /// Blocks.
    pub(super) fn of(directory: &Directory, node: &Node) -> Self {
        let mut pins =
            Vec::from_iter(directory.pins.open.lock().values().flatten().filter_map(Weak::upgrade));
        pins.retain(|pin| {
            let is_of_node = node.is_same_file(&pin.known.lock().0);
            is_of_node && pin.check_intact().is_ok()
        });
        Self(pins)
    }

    /// Runs `append`, which adds `length` bytes to `node`, so that they stay intact. If nothing else
    /// has changed the file since `node` was found, it gets the `content` id and its attributes are
    /// returned. Blocks.
    pub(super) fn across_append(
        &self,
        directory: &Directory,
        node: &Node,
        length: u64,
        content: Option<ContentId>,
        append: impl FnOnce() -> Result<()>,
    ) -> Result<Option<Attributes>> {
        let before = node.stat;
        let _stripe = directory.root.identities().pause(node.inode());
        let version = |stat: &Stat| versions::fingerprint(stat, node.device);
        let is_as_checked = version(&node.restat()?) == version(&before);
        append()?;
        let after = node.restat()?;
        if !is_as_checked || after.st_size as u64 != before.st_size as u64 + length {
            return Ok(None);
        }
        let ids = Proposal { content, ..Proposal::default() };
        directory.root.identities().give(node.inode(), &after, ids);
        let attributes = node.attributes_as(&after);
        self.0.iter().for_each(|pin| *pin.known.lock() = (after, attributes.version.clone()));
        Ok(Some(attributes))
    }
}

impl Pins {
    /// Any later change of that file is sure to give it another version.
    pub(super) fn note_settled(&self, version: Version) {
        self.own.lock().insert_within(version, (), 1, OWN_VERSIONS_MAX);
    }

    fn find(&self, version: &Version) -> Option<PinnedFile> {
        self.all_of(version).pop().map(PinnedFile)
    }

    fn all_of(&self, version: &Version) -> Vec<Arc<OpenFile>> {
        self.open.lock().get(version).into_iter().flatten().filter_map(Weak::upgrade).collect()
    }
}

impl PinnedFile {
    pub(super) fn open(directory: &Arc<Directory>, path: &RemotePath) -> Result<Option<Self>> {
        let now = SystemTime::now();
        let Some(node) = directory.root.find(path)? else { return Ok(None) };
        if node.kind() == Kind::Symlink {
            return Err(Error::at_link(Link {
                path: path.clone(),
                target: node.attributes()?.target,
            }));
        }
        node.kind().expect_file()?;
        let attributes = node.completed(node.attributes_as(&node.stat))?;
        let attributes = links::describe(directory, path, attributes)?;
        if attributes.size > FILE_BYTES_MAX {
            return Err(Errno::EFBIG.into());
        }
        let is_alike = |pin: &Arc<OpenFile>| {
            pin.path == *path && pin.attributes.are_links_watched == attributes.are_links_watched
        };
        if let Some(shared) = directory.pins.all_of(&attributes.version).into_iter().find(is_alike)
        {
            return Ok(Some(Self(shared)));
        }
        let file = Arc::new(node.open()?);
        let is_own = directory.pins.own.lock().peek(&attributes.version).is_some();
        let time_to_settle =
            if is_own { Duration::ZERO } else { versions::time_to_settle(&node.stat, now) };
        let (is_large, is_settled) = (attributes.size > SMALL_FILE_BYTES, time_to_settle.is_zero());
        let is_watchable = is_large && is_settled;
        let watch = if is_watchable { directory.pins.edits.watch(&file) } else { None };
        // An edit may have come before the watch.
        let watch =
            watch.filter(|_| node.restat().is_ok_and(|now| has_same_times(&now, &node.stat)));
        await_writes(&file);
        programs::expose_mapped_writes(directory, &node, &file);
        let pin = Self(Arc::new(OpenFile {
            directory: directory.clone(),
            path: path.clone(),
            ends: if is_large { ends_of(&file, attributes.size) } else { None },
            content: if is_settled { Content::of(&attributes) } else { Content::unique() },
            is_unstamped: (!is_settled).into(),
            is_spoiled: false.into(),
            file,
            watch,
            known: (node.stat, attributes.version.clone()).into(),
            inode: node.inode(),
            attributes,
            time_to_settle,
        }));
        if pin.is_settled() {
            let mut open = directory.pins.open.lock();
            open.entry(pin.0.attributes.version.clone()).or_default().push(Arc::downgrade(&pin.0));
        }
        Ok(Some(pin))
    }

    fn is_large(&self) -> bool {
        self.0.attributes.size > SMALL_FILE_BYTES
    }

    /// Runs `copy` on the file, and fails unless the stamps show that it has read this version. Blocks.
    pub(super) fn copying(&self, copy: impl FnOnce(&File) -> Result<()>) -> Result<()> {
        self.0.check_intact()?;
        copy(&self.0.file)?;
        self.0.check_intact()?;
        let has_grown = self.0.is_unstamped.load(Ordering::SeqCst) && self.is_settled();
        if has_grown { Err(edited_in_place()) } else { Ok(()) }
    }
}

impl OpenFile {
    /// If a small file changes meanwhile, two passes that agree show that it has only been added to.
    fn describe_small(&self) -> Result<Arc<Segment>> {
        let described = Described::new(0..self.attributes.size, None, |range| self.read(range))?;
        // A settled version's manifest is kept under its name, so only the stamps can vouch for it.
        let is_settled = self.time_to_settle.is_zero();
        if self.check_intact().is_ok() || (!is_settled && described.holds(|it| self.read(it))) {
            Ok(described.segment)
        } else {
            Err(edited_in_place())
        }
    }

    /// Hashes only the chunks that differ from those of the segment's latest description.
    fn describe(&self, index: u32) -> Result<Arc<Segment>> {
        let (manifests, file) = (&self.directory.pins.manifests, self.attributes.id);
        let range = segment_range(index, self.attributes.size);
        let earlier = manifests.latest(file, index);
        let described = Described::new(range, earlier.as_deref(), |range| self.read(range))?;
        self.check_intact()?;
        let segment = described.segment.clone();
        manifests.put(file, self.content, index, described);
        if self.is_unstamped.load(Ordering::SeqCst)
            && self.described().all(|described| described.is_some())
            && !self.has_described_bytes()
        {
            self.is_spoiled.store(true, Ordering::SeqCst);
            return Err(edited_in_place());
        }
        Ok(segment)
    }

    /// For each segment.
    fn described(&self) -> impl Iterator<Item = Option<Arc<Described>>> {
        let manifests = &self.directory.pins.manifests;
        (0..segment_count(self.attributes.size)).map(|index| manifests.get(self.content, index))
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
            if now.st_size > known.st_size && self.has_same_ends() {
                self.is_unstamped.store(true, Ordering::SeqCst);
                return Ok(());
            }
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

    fn has_same_ends(&self) -> bool {
        self.ends.is_some() && ends_of(&self.file, self.attributes.size) == self.ends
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
        self.described().flatten().all(|described| described.holds(|range| self.read(range)))
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        let mut open = self.directory.pins.open.lock();
        if let Some(pins) = open.get_mut(&self.attributes.version) {
            pins.retain(|pin| pin.strong_count() > 0);
            if pins.is_empty() {
                open.remove(&self.attributes.version);
            }
        }
    }
}

/// A write stamps the file first and copies after. This seek takes the inode's lock, and so waits for
/// a long write that is still copying. Its result does not matter.
fn await_writes(file: &File) {
    let _ = fs::seek(file, SeekFrom::Data(0));
}

/// `None` if the file is shorter than `size`, which is that of a large one.
fn ends_of(file: &File, size: u64) -> Option<[u64; 2]> {
    let sum = |start| {
        let bytes = io::read(file, start..start + END_BYTES).ok()?;
        (bytes.len() as u64 == END_BYTES).then(|| checksum(&bytes))
    };
    Some([sum(0)?, sum(size - END_BYTES)?])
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
        let open = self.0.clone();
        if !self.is_large() {
            return blocking(move || open.describe_small()).await;
        }
        let Directory { pins, hints, .. } = &*self.0.directory;
        let _turn = pins.hashing.write(&(open.content, index)).await;
        if open.is_spoiled.load(Ordering::SeqCst) {
            return Err(edited_in_place());
        }
        if let Some(described) = pins.manifests.get(open.content, index) {
            return Ok(described.segment.clone());
        }
        let _hasher = pins.hashers.acquire().await;
        let segment = blocking(move || open.describe(index)).await?;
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

    async fn extents(&self, range: Range<u64>) -> Result<Extents> {
        let open = self.0.clone();
        blocking(move || {
            let extents = Extents::new(range.clone(), io::data_in(&open.file, range));
            open.check_intact().map(|()| extents)
        })
        .await
    }
}
