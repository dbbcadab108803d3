//! Tells whether anybody has opened a file during a search for its writers. That search takes
//! milliseconds, and a program that it has missed would be stranded by the swap. Every function blocks.

use std::collections::HashSet;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::sync::LazyLock;

use parking_lot::Mutex;
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use crate::store::directory::root::Node;

/// A file that is read all the time must be published all the same.
const SEARCHES_MAX: usize = 4;

pub(crate) struct Opens {
    inotify: LazyLock<Option<OwnedFd>>,
    /// The watches whose events another search has read.
    opened: Mutex<HashSet<i32>>,
}

impl Default for Opens {
    fn default() -> Self {
        let open = || inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok();
        Self { inotify: LazyLock::new(open), opened: Mutex::default() }
    }
}

impl Opens {
    /// Repeats `search` until nobody has opened the file meanwhile, and returns its last result.
    pub(super) fn undisturbed<T>(&self, node: &Node, search: impl Fn() -> T) -> T {
        let Some(inotify) = &*self.inotify else { return search() };
        let Ok(watch) = inotify::add_watch(inotify, node.handle(), WatchFlags::OPEN) else {
            return search();
        };
        let mut found = search();
        for _ in 1..SEARCHES_MAX {
            if !self.take(inotify, watch) {
                break;
            }
            found = search();
        }
        let _ = inotify::remove_watch(inotify, watch);
        self.take(inotify, watch);
        found
    }

    /// Whether the watch has had an event since the last call.
    fn take(&self, inotify: &OwnedFd, watch: i32) -> bool {
        let (mut opened, mut buffer) = (self.opened.lock(), [MaybeUninit::uninit(); 1024]);
        let mut events = inotify::Reader::new(inotify, &mut buffer);
        while let Ok(event) = events.next() {
            opened.insert(event.wd());
        }
        opened.remove(&watch)
    }
}
