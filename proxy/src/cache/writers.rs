//! Bounds the writes that are under way, and so the space that they reserve beyond their own.

use parking_lot::{Condvar, Mutex};

/// Each only copies into the page cache, and all take the lock of one directory.
pub(super) const WRITERS_MAX: u64 = 8;

#[derive(Default)]
pub(super) struct Writers {
    count: Mutex<u64>,
    has_place: Condvar,
}

pub(super) struct Turn<'a>(&'a Writers);

impl Writers {
    /// Blocks.
    pub(super) fn join(&self) -> Turn<'_> {
        let mut count = self.count.lock();
        self.has_place.wait_while(&mut count, |count| *count == WRITERS_MAX);
        *count += 1;
        Turn(self)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        *self.0.count.lock() -= 1;
        self.0.has_place.notify_one();
    }
}
