//! The files that inotify has reported a write to, and no close since. It is the best sign of a
//! writer that a server has for a file that it may not lease.

use larder_lru::Lru;
use larder_proto::Name;
use rustix::fs::inotify::{Event, ReadFlags};

/// Far more than programs have open at once.
const FILES_MAX: u64 = 1 << 16;

/// By watch descriptor and name. The kernel does not use a descriptor twice.
#[derive(Default)]
pub(super) struct Unclosed(Lru<(i32, Name), ()>);

impl Unclosed {
    pub(super) fn note(&mut self, event: &Event) {
        let flags = event.events();
        if flags.contains(ReadFlags::QUEUE_OVERFLOW) {
            *self = Self::default();
        }
        let Some(Ok(name)) = event.file_name().map(|name| Name::new(name.to_bytes())) else {
            return;
        };
        if flags.contains(ReadFlags::MODIFY) {
            self.0.insert_within((event.wd(), name), (), 1, FILES_MAX);
        } else if !flags.contains(ReadFlags::ATTRIB) {
            self.0.remove(&(event.wd(), name));
        }
    }

    pub(super) fn has(&self, watch: i32, name: Name) -> bool {
        self.0.peek(&(watch, name)).is_some()
    }
}
