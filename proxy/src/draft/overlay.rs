//! The written bytes that a draft keeps itself: a little in memory, the rest in a scratch file.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use larder_proto::Result;
use larder_proto::limits::{FILE_BYTES_MAX, KIB, MIB};
use parking_lot::Mutex;
use rangemap::RangeMap;

use crate::blocking;
use crate::cache::{Cache, Scratch};

/// Most files are smaller than this, and never need a scratch file.
const MEMORY_FIRST_BYTES: u64 = 128 * KIB;
/// When the cache has no room: enough to cut whole chunks from.
const MEMORY_BYTES_MAX: u64 = MIB;
/// The bookkeeping for one write that is kept in memory.
const MEMORY_OVERHEAD_BYTES: u64 = 96;
/// Bounds the bookkeeping for scattered writes to some tens of MiB.
const RANGES_MAX: usize = 1 << 17;

pub(super) struct Overlay {
    places: RangeMap<u64, Place>,
    /// Not reduced by overwrites, whose remains can keep a whole buffer alive.
    memory_bytes: u64,
    scratch: Arc<Mutex<Scratch>>,
    uses_scratch: bool,
}

#[derive(Clone, PartialEq, Eq)]
enum Place {
    Memory {
        offset: u64,
        data: Bytes,
    },
    /// At the same offset as in the file.
    Scratch,
}

impl Overlay {
    pub(super) fn new(cache: Arc<Cache>) -> Self {
        let scratch = Arc::new(Mutex::new(Scratch::new(cache)));
        Self { places: RangeMap::new(), memory_bytes: 0, scratch, uses_scratch: false }
    }

    /// False if there is no room.
    pub(super) async fn write(&mut self, offset: u64, data: &Bytes) -> Result<bool> {
        let in_memory = self.memory_bytes + data.len() as u64;
        if self.places.len() >= RANGES_MAX {
            return Ok(false);
        }
        if in_memory > MEMORY_FIRST_BYTES {
            let copy = data.clone();
            self.uses_scratch = true;
            if self.on_scratch(move |scratch| Ok(scratch.write(offset, &copy)?)).await? {
                self.places.insert(offset..offset + data.len() as u64, Place::Scratch);
                return Ok(true);
            }
        }
        if in_memory <= MEMORY_BYTES_MAX {
            self.keep_in_memory(offset, data);
        }
        Ok(in_memory <= MEMORY_BYTES_MAX)
    }

    /// For a caller that has just emptied the overlay.
    pub(super) async fn write_regardless(&mut self, offset: u64, data: &Bytes) -> Result<()> {
        if !self.write(offset, data).await? {
            self.keep_in_memory(offset, data);
        }
        Ok(())
    }

    pub(super) fn keep_in_memory(&mut self, offset: u64, data: &[u8]) {
        self.memory_bytes += data.len() as u64 + MEMORY_OVERHEAD_BYTES;
        let place = Place::Memory { offset, data: Bytes::copy_from_slice(data) };
        self.places.insert(offset..offset + data.len() as u64, place);
    }

    /// The first stretch that overlaps `range` and can be read in one go.
    pub(super) fn first_in(&self, range: &Range<u64>) -> Option<Range<u64>> {
        self.places.overlapping(range).next().map(|(stretch, _)| stretch.clone())
    }

    pub(super) fn has(&self, range: &Range<u64>) -> bool {
        self.places.gaps(range).next().is_none()
    }

    /// `range` lies within one such stretch.
    pub(super) async fn read(&self, range: Range<u64>) -> Result<Bytes> {
        match self.places.get(&range.start) {
            Some(Place::Memory { offset, data }) => {
                Ok(data.slice((range.start - offset) as usize..(range.end - offset) as usize))
            }
            _ => self.on_scratch(|scratch| Ok(scratch.read(range)?.into())).await,
        }
    }

    pub(super) async fn remove(&mut self, range: Range<u64>) -> Result<()> {
        self.places.remove(range.clone());
        if self.uses_scratch {
            // Widened, to include the blocks that were shared with ranges removed before.
            let around = range.start.saturating_sub(MIB)..FILE_BYTES_MAX.min(range.end + MIB);
            let unused =
                self.places.gaps(&around).find(|gap| gap.contains(&range.start)).unwrap_or(range);
            self.on_scratch(|scratch| {
                scratch.free(unused);
                Ok(())
            })
            .await?;
        }
        Ok(())
    }

    pub(super) async fn clear(&mut self) -> Result<()> {
        self.places.clear();
        self.memory_bytes = 0;
        self.on_scratch(|scratch| {
            scratch.clear();
            Ok(())
        })
        .await
    }

    async fn on_scratch<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Scratch) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let scratch = self.scratch.clone();
        blocking(move || work(&mut scratch.lock()))
            .await
            .map_err(|error| error.about("the private copy"))
    }
}

impl Drop for Overlay {
    fn drop(&mut self) {
        // Closing a large file frees its blocks, which takes time.
        if self.uses_scratch && tokio::runtime::Handle::try_current().is_ok() {
            let scratch = self.scratch.clone();
            larder_proto::machine::spawn_blocking(move || scratch.lock().clear());
        }
    }
}
