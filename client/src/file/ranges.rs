//! Calls on a range of a file that carry none of its bytes.

use std::path::Path;

use larder_proto::wire::session_request::{Allocate, Copy, Request, Seek};

use super::File;
use crate::Result;
use crate::client::path_bytes;

impl File {
    /// Gives a range storage, and lengthens the file if it ends before that, as `posix_fallocate` does.
    pub async fn allocate(&mut self, offset: u64, length: u64) -> Result<()> {
        let allocate = Allocate { offset, length, reserve: true, ..Allocate::default() };
        self.call(Request::Allocate(allocate)).await
    }

    /// As [`allocate`](Self::allocate), and the range reads as zeros afterwards.
    pub async fn zero_range(&mut self, offset: u64, length: u64) -> Result<()> {
        let allocate = Allocate { offset, length, zero: true, reserve: true, keep_size: false };
        self.call(Request::Allocate(allocate)).await
    }

    /// Makes a range a hole, which reads as zeros and takes no storage. The size stays.
    pub async fn punch_hole(&mut self, offset: u64, length: u64) -> Result<()> {
        let allocate = Allocate { offset, length, zero: true, reserve: false, keep_size: true };
        self.call(Request::Allocate(allocate)).await
    }

    /// Writes up to `length` bytes of the file at `path`, from `offset` on, and returns their count.
    /// That is less only if the file ends. Within one export, they do not cross the link.
    pub async fn copy_from(
        &mut self,
        path: impl AsRef<Path>,
        offset: u64,
        length: u64,
    ) -> Result<u64> {
        if self.open.append {
            self.position = self.metadata.len();
        }
        let to = self.position;
        self.call(Request::Copy(Copy { path: path_bytes(path)?, from: offset, to, length }))
            .await?;
        Ok(self.position - to)
    }

    /// Where the first data at or after `offset` is; `None` if only a hole follows. The position stays.
    pub async fn next_data(&mut self, offset: u64) -> Result<Option<u64>> {
        self.find(Seek { offset, hole: false }).await
    }

    /// Where the first hole at or after `offset` is, or else the end of the file; `None` if `offset`
    /// is not before that end. The position stays.
    pub async fn next_hole(&mut self, offset: u64) -> Result<Option<u64>> {
        self.find(Seek { offset, hole: true }).await
    }

    async fn find(&mut self, seek: Seek) -> Result<Option<u64>> {
        self.check_open()?;
        self.ask(Request::Seek(seek)).await.map(|()| self.found)
    }
}
