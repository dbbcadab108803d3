//! Tells a program's edit of a pinned file from its `touch`, `chmod`, `ln` or `mv`.
//!
//! The file's times cannot, so its inode is watched: each write(2) causes an event. A write through a
//! mapping causes none, but its program has the file open, and its close does. Every method blocks.

use std::collections::HashMap;
use std::fs::File;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime};

use larder_proto::{ContentId, FileId};
use parking_lot::Mutex;
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::fs::{self, SeekFrom, Stat};

use crate::store::directory::{file_system, root, versions};

/// A call waits no longer for new times to settle.
const SETTLE_WAIT_MAX: Duration = Duration::from_millis(50);

pub(super) struct Edits {
    inotify: LazyLock<Option<OwnedFd>>,
    table: Mutex<Table>,
}

/// A pinned file, as it was opened.
pub(crate) struct Pinned {
    pub file: Arc<File>,
    pub stat: Stat,
    pub content: ContentId,
    /// True if a program is known to have the file open for writing.
    pub has_writer: Arc<dyn Fn() -> bool + Send + Sync>,
}

#[derive(Default)]
struct Table {
    /// By the inode's natural id.
    watches: HashMap<FileId, Watch>,
    inodes: HashMap<i32, FileId>,
}

struct Watch {
    descriptor: i32,
    pins: usize,
    /// Its `stat` is the latest at which the file is known to have had its `content`.
    pinned: Pinned,
    is_edited: bool,
    /// An event accounts for a ctime after that `stat`.
    is_restamped: bool,
    /// The latest event was for new attributes, as it is when `touch` closes the file.
    was_just_restamped: bool,
}

impl Default for Edits {
    fn default() -> Self {
        let open = || inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok();
        Self { inotify: LazyLock::new(open), table: Mutex::default() }
    }
}

impl Edits {
    /// If this returns true, the pin must call [`Self::unwatch`] as it ends.
    pub(super) fn watch(&self, inode: FileId, pinned: Pinned) -> bool {
        let Some(inotify) = self.inotify.as_ref().filter(|_| file_system::is_local(&*pinned.file))
        else {
            return false;
        };
        let events = WatchFlags::MODIFY
            | WatchFlags::CLOSE_WRITE
            | WatchFlags::ATTRIB
            | WatchFlags::MOVE_SELF;
        let table = &mut *self.table.lock();
        let Ok(descriptor) = inotify::add_watch(inotify, root::handle(&*pinned.file), events)
        else {
            return false;
        };
        self.read_events(table);
        let is_edited =
            !fs::fstat(&*pinned.file).is_ok_and(|now| has_same_times(&now, &pinned.stat));
        let pins = table.watches.get(&inode).map_or(0, |watch| watch.pins) + 1;
        let (is_restamped, was_just_restamped) = (false, false);
        let watch = Watch { descriptor, pins, pinned, is_edited, is_restamped, was_just_restamped };
        table.watches.insert(inode, watch);
        table.inodes.insert(descriptor, inode);
        true
    }

    pub(super) fn unwatch(&self, inode: FileId) {
        let table = &mut *self.table.lock();
        let Some(watch) = table.watches.get_mut(&inode) else { return };
        watch.pins -= 1;
        if let (0, Some(inotify)) = (watch.pins, &*self.inotify) {
            let _ = inotify::remove_watch(inotify, watch.descriptor);
            table.inodes.remove(&watch.descriptor);
            table.watches.remove(&inode);
        }
    }

    /// The id of the bytes that a watched file had at `stat`, if they are still those that were pinned.
    pub(super) fn spared_content(&self, inode: FileId, stat: &Stat) -> Option<ContentId> {
        let (file, has_writer) = {
            let table = &mut *self.table.lock();
            let Watch { pinned, is_edited, .. } = table.watches.get(&inode)?;
            if has_same_times(stat, &pinned.stat) {
                return Some(pinned.content);
            }
            if *is_edited || stat.st_size != pinned.stat.st_size {
                return None;
            }
            (pinned.file.clone(), pinned.has_writer.clone())
        };
        // Until then, an edit could leave the same times.
        let wait = versions::time_to_settle(stat, SystemTime::now());
        if wait > SETTLE_WAIT_MAX {
            return None;
        }
        std::thread::sleep(wait);
        // A write stamps the file first, and causes its event last. This waits for its copying.
        let _ = fs::seek(&*file, SeekFrom::Data(0));
        if has_writer() {
            return None;
        }
        let table = &mut *self.table.lock();
        self.read_events(table);
        table.watches.get_mut(&inode)?.account_for(stat)
    }

    /// Judges the closes so far, before a later change of the times makes them look like edits.
    pub(super) fn review(&self) {
        let table = &mut *self.table.lock();
        if !table.watches.is_empty() {
            self.read_events(table);
        }
    }

    fn read_events(&self, table: &mut Table) {
        let Some(inotify) = &*self.inotify else { return };
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut events = inotify::Reader::new(inotify, &mut buffer);
        while let Ok(event) = events.next() {
            if event.events().contains(ReadFlags::QUEUE_OVERFLOW) {
                table.watches.values_mut().for_each(|watch| watch.is_edited = true);
            } else if let Some(inode) = table.inodes.get(&event.wd())
                && let Some(watch) = table.watches.get_mut(inode)
            {
                watch.note(event.events());
            }
        }
    }
}

impl Watch {
    fn note(&mut self, event: ReadFlags) {
        if event.contains(ReadFlags::MODIFY) {
            self.is_edited = true;
        } else if event.contains(ReadFlags::CLOSE_WRITE) && !self.was_just_restamped {
            let modified = fs::fstat(&*self.pinned.file).map(|now| versions::modified(&now));
            self.is_edited |= modified != Ok(versions::modified(&self.pinned.stat));
        }
        self.is_restamped |= event.intersects(ReadFlags::ATTRIB | ReadFlags::MOVE_SELF);
        self.was_just_restamped = event.contains(ReadFlags::ATTRIB);
    }

    fn account_for(&mut self, stat: &Stat) -> Option<ContentId> {
        // Another call may have done so meanwhile.
        if has_same_times(stat, &self.pinned.stat) {
            return Some(self.pinned.content);
        }
        let is_later = versions::changed(stat) >= versions::changed(&self.pinned.stat);
        if self.is_edited || !self.is_restamped || !is_later {
            return None;
        }
        if fs::fstat(&*self.pinned.file).is_ok_and(|now| has_same_times(&now, stat)) {
            (self.pinned.stat, self.is_restamped) = (*stat, false);
        }
        Some(self.pinned.content)
    }
}

fn has_same_times(a: &Stat, b: &Stat) -> bool {
    let state = |stat| (versions::modified(stat), versions::changed(stat));
    a.st_size == b.st_size && state(a) == state(b)
}
