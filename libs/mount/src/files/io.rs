//! Reading, writing and truncating.

use std::sync::Arc;

use bytes::Bytes;
use larder_proto::Result;

use super::Flags;
use crate::Fs;
use crate::tree::NodeId;

/// Where a WRITE comes from.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Origin {
    Write,
    Append,
    Mapping,
}

impl Fs {
    pub(crate) async fn read(&self, handle: u64, offset: u64, length: usize) -> Result<Bytes> {
        let handle = self.handle(handle)?;
        let mut state = handle.file.state.lock().await;
        match state.session()?.read_apart(offset, length) {
            Some(read) => {
                drop(state);
                read.await
            }
            None => state.session()?.read(offset, length).await,
        }
    }

    pub(crate) async fn write(
        self: &Arc<Self>,
        handle: u64,
        offset: u64,
        data: Bytes,
        origin: Origin,
    ) -> Result<()> {
        let handle = self.handle(handle)?;
        let (mut state, node) = (handle.file.state.lock().await, handle.file.node);
        let session = state.session()?;
        // The kernel's idea of the end is outdated if taking a lock has brought a newer version.
        let is_append = origin == Origin::Append;
        let at = if is_append { session.size() } else { offset };
        if is_append { session.append(data).await } else { session.write(at, data).await }?;
        session.forget_set_mtime();
        self.reflect(node, session);
        handle.file.set_written(true);
        handle.file.set_as_closed(false);
        handle.set_closes_at_release(origin == Origin::Mapping);
        if at != offset {
            let fs = self.clone();
            // Not before the reply: the kernel has the pages locked until then.
            self.closing.spawn(async move { fs.invalidate_content(node).await });
        }
        Ok(())
    }

    /// Without a handle it is truncate(2), which is a session of its own.
    pub(crate) async fn truncate(
        self: &Arc<Self>,
        node: NodeId,
        handle: Option<u64>,
        size: u64,
        thread: u32,
    ) -> Result<()> {
        let Some(handle) = handle else {
            let flags = Flags { write: true, truncate: size == 0, ..Flags::default() };
            let handle = self.open(node, flags, thread).await?;
            let truncated = async {
                self.resize(handle, size).await?;
                self.flush(handle, None).await
            };
            let truncated = truncated.await;
            self.release(handle);
            return truncated;
        };
        self.resize(handle, size).await
    }

    async fn resize(&self, handle: u64, size: u64) -> Result<()> {
        let handle = self.handle(handle)?;
        let mut state = handle.file.state.lock().await;
        let session = state.session()?;
        session.truncate(size).await?;
        if session.is_changed() {
            session.forget_set_mtime();
            self.reflect(handle.file.node, session);
            handle.file.set_written(true);
            handle.file.set_as_closed(false);
        }
        Ok(())
    }
}
