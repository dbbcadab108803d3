//! The content of a large file whose unsent changes are in the journal: those, over the server's version.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use larder_proto::{Chunk, Errno, Error, Result, Version};
use parking_lot::Mutex;

use crate::snapshot::{Snapshot, concat, part_of};

pub(crate) struct Patched {
    pub base: Arc<Snapshot>,
    /// How much of the base has survived truncation.
    pub kept: u64,
    /// In order. They are held in the cache.
    pub chunks: Arc<[Chunk]>,
}

/// Where some bytes of such a file are.
enum Part {
    Written(Chunk),
    Base,
    Zeros,
}

/// The versions that patches in the journal rest on. An entry keeps its own alive.
#[derive(Default)]
pub(crate) struct Bases(Mutex<HashMap<Version, Weak<Snapshot>>>);

impl Patched {
    pub(crate) async fn read(&self, range: Range<u64>) -> Result<Bytes> {
        let mut read = Vec::new();
        for (range, part) in self.parts(range) {
            read.push(match part {
                Part::Base => self.base.read(range).await?,
                own => self.read_own(own, range).await.ok_or_else(|| {
                    Error::new(Errno::ESTALE, "the cache has lost part of an unsent write")
                })?,
            });
        }
        Ok(concat(read))
    }

    /// As [`Self::read`], but only if that needs no server.
    pub(crate) async fn read_local(&self, range: Range<u64>) -> Option<Bytes> {
        let mut read = Vec::new();
        for (range, part) in self.parts(range) {
            read.push(match part {
                Part::Base => self.base.read_local(range).await?,
                own => self.read_own(own, range).await?,
            });
        }
        Some(concat(read))
    }

    async fn read_own(&self, part: Part, range: Range<u64>) -> Option<Bytes> {
        let Part::Written(chunk) = part else {
            return Some(vec![0; (range.end - range.start) as usize].into());
        };
        Some(part_of(&chunk, &self.base.content.chunks.local(chunk).await?, &range))
    }

    /// Splits `range` by where its bytes are.
    fn parts(&self, range: Range<u64>) -> Vec<(Range<u64>, Part)> {
        let first = self.chunks.partition_point(|chunk| chunk.end() <= range.start);
        let mut chunks = self.chunks[first..].iter().peekable();
        let (mut parts, mut at) = (Vec::new(), range.start);
        while at < range.end {
            let (part, end) = match chunks.next_if(|chunk| chunk.offset <= at) {
                Some(chunk) => (Part::Written(*chunk), chunk.end()),
                None => {
                    let end = chunks.peek().map_or(range.end, |next| next.offset);
                    if at < self.kept {
                        (Part::Base, end.min(self.kept))
                    } else {
                        (Part::Zeros, end)
                    }
                }
            };
            parts.push((at..end.min(range.end), part));
            at = end;
        }
        parts
    }
}

impl Bases {
    pub(crate) fn add(&self, base: &Arc<Snapshot>) {
        let mut bases = self.0.lock();
        bases.retain(|_, base| base.strong_count() > 0);
        bases.insert(base.record.version.clone(), Arc::downgrade(base));
    }

    pub(crate) fn get(&self, version: &Version) -> Option<Arc<Snapshot>> {
        self.0.lock().get(version)?.upgrade()
    }
}
