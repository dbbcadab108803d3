//! fallocate(2), copy_file_range(2), and lseek(2) for data or a hole.

use larder_proto::{Errno, Result};
use larder_proxy::{Allocation, Sought};

use super::Handle;
use super::io::{Edit, edit};

/// The answer has 32 bits for the length. Programs call again for the rest.
const COPY_BYTES_MAX: u64 = 1 << 30;

pub(crate) async fn allocate(handle: &Handle, allocation: Allocation) -> Result<()> {
    edit(handle, &Edit::Allocate(allocation)).await
}

/// Each handle comes with its offset. Returns how much it has copied, and an error only if that is nothing.
pub(crate) async fn copy(from: (&Handle, u64), to: (&Handle, u64), length: u64) -> Result<u32> {
    let ((source, start), mut copied) = (from, 0);
    let end = start.saturating_add(length.min(COPY_BYTES_MAX));
    let step = async |copied: u64| -> Result<u64> {
        let excerpt = {
            let mut copies = source.file.copies.lock().await;
            let session = &mut copies.of(source.node).ok_or(Errno::EBADF)?.session;
            session.excerpt(start + copied..end).await?
        };
        let Some(excerpt) = excerpt else { return Ok(0) };
        let length = excerpt.length();
        edit(to.0, &Edit::Paste(to.1 + copied, excerpt)).await.map(|()| length)
    };
    loop {
        match step(copied).await {
            Err(error) if copied == 0 => return Err(error),
            Ok(0) | Err(_) => return Ok(copied as u32),
            Ok(length) => copied += length,
        }
    }
}

pub(crate) async fn seek(handle: &Handle, offset: u64, sought: Sought) -> Result<u64> {
    // What a mapping has put into a hole is data, and the kernel has not handed it over yet.
    if handle.file.status().users.iter().any(|user| user.flags.update) {
        handle.file.collect_mapped_writes().await;
    }
    let mut copies = handle.file.copies.lock().await;
    copies.of(handle.node).ok_or(Errno::EBADF)?.session.seek(offset, sought).await
}
