//! One version's content: a manifest that never changes, and the chunks that it names.

use std::ops::Range;
use std::sync::{Arc, LazyLock};

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use larder_chunking::BATCH_BYTES;
use larder_lru::Lru;
use larder_proto::Extents;
use larder_proto::limits::{CHUNK_BYTES_MAX, MIB, SEGMENT_CHUNKS_MAX};
use larder_proto::{
    Attributes, Chunk, ChunkId, Errno, Result, Segment, segment_count, segment_index, segment_range,
};
use larder_server::store::Pin;
use parking_lot::Mutex;

use crate::Cluster;
use crate::database::damaged;
use crate::holds::Hold;

const MANIFEST_BYTES_MAX: u64 = 32 * MIB;
/// An object store takes tens of milliseconds for each request, and has no other way to be fast.
pub(crate) const READS_AT_ONCE: usize = 32;

/// The pieces of segments that were used lately, by content and index.
#[derive(Default)]
pub(crate) struct Manifests(Mutex<Lru<(i64, u32), Pieces>>);

type Pieces = Arc<[Extent]>;

/// It is not collected while this lasts.
pub(crate) struct Content {
    cluster: Arc<Cluster>,
    pub hold: Hold,
    pub size: u64,
}

/// The part of a chunk that lies in `range` of a file.
#[derive(Clone, PartialEq)]
pub(crate) struct Extent {
    pub range: Range<u64>,
    pub chunk: Chunk,
    pub serial: Option<i64>,
}

pub(crate) struct Pinned {
    pub content: Content,
    pub attributes: Attributes,
}

impl Content {
    /// For one that has a name just now, or has lost it less than the grace ago.
    pub(crate) fn new(cluster: &Arc<Cluster>, id: i64, size: u64) -> Self {
        Self { cluster: cluster.clone(), hold: cluster.holds.take(id), size }
    }

    /// For one that may have lost its name long ago. ESTALE if it is too late.
    pub(crate) async fn revive(cluster: &Arc<Cluster>, id: i64) -> Result<Self> {
        let hold = cluster.holds.take(id);
        cluster.extend_holds(&[id]).await?;
        let sql = "SELECT size FROM contents WHERE id = $1 AND NOT is_doomed";
        let rows = cluster.database.rows(sql, &[&id]).await?;
        let size: i64 = rows.first().ok_or(Errno::ESTALE)?.get(0);
        Ok(Self { cluster: cluster.clone(), hold, size: size as u64 })
    }

    /// In order, and cut to `range`. What they do not cover is zeros.
    pub(crate) async fn extents(&self, range: Range<u64>) -> Result<Vec<Extent>> {
        let (mut extents, range) = (Vec::new(), range.start..range.end.min(self.size));
        if range.is_empty() {
            return Ok(extents);
        }
        for index in segment_index(range.start)..=segment_index(range.end - 1) {
            let pieces = self.pieces(index).await?;
            extents.extend(pieces.iter().filter_map(|piece| piece.within(&range)));
        }
        Ok(extents)
    }

    /// Fewer bytes only at the end of the file.
    pub(crate) async fn read(&self, range: Range<u64>) -> Result<Bytes> {
        let range = range.start.min(self.size)..range.end.min(self.size);
        self.cluster.assemble(&range, self.extents(range.clone()).await?).await
    }

    /// Reads only where the two manifests differ.
    pub(crate) async fn begins_with(&self, other: &Self) -> Result<bool> {
        let (ours, theirs) = (self.cluster.owners(self).await?, self.cluster.owners(other).await?);
        let is_shared = |index: &u32| ours.get(index) == theirs.get(index);
        for index in (0..segment_count(other.size)).filter(|index| !is_shared(index)) {
            for range in batches(segment_range(index, other.size)) {
                let (a, b) =
                    (self.extents(range.clone()).await?, other.extents(range.clone()).await?);
                if !are_alike(&a, &b)
                    && self.read(range.clone()).await? != other.read(range).await?
                {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    async fn pieces(&self, index: u32) -> Result<Pieces> {
        let (key, manifests) = ((self.hold.id, index), &self.cluster.manifests.0);
        if let Some(pieces) = manifests.lock().get(&key) {
            return Ok(pieces.clone());
        }
        // One snapshot: of a doomed content, some pieces may be gone, and would read as zeros.
        let sql = "SELECT start, hash, length, serial FROM contents LEFT JOIN LATERAL (
                SELECT * FROM pieces WHERE start >= $2 AND start < $3 AND content = coalesce(
                    (SELECT owner FROM loans WHERE content = id AND first <= $5 AND beyond > $5), id
                ) ORDER BY start LIMIT $4
            ) AS piece ON true LEFT JOIN LATERAL (
                SELECT length, serial FROM chunks WHERE chunks.hash = piece.hash LIMIT 1
            ) AS chunk ON true WHERE id = $1 AND NOT is_doomed ORDER BY start";
        let Range { start, end } = segment_range(index, self.size);
        let (start, end, most) = (start as i64, end as i64, SEGMENT_CHUNKS_MAX as i64 + 1);
        let database = &self.cluster.database;
        let rows = database.rows(sql, &[&key.0, &start, &end, &most, &index.cast_signed()]).await?;
        rows.first().ok_or(Errno::ESTALE)?;
        let mut pieces = Vec::new();
        for row in rows {
            let Some(offset) = row.get::<_, Option<i64>>(0) else { break };
            let length = u32::try_from(row.get::<_, i32>(2)).ok();
            let length = length.filter(|&it| (1..=CHUNK_BYTES_MAX).contains(&it.into()));
            let chunk = Chunk {
                id: ChunkId::from_wire(row.get(1)).map_err(damaged)?,
                offset: offset as u64,
                length: length.ok_or_else(|| damaged("a chunk's length is out of range"))?,
            };
            pieces.push(Extent { range: chunk.range(), chunk, serial: Some(row.get(3)) });
        }
        let pieces: Arc<[_]> = pieces.into();
        let weight = 128 + size_of_val(&*pieces) as u64;
        manifests.lock().insert_within(key, pieces.clone(), weight, MANIFEST_BYTES_MAX);
        Ok(pieces)
    }
}

impl Extent {
    pub(crate) fn within(&self, range: &Range<u64>) -> Option<Self> {
        let range = self.range.start.max(range.start)..self.range.end.min(range.end);
        (!range.is_empty()).then_some(Self { range, ..*self })
    }

    pub(crate) fn is_whole(&self) -> bool {
        self.range == self.chunk.range()
    }
}

impl Cluster {
    /// The bytes of `range`, in which all of `extents` lie.
    pub(crate) async fn assemble(&self, range: &Range<u64>, extents: Vec<Extent>) -> Result<Bytes> {
        let part = |Extent { range, chunk, serial }: Extent| async move {
            let [from, to] = [range.start, range.end].map(|at| (at - chunk.offset) as usize);
            Ok::<_, larder_proto::Error>((
                range,
                self.read_chunk(chunk, serial).await?.slice(from..to),
            ))
        };
        let mut parts = stream::iter(extents).map(part).buffer_unordered(READS_AT_ONCE);
        let mut whole = Vec::new();
        while let Some((place, data)) = parts.try_next().await? {
            if place == *range {
                return Ok(data);
            }
            whole.resize((range.end - range.start) as usize, 0);
            whole[(place.start - range.start) as usize..][..data.len()].copy_from_slice(&data);
        }
        whole.resize((range.end - range.start) as usize, 0);
        Ok(whole.into())
    }
}

#[async_trait]
impl Pin for Pinned {
    fn attributes(&self) -> &Attributes {
        &self.attributes
    }

    fn is_settled(&self) -> bool {
        true
    }

    fn reads_at_once(&self) -> usize {
        READS_AT_ONCE
    }

    async fn segment(&self, index: u32) -> Result<Arc<Segment>> {
        let range = segment_range(index, self.content.size);
        let (mut chunks, mut at) = (Vec::new(), range.start);
        for Extent { chunk, .. } in self.content.pieces(index).await?.iter() {
            chunks.extend(zeros(at..chunk.offset).chain([*chunk]));
            at = chunk.end();
        }
        chunks.extend(zeros(at..range.end));
        Segment::new(range, chunks).map(Arc::new).map_err(damaged)
    }

    async fn read(&self, range: Range<u64>) -> Result<Bytes> {
        self.content.read(range).await
    }

    async fn extents(&self, range: Range<u64>) -> Result<Extents> {
        self.content.cluster.extents(&self.content, range).await
    }
}

/// Stretches that are short enough to be read at once.
pub(crate) fn batches(range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let starts = range.clone().step_by(BATCH_BYTES as usize);
    starts.map(move |start| start..range.end.min(start + BATCH_BYTES))
}

/// If so, they stand for the same bytes.
pub(crate) fn are_alike(a: &[Extent], b: &[Extent]) -> bool {
    let place = |extent: &Extent| (extent.range.clone(), extent.chunk);
    a.iter().map(place).eq(b.iter().map(place))
}

fn zeros(hole: Range<u64>) -> impl Iterator<Item = Chunk> {
    static ZEROS: LazyLock<(Vec<u8>, Chunk)> = LazyLock::new(|| {
        let zeros = vec![0; CHUNK_BYTES_MAX as usize];
        let longest = Chunk::of(0, &zeros);
        (zeros, longest)
    });
    hole.clone().step_by(CHUNK_BYTES_MAX as usize).map(move |offset| match hole.end - offset {
        CHUNK_BYTES_MAX.. => Chunk { offset, ..ZEROS.1 },
        length => Chunk::of(offset, &ZEROS.0[..length as usize]),
    })
}
