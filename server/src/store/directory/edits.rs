//! Tells a program's edit of a pinned file from its `touch`, `chmod`, `ln` or `mv`.
//!
//! The file's times cannot, so its inode is watched. Each write(2) causes an event. A write through a
//! mapping causes none, but shows in the mtime at its program's close, unless attributes were set
//! just before, as by `touch`. So once a writer has closed the file, a watch is evidence and no proof.
//! Every method blocks.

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
    /// As of when the latest event for new attributes was read.
    modified: Option<Timestamp>,
    /// Somebody may have opened the file and edited it by then.
    is_mtime_unsure: bool,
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
        let inode = inodes.entry(descriptor).or_insert_with(|| Inode::new(file));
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
        let mut new_mtimes = HashMap::new();
        while let Ok(event) = events.next() {
            if event.events().contains(ReadFlags::QUEUE_OVERFLOW) {
                inodes.values_mut().for_each(|inode| inode.edits += 1);
            } else if let Some(inode) = inodes.get_mut(&event.wd()) {
                inode.note(event.events(), new_mtimes.entry(event.wd()).or_default());
            }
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
    fn new(file: &Arc<File>) -> Self {
        Self {
            file: file.clone(),
            watches: 0,
            edits: 0,
            writers: 0,
            modified: modified(file),
            is_mtime_unsure: false,
            was_just_restamped: false,
        }
    }

    /// `is_mtime_new` says that this batch of events has changed `modified`.
    fn note(&mut self, event: ReadFlags, is_mtime_new: &mut bool) {
        if event.contains(ReadFlags::ATTRIB) {
            let now = modified(&self.file);
            *is_mtime_new |= now != self.modified;
            (self.modified, self.is_mtime_unsure) = (now, false);
        } else if event.contains(ReadFlags::OPEN) {
            self.is_mtime_unsure |= *is_mtime_new;
        } else if event.contains(ReadFlags::CLOSE_WRITE) {
            let is_idle = !self.is_mtime_unsure && modified(&self.file) == self.modified;
            self.edits += u64::from(!is_idle && !self.was_just_restamped);
            self.writers += 1;
        } else if event.contains(ReadFlags::MODIFY) {
            self.edits += 1;
        }
        self.was_just_restamped = event.contains(ReadFlags::ATTRIB);
    }
}

fn modified(file: &File) -> Option<Timestamp> {
    fs::fstat(file).ok().map(|stat| versions::modified(&stat))
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use super::*;

    /// Events are read some time after they happen, so the mtime may be that of a later step.
    #[test]
    fn mapped_edit_between_new_modes_counts_whenever_its_events_are_read() {
        use ReadFlags as Event;
        let edit = [
            Some(Event::ATTRIB),
            Some(Event::OPEN),
            None,
            Some(Event::CLOSE_WRITE),
            Some(Event::ATTRIB),
        ];
        let touch = [
            Some(Event::OPEN),
            None,
            Some(Event::ATTRIB),
            Some(Event::CLOSE_WRITE),
            Some(Event::OPEN),
        ];
        for (steps, is_edit) in [(edit, true), (touch, false)] {
            for reads in 0..1 << steps.len() {
                let file = Arc::new(tempfile::tempfile().unwrap());
                let (mut inode, mut queued) = (Inode::new(&file), Vec::new());
                for (index, step) in steps.into_iter().enumerate() {
                    match step {
                        Some(event) => queued.push(event),
                        None => file.set_modified(UNIX_EPOCH + Duration::from_secs(9)).unwrap(),
                    }
                    if reads >> index & 1 == 1 || index + 1 == steps.len() {
                        let mut is_mtime_new = false;
                        queued.drain(..).for_each(|event| inode.note(event, &mut is_mtime_new));
                    }
                }
                assert_eq!(inode.edits > 0, is_edit, "reads after the steps {reads:05b}");
            }
        }
    }
}
