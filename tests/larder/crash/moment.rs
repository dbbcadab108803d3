//! When a fault strikes. A publish or an eviction lasts about a millisecond, which a random time
//! would seldom hit, so most faults are set off by the file that such a step makes or removes.

use std::mem::MaybeUninit;
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

/// If the step does not come by then, the fault strikes anyway.
const WAIT_MAX: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Moment {
    Any,
    /// The server has named a staged file, and is about to sync it.
    Staged,
    /// It has renamed one into place, and not yet replied.
    Swapped,
    /// It has noted an append, and is about to make it.
    Appending,
    /// The proxy has removed a chunk.
    Evicting,
    /// It has begun a journal entry for a delayed write.
    Journaling,
}

impl Moment {
    /// Blocks until the step happens in the server's `staging` or the proxy's `objects`, and says
    /// whether it did.
    pub(super) fn wait(self, staging: &Path, objects: &Path) -> bool {
        let (journal, appends) =
            (objects.with_file_name("journal"), staging.with_file_name("appends"));
        let (folder, event, extension) = match self {
            Self::Any => return true,
            Self::Staged => (staging, WatchFlags::CREATE, None),
            Self::Swapped => (staging, WatchFlags::MOVED_FROM, None),
            Self::Appending => (&*appends, WatchFlags::CREATE, Some("note".as_ref())),
            Self::Evicting => (objects, WatchFlags::DELETE, None),
            Self::Journaling => (&*journal, WatchFlags::CREATE, Some("unsent".as_ref())),
        };
        let watcher = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).unwrap();
        inotify::add_watch(&watcher, folder, event).unwrap();
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut events = inotify::Reader::new(&watcher, &mut buffer);
        let start = Instant::now();
        let mut has_come = false;
        while let Some(left) = WAIT_MAX.checked_sub(start.elapsed()).filter(|_| !has_come) {
            match events.next() {
                Ok(event) => {
                    let name = event.file_name().and_then(|name| name.to_str().ok());
                    has_come = name.is_some_and(|name| Path::new(name).extension() == extension);
                }
                Err(_) => {
                    let left = Timespec::try_from(left).unwrap();
                    let _ = poll(&mut [PollFd::new(&watcher, PollFlags::IN)], Some(&left));
                }
            }
        }
        // Closing it takes the kernel some milliseconds, by which time the step would be over.
        std::thread::spawn(move || drop(watcher));
        has_come
    }
}
