//! Turns results into FUSE replies.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use fuser::{
    FileAttr, FileType, Generation, INodeNo, ReplyAttr, ReplyDirectory, ReplyDirectoryPlus,
    ReplyEmpty, ReplyEntry,
};
use larder_proto::{Attributes, Error, Kind, Result, Timestamp};
use rustix::process::{getegid, geteuid};

use crate::listing::Sink;
use crate::names::{Found, Lookup};
use crate::tree::NodeId;

/// Programs size their reads and writes by this, and each is a call to us.
const PREFERRED_IO_BYTES: u32 = 128 << 10;
/// An id is reused only after the kernel has forgotten it.
pub(super) const GENERATION: Generation = Generation(0);

pub(super) static OWNER: std::sync::LazyLock<(u32, u32)> =
    std::sync::LazyLock::new(|| (geteuid().as_raw(), getegid().as_raw()));

pub(super) fn errno(error: &Error) -> fuser::Errno {
    tracing::debug!("answering {}: {error}", error.errno().name());
    fuser::Errno::from_i32(error.errno().raw_os_error())
}

pub(super) fn empty(reply: ReplyEmpty, result: Result<()>) {
    match result {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(&error)),
    }
}

pub(super) fn attributes(reply: ReplyAttr, result: Result<Found>) {
    match result {
        Ok(found) => reply.attr(&found.attributes_ttl, &file_attr(found.node, &found.attributes)),
        Err(error) => reply.error(errno(&error)),
    }
}

pub(super) fn entry(reply: ReplyEntry, result: Result<Lookup>) {
    match result {
        Ok(Lookup::Found(found)) => {
            reply.entry_with_ttls(
                &found.attributes_ttl,
                &found.name_ttl,
                &file_attr(found.node, &found.attributes),
                GENERATION,
            );
        }
        Ok(Lookup::AbsentFor(Duration::ZERO)) => reply.error(fuser::Errno::ENOENT),
        // Node 0 is how an absent name gets cached.
        Ok(Lookup::AbsentFor(ttl)) => {
            reply.entry(
                &ttl,
                &file_attr(NodeId(0), &Attributes::of_new_file(0, Timestamp::default())),
                GENERATION,
            );
        }
        Err(error) => reply.error(errno(&error)),
    }
}

impl Sink for ReplyDirectory {
    const WANTS_NODES: bool = false;

    fn finish(self, result: Result<()>) {
        match result {
            Ok(()) => self.ok(),
            Err(error) => self.error(errno(&error)),
        }
    }

    fn add(&mut self, next_offset: u64, name: &[u8], found: &Found) -> bool {
        !Self::add(
            self,
            INodeNo(found.node.0),
            next_offset,
            file_type(found.attributes.kind),
            OsStr::from_bytes(name),
        )
    }
}

impl Sink for ReplyDirectoryPlus {
    const WANTS_NODES: bool = true;

    fn finish(self, result: Result<()>) {
        match result {
            Ok(()) => self.ok(),
            Err(error) => self.error(errno(&error)),
        }
    }

    fn add(&mut self, next_offset: u64, name: &[u8], found: &Found) -> bool {
        let attr = file_attr(found.node, &found.attributes);
        !Self::add(
            self,
            attr.ino,
            next_offset,
            OsStr::from_bytes(name),
            &found.name_ttl,
            &attr,
            GENERATION,
        )
    }
}

pub(super) fn file_attr(node: NodeId, attributes: &Attributes) -> FileAttr {
    FileAttr {
        ino: INodeNo(node.0),
        size: attributes.size,
        blocks: attributes.size.div_ceil(512),
        atime: attributes.accessed.into(),
        mtime: attributes.modified.into(),
        ctime: attributes.changed.into(),
        crtime: attributes.modified.into(),
        kind: file_type(attributes.kind),
        perm: attributes.mode as u16,
        nlink: attributes.links,
        uid: OWNER.0,
        gid: OWNER.1,
        rdev: 0,
        blksize: PREFERRED_IO_BYTES,
        flags: 0,
    }
}

fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}
