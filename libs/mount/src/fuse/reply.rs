//! Encodes answers for the kernel, as `linux/fuse.h` lays them out. No I/O.

use std::sync::LazyLock;
use std::time::Duration;

use bytes::{BufMut, Bytes};
use larder_leases::LockMode;
use larder_proto::limits::NAME_BYTES_MAX;
use larder_proto::{Error, Kind, wire};
use rustix::process::{getegid, geteuid};

use crate::files::{Flags, HandleId};
use crate::inodes::Found;
use crate::kernel::NodeId;
use crate::listings::{Line, Sink};
use crate::locks::Lock;

/// Programs size their reads and writes by this, and each is a call to us.
const PREFERRED_IO_BYTES: u32 = 128 << 10;
const BLOCK_BYTES: u32 = 4096;
const ATTRIBUTES_BYTES: usize = 88;
const ENTRY_BYTES: usize = 40 + ATTRIBUTES_BYTES;
const LINE_BYTES: usize = 24;
const OPEN_BYPASSES_CACHE: u32 = 1;
const OPEN_KEEPS_CACHE: u32 = 1 << 1;
const OPEN_NEEDS_NO_FLUSH: u32 = 1 << 5;

/// The mounting user, who has every entry whose owner is not shown.
pub(super) static OWNER: LazyLock<(u32, u32)> =
    LazyLock::new(|| (geteuid().as_raw(), getegid().as_raw()));

/// An answer without its header.
pub(super) struct Reply {
    pub errno: i32,
    pub body: Bytes,
    /// The node of which it counts one lookup.
    pub looked_up: Option<NodeId>,
}

/// The answer to READDIR or READDIRPLUS.
pub(super) struct Listing {
    body: Vec<u8>,
    bytes_max: usize,
    wants_nodes: bool,
}

impl Reply {
    pub(super) fn empty((): ()) -> Self {
        Self::data(Bytes::new())
    }

    pub(super) fn errno(errno: i32) -> Self {
        Self { errno, ..Self::empty(()) }
    }

    pub(super) fn error(error: Error) -> Self {
        tracing::debug!("answering {}: {error}", error.errno().name());
        Self::errno(error.errno().raw_os_error())
    }

    pub(super) fn data(body: Bytes) -> Self {
        Self { errno: 0, body, looked_up: None }
    }

    pub(super) fn entry(found: Found) -> Self {
        Self { looked_up: Some(found.node), ..Self::of(|body| put_entry(body, &found)) }
    }

    /// Node 0 is how an absent name gets cached.
    pub(super) fn absent(ttl: Duration) -> Self {
        if ttl.is_zero() {
            return Self::errno(libc::ENOENT);
        }
        Self::of(|body| {
            put_entry_head(body, NodeId(0), ttl, Duration::ZERO);
            body.put_bytes(0, ATTRIBUTES_BYTES);
        })
    }

    pub(super) fn attributes(found: Found) -> Self {
        Self::of(|body| {
            body.put_u64_ne(found.attributes_ttl.as_secs());
            put_words(body, [found.attributes_ttl.subsec_nanos(), 0]);
            put_attributes(body, &found);
        })
    }

    pub(super) fn opened((handle, needs_flush): (HandleId, bool), how: Flags) -> Self {
        let flags = caching(how) | if needs_flush { 0 } else { OPEN_NEEDS_NO_FLUSH };
        Self::of(|body| put_open(body, handle.0, flags))
    }

    pub(super) fn opened_directory(handle: u64) -> Self {
        Self::of(|body| put_open(body, handle, 0))
    }

    pub(super) fn created((found, handle): (Found, HandleId), how: Flags) -> Self {
        Self::of(|body| {
            put_entry(body, &found);
            put_open(body, handle.0, caching(how));
        })
    }

    pub(super) fn xattr(value: Bytes, room: u32) -> Self {
        match room {
            0 => Self::of(|body| put_words(body, [value.len() as u32, 0])),
            _ if value.len() > room as usize => Self::errno(libc::ERANGE),
            _ => Self::data(value),
        }
    }

    pub(super) fn written(length: u32) -> Self {
        Self::of(|body| put_words(body, [length, 0]))
    }

    pub(super) fn offset(offset: u64) -> Self {
        Self::of(|body| body.put_u64_ne(offset))
    }

    pub(super) fn space(space: wire::Space) -> Self {
        Self::of(|body| {
            for bytes in [space.total_bytes, space.free_bytes, space.available_bytes] {
                body.put_u64_ne(bytes / u64::from(BLOCK_BYTES));
            }
            body.put_u64_ne(space.total_files);
            body.put_u64_ne(space.free_files);
            put_words(body, [BLOCK_BYTES, NAME_BYTES_MAX as u32, BLOCK_BYTES]);
            put_words(body, [0; 7]);
        })
    }

    pub(super) fn lock(lock: Option<Lock>) -> Self {
        let (range, kind, pid) = match lock {
            Some(Lock { range, mode: LockMode::Shared, pid, .. }) => (range, libc::F_RDLCK, pid),
            Some(Lock { range, mode: LockMode::Exclusive, pid, .. }) => (range, libc::F_WRLCK, pid),
            None => (0..=0, libc::F_UNLCK, 0),
        };
        Self::of(|body| {
            body.put_u64_ne(*range.start());
            body.put_u64_ne(*range.end());
            put_words(body, [kind.cast_unsigned(), pid]);
        })
    }

    pub(super) fn of(fill: impl FnOnce(&mut Vec<u8>)) -> Self {
        let mut body = Vec::with_capacity(2 * ENTRY_BYTES);
        fill(&mut body);
        Self::data(body.into())
    }
}

impl Listing {
    pub(super) fn new(bytes_max: u32, wants_nodes: bool) -> Self {
        Self {
            body: Vec::with_capacity(bytes_max as usize),
            bytes_max: bytes_max as usize,
            wants_nodes,
        }
    }

    pub(super) fn into_reply(self) -> Reply {
        Reply::data(self.body.into())
    }
}

impl Sink for Listing {
    fn wants_nodes(&self) -> bool {
        self.wants_nodes
    }

    fn has_room_for(&self, name: &[u8]) -> bool {
        let entry = if self.wants_nodes { ENTRY_BYTES } else { 0 };
        self.body.len() + entry + LINE_BYTES + name.len().next_multiple_of(8) <= self.bytes_max
    }

    fn add(&mut self, Line { next_offset, name, kind, number, found }: Line<'_>) {
        let body = &mut self.body;
        match found {
            Some(found) => put_entry(body, &found),
            None if self.wants_nodes => body.put_bytes(0, ENTRY_BYTES),
            None => {}
        }
        body.put_u64_ne(number);
        body.put_u64_ne(next_offset);
        put_words(body, [name.len() as u32, file_type(kind) >> 12]);
        body.put_slice(name);
        body.resize(body.len().next_multiple_of(8), 0);
    }
}

pub(super) fn put_words<const N: usize>(body: &mut Vec<u8>, words: [u32; N]) {
    body.put_slice(words.map(u32::to_ne_bytes).as_flattened());
}

fn put_entry(body: &mut Vec<u8>, found: &Found) {
    put_entry_head(body, found.node, found.name_ttl, found.attributes_ttl);
    put_attributes(body, found);
}

/// The generation is always 0, since no node's id is used twice.
fn put_entry_head(body: &mut Vec<u8>, node: NodeId, name_ttl: Duration, attributes_ttl: Duration) {
    for word in [node.0, 0, name_ttl.as_secs(), attributes_ttl.as_secs()] {
        body.put_u64_ne(word);
    }
    put_words(body, [name_ttl.subsec_nanos(), attributes_ttl.subsec_nanos()]);
}

fn put_attributes(body: &mut Vec<u8>, Found { number, attributes, .. }: &Found) {
    let times = [attributes.accessed, attributes.modified, attributes.changed];
    for word in [*number, attributes.size, attributes.allocated_bytes().div_ceil(512)] {
        body.put_u64_ne(word);
    }
    for time in times {
        body.put_i64_ne(time.seconds());
    }
    put_words(body, times.map(|time| time.nanos()));
    let mode = file_type(attributes.kind) | attributes.mode;
    let (uid, gid) =
        (attributes.owner.uid.unwrap_or(OWNER.0), attributes.owner.gid.unwrap_or(OWNER.1));
    put_words(body, [mode, attributes.links, uid, gid, 0, PREFERRED_IO_BYTES, 0]);
}

fn caching(how: Flags) -> u32 {
    OPEN_KEEPS_CACHE | if how.bypasses_pages() { OPEN_BYPASSES_CACHE } else { 0 }
}

fn put_open(body: &mut Vec<u8>, handle: u64, flags: u32) {
    body.put_u64_ne(handle);
    put_words(body, [flags, 0]);
}

fn file_type(kind: Kind) -> u32 {
    match kind {
        Kind::File => libc::S_IFREG,
        Kind::Directory => libc::S_IFDIR,
        Kind::Symlink => libc::S_IFLNK,
        Kind::Fifo => libc::S_IFIFO,
        Kind::Socket => libc::S_IFSOCK,
        Kind::CharDevice => libc::S_IFCHR,
        Kind::BlockDevice => libc::S_IFBLK,
    }
}
