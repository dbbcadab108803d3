//! A writer's sparse file in the cache folder. It has no name, so a crash leaves nothing, and its
//! blocks count against the cache's size. Every method blocks.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use larder_proto::limits::MIB;
use rangemap::RangeSet;
use rustix::fs::{FallocateFlags, fallocate};

use super::{Cache, is_disk_full};

/// The file system's own entry for a block that stands alone.
const MAP_BYTES_PER_BLOCK: u64 = 32;

pub(crate) struct Scratch {
    cache: Arc<Cache>,
    file: Option<File>,
    blocks: RangeSet<u64>,
    charged: u64,
}

impl Scratch {
    pub(crate) fn new(cache: Arc<Cache>) -> Self {
        Self { cache, file: None, blocks: RangeSet::new(), charged: 0 }
    }

    /// False if the cache, or the disk under it, has no room. Earlier bytes are unharmed then.
    pub(crate) fn write(&mut self, offset: u64, data: &[u8]) -> io::Result<bool> {
        let block = self.cache.block;
        let blocks = offset / block..(offset + data.len() as u64).div_ceil(block);
        let cost = self.cost(self.blocks.gaps(&blocks));
        let Some(eviction) = self.cache.ledger.lock().grow_scratch(cost) else { return Ok(false) };
        self.cache.delete(eviction);
        self.charged += cost;
        self.blocks.insert(blocks);
        match self.store(offset, data) {
            Err(error) if is_disk_full(&error) || error.kind() == io::ErrorKind::FileTooLarge => {
                let eviction = self.cache.ledger.lock().shed(8 * MIB);
                self.cache.delete(eviction);
                Ok(false)
            }
            stored => stored.map(|()| true),
        }
    }

    fn store(&mut self, offset: u64, data: &[u8]) -> io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            none => {
                let folder = &self.cache.folder;
                let created = tempfile::tempfile_in(folder.path());
                // A mount can give its programs only the errno.
                folder.presence().check().inspect_err(|error| tracing::error!("{error}"))?;
                none.insert(created?)
            }
        };
        file.write_all_at(data, offset)
    }

    pub(crate) fn read(&self, range: Range<u64>) -> io::Result<Vec<u8>> {
        let mut data = vec![0; (range.end - range.start) as usize];
        self.file
            .as_ref()
            .ok_or(io::ErrorKind::UnexpectedEof)?
            .read_exact_at(&mut data, range.start)?;
        Ok(data)
    }

    /// Gives back the blocks that lie wholly in `range`, where the file system can.
    pub(crate) fn free(&mut self, range: Range<u64>) {
        let block = self.cache.block;
        let blocks = range.start.div_ceil(block)..range.end / block;
        let Some(file) = self.file.as_ref().filter(|_| !blocks.is_empty()) else { return };
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        if fallocate(file, punch, blocks.start * block, (blocks.end - blocks.start) * block).is_ok()
        {
            let used = self.blocks.overlapping(&blocks);
            let refund =
                self.cost(used.map(|used| used.start.max(blocks.start)..used.end.min(blocks.end)));
            self.blocks.remove(blocks);
            self.refund(refund);
        }
    }

    pub(crate) fn clear(&mut self) {
        self.file = None;
        self.blocks.clear();
        self.refund(self.charged);
    }

    fn cost(&self, blocks: impl Iterator<Item = Range<u64>>) -> u64 {
        blocks.map(|run| run.end - run.start).sum::<u64>()
            * (self.cache.block + MAP_BYTES_PER_BLOCK)
    }

    fn refund(&mut self, bytes: u64) {
        self.charged -= bytes;
        self.cache.ledger.lock().shrink_scratch(bytes);
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        self.clear();
    }
}
