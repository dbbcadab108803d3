//! Where an export's files live. Descriptors and inodes stay behind these traits.
//!
//! Crash contract: a change that returned success is on stable storage, a crash leaves every file
//! with its old content or its new, and nothing that was only staged outlives a restart. Only
//! [`Staging::append`], and a [`Staging::overwrite`] that lengthens a file, can be cut short.

mod directory;
mod retention;
mod usage;

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::BoxStream;
use larder_leases::{LockMode, Token, Touch};
use larder_proto::Extents;
use larder_proto::limits::{CHUNK_BYTES_MAX, FILE_BYTES_MAX};
use larder_proto::{
    AttributeStamp, AttributeUpdate, Attributes, Change, Chunk, ChunkId, Conflict, ConflictId,
    ContentId, Entry, Errno, Error, Event, FileId, Proposal, RemotePath, Result, Segment, Version,
    wire,
};
use tokio::sync::Notify;

pub use self::retention::{Retention, new_conflict_id, unknown_conflict};
pub use self::usage::Usage;
pub use crate::once::Outcome;
pub use crate::prefix::Prefix;
pub use crate::stagings::gone;
pub(crate) use directory::DirectoryStore;

/// No method follows a symlink. One that meets a link on its way fails with [`Error::at_link`].
#[async_trait]
pub trait Store: Send + Sync {
    /// The same for as long as the same files are exported.
    fn id(&self) -> u64;
    async fn space(&self) -> Result<wire::Space>;
    /// `None` if the directory exists and the name does not.
    async fn lookup(&self, path: &RemotePath) -> Result<Option<Attributes>>;
    /// Where a file or directory is now. `None` if it is gone, or cannot be found.
    async fn locate(&self, sought: Sought) -> Result<Option<RemotePath>>;
    /// Fails as opening `path` for writing, or creating it, would.
    async fn check_writable(&self, path: &RemotePath) -> Result<()>;
    async fn list(&self, path: &RemotePath) -> Result<Pages>;
    /// Pins the current version of a regular file. `None` as for `lookup`.
    async fn pin(&self, path: &RemotePath) -> Result<Option<Arc<dyn Pin>>>;
    /// As [`Self::pin`], without waiting for the version to settle.
    async fn pin_at_once(&self, path: &RemotePath) -> Result<Option<Arc<dyn Pin>>> {
        self.pin(path).await
    }
    /// False if a publish that was no append may lie between `earlier` and the `current` file.
    async fn may_have_only_grown(&self, earlier: &Prefix, current: &Attributes) -> bool {
        earlier.file_id == current.file_id
    }
    /// Fails with ESTALE if the version is gone.
    async fn pin_version(&self, source: Source<'_>) -> Result<Arc<dyn Pin>>;
    /// Starts an empty file that is likely to be published at `path`.
    /// If it `may_divert`, this succeeds even where nothing can be published.
    async fn stage(&self, path: &RemotePath, may_divert: bool) -> Result<Arc<dyn Staging>>;
    /// Of the outcome, `attributes` and `second` count. `judged` is the version that a delayed change
    /// was allowed to destroy at its last path, or empty for nothing. If a program has put other
    /// content there since, the change fails with [`outrun`].
    async fn apply(
        &self,
        change: Change,
        judged: Option<Version>,
        durability: Durability,
        origin: Origin,
    ) -> Result<Outcome>;

    /// False for as long as it has made no hard link.
    async fn has_links(&self) -> Result<bool>;

    /// The names that this store has linked with `path`. A publish to one goes to all.
    async fn other_names(&self, path: &RemotePath) -> Result<Vec<RemotePath>>;
    /// The mode that an entry has if it is made at `path` with `mode`: a default ACL narrows it.
    async fn mode_of_new_entry(&self, _path: &RemotePath, mode: u32) -> Result<u32> {
        Ok(mode)
    }
    /// Puts the name `path`, or its absence, on stable storage.
    async fn make_durable(&self, path: &RemotePath) -> Result<()>;
    /// Puts on stable storage all that is staged or changed in these directories. For a path that
    /// leads to none, the nearest one above it counts.
    async fn flush(&self, directories: Vec<RemotePath>) -> Result<()>;
    /// Whether its calls wait for this machine's disks, and not for the network.
    fn is_local(&self) -> bool {
        false
    }
    fn has_xattrs(&self) -> bool {
        true
    }

    /// Whether it may give any entry to anybody.
    fn gives_any_owner(&self) -> bool {
        true
    }

    /// Whether two versions are known to differ only in name, mode or times.
    fn is_same_content(&self, a: &Version, b: &Version) -> bool;
    /// Whether a file's `current` version has the bytes of the one that a writer has `seen`.
    async fn still_has_content(&self, current: &Version, seen: &Version) -> bool {
        self.is_same_content(current, seen)
    }

    /// From now on, reports what others change in this directory or on the way to it, if it can.
    /// The watch follows a rename that goes through this store, or else a notice reaches it.
    async fn watch(&self, directory: &RemotePath) -> Option<Watched>;
    /// Ends the watches at and below these paths.
    async fn unwatch(&self, tops: Vec<RemotePath>);
    /// Waits until there may be notices.
    async fn stirred(&self);
    /// The changes that did not go through this store, since the last call.
    async fn notices(&self) -> Vec<Touch>;

    /// Whether other programs can reach the files. If not, the methods on them need not be provided.
    fn is_shared_with_programs(&self) -> bool {
        false
    }
    /// Starts to report what those programs change. That ends when the result is dropped.
    fn report_edits(&self) -> Result<Option<Arc<dyn EditReporter>>> {
        Ok(None)
    }
    async fn usage(&self, _: &RemotePath) -> Usage {
        Usage::Idle
    }
    /// Locks against those programs, across publishes and renames. `None` if one's lock is in the way.
    async fn try_lock(&self, _: &RemotePath, _: LockWish) -> Result<Option<FileLock>> {
        Ok(Some(Box::new(())))
    }
    /// Takes a place among the programs that wait for a lock, if somebody's lock is in the way.
    /// From its turn on, the file stays locked for [`Self::try_lock`].
    async fn queue_for_lock(&self, _: &RemotePath, _: LockWish, _: LockKind) -> Option<LockPlace> {
        None
    }
    /// The stamp of the file, if one of those programs made its latest change.
    async fn programs_stamp(&self, _: Sought) -> Option<AttributeStamp> {
        None
    }
    /// As F_GETLK would say: the mode of their lock that is in the way of one with this mode.
    async fn programs_lock(&self, _: &RemotePath, _: LockMode) -> Option<LockMode> {
        None
    }

    /// Oldest first.
    async fn conflicts(&self) -> Result<Vec<Conflict>>;
    async fn read_conflict(
        &self,
        id: ConflictId,
    ) -> Result<(Conflict, BoxStream<'static, Result<Bytes>>)>;
    async fn drop_conflict(&self, id: ConflictId) -> Result<()>;
}

/// Says what changes in some directories, through the store or not. EMFILE if it can watch no more.
#[async_trait]
pub trait EditReporter: Send + Sync {
    /// Also watches the directories above it.
    async fn watch(&self, directory: &RemotePath) -> Result<()>;
    /// As `watch`, for all that are at or below `top`. Returns the creation of each entry below it.
    async fn watch_tree(&self, top: &RemotePath) -> Result<Vec<Event>>;
    fn unwatch_unless(&self, is_wanted: &dyn Fn(&RemotePath) -> bool);
    /// Waits until there may be reports.
    async fn stirred(&self);
    /// The reports since the last call. It does not wait.
    fn take(&self) -> Vec<Event>;
}

/// A version that a client names.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    /// Where it was.
    pub path: &'a RemotePath,
    pub version: &'a Version,
    /// The client's root. A version that has only been seen outside it counts as gone.
    pub top: &'a RemotePath,
}

/// An entry, as a proxy last saw it.
pub struct Sought {
    pub file: FileId,
    pub last_path: RemotePath,
    pub inode: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Watched {
    pub is_writable: bool,
}

#[derive(Clone, Copy)]
pub struct LockWish {
    pub mode: LockMode,
    /// Locks with one holder go together.
    pub holder: Token,
}

/// The kernel has a queue for each.
#[derive(Clone, Copy, PartialEq)]
pub enum LockKind {
    Flock,
    Fcntl,
}

impl LockKind {
    pub(crate) fn other(self) -> Self {
        match self {
            Self::Flock => Self::Fcntl,
            Self::Fcntl => Self::Flock,
        }
    }
}

/// Dropping it gives the place up.
pub struct LockPlace {
    /// Notified at its turn.
    pub reached: Arc<Notify>,
    pub guard: FileLock,
}

/// Dropping it releases the lock.
pub type FileLock = Box<dyn Send>;

pub type Pages = BoxStream<'static, Result<Vec<Entry>>>;

/// One version of one file, readable after the file is replaced or removed.
#[async_trait]
pub trait Pin: Send + Sync {
    fn attributes(&self) -> &Attributes;
    /// Whether any later change of content is sure to give the file another version.
    fn is_settled(&self) -> bool;
    /// Enough to keep a disk busy while a segment is hashed; bounds a stream's memory to 4 MiB.
    fn reads_at_once(&self) -> usize {
        8
    }
    /// Describes this version or fails with ESTALE; never describes another.
    async fn segment(&self, index: u32) -> Result<Arc<Segment>>;
    /// Unchecked: after an edit in place these are other bytes, which the proxy's hash exposes.
    async fn read(&self, range: Range<u64>) -> Result<Bytes>;
    /// Describes the start of `range` at least, which lies within the file.
    async fn extents(&self, range: Range<u64>) -> Result<Extents> {
        Ok(Extents::new(range.clone(), [range]))
    }
}

/// A file being built, which nobody sees. Bytes never written read as zeros.
#[async_trait]
pub trait Staging: Send + Sync {
    /// The `file_id` that it will have once it is published.
    fn file_id(&self) -> u64;
    async fn write(&self, offset: u64, data: Bytes, id: Option<ChunkId>) -> Result<()>;
    /// Writes a chunk that the store already has in a file below `top`. False if it finds none.
    async fn reuse(&self, chunk: Chunk, top: &RemotePath) -> Result<bool>;
    async fn zero(&self, range: Range<u64>) -> Result<()>;
    /// Copies ranges of a version to the same offsets, or fails with ESTALE.
    async fn keep(&self, source: Source<'_>, ranges: Vec<Range<u64>>) -> Result<()>;
    /// Fills `to` with the bytes at `from` of a version, or fails with ESTALE.
    async fn copy(&self, source: Source<'_>, from: u64, to: Range<u64>) -> Result<()>;
    async fn read(&self, range: Range<u64>) -> Result<Bytes>;
    /// Does the slow part of a publish, before the file's lock is taken.
    async fn prepare(&self, size: u64, proposed: Option<ContentId>) -> Result<()>;
    /// Whether the file at `path` has this very content.
    async fn equals(&self, path: &RemotePath) -> Result<bool>;
    /// Swaps the file in. After a failure the staging can be published again; after success it
    /// takes no more writes.
    async fn publish(&self, publish: Publish, replacing: Replacing) -> Result<Outcome>;
    /// Adds the staged tail to the inode that is there, in a store that is shared with programs. It
    /// needs no `prepare`. EOPNOTSUPP if that inode cannot be written.
    async fn append(&self, _: Publish, _: Tail) -> Result<Outcome> {
        Err(Errno::EOPNOTSUPP.into())
    }
    /// Gives this content to the inode that is there, which has the version `judged`, in a store that
    /// is shared with programs. EOPNOTSUPP if that could show a torn file.
    async fn overwrite(&self, _: Publish, _judged: Version) -> Result<Outcome> {
        Err(Errno::EOPNOTSUPP.into())
    }
    /// Keeps the file as a conflict instead.
    async fn divert(&self, publish: Publish) -> Result<Conflict>;
}

#[derive(Clone, Debug)]
pub struct Publish {
    pub path: RemotePath,
    pub size: u64,
    pub create_new: bool,
    pub default_mode: u32,
    pub attributes: AttributeUpdate,
    pub durability: Durability,
    pub origin: Origin,
}

/// What an append adds, and to what.
pub struct Tail {
    /// Where its bytes start in the staging.
    pub from: u64,
    /// The file's version, if it has just the bytes that the writer saw before them.
    pub continues: Option<Version>,
    /// The file's size when an earlier try began, which is to be finished.
    pub interrupted_at: Option<u64>,
    /// No program has the file open for writing.
    pub is_alone: bool,
}

/// What a publish has decided about the entry that it replaces.
pub struct Replacing {
    /// `None` if there is none. If a program has changed that since, the publish fails with
    /// [`changed_meanwhile`].
    pub version: Option<Version>,
    /// It is to be kept as a conflict.
    pub is_kept: bool,
    /// The new file is that with an append by a writer that has not seen it, so the outcome names it as `previous`.
    pub is_extended: bool,
}

impl Replacing {
    /// As in the outcome.
    pub fn previous(&self) -> Version {
        self.version.clone().filter(|_| self.is_extended).unwrap_or_default()
    }
}

/// Fails unless a version of `size` has bytes up to `end`.
pub fn check_source(end: u64, size: u64) -> Result<()> {
    if end > size {
        return Err(Error::protocol("cannot take bytes from beyond the end of a version"));
    }
    Ok(())
}

pub fn outrun(path: &RemotePath) -> Error {
    Error::new(Errno::ESTALE, format!("{path} was changed elsewhere meanwhile"))
}

pub(crate) fn changed_meanwhile() -> Error {
    Error::new(Errno::EBUSY, "a program on the server keeps changing it")
}

/// Where a change comes from. A store that several servers share records it under its id, and
/// commits it only in that term.
#[derive(Clone, Copy, Debug, Default)]
pub struct Origin {
    pub change: uuid::Uuid,
    pub term: u64,
    pub proposal: Proposal,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Durability {
    #[default]
    Now,
    /// The caller flushes: before a publish, and after any change.
    Later,
}

pub(crate) fn within_a_file(range: wire::Range) -> Result<Range<u64>> {
    match range.offset.checked_add(range.length) {
        Some(end) if end <= FILE_BYTES_MAX => Ok(range.offset..end),
        _ => Err(Errno::EFBIG.into()),
    }
}

pub(crate) fn chunk_sized(range: wire::Range) -> Result<Range<u64>> {
    if !(1..=CHUNK_BYTES_MAX).contains(&range.length) {
        return Err(Error::protocol("a range must be 1 byte to one chunk long"));
    }
    within_a_file(range)
}
