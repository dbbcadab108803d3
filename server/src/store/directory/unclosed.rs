//! The files that inotify has reported a write to, and no close since. It is the best sign of a
//! writer that a server has for a file that it cannot lease.

use std::fs::File;

use larder_lru::Lru;
use larder_proto::{Name, RemotePath};
use rustix::fs::inotify::{Event, ReadFlags};

use super::{Directory, watcher};

/// Far more than programs have open at once.
const FILES_MAX: u64 = 1 << 16;

/// By watch descriptor and name. The kernel does not use a descriptor twice.
#[derive(Default)]
pub(super) struct Unclosed(Lru<(i32, Name), ()>);

impl Unclosed {
    fn insert(&mut self, watch: i32, name: Name) {
        self.0.insert_within((watch, name), (), 1, FILES_MAX);
    }

    pub(super) fn note(&mut self, event: &Event) {
        let flags = event.events();
        if flags.contains(ReadFlags::QUEUE_OVERFLOW) {
            *self = Self::default();
        }
        let Some(Ok(name)) = event.file_name().map(|name| Name::new(name.to_bytes())) else {
            return;
        };
        if flags.contains(ReadFlags::MODIFY) {
            self.insert(event.wd(), name);
        } else if !flags.contains(ReadFlags::ATTRIB) {
            self.0.remove(&(event.wd(), name));
        }
    }
}

/// Blocks.
pub(super) fn has(directory: &Directory, path: &RemotePath) -> bool {
    let Some((parent, name)) = path.split() else { return false };
    watcher::with_unclosed(directory, &parent, |unclosed, watch| {
        watch.is_some_and(|watch| unclosed.0.peek(&(watch, name)).is_some())
    })
}

/// Records what `has_writer` says of the file, if it knows. Blocks.
pub(super) fn correct(
    directory: &Directory,
    path: &RemotePath,
    has_writer: impl FnOnce() -> Option<bool>,
) {
    let Some((parent, name)) = path.split() else { return };
    watcher::with_unclosed(directory, &parent, |unclosed, watch| match (watch, has_writer()) {
        (Some(watch), Some(true)) => unclosed.insert(watch, name),
        (Some(watch), Some(false)) => drop(unclosed.0.remove(&(watch, name))),
        _ => {}
    });
}

/// Closes the descriptor of the server's own append. That says nothing of the writer that the file
/// had before, unless a close has been reported since. Blocks.
pub(super) fn close_own(directory: &Directory, path: &RemotePath, own: File, had_writer: bool) {
    let has_writer = had_writer && has(directory, path);
    drop(own);
    correct(directory, path, || has_writer.then_some(true));
}
