//! The content of a large file whose unsent changes are in the journal: those, over the server's version.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use larder_proto::{Chunk, Errno, Error, Extent, Result, Version};
use parking_lot::Mutex;

use crate::snapshot::{Snapshot, concat, first_run, part_of};

pub(crate) struct Patched {
    pub base: Arc<Snapshot>,
    /// How much of the base has survived truncation.
    pub kept: u64,
    /// In order. They are held in the cache.
    pub chunks: Arc<[Chunk]>,
}

/// Where some bytes of such a file are.
pub(crate) enum Part {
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

    /// What lies at the start of `range`.
    pub(crate) async fn extent_at(&self, range: Range<u64>) -> Extent {
        match self.first_part(range) {
            (range, Part::Base) => self.base.extent_at(range.start).await.up_to(range.end),
            (range, own @ Part::Written(_)) => match self.read_own(own, range.clone()).await {
                Some(content) => first_run(range.start, &content),
                None => Extent::data(range.end),
            },
            (range, Part::Zeros) => Extent::hole(range.end),
        }
    }

    /// Splits `range` by where its bytes are.
    fn parts(&self, range: Range<u64>) -> Vec<(Range<u64>, Part)> {
        let (mut parts, mut at) = (Vec::new(), range.start);
        while at < range.end {
            let part = self.first_part(at..range.end);
            at = part.0.end;
            parts.push(part);
        }
        parts
    }

    /// `range` is not empty.
    pub(crate) fn first_part(&self, range: Range<u64>) -> (Range<u64>, Part) {
        let at = range.start;
        let next = self.chunks.get(self.chunks.partition_point(|chunk| chunk.end() <= at));
        let gap_end = next.map_or(range.end, |next| next.offset);
        let (part, end) = match next {
            Some(chunk) if chunk.offset <= at => (Part::Written(*chunk), chunk.end()),
            _ if at < self.kept => (Part::Base, gap_end.min(self.kept)),
            _ => (Part::Zeros, gap_end),
        };
        (at..end.min(range.end), part)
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
