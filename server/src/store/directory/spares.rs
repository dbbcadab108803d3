//! Replaced inodes of large files, kept so that the next edit need not copy the file.
//!
//! A *spare* differs from its file in known ranges. The next edit copies those, adds its own changes,
//! and swaps the spare in; the file that it replaces becomes the spare in turn. No program sees a
//! spare change, since one is used only if nobody has it open or linked.
//!
//! Crash contract: a spare has only a temporary name, which the next start removes. Every function blocks.

use std::collections::VecDeque;
use std::fs::File;
use std::time::{Duration, Instant};

use larder_proto::{Attributes, Errno, RemotePath, Result};
use parking_lot::Mutex;
use rangemap::RangeSet;
use rustix::fs::{self, Mode};

use super::coverage::bytes_in;
use super::manifests::Content;
use super::root::{self, Root};
use super::spool::{Spool, TemporaryName};
use super::{Directory, versions, xattrs};

const SPARES_MAX: usize = 64;
const BYTES_MAX: u64 = 256 << 30;
const AGE_MAX: Duration = Duration::from_secs(600);
/// Spares go once less than this part of the disk is free, or less than they take.
const FREE_PART: u64 = 20;
const STALE_RANGES_MAX: usize = 1 << 14;
/// A writer ends its pin of the replaced version on another stream than its next upload. Waiting
/// for that is far cheaper than a copy.
const PAUSES_MS: [u64; 4] = [1, 2, 5, 12];

pub(super) struct Spares {
    pub names: Spool,
    /// Oldest first.
    kept: Mutex<VecDeque<Spare>>,
}

pub(super) struct Spare {
    pub name: TemporaryName,
    /// Where it differs from its file, up to that one's size.
    pub stale: RangeSet<u64>,
    /// As it left the export.
    retired: Attributes,
    path: RemotePath,
    /// What its file has.
    successor: Content,
    since: Instant,
}

impl Spare {
    pub(super) fn new(
        name: TemporaryName,
        path: &RemotePath,
        retired: &Attributes,
        successor: &Attributes,
        stale: RangeSet<u64>,
    ) -> Self {
        let (path, retired, successor) = (path.clone(), retired.clone(), Content::of(successor));
        Self { name, stale, retired, path, successor, since: Instant::now() }
    }

    /// `None` if anybody has it open or linked, or has changed it, or if the kernel will not say.
    fn open(&self, directory: &Directory) -> Option<File> {
        // These may have it, in case a program had.
        directory.locks.tidy();
        directory.replaced.review_latest(&directory.conflicts);
        let located = self.name.locate().ok()?;
        if fs::fstat(&located).ok()?.st_nlink != 1 {
            return None;
        }
        let reader = File::open(root::handle(&located)).ok()?;
        if !larder_fcntl::try_lease(&reader, larder_fcntl::Mode::Write).ok()? {
            return None;
        }
        let now = fs::fstat(&reader).ok()?;
        drop(reader);
        let (size, modified) = (now.st_size as u64, versions::modified(&now));
        if (size, modified, now.st_nlink) != (self.retired.size, self.retired.modified, 1) {
            return None;
        }
        fs::chmod(root::handle(&located), Mode::RUSR | Mode::WUSR).ok()?;
        let file = File::options().read(true).write(true).open(root::handle(&located)).ok()?;
        xattrs::clear(&file).ok().map(|()| file)
    }
}

impl Spares {
    pub(super) fn new(names: Spool) -> Self {
        Self { names, kept: Mutex::default() }
    }

    pub(super) fn keep(&self, root: &Root, spare: Spare) {
        if spare.stale.len() <= STALE_RANGES_MAX {
            self.kept.lock().push_back(spare);
            self.shed(root);
        }
    }

    /// The file has gone from `before` to `after` by an append.
    pub(super) fn follow(&self, before: &Attributes, after: &Attributes) {
        let mut spares = self.kept.lock();
        if let Some(spare) = spares.iter_mut().find(|it| it.successor == Content::of(before)) {
            spare.successor = Content::of(after);
            if after.size > before.size {
                spare.stale.insert(before.size..after.size);
            }
        }
    }

    /// The spare of `file`, open for writing, unless it lacks more than `bytes_max` of that.
    pub(super) fn take(
        &self,
        directory: &Directory,
        file: &Attributes,
        bytes_max: u64,
    ) -> Option<(Spare, File)> {
        let mut spare = {
            let mut spares = self.kept.lock();
            let at = spares.iter().position(|it| it.successor == Content::of(file))?;
            spares.remove(at)?
        };
        if bytes_in(&spare.stale) > bytes_max {
            return None;
        }
        let mut pauses = PAUSES_MS.into_iter();
        loop {
            if let Some(opened) = spare.open(directory) {
                // Closed under the name that it was opened by, it would look like a program's edit.
                spare.name = self.names.link_outside(&opened).ok()?;
                return Some((spare, opened));
            }
            std::thread::sleep(Duration::from_millis(pauses.next()?));
        }
    }

    /// Runs `work`, and once more if it has found the disk full while there were spares.
    pub(super) fn giving_way<T>(&self, mut work: impl FnMut() -> Result<T>) -> Result<T> {
        match work() {
            Err(error) if matches!(error.errno(), Errno::ENOSPC | Errno::EDQUOT) => {
                let spares = std::mem::take(&mut *self.kept.lock());
                if spares.is_empty() {
                    return Err(error);
                }
                drop(spares);
                work()
            }
            done => done,
        }
    }

    /// Drops those that are old, or whose file has left its place.
    pub(super) fn review(&self, root: &Root) {
        let is_useful = |spare: &Spare| {
            let now = root.node(&spare.path).map(|node| node.attributes_as(&node.stat));
            spare.since.elapsed() < AGE_MAX && now.is_ok_and(|now| now.id == spare.retired.id)
        };
        let mut spares = self.kept.lock();
        let (useful, useless) = std::mem::take(&mut *spares).into_iter().partition(is_useful);
        *spares = useful;
        drop(spares);
        delete(useless);
        self.shed(root);
    }

    /// Drops the oldest until the rest are within their bounds.
    fn shed(&self, root: &Root) {
        let mut spares = self.kept.lock();
        if spares.is_empty() {
            return;
        }
        let space = root.space().unwrap_or_default();
        let mut free = space.available_bytes;
        let mut bytes: u64 = spares.iter().map(|spare| spare.retired.size).sum();
        let mut surplus = VecDeque::new();
        while (spares.len() > SPARES_MAX
            || bytes > BYTES_MAX
            || free < bytes.max(space.total_bytes / FREE_PART))
            && let Some(oldest) = spares.pop_front()
        {
            (bytes, free) = (bytes - oldest.retired.size, free + oldest.retired.size);
            surplus.push_back(oldest);
        }
        delete(surplus);
    }
}

/// Freeing a large file's blocks takes seconds, which no caller has.
fn delete(spares: VecDeque<Spare>) {
    if !spares.is_empty() {
        // If there is no thread, they go here.
        let _ = std::thread::Builder::new().name("spares".into()).spawn(move || drop(spares));
    }
}
