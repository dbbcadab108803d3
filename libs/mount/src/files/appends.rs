//! When appended bytes are published: never in the midst of a write(2), and with `--flush-appends`
//! while their descriptor stays open.
//!
//! The kernel cuts one write(2) into several WRITEs at 1 MiB and, unless the descriptor bypasses its
//! cache, at the end of a page. A publish between two of them would let another machine's append into
//! the middle of a line.

use std::sync::Arc;
use std::time::Duration;

use super::{Attempt, Handle, HandleId, Held, OpenFile};
use crate::kernel::NodeId;

/// The rest of a write follows at once. Nothing tells of one that has ended just there, though.
const REST_WAIT_MAX: Duration = Duration::from_millis(250);
const PAGE_BYTES: u64 = 4096;
/// A WRITE has all of its 1 MiB but for what the first page lacks.
const LONG_WRITE_BYTES: u64 = (1 << 20) - (64 << 10);

/// While it exists, the file's size leaves out an append that the kernel's pages still lack.
pub(super) struct Hidden(Arc<OpenFile>, u64);

impl Hidden {
    pub(super) fn new(file: &Arc<OpenFile>, start: u64) -> Self {
        file.names.table(|table| table.begin_append(file.inode, start));
        Self(file.clone(), start)
    }
}

impl Drop for Hidden {
    fn drop(&mut self) {
        self.0.names.table(|table| table.end_append(self.0.inode, self.1));
    }
}

/// The handle has appended `length` bytes, where the kernel had `offset` for the end.
pub(super) fn note(handle: &Handle, offset: u64, length: u64) {
    let is_cut_at_a_page = !handle.flags.bypasses_pages()
        && (offset + length).is_multiple_of(PAGE_BYTES)
        && length < rustix::param::page_size() as u64;
    let may_go_on = is_cut_at_a_page || length >= LONG_WRITE_BYTES;
    handle.file.appending.send_replace(may_go_on.then_some((handle.id, handle.node)));
}

/// The handle makes another call, so its write has ended.
pub(super) fn end_write(handle: &Handle) {
    let is_its = |(writer, _): &mut (HandleId, NodeId)| *writer == handle.id;
    handle.file.appending.send_if_modified(|writer| writer.take_if(is_its).is_some());
}

/// Holds the file between two writes. The kernel itself keeps apart those through one `node`.
pub(super) async fn hold_between_writes(
    file: &Arc<OpenFile>,
    node: Option<NodeId>,
) -> larder_proto::Result<Held> {
    let is_between = |writer: &Option<(HandleId, NodeId)>| {
        writer.is_none_or(|(_, through)| Some(through) == node)
    };
    let deadline = tokio::time::Instant::now() + REST_WAIT_MAX;
    loop {
        let held = Held::new(file).await?;
        let mut appending = file.appending.subscribe();
        if is_between(&appending.borrow()) || tokio::time::Instant::now() >= deadline {
            return Ok(held);
        }
        drop(held);
        file.give_way();
        let _ = tokio::time::timeout_at(deadline, appending.wait_for(is_between)).await;
    }
}

/// Publishes what has been appended by the end of `delay`, unless the file has other changes too.
pub(super) fn flush_after(file: &Arc<OpenFile>, delay: Duration) {
    if std::mem::replace(&mut file.status().has_flush_due, true) {
        return;
    }
    let file = Arc::downgrade(file);
    tokio::spawn(async move {
        tokio::time::sleep(delay).await;
        let Some(file) = file.upgrade() else { return };
        let held = hold_between_writes(&file, None).await;
        file.status().has_flush_due = false;
        let Ok(mut held) = held else { return };
        if held.head().is_ok_and(|head| head.has_only_appended())
            && held.publish(Attempt::Asked).await.is_err()
            && file.has_writer()
        {
            flush_after(&file, delay.max(super::closer::RETRY_EVERY));
        }
    });
}
