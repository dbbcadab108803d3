//! Tells a program's edit of a pinned file from its `touch`, `chmod`, `ln` or `mv`.
//!
//! The file's times cannot, so its inode is watched. Each write(2) causes an event. A write through a
//! mapping causes none, but shows in the mtime at its program's close, unless that has set attributes
//! just before, as `touch` does. So a watch is evidence and no proof. Every method blocks.

use std::collections::HashMap;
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
    /// The inode's count when this began.
    edits_before: u64,
}

struct Inode {
    file: Arc<File>,
    watches: usize,
    edits: u64,
    /// As of the latest event for new attributes.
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
        let events = WatchFlags::MODIFY | WatchFlags::CLOSE_WRITE | WatchFlags::ATTRIB;
        let inodes = &mut *self.inodes.lock();
        self.read_events(inodes);
        let descriptor = inotify::add_watch(inotify, root::handle(&**file), events).ok()?;
        let inode = inodes.entry(descriptor).or_insert_with(|| Inode {
            file: file.clone(),
            watches: 0,
            edits: 0,
            modified: modified(file),
            was_just_restamped: false,
        });
        inode.watches += 1;
        Some(Watch { edits: self.clone(), descriptor, edits_before: inode.edits })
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
        while let Ok(event) = events.next() {
            if event.events().contains(ReadFlags::QUEUE_OVERFLOW) {
                inodes.values_mut().for_each(|inode| inode.edits += 1);
            } else if let Some(inode) = inodes.get_mut(&event.wd()) {
                inode.note(event.events());
            }
        }
    }
}

impl Watch {
    /// Whether no edit has been reported since it began, and an event accounts for this mtime.
    pub(super) fn explains(&self, modified: Timestamp) -> bool {
        let inodes = &mut *self.edits.inodes.lock();
        self.edits.read_events(inodes);
        let inode = inodes.get(&self.descriptor);
        inode.is_some_and(|it| it.edits == self.edits_before && it.modified == Some(modified))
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
        if event.contains(ReadFlags::ATTRIB) {
            self.modified = modified(&self.file);
        } else if event.contains(ReadFlags::MODIFY)
            || (!self.was_just_restamped && modified(&self.file) != self.modified)
        {
            self.edits += 1;
        }
        self.was_just_restamped = event.contains(ReadFlags::ATTRIB);
    }
}

fn modified(file: &File) -> Option<Timestamp> {
    fs::fstat(file).ok().map(|stat| versions::modified(&stat))
}
