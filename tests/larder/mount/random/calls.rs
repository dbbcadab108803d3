//! The calls that are compared, and how they are drawn.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use fastrand::Rng;
use rustix::fs::{
    self as sys, AtFlags, CWD, FallocateFlags, FileType, FlockOperation, Mode, OFlags, RenameFlags,
    XattrFlags, flock, renameat_with,
};

use crate::harness::*;
use crate::posix::data_of;

pub(super) const SLOTS: usize = 4;
const TMPFS: sys::FsWord = 0x0102_1994;
const XATTRS: [&str; 2] = ["user.a", "user.b"];

#[derive(Debug)]
pub(super) enum Call {
    Mkdir(String),
    Rmdir(String),
    Unlink(String),
    Symlink(String, &'static str),
    Rename(String, String, RenameFlags),
    Link(String, String),
    /// A socket, since the open of a FIFO would wait.
    MakeNode(String),
    Chmod(String, u32),
    Setgid(String),
    /// Sets it to a value of this length, or removes it.
    Xattr(String, &'static str, Option<usize>),
    Xattrs(String),
    Stat(String),
    List(String),
    Cat(String),
    Open(usize, String, &'static str),
    OpenUnnamed(usize, String),
    /// Links the file in the slot.
    Name(usize, String),
    /// From a slot and an offset to another, and a length.
    Copy((usize, u64), (usize, u64), usize),
    Close(usize),
    Use(usize, Use),
}

#[derive(Debug)]
pub(super) enum Use {
    /// Offset and length.
    Read(u64, usize),
    Write(u64, usize),
    Truncate(u64),
    Allocate(FallocateFlags, u64, usize),
    /// Reads all that is no hole.
    ReadData,
    SetModified(u64),
    Chmod(u32),
    Lock(FlockOperation),
    Stat,
    Sync,
}

/// Few names, so that calls collide. `d` and `e` are mostly directories.
pub(super) fn path(rng: &mut Rng) -> String {
    let parent = rng.choice(["", "", "", "d/", "d/", "e/", "d/e/"]).unwrap();
    format!("{parent}{}", rng.choice(["a", "b", "c"]).unwrap())
}

fn directory(rng: &mut Rng) -> String {
    rng.choice(["d", "d", "e", "e", "d/e", "e/e", "c"]).unwrap().to_owned()
}

impl Call {
    pub(super) fn on_a_name(rng: &mut Rng) -> Self {
        let how = if rng.u8(..4) == 0 { RenameFlags::NOREPLACE } else { RenameFlags::empty() };
        match rng.u8(..28) {
            20..23 => Self::Link(path(rng), path(rng)),
            23 => {
                let mut any = || if rng.u8(..4) == 0 { directory(rng) } else { path(rng) };
                Self::Rename(any(), any(), RenameFlags::EXCHANGE)
            }
            24 if rng.bool() => Self::MakeNode(path(rng)),
            24 => Self::Setgid(directory(rng)),
            25..27 => {
                Self::Xattr(path(rng), rng.choice(XATTRS).unwrap(), rng.usize(..40).checked_sub(10))
            }
            27 => Self::Xattrs(path(rng)),
            0..2 => Self::Mkdir(directory(rng)),
            2 => Self::Rmdir(directory(rng)),
            3..6 => Self::Unlink(path(rng)),
            6 => Self::Symlink(path(rng), rng.choice(["a", "b", "d"]).unwrap()),
            7..10 => Self::Rename(path(rng), path(rng), how),
            10 => Self::Rename(directory(rng), directory(rng), how),
            11 => Self::Chmod(path(rng), 0o700 | rng.u32(..0o100)),
            12..15 => Self::Stat(path(rng)),
            15 => Self::List(String::new()),
            16 => Self::List(directory(rng)),
            _ => Self::Cat(path(rng)),
        }
    }

    pub(super) fn on_a_slot(rng: &mut Rng, span: usize) -> Self {
        let slot = rng.usize(..SLOTS);
        match rng.u8(..15) {
            12 if rng.bool() => Self::OpenUnnamed(slot, rng.choice(["", "d"]).unwrap().to_owned()),
            12 => Self::Name(slot, path(rng)),
            13 => {
                let (from, to) = (rng.u64(..span as u64 / 2), rng.u64(..span as u64));
                Self::Copy((slot, from), (rng.usize(..SLOTS), to), 1 + rng.usize(..span))
            }
            0..3 => Self::Open(
                slot,
                path(rng),
                rng.choice(["r", "r+", "r+", "w", "w+", "a+", "wx"]).unwrap(),
            ),
            3 => Self::Close(slot),
            _ => Self::Use(slot, Use::any(rng, span)),
        }
    }
}

impl Use {
    pub(super) fn any(rng: &mut Rng, span: usize) -> Self {
        let (offset, length) = (rng.u64(..span as u64), 1 + (rng.usize(..span) >> rng.u8(..8)));
        match rng.u8(..19) {
            15..18 => {
                let keep = FallocateFlags::KEEP_SIZE;
                let (punch, zero) = (FallocateFlags::PUNCH_HOLE | keep, FallocateFlags::ZERO_RANGE);
                let how =
                    rng.choice([FallocateFlags::empty(), keep, punch, punch, zero, zero | keep]);
                Self::Allocate(how.unwrap(), offset, length)
            }
            18 => Self::ReadData,
            0..3 => Self::Read(offset, length),
            3..7 => Self::Write(offset, length),
            7 => Self::Truncate(offset),
            8 => Self::SetModified(rng.u64(..1 << 60)),
            9 => Self::Chmod(0o700 | rng.u32(..0o100)),
            10 => Self::Stat,
            11 => Self::Lock(FlockOperation::NonBlockingLockShared),
            12 => Self::Lock(FlockOperation::NonBlockingLockExclusive),
            13 => Self::Lock(FlockOperation::Unlock),
            _ => Self::Sync,
        }
    }

    fn on(&self, mut file: &File) -> io::Result<Vec<u8>> {
        let mut seen = Vec::new();
        match *self {
            Self::Read(offset, length) => {
                file.seek(SeekFrom::Start(offset))?;
                file.take(length as u64).read_to_end(&mut seen)?;
            }
            Self::Write(offset, length) => file.write_all_at(&noise(offset, length), offset)?,
            Self::Truncate(size) => file.set_len(size)?,
            Self::Allocate(how, offset, length) => allocate(file, how, offset, length as u64)?,
            Self::ReadData => {
                // A descriptor that cannot read must fail, whether or not the file has data.
                file.read_at(&mut [0], 0)?;
                seen.resize(file.metadata()?.len() as usize, 0);
                for data in data_of(file) {
                    file.read_exact_at(
                        &mut seen[data.start as usize..data.end as usize],
                        data.start,
                    )?;
                }
            }
            Self::SetModified(nanos) => {
                file.set_modified(UNIX_EPOCH + Duration::from_nanos(nanos))?;
                write!(seen, "{:?}", file.metadata()?.modified()?)?;
            }
            Self::Chmod(mode) => file.set_permissions(Permissions::from_mode(mode))?,
            Self::Lock(how) => flock(file, how)?,
            Self::Stat => seen = describe(&file.metadata()?),
            Self::Sync => file.sync_all()?,
        }
        Ok(seen)
    }
}

/// A folder, and the files that are open in it.
pub(super) struct Program<'a> {
    pub(super) folder: &'a Folder,
    /// Where in it the calls are made.
    pub(super) top: &'a Path,
    pub(super) slots: [Option<File>; SLOTS],
}

impl<'a> Program<'a> {
    pub(super) fn new(folder: &'a Folder, top: &'a str) -> Self {
        Self { folder, top: top.as_ref(), slots: Default::default() }
    }

    /// Returns what the call saw.
    pub(super) fn make(&mut self, call: &Call) -> io::Result<Vec<u8>> {
        let at = |name| self.folder.path(self.top.join(name));
        match call {
            Call::Mkdir(name) => fs::create_dir(at(name))?,
            Call::Rmdir(name) => fs::remove_dir(at(name))?,
            Call::Unlink(name) => fs::remove_file(at(name))?,
            Call::Symlink(name, target) => std::os::unix::fs::symlink(target, at(name))?,
            Call::Rename(from, to, how) => renameat_with(CWD, at(from), CWD, at(to), *how)?,
            Call::Chmod(name, mode) => {
                fs::set_permissions(at(name), Permissions::from_mode(*mode))?
            }
            Call::Link(from, to) => fs::hard_link(at(from), at(to))?,
            Call::MakeNode(name) => sys::mknodat(CWD, at(name), FileType::Socket, Mode::RWXU, 0)?,
            Call::Setgid(name) => {
                fs::set_permissions(at(name).join("."), Permissions::from_mode(0o2755))?
            }
            Call::Xattr(name, key, Some(length)) => {
                sys::lsetxattr(at(name), *key, &noise(1, *length), XattrFlags::empty())?;
            }
            Call::Xattr(name, key, None) => sys::lremovexattr(at(name), *key)?,
            Call::Xattrs(name) => {
                let mut value = [0; 64];
                let read = |key| {
                    sys::lgetxattr(at(name), key, &mut value).map(|length| value[..length].to_vec())
                };
                return Ok(format!("{:?}", XATTRS.map(read)).into());
            }
            Call::OpenUnnamed(slot, name) => {
                let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
                self.slots[*slot] = Some(sys::open(at(name), flags, Mode::RWXU)?.into());
            }
            Call::Name(slot, name) => {
                let handle = format!("/proc/self/fd/{}", self.slot(*slot)?.as_raw_fd());
                sys::linkat(CWD, handle, CWD, at(name), AtFlags::SYMLINK_FOLLOW)?;
            }
            &Call::Copy((source, mut from), (target, mut to), length) => {
                let (source, target) = (self.slot(source)?, self.slot(target)?);
                let copied =
                    sys::copy_file_range(source, Some(&mut from), target, Some(&mut to), length)?;
                return Ok(copied.to_string().into());
            }
            Call::Stat(name) => return Ok(describe(&fs::symlink_metadata(at(name))?)),
            Call::Cat(name) => return fs::read(at(name)),
            Call::List(name) => {
                let mut lines = Vec::new();
                for entry in fs::read_dir(at(name))? {
                    let entry = entry?;
                    lines.push(format!("{:?} {} ", entry.file_name(), entry.file_type()?.is_dir()));
                }
                lines.sort();
                return Ok(lines.concat().into());
            }
            Call::Open(slot, name, mode) => {
                let file = self.folder.open(self.top.join(name), mode)?;
                self.slots[*slot] = file.metadata()?.is_file().then_some(file);
            }
            Call::Close(slot) => self.slots[*slot] = None,
            Call::Use(slot, how) => return how.on(self.slot(*slot)?),
        }
        Ok(Vec::new())
    }

    fn slot(&self, slot: usize) -> io::Result<&File> {
        Ok(self.slots[slot].as_ref().ok_or(io::ErrorKind::NotFound)?)
    }
}

fn describe(found: &Metadata) -> Vec<u8> {
    let size_and_links = (!found.is_dir()).then(|| (found.len(), found.nlink()));
    format!("{:o} {size_and_links:?}", found.mode()).into()
}

/// The local folder may be on tmpfs, which cannot zero a range.
fn allocate(file: &File, how: FallocateFlags, offset: u64, length: u64) -> rustix::io::Result<()> {
    match sys::fallocate(file, how, offset, length) {
        Err(rustix::io::Errno::OPNOTSUPP) if sys::fstatfs(file)?.f_type == TMPFS => {
            sys::fallocate(
                file,
                FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
                offset,
                length,
            )?;
            sys::fallocate(file, how - FallocateFlags::ZERO_RANGE, offset, length)
        }
        allocated => allocated,
    }
}
