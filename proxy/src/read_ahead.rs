//! Fetches ahead of a session that reads in order, and not at all for one that jumps about.

use std::ops::Range;
use std::sync::{Arc, Weak};

use larder_proto::limits::{MIB, SEGMENT_BYTES};
use larder_proto::{segment_count, segment_index};
use parking_lot::Mutex;

use crate::chunks::{Chunks, Need};
use crate::snapshot::Snapshot;

/// Reads this close to the expected offset count as in order: the kernel sends several at once.
const SLACK_BYTES: u64 = MIB;
/// The window is this many times what has been read in order, so it fills a long link in a few
/// round trips and wastes little on a reader that stops early.
const GROWTH: u64 = 8;

pub(crate) struct ReadAhead {
    chunks: Arc<Chunks>,
    window: Mutex<Window>,
}

/// The decision alone: no I/O and no clock.
#[derive(Default)]
struct Window {
    expected: u64,
    in_order: u64,
    requested_to: u64,
}

impl Window {
    /// What to fetch ahead, given that `read` is being read now.
    fn advance(&mut self, read: &Range<u64>, limit: u64) -> Range<u64> {
        if read.start.abs_diff(self.expected) > SLACK_BYTES.min(self.in_order) {
            *self = Self { expected: read.end, ..Self::default() };
            return read.end..read.end;
        }
        self.in_order += read.end - read.start;
        self.expected = self.expected.max(read.end);
        let start = self.requested_to.max(self.expected);
        self.requested_to =
            start.max(self.expected + limit.min(self.in_order.saturating_mul(GROWTH)));
        start..self.requested_to
    }

    fn is_streaming(&self) -> bool {
        self.in_order >= SLACK_BYTES
    }
}

impl ReadAhead {
    pub(crate) fn new(chunks: Arc<Chunks>) -> Self {
        Self { chunks, window: Mutex::default() }
    }

    pub(crate) fn on_read(&self, snapshot: &Arc<Snapshot>, read: &Range<u64>) {
        let snapshot = snapshot.fetchable();
        let size = snapshot.record.size;
        if read.end >= size {
            return;
        }
        let mut window = self.window.lock();
        self.chunks.streams.subtract(window.is_streaming().into());
        let ahead = window.advance(read, self.chunks.window_limit());
        self.chunks.streams.add(window.is_streaming().into());
        let ahead = ahead.start..ahead.end.min(size);
        if ahead.is_empty() {
            return;
        }
        // The server needs time to hash a segment, so ask for the next one early.
        let next = segment_index(ahead.end + SEGMENT_BYTES);
        if window.is_streaming()
            && next < segment_count(size)
            && snapshot.record.segment(next).is_none()
        {
            let snapshot = snapshot.clone();
            tokio::spawn(async move { snapshot.segment(next).await });
        }
        tokio::spawn(fetch(self.chunks.clone(), Arc::downgrade(snapshot), ahead));
    }
}

impl Drop for ReadAhead {
    fn drop(&mut self) {
        self.chunks.streams.subtract(self.window.get_mut().is_streaming().into());
    }
}

/// Stops when the sessions have ended. Errors are left for the read that needs the chunk.
async fn fetch(chunks: Arc<Chunks>, snapshot: Weak<Snapshot>, range: Range<u64>) -> Option<()> {
    let budget = snapshot.upgrade()?.content.ahead_budget.clone();
    let wanted = snapshot.upgrade()?.chunks_in(range.clone()).await.ok()?;
    // A chunk that starts earlier was asked for with the range before.
    for chunk in wanted
        .into_iter()
        .filter(|chunk| chunk.offset >= range.start && chunks.is_worth_loading(chunk))
    {
        let permit = budget.clone().acquire_many_owned(chunk.length).await.ok()?;
        let snapshot = snapshot.upgrade()?;
        tokio::spawn(async move {
            let _ = snapshot.chunk(chunk, Need::Soon).await;
            drop(permit);
        });
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: u64 = 16 * MIB;

    #[test]
    fn window_grows_to_its_limit_and_leaves_no_gap() {
        let mut window = Window::default();
        let ahead: Vec<_> =
            (0..4).map(|at| window.advance(&(at * MIB..(at + 1) * MIB), LIMIT)).collect();
        assert_eq!(
            ahead,
            [(1, 9), (9, 18), (18, 19), (19, 20)].map(|(start, end)| start * MIB..end * MIB)
        );
    }

    #[test]
    fn jumping_reader_gets_nothing_ahead() {
        let mut window = Window::default();
        for at in [50, 3, 90, 4, 20].map(|at| at * MIB) {
            assert!(window.advance(&(at..at + 4096), LIMIT).is_empty());
        }
    }
}
