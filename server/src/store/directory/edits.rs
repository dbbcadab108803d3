//! Tells a program's edit of a pinned file from its `touch`, `chmod`, `ln` or `mv`.
//!
//! The file's times cannot, so its inode is watched. Each write(2) causes an event. A write through a
//! mapping causes none, but shows in the mtime at its program's close, unless attributes were set
//! just before, as by `touch`. So once a writer has closed the file, a watch is evidence and no proof.
//! Every method blocks.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::sync::{Arc, LazyLock};

use larder_proto::Timestamp;
use parking_lot::Mutex;
use rustix::fs;
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

use super::{file_system, root, versions};

pub(super) struct Edits {
    inotify: LazyLock<Option<OwnedFd>>,
    /// By watch descriptor, of which the kernel gives one to an inode.
    inodes: Mutex<HashMap<i32, Inode>>,
}

/// One pin's share in the watch on its inode.
pub(super) struct Watch {
    edits: Arc<Edits>,
    descriptor: i32,
    /// The inode's counts when this began.
    edits_before: u64,
    writers_before: u64,
}

struct Inode {
    file: Arc<File>,
    watches: usize,
    edits: u64,
    /// How many have closed it.
    writers: u64,
    /// As of the latest batch of events that told of new attributes.
    modified: Option<Timestamp>,
    was_just_restamped: bool,
}

impl Default for Edits {
    fn default() -> Self {
        let open = || inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok();
        Self { inotify: LazyLock::new(open), inodes: Mutex::default() }
    }
}

impl Edits {
    /// `None` if edits of this file could go unreported.
    pub(super) fn watch(self: &Arc<Self>, file: &Arc<File>) -> Option<Watch> {
        let inotify = self.inotify.as_ref().filter(|_| file_system::is_local(&**file))?;
        let events =
            WatchFlags::OPEN | WatchFlags::MODIFY | WatchFlags::CLOSE_WRITE | WatchFlags::ATTRIB;
        let inodes = &mut *self.inodes.lock();
        self.read_events(inodes);
        let descriptor = inotify::add_watch(inotify, root::handle(&**file), events).ok()?;
        let inode = inodes.entry(descriptor).or_insert_with(|| Inode {
            file: file.clone(),
            watches: 0,
            edits: 0,
            writers: 0,
            modified: modified(file),
            was_just_restamped: false,
        });
        inode.watches += 1;
        let (edits_before, writers_before) = (inode.edits, inode.writers);
        Some(Watch { edits: self.clone(), descriptor, edits_before, writers_before })
    }

    /// Judges the closes so far, before a later change of the times makes them look like edits.
    pub(super) fn review(&self) {
        let inodes = &mut *self.inodes.lock();
        if !inodes.is_empty() {
            self.read_events(inodes);
        }
    }

    fn read_events(&self, inodes: &mut HashMap<i32, Inode>) {
        let Some(inotify) = &*self.inotify else { return };
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut events = inotify::Reader::new(inotify, &mut buffer);
        let mut restamped = HashSet::new();
        while let Ok(event) = events.next() {
            if event.events().contains(ReadFlags::QUEUE_OVERFLOW) {
                inodes.values_mut().for_each(|inode| inode.edits += 1);
            } else if let Some(inode) = inodes.get_mut(&event.wd()) {
                inode.note(event.events());
                restamped.extend(inode.was_just_restamped.then_some(event.wd()));
            }
        }
        // Not sooner: an edit whose close is later in this batch may have set the mtime.
        for descriptor in restamped {
            inodes.entry(descriptor).and_modify(|inode| inode.modified = modified(&inode.file));
        }
    }
}

impl Watch {
    /// Whether no edit has been reported since it began, and an event accounts for this mtime.
    pub(super) fn explains(&self, modified: Timestamp) -> bool {
        self.finds(|inode| inode.edits == self.edits_before && inode.modified == Some(modified))
    }

    /// Whether nobody who could have written through a mapping has closed the file since it began.
    pub(super) fn has_seen_no_writer(&self) -> bool {
        self.finds(|inode| inode.writers == self.writers_before)
    }

    fn finds(&self, is_so: impl FnOnce(&Inode) -> bool) -> bool {
        let inodes = &mut *self.edits.inodes.lock();
        self.edits.read_events(inodes);
        inodes.get(&self.descriptor).is_some_and(is_so)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let inodes = &mut *self.edits.inodes.lock();
        let Some(inode) = inodes.get_mut(&self.descriptor) else { return };
        inode.watches -= 1;
        if let (0, Some(inotify)) = (inode.watches, &*self.edits.inotify) {
            let _ = inotify::remove_watch(inotify, self.descriptor);
            inodes.remove(&self.descriptor);
        }
    }
}

impl Inode {
    fn note(&mut self, event: ReadFlags) {
        let is_close = event.contains(ReadFlags::CLOSE_WRITE);
        self.writers += u64::from(is_close);
        if event.contains(ReadFlags::MODIFY)
            || (is_close && !self.was_just_restamped && modified(&self.file) != self.modified)
        {
            self.edits += 1;
        }
        self.was_just_restamped = event.contains(ReadFlags::ATTRIB);
    }
}

fn modified(file: &File) -> Option<Timestamp> {
    fs::fstat(file).ok().map(|stat| versions::modified(&stat))
}
