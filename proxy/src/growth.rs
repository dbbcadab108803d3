//! Takes a session on to what has been appended to its file.
//!
//! The server is shown chunks that the session has, and says whether the file still begins with them.
//! For a large file, the first question shows all that are known, and each later one the two ends.
//! So the result is only presumed to be the server's version, and no other open gets to see it.

use std::sync::Arc;

use bytes::Bytes;
use larder_leases::Subject;
use larder_proto::limits::{PROBES_MAX, SEGMENT_BYTES, SMALL_FILE_BYTES};
use larder_proto::wire::download_request::{Open, Prefix, Read, Request};
use larder_proto::{
    Chunk, Errno, RemotePath, Result, Segment, Version, blocking, segment_index, segment_range,
    wire,
};

use crate::cache::Key;
use crate::link::{Opened, Opening, Patience};
use crate::records::Record;
use crate::snapshot::{Snapshot, concat};
use crate::volume::Volume;

/// What has become of a session's file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Growth {
    /// It ends where it did.
    None,
    /// The session has its new length.
    Grown,
    /// It no longer begins with what the session has.
    Rewritten,
    /// Its path leads to another file, or to none.
    Elsewhere,
}

/// How the server can tell that a file begins with `snapshot`.
pub(crate) fn prefix_of(snapshot: &Snapshot) -> Prefix {
    let record = &snapshot.record;
    let mut probes: Vec<Chunk> = if snapshot.is_presumed && record.size > SMALL_FILE_BYTES {
        let first = record.chunks().next();
        let last = record.segments().pop().and_then(|(_, it)| it.chunks().last().copied());
        first.into_iter().chain(last.filter(|last| Some(*last) != first)).collect()
    } else {
        record.chunks().collect()
    };
    if probes.len() > PROBES_MAX {
        probes.drain(1..=probes.len() - PROBES_MAX);
    }
    let probe = |chunk: Chunk| Read { offset: chunk.offset, chunk: Some(chunk.to_wire()) };
    Prefix {
        version: record.version.to_bytes(),
        file_id: snapshot.attributes.file_id ^ snapshot.content.link.salt,
        size: record.size,
        probes: probes.into_iter().map(probe).collect(),
    }
}

/// Returns the longer snapshot, or why there is none. The lease learns what is at `path`.
pub(crate) async fn grow(
    volume: &Volume,
    path: &RemotePath,
    old: &Snapshot,
) -> Result<Result<Snapshot, Growth>> {
    let (link, size) = (&volume.link, old.record.size);
    if link.is_known_to_lack(wire::Capability::LiveFiles) {
        return Ok(Err(Growth::Rewritten));
    }
    if size > 0 {
        match old.segment(segment_index(size - 1)).await {
            Err(error) if error.is(Errno::ESTALE) => return Ok(Err(Growth::Rewritten)),
            known => drop(known?),
        }
    }
    let known = volume.lease.peek(path).and_then(|seen| seen.attributes);
    if known.is_some_and(|file| file.version == old.attributes.version) {
        return Ok(Err(Growth::None));
    }
    let ask = || async {
        let asking = volume.lease.ask(vec![Subject::Entry(path.clone())]);
        let (caller, extends) = (asking.caller(), Some(prefix_of(old)));
        let open = Open { path: path.to_bytes(), caller, extends, ..Open::default() };
        let (opened, lease) = Opening::start(link, false, Request::Open(open), None).await?;
        asking.found(path, opened.as_ref().map(|(_, it)| &it.attributes), false, lease);
        Ok(opened)
    };
    let opened = match link.retrying(Patience::Brief, ask).await {
        Err(error) if is_another_entry(error.errno()) => None,
        opened => opened?,
    };
    let is_same_file = |opened: &Opened| opened.attributes.may_be_same_file(&old.attributes);
    let Some((stream, opened)) = opened.filter(|(_, opened)| is_same_file(opened)) else {
        return Ok(Err(Growth::Elsewhere));
    };
    let Opened { mut attributes, is_settled, appended, .. } = opened;
    let Some(appended) = appended.filter(|_| attributes.size >= size) else {
        return Ok(Err(Growth::Rewritten));
    };
    if attributes.size == size {
        return Ok(Err(Growth::None));
    }
    let record = Record::new(attributes.version.clone(), is_settled, attributes.size);
    record.inherit(&old.record, |_| true);
    if size + appended.len() as u64 == attributes.size {
        add_tail(old, &record, appended).await?;
    }
    let (record, is_presumed) = (Arc::new(record), size > SMALL_FILE_BYTES);
    if is_presumed {
        let private = Version::from_digest(uuid::Uuid::new_v4().into_bytes());
        attributes = attributes.with_new_content(private);
    } else {
        volume.content.records.put(path, &record).await;
    }
    let mut new = Snapshot::after(old, path, attributes, record, None);
    new.is_presumed = is_presumed;
    Ok(Ok(new.pinned_by(stream.into_pin())))
}

fn is_another_entry(errno: Errno) -> bool {
    use Errno::{EINVAL, EISDIR, ELOOP, ENOENT, ENOTDIR};
    matches!(errno, ENOENT | ENOTDIR | ELOOP | EISDIR | EINVAL)
}

/// Caches the bytes that follow `old`, and gives `record` the segments that they end up in.
async fn add_tail(old: &Snapshot, record: &Record, appended: Bytes) -> Result<()> {
    let (content, mut at, mut data) = (&old.content, old.record.size, appended);
    let mut chunks = Vec::new();
    if !at.is_multiple_of(SEGMENT_BYTES) {
        chunks = old.segment(segment_index(at)).await?.chunks().to_vec();
        // Cut anew with the last chunk, so that the chunks are those that the server would give.
        if let Some(&last) = chunks.last()
            && let Some(bytes) = content.chunks.local(last).await
        {
            (at, data) = (last.offset, concat(vec![bytes, data]));
            chunks.pop();
            if old.is_presumed {
                content.cache.demote(&Key::Chunk(last.id));
            }
        }
    }
    while !data.is_empty() {
        let (index, tiers) = (segment_index(at), content.chunks.clone());
        let range = segment_range(index, record.size);
        let part = data.split_to((range.end - at) as usize);
        chunks.extend(blocking(move || Ok(tiers.cut_and_keep(at, &part, true))).await?);
        at = range.end;
        if let Ok(segment) = Segment::new(range, std::mem::take(&mut chunks)) {
            record.learn(index, Arc::new(segment));
        }
    }
    Ok(())
}
