//! Gives each file a [`FileId`] and a [`ContentId`].
//!
//! Both follow from the inode: the first from its device, number and birth time, the second from
//! its [fingerprint](versions::fingerprint). So most files need no record. This table has the
//! exceptions, which the server causes itself: a publish puts a new inode in a file's place, and a
//! rename or a new mode changes the ctime and not the bytes.
//!
//! If an entry is lost, its file merely looks new. Every method blocks.

mod log;

use std::collections::BTreeSet;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;

use larder_lru::Lru;
use larder_proto::{
    AttributeStamp, Attributes, ContentId, FileId, Kind, Proposal, Result, Timestamp, Version,
};
use parking_lot::{Mutex, MutexGuard};
use rustix::fs::{self, AtFlags, Stat, StatxFlags};

use self::log::Log;
use super::devices::Device;
use super::versions;

/// About 16 MiB of memory.
const ENTRIES_MAX: u64 = 1 << 17;

pub(super) struct Identities {
    table: Mutex<Table>,
    /// By inode: held from a change that leaves the content alone until it is recorded.
    stripes: [Mutex<()>; 32],
}

/// One inode in all its life. The kernel uses the number again, but not with the same birth time.
#[derive(Clone, Copy)]
pub(super) struct Inode {
    pub device: Device,
    number: u64,
    pub natural_id: FileId,
    has_birth_time: bool,
}

struct Table {
    /// By the inode's natural id.
    entries: Lru<FileId, Entry>,
    log: Log,
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Entry {
    file: FileId,
    /// The inode's number; 0 once it has no name, which makes this the first entry to go.
    number: u64,
    /// Another for each time that the inode comes back into the export. It is part of `file_id`.
    generation: u64,
    /// It holds only while the inode's fingerprint has the stamp `content_at`.
    content: ContentId,
    content_at: AttributeStamp,
    /// The mtime at that moment. Only pins need it, so it is not stored.
    modified: Option<Timestamp>,
}

impl Inode {
    /// `stat` is that of `name` in `directory`, or with no name, of that entry itself.
    pub(super) fn at(directory: impl AsFd, name: &[u8], stat: &Stat, device: Device) -> Self {
        let flags = AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW | AtFlags::STATX_DONT_SYNC;
        let found = fs::statx(directory, name, flags, StatxFlags::BTIME).ok();
        let birth = found.filter(|it| it.stx_mask & StatxFlags::BTIME.bits() != 0);
        let (seconds, nanos) =
            birth.map_or((0, 0), |it| (it.stx_btime.tv_sec, it.stx_btime.tv_nsec));
        let words = [device.0, stat.st_ino, seconds.cast_unsigned(), nanos.into()];
        let natural_id = FileId::of(words.map(u64::to_le_bytes).as_flattened());
        Self { device, number: stat.st_ino, natural_id, has_birth_time: birth.is_some() }
    }
}

impl Identities {
    pub(super) fn open(state_folder: &Path) -> Self {
        let mut entries = Lru::default();
        let log = Log::open(state_folder, |inode, entry| remember(&mut entries, inode, entry));
        Self { table: Table { entries, log }.into(), stripes: Default::default() }
    }

    /// As far as `stat` has them.
    pub(super) fn attributes(&self, inode: Inode, stat: &Stat) -> Attributes {
        let fingerprint = versions::fingerprint(stat, inode.device);
        let entry = self.entry(inode);
        let carried = entry.filter(|it| it.content_at == AttributeStamp::of(&fingerprint));
        let carried = carried.map(|it| it.content).filter(|id| *id != ContentId::of(&fingerprint));
        let version = versions::version(fingerprint, carried);
        let file = entry.map_or(inode.natural_id, |it| it.file);
        let mut attributes = versions::attributes(stat, inode.device, file, version);
        attributes.file_id ^= entry.map_or(0, |it| it.generation);
        attributes
    }

    pub(super) fn file_id(&self, inode: Inode) -> FileId {
        self.entry(inode).map_or(inode.natural_id, |it| it.file)
    }

    /// The inode's stamp, unless this server made its latest change.
    pub(super) fn programs_stamp(&self, inode: Inode, stat: &Stat) -> Option<AttributeStamp> {
        let stamp = AttributeStamp::of(&versions::fingerprint(stat, inode.device));
        self.entry(inode).is_none_or(|it| it.content_at != stamp).then_some(stamp)
    }

    /// The numbers of the inodes that have been given the id `file`.
    pub(super) fn numbers_of(&self, file: FileId) -> Vec<u64> {
        let entries = &self.table.lock().entries;
        let all = entries.keys().filter_map(|inode| entries.peek(inode));
        all.filter(|it| it.file == file && it.number != 0).map(|it| it.number).collect()
    }

    /// The mtime that this server last saw on the inode while it had the bytes of `version`.
    pub(super) fn last_mtime(&self, inode: Inode, version: &Version) -> Option<Timestamp> {
        self.entry(inode).filter(|it| it.content == versions::content_of(version))?.modified
    }

    /// Runs a change that leaves the content of `entries` alone, and sets their mtime only if told.
    pub(super) fn keeping_content(
        &self,
        entries: &[(BorrowedFd<'_>, Inode)],
        sets_mtime: bool,
        change: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let stripes = BTreeSet::from_iter(entries.iter().map(|(_, inode)| self.stripe_of(*inode)));
        let _stripes: Vec<_> =
            stripes.into_iter().map(|index| self.stripes[index].lock()).collect();
        let describe =
            |(entry, inode): &(_, Inode)| Ok(self.attributes(*inode, &fs::fstat(entry)?));
        let before = entries.iter().map(describe).collect::<Result<Vec<_>>>()?;
        change()?;
        for ((entry, inode), before) in entries.iter().zip(before) {
            let after = fs::fstat(entry)?;
            let is_untouched = before.size == after.st_size as u64
                && (sets_mtime || before.modified == versions::modified(&after));
            if before.kind == Kind::File && is_untouched {
                let ids = Proposal { content: Some(before.content), ..Proposal::default() };
                self.give(*inode, &after, ids);
            }
        }
        Ok(())
    }

    /// Notes a change by this server, and gives the inode these ids. That of the content holds for as
    /// long as `stat` does.
    pub(super) fn give(&self, inode: Inode, stat: &Stat, ids: Proposal) {
        let fingerprint = versions::fingerprint(stat, inode.device);
        let entry = Entry {
            file: ids.file.unwrap_or_else(|| self.file_id(inode)),
            number: inode.number,
            generation: self.entry(inode).map_or(0, |it| it.generation),
            content: ids.content.unwrap_or_else(|| ContentId::of(&fingerprint)),
            content_at: AttributeStamp::of(&fingerprint),
            modified: Some(versions::modified(stat)),
        };
        self.table.lock().record(inode.natural_id, entry);
    }

    /// Another inode has taken over the id. This one gets a new one, since it may live on under a
    /// second name or, where inodes have no birth time, seem to come back.
    pub(super) fn supersede(&self, inode: Inode, has_name: bool) {
        let number = if has_name || !inode.has_birth_time { inode.number } else { 0 };
        let entry = Entry { number, ..self.with_new_id(inode) };
        self.table.lock().record(inode.natural_id, entry);
    }

    /// A replaced inode is to hold another version. Nobody must take it for the file that it was.
    pub(super) fn recycle(&self, inode: Inode) {
        let entry = self.with_new_id(inode);
        let entry = Entry { number: inode.number, generation: entry.file.0, ..entry };
        self.table.lock().record(inode.natural_id, entry);
    }

    fn with_new_id(&self, inode: Inode) -> Entry {
        let file = FileId::of(uuid::Uuid::new_v4().as_bytes());
        let (number, generation, content, content_at, modified) = Default::default();
        let blank = Entry { file, number, generation, content, content_at, modified };
        Entry { file, ..self.entry(inode).unwrap_or(blank) }
    }

    /// Waits for a change to this inode to be recorded, and holds off the next.
    pub(super) fn pause(&self, inode: Inode) -> MutexGuard<'_, ()> {
        self.stripes[self.stripe_of(inode)].lock()
    }

    fn stripe_of(&self, inode: Inode) -> usize {
        inode.number as usize % self.stripes.len()
    }

    fn entry(&self, inode: Inode) -> Option<Entry> {
        self.table.lock().entries.get(&inode.natural_id).copied()
    }
}

impl Table {
    fn record(&mut self, inode: FileId, entry: Entry) {
        remember(&mut self.entries, inode, entry);
        if self.log.len() < 2 * ENTRIES_MAX {
            return self.log.append(inode, entry);
        }
        let oldest_first: Vec<_> = std::iter::from_fn(|| self.entries.evict()).collect();
        self.log.replace(oldest_first.iter().map(|(inode, entry, _)| (*inode, *entry)));
        for (inode, entry, _) in oldest_first {
            remember(&mut self.entries, inode, entry);
        }
    }
}

fn remember(entries: &mut Lru<FileId, Entry>, inode: FileId, entry: Entry) {
    entries.insert_within(inode, entry, 1, ENTRIES_MAX);
    if entry.number == 0 {
        entries.demote(&inode);
    }
}
