//! Decodes the kernel's calls, as `linux/fuse.h` lays them out from version 7.31 on. No I/O.

use std::ops::RangeInclusive;

use bytes::{Buf, Bytes, TryGetError};
use larder_leases::LockMode;
use larder_proto::{Action, AttributeUpdate, Errno, Error, Name, Result, Timestamp, XattrName};
use larder_proxy::{Allocation, Sought};

use crate::changes::NewMode;
use crate::files::{Flags, HandleId, Origin};
use crate::kernel::NodeId;
use crate::locks::{Lock, Owner};
use crate::xattrs::XattrEdit;

#[derive(Clone, Copy, Debug)]
pub(super) struct Header {
    opcode: u32,
    pub unique: u64,
    pub node: NodeId,
    /// 0 for a caller outside the mount's PID namespace.
    pub thread: u32,
    caller: larder_proto::Owner,
}

/// What needs no answer, or is about the connection.
#[derive(Debug)]
pub(super) enum Message {
    Init { major: u32, minor: u32, readahead_bytes: u32, flags: u64 },
    Forget(Vec<(NodeId, u64)>),
    Interrupt { unique: u64 },
    Call(Call),
}

#[derive(Debug)]
pub(super) enum Call {
    Lookup(Name),
    GetAttributes,
    SetAttributes {
        handle: Option<HandleId>,
        size: Option<u64>,
        update: AttributeUpdate,
    },
    /// Without a name, it asks for the list of them. With no `room`, it asks for the length.
    ReadXattr {
        name: Option<XattrName>,
        room: u32,
    },
    EditXattr(XattrEdit),
    ReadLink,
    MakeSymlink {
        name: Name,
        target: Bytes,
        mode: NewMode,
    },
    MakeNode {
        name: Name,
        mode: NewMode,
    },
    MakeDirectory {
        name: Name,
        mode: NewMode,
    },
    Remove {
        name: Name,
        action: Action,
    },
    Rename {
        name: Name,
        to: (NodeId, Name),
        flags: u32,
    },
    Link {
        file: NodeId,
        name: Name,
    },
    Open(Flags),
    Create {
        name: Name,
        mode: NewMode,
        flags: Flags,
    },
    Read {
        handle: HandleId,
        offset: u64,
        length: u32,
    },
    Write {
        handle: HandleId,
        offset: u64,
        data: Bytes,
        origin: Origin,
    },
    Allocate(HandleId, Allocation),
    /// Each handle with its offset. The header's node is the source's.
    Copy {
        from: (HandleId, u64),
        target: NodeId,
        to: (HandleId, u64),
        length: u64,
    },
    Seek {
        handle: HandleId,
        offset: u64,
        sought: Sought,
    },
    Flush {
        handle: HandleId,
        owner: u64,
    },
    Fsync(HandleId),
    Release(HandleId),
    OpenDirectory,
    ReadDirectory {
        handle: u64,
        offset: u64,
        length: u32,
        wants_nodes: bool,
    },
    SyncDirectory,
    ReleaseDirectory(u64),
    Space,
    TestLock {
        handle: HandleId,
        lock: Lock,
    },
    Lock {
        handle: HandleId,
        lock: Lock,
        waits: bool,
    },
    Unlock {
        handle: HandleId,
        owner: Owner,
        range: RangeInclusive<u64>,
    },
    Destroy,
    /// The kernel turns ENOSYS into EOPNOTSUPP, or into a fall-back of its own.
    Unknown,
}

mod opcode {
    pub(super) const LOOKUP: u32 = 1;
    pub(super) const FORGET: u32 = 2;
    pub(super) const GETATTR: u32 = 3;
    pub(super) const SETATTR: u32 = 4;
    pub(super) const READLINK: u32 = 5;
    pub(super) const SYMLINK: u32 = 6;
    pub(super) const MKNOD: u32 = 8;
    pub(super) const MKDIR: u32 = 9;
    pub(super) const UNLINK: u32 = 10;
    pub(super) const RMDIR: u32 = 11;
    pub(super) const RENAME: u32 = 12;
    pub(super) const LINK: u32 = 13;
    pub(super) const OPEN: u32 = 14;
    pub(super) const READ: u32 = 15;
    pub(super) const WRITE: u32 = 16;
    pub(super) const STATFS: u32 = 17;
    pub(super) const RELEASE: u32 = 18;
    pub(super) const FSYNC: u32 = 20;
    pub(super) const SETXATTR: u32 = 21;
    pub(super) const GETXATTR: u32 = 22;
    pub(super) const LISTXATTR: u32 = 23;
    pub(super) const REMOVEXATTR: u32 = 24;
    pub(super) const FLUSH: u32 = 25;
    pub(super) const INIT: u32 = 26;
    pub(super) const OPENDIR: u32 = 27;
    pub(super) const READDIR: u32 = 28;
    pub(super) const RELEASEDIR: u32 = 29;
    pub(super) const FSYNCDIR: u32 = 30;
    pub(super) const GETLK: u32 = 31;
    pub(super) const SETLK: u32 = 32;
    pub(super) const SETLKW: u32 = 33;
    pub(super) const CREATE: u32 = 35;
    pub(super) const INTERRUPT: u32 = 36;
    pub(super) const DESTROY: u32 = 38;
    pub(super) const BATCH_FORGET: u32 = 42;
    pub(super) const FALLOCATE: u32 = 43;
    pub(super) const READDIRPLUS: u32 = 44;
    pub(super) const RENAME2: u32 = 45;
    pub(super) const LSEEK: u32 = 46;
    pub(super) const COPY_FILE_RANGE: u32 = 47;
    pub(super) const TMPFILE: u32 = 51;
}

/// The fields of a message, in order.
struct Fields<'a>(&'a [u8]);

/// The error is for the kernel's call. `None` if not even the header is whole.
pub(super) fn decode(message: &[u8]) -> Option<(Header, Result<Message>)> {
    let mut fields = Fields(message);
    let header = fields.header().ok()?;
    Some((header, fields.message(header)))
}

impl Fields<'_> {
    fn header(&mut self) -> Result<Header> {
        let (opcode, unique, node) = (self.skip(4)?.u32()?, self.u64()?, NodeId(self.u64()?));
        let (caller, thread) = (larder_proto::Owner::new(self.u32()?, self.u32()?), self.u32()?);
        self.skip(4).map(|_| Header { opcode, unique, node, thread, caller })
    }

    fn message(&mut self, header: Header) -> Result<Message> {
        const INIT_EXT: u32 = 1 << 30;
        Ok(match header.opcode {
            opcode::INIT => {
                let (major, minor, readahead_bytes, low) =
                    (self.u32()?, self.u32()?, self.u32()?, self.u32()?);
                let high = if low & INIT_EXT == 0 { 0 } else { self.u32()? };
                let flags = u64::from(high) << 32 | u64::from(low);
                Message::Init { major, minor, readahead_bytes, flags }
            }
            opcode::FORGET => Message::Forget(vec![(header.node, self.u64()?)]),
            opcode::BATCH_FORGET => {
                let count = self.u32()?;
                self.skip(4)?;
                let forgotten = (0..count).map(|_| Ok((NodeId(self.u64()?), self.u64()?)));
                Message::Forget(forgotten.collect::<Result<_>>()?)
            }
            opcode::INTERRUPT => Message::Interrupt { unique: self.u64()? },
            _ => Message::Call(self.call(header)?),
        })
    }

    fn call(&mut self, Header { opcode, caller, .. }: Header) -> Result<Call> {
        Ok(match opcode {
            opcode::LOOKUP => Call::Lookup(self.name()?),
            opcode::GETATTR => Call::GetAttributes,
            opcode::SETATTR => self.set_attributes()?,
            opcode::GETXATTR => {
                Call::ReadXattr { room: self.u32()?, name: Some(self.skip(4)?.xattr_name()?) }
            }
            opcode::LISTXATTR => Call::ReadXattr { room: self.u32()?, name: None },
            opcode::SETXATTR => self.set_xattr()?,
            opcode::REMOVEXATTR => {
                let name = self.xattr_name()?;
                Call::EditXattr(XattrEdit { name, value: None, expects_presence: Some(true) })
            }
            opcode::READLINK => Call::ReadLink,
            opcode::SYMLINK => Call::MakeSymlink {
                name: self.name()?,
                target: Bytes::copy_from_slice(self.text()?),
                mode: NewMode { mode: 0o777, umask: 0, creator: caller },
            },
            opcode::MKNOD => {
                let mode =
                    NewMode { mode: self.u32()?, umask: self.skip(4)?.u32()?, creator: caller };
                Call::MakeNode { mode, name: self.skip(4)?.name()? }
            }
            opcode::MKDIR => {
                Call::MakeDirectory { mode: self.new_mode(caller)?, name: self.name()? }
            }
            opcode::UNLINK => Call::Remove { name: self.name()?, action: Action::RemoveFile },
            opcode::RMDIR => Call::Remove { name: self.name()?, action: Action::RemoveDirectory },
            opcode::RENAME | opcode::RENAME2 => {
                let directory = NodeId(self.u64()?);
                let [flags, _] =
                    if opcode == opcode::RENAME2 { [self.u32()?, self.u32()?] } else { [0; 2] };
                Call::Rename { flags, name: self.name()?, to: (directory, self.name()?) }
            }
            opcode::LINK => Call::Link { file: NodeId(self.u64()?), name: self.name()? },
            opcode::TMPFILE => Call::Create {
                flags: Flags { unnamed: true, truncate: true, ..self.open_flags()? },
                mode: self.new_mode(caller)?,
                // It says where the file is staged, and is never shown.
                name: Name::new(format!(".larder-{:032x}", fastrand::u128(..)).as_bytes())?,
            },
            opcode::OPEN => Call::Open(self.open_flags()?),
            opcode::CREATE => Call::Create {
                flags: self.open_flags()?,
                mode: self.new_mode(caller)?,
                name: self.skip(4)?.name()?,
            },
            opcode::READ => {
                Call::Read { handle: self.handle()?, offset: self.u64()?, length: self.u32()? }
            }
            opcode::WRITE => self.write()?,
            opcode::FALLOCATE => Call::Allocate(self.handle()?, self.allocation()?),
            opcode::COPY_FILE_RANGE => Call::Copy {
                from: (self.handle()?, self.u64()?),
                target: NodeId(self.u64()?),
                to: (self.handle()?, self.u64()?),
                length: self.u64()?,
            },
            opcode::LSEEK => Call::Seek {
                handle: self.handle()?,
                offset: self.u64()?,
                sought: match self.u32()?.cast_signed() {
                    libc::SEEK_DATA => Sought::Data,
                    libc::SEEK_HOLE => Sought::Hole,
                    _ => return Err(Errno::EINVAL.into()),
                },
            },
            opcode::FLUSH => Call::Flush { handle: self.handle()?, owner: self.skip(8)?.u64()? },
            opcode::FSYNC => Call::Fsync(self.handle()?),
            opcode::RELEASE => Call::Release(self.handle()?),
            opcode::OPENDIR => Call::OpenDirectory,
            opcode::READDIR | opcode::READDIRPLUS => {
                let (handle, offset, length) = (self.u64()?, self.u64()?, self.u32()?);
                Call::ReadDirectory {
                    handle,
                    offset,
                    length,
                    wants_nodes: opcode == opcode::READDIRPLUS,
                }
            }
            opcode::FSYNCDIR => Call::SyncDirectory,
            opcode::RELEASEDIR => Call::ReleaseDirectory(self.u64()?),
            opcode::STATFS => Call::Space,
            opcode::GETLK | opcode::SETLK | opcode::SETLKW => self.lock(opcode)?,
            opcode::DESTROY => Call::Destroy,
            _ => Call::Unknown,
        })
    }

    fn set_attributes(&mut self) -> Result<Call> {
        let valid = self.u32()?;
        let (handle, size) = (self.skip(4)?.handle()?, self.u64()?);
        let seconds = [self.skip(8)?.u64()?, self.u64()?];
        let nanos = [self.skip(8)?.u32()?, self.u32()?];
        let (mode, uid, gid) = (self.skip(4)?.u32()?, self.skip(4)?.u32()?, self.u32()?);
        let [
            has_mode,
            has_uid,
            has_gid,
            has_size,
            has_atime,
            has_mtime,
            has_handle,
            is_atime_now,
            is_mtime_now,
        ] = std::array::from_fn(|bit| valid >> bit & 1 == 1);
        let time = |at: usize, is_now| {
            if is_now {
                Timestamp::now()
            } else {
                Timestamp::new(seconds[at].cast_signed(), nanos[at])
            }
        };
        let update = AttributeUpdate {
            mode: has_mode.then_some(mode & AttributeUpdate::MODE_MASK),
            accessed: has_atime.then(|| time(0, is_atime_now)),
            // A truncate brings the present time along, which it sets anyway.
            modified: (has_mtime && !has_size).then(|| time(1, is_mtime_now)),
            setgid: has_mode.then_some(mode & AttributeUpdate::SETGID != 0),
            owner: larder_proto::Owner::of(has_uid.then_some(uid), has_gid.then_some(gid)),
            ..Default::default()
        };
        let (handle, size) = (has_handle.then_some(handle), has_size.then_some(size));
        Ok(Call::SetAttributes { handle, size, update })
    }

    fn set_xattr(&mut self) -> Result<Call> {
        let (length, flags, name) = (self.u32()?, self.u32()?.cast_signed(), self.xattr_name()?);
        let value = Bytes::copy_from_slice(self.0.get(..length as usize).ok_or_else(too_short)?);
        let expects_presence = match flags {
            0 => None,
            libc::XATTR_CREATE => Some(false),
            libc::XATTR_REPLACE => Some(true),
            _ => return Err(Errno::EINVAL.into()),
        };
        Ok(Call::EditXattr(XattrEdit { name, value: Some(value), expects_presence }))
    }

    fn write(&mut self) -> Result<Call> {
        const FROM_PAGE_CACHE: u32 = 1;
        let (handle, offset, length, how) = (self.handle()?, self.u64()?, self.u32()?, self.u32()?);
        let open_flags = self.skip(8)?.u32()?.cast_signed();
        let data = self.skip(4)?.0.get(..length as usize).ok_or_else(too_short)?;
        let origin = if how & FROM_PAGE_CACHE != 0 {
            Origin::Mapping
        } else if open_flags & libc::O_APPEND != 0 {
            Origin::Append
        } else {
            Origin::Write
        };
        Ok(Call::Write { handle, offset, data: Bytes::copy_from_slice(data), origin })
    }

    fn allocation(&mut self) -> Result<Allocation> {
        let (offset, length, mode) = (self.u64()?, self.u64()?, self.u32()?.cast_signed());
        let (zeros, reserves) = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => (false, true),
            libc::FALLOC_FL_ZERO_RANGE => (true, true),
            libc::FALLOC_FL_PUNCH_HOLE => (true, false),
            _ => return Err(Errno::EOPNOTSUPP.into()),
        };
        let keeps_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
        Ok(Allocation { offset, length, zeros, reserves, keeps_size })
    }

    fn lock(&mut self, opcode: u32) -> Result<Call> {
        const IS_FLOCK: u32 = 1;
        let (handle, owner, range) = (self.handle()?, self.u64()?, self.u64()?..=self.u64()?);
        let (kind, pid) = (self.u32()?.cast_signed(), self.u32()?);
        let owner =
            if self.u32()? & IS_FLOCK == 0 { Owner::Fcntl(owner) } else { Owner::Flock(owner) };
        if range.is_empty() {
            return Err(Errno::EINVAL.into());
        }
        let mode = if kind == libc::F_RDLCK { LockMode::Shared } else { LockMode::Exclusive };
        Ok(match opcode {
            opcode::GETLK => Call::TestLock { handle, lock: Lock { owner, pid, range, mode } },
            _ if kind == libc::F_UNLCK => Call::Unlock { handle, owner, range },
            _ => Call::Lock {
                handle,
                lock: Lock { owner, pid, range, mode },
                waits: opcode == opcode::SETLKW,
            },
        })
    }

    fn open_flags(&mut self) -> Result<Flags> {
        /// The kernel's own flag on the open that execve(2) makes.
        const FMODE_EXEC: i32 = 0x20;
        let how = self.u32()?.cast_signed();
        Ok(Flags {
            write: how & libc::O_ACCMODE != libc::O_RDONLY,
            update: how & libc::O_ACCMODE == libc::O_RDWR,
            append: how & libc::O_APPEND != 0,
            truncate: how & libc::O_TRUNC != 0,
            create: false,
            exclusive: how & libc::O_EXCL != 0,
            execute: how & FMODE_EXEC != 0,
            unnamed: false,
        })
    }

    fn new_mode(&mut self, creator: larder_proto::Owner) -> Result<NewMode> {
        Ok(NewMode { mode: self.u32()?, umask: self.u32()?, creator })
    }

    fn handle(&mut self) -> Result<HandleId> {
        self.u64().map(HandleId)
    }

    fn name(&mut self) -> Result<Name> {
        Name::new(self.text()?)
    }

    /// Another namespace than `user.` gets EOPNOTSUPP, after which `ls` asks no more.
    fn xattr_name(&mut self) -> Result<XattrName> {
        XattrName::new(self.text()?)
    }

    /// Up to a NUL.
    fn text(&mut self) -> Result<&[u8]> {
        let end = self.0.iter().position(|&byte| byte == 0).ok_or_else(too_short)?;
        let (text, rest) = self.0.split_at(end);
        self.0 = &rest[1..];
        Ok(text)
    }

    fn u32(&mut self) -> Result<u32> {
        self.0.try_get_u32_ne().map_err(|_: TryGetError| too_short())
    }

    fn u64(&mut self) -> Result<u64> {
        self.0.try_get_u64_ne().map_err(|_: TryGetError| too_short())
    }

    fn skip(&mut self, bytes: usize) -> Result<&mut Self> {
        self.0 = self.0.get(bytes..).ok_or_else(too_short)?;
        Ok(self)
    }
}

fn too_short() -> Error {
    Error::new(Errno::EIO, "the kernel's message is too short")
}

#[cfg(test)]
mod tests {
    use bytes::BufMut;

    use super::*;

    fn message(opcode: u32, body: &[u8]) -> Vec<u8> {
        let mut bytes = Vec::new();
        bytes.put_u32_ne(40 + body.len() as u32);
        bytes.put_u32_ne(opcode);
        bytes.put_bytes(0, 32);
        [&bytes, body].concat()
    }

    #[test]
    fn flock_is_told_from_fcntl_by_its_flag_alone() {
        for (flag, expected) in [(0, Owner::Fcntl(7)), (1, Owner::Flock(7))] {
            let mut body = [3, 7, 0, i64::MAX as u64].map(u64::to_ne_bytes).concat();
            body.extend([libc::F_WRLCK as u32, 99, flag, 0].map(u32::to_ne_bytes).concat());
            let (_, decoded) = decode(&message(opcode::SETLKW, &body)).unwrap();
            let Ok(Message::Call(Call::Lock { handle, lock, waits: true })) = decoded else {
                panic!("{decoded:?}");
            };
            assert_eq!((handle, lock.owner, lock.pid), (HandleId(3), expected, 99));
        }
    }

    #[test]
    fn message_that_is_cut_short_is_an_error_or_reads_as_the_whole_one() {
        let mut rng = fastrand::Rng::with_seed(1);
        // A time that is set to now would differ between the two, and so would a made-up name.
        for opcode in (0..60).filter(|it| ![opcode::SETATTR, opcode::TMPFILE].contains(it)) {
            let body: Vec<_> = (0..96).map(|_| *rng.choice(b"\0\0\0\x01a").unwrap()).collect();
            let whole = message(opcode, &body);
            let read = |bytes| Some(format!("{:?}", decode(bytes)?.1.ok()?));
            for length in 0..whole.len() {
                assert!(
                    read(&whole[..length]).is_none_or(|it| Some(it) == read(&whole)),
                    "{opcode}"
                );
            }
        }
    }
}
