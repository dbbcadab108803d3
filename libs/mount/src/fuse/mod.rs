//! Adapts the kernel's calls. It holds no policy.
//!
//! What is not here gets ENOSYS, which the kernel turns into EOPNOTSUPP or a fall-back of its own.

mod dispatch;
mod replies;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use std::time::SystemTime;

use bytes::Bytes;
use fuser::*;
use larder_proto::limits::NAME_BYTES_MAX;
use larder_proto::{Action, AttributeUpdate, Errno, Name, Result, Timestamp};

pub(crate) use self::dispatch::Adapter;
use self::replies::{GENERATION, OWNER, errno, file_attr};

use crate::files::{Flags, Origin};
use crate::listing::Sink;
use crate::locks::{Family, Lock, Mode, WHOLE_FILE};
use crate::names::Lookup;
use crate::tree::NodeId;

const WRITE_BYTES_MAX: u32 = 1 << 20;
const BACKGROUND_CALLS_MAX: u16 = 256;
const BLOCK_BYTES: u32 = 4096;
/// The kernel's own flag on the open that execve(2) makes.
const FMODE_EXEC: i32 = 0x20;
impl Adapter {
    fn list(
        &self,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: impl Sink + Send + 'static,
    ) {
        self.run(|fs| async move {
            let listed = fs.read_directory(id(ino), handle.0, offset, &mut reply).await;
            reply.finish(listed);
        });
    }

    fn remove(&self, parent: INodeNo, name: &OsStr, action: Action, reply: ReplyEmpty) {
        let name = checked(name);
        self.run(|fs| async move {
            replies::empty(reply, async { fs.remove(id(parent), &name?, action).await }.await)
        });
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let mut wanted = InitFlags::FUSE_ATOMIC_O_TRUNC
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_POSIX_LOCKS
            | InitFlags::FUSE_FLOCK_LOCKS
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_EXPLICIT_INVAL_DATA;
        // Without a lease the kernel may keep nothing that a listing tells it.
        wanted.set(InitFlags::FUSE_DO_READDIRPLUS, self.fs.proxy.takes_leases());
        // These refuse only values beyond the kernel's limits, and then its defaults stand.
        let _ = config.add_capabilities(wanted & config.capabilities());
        let _ = config.set_max_write(WRITE_BYTES_MAX);
        let _ = config.set_max_background(BACKGROUND_CALLS_MAX);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = checked(name);
        self.run(|fs| async move {
            replies::entry(reply, async { fs.lookup(id(parent), &name?).await }.await)
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        self.fs.tree.lock().forget(id(ino), count);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.run(|fs| async move { replies::attributes(reply, fs.attributes(id(ino)).await) });
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        if (uid.unwrap_or(OWNER.0), gid.unwrap_or(OWNER.1)) != *OWNER {
            return reply.error(fuser::Errno::EPERM);
        }
        let time = |time| {
            if let TimeOrNow::SpecificTime(time) = time { time.into() } else { Timestamp::now() }
        };
        let update = AttributeUpdate {
            mode: mode.map(|mode| mode & AttributeUpdate::MODE_MASK),
            accessed: atime.map(time),
            // A truncate brings the present time along, which it sets anyway.
            modified: mtime.map(time).filter(|_| size.is_none()),
        };
        let thread = request.pid();
        self.run(|fs| async move {
            let set = async {
                if let Some(size) = size {
                    fs.truncate(id(ino), handle.map(|handle| handle.0), size, thread).await?;
                }
                fs.set_attributes(id(ino), update).await?;
                fs.attributes(id(ino)).await
            };
            replies::attributes(reply, set.await);
        });
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        let target = self.fs.tree.lock().node(id(ino)).map(|node| node.attributes.target.clone());
        match target {
            Ok(target) => reply.data(&target),
            Err(error) => reply.error(errno(&error)),
        }
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        if mode & libc::S_IFMT != libc::S_IFREG {
            return reply.error(fuser::Errno::EPERM);
        }
        let (name, thread) = (checked(name), request.pid());
        self.run(|fs| async move {
            let made = async {
                let mode = fs.mode_in(id(parent), mode, umask).await?;
                let (found, handle) = fs
                    .create(
                        (id(parent), &name?),
                        mode,
                        flags(libc::O_WRONLY | libc::O_EXCL),
                        thread,
                    )
                    .await?;
                let published = fs.flush(handle, None).await;
                fs.release(handle);
                published
                    .inspect_err(|_| fs.tree.lock().forget(found.node, 1))
                    .map(|()| Lookup::Found(found))
            };
            replies::entry(reply, made.await);
        });
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let name = checked(name);
        self.run(|fs| async move {
            let made = async {
                let mode = fs.mode_in(id(parent), mode, umask).await?;
                fs.make(id(parent), &name?, Action::MakeDirectory { mode }).await
            };
            replies::entry(reply, made.await.map(Lookup::Found));
        });
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let (name, target) = (checked(name), Bytes::copy_from_slice(target.as_os_str().as_bytes()));
        self.run(|fs| async move {
            let made = async { fs.make(id(parent), &name?, Action::MakeSymlink { target }).await };
            replies::entry(reply, made.await.map(Lookup::Found));
        });
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(parent, name, Action::RemoveFile, reply);
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(parent, name, Action::RemoveDirectory, reply);
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        how: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        if !RenameFlags::RENAME_NOREPLACE.contains(how) {
            return reply.error(fuser::Errno::EINVAL);
        }
        let (name, new_name) = (checked(name), checked(new_name));
        self.run(|fs| async move {
            let renamed = async {
                fs.rename((id(parent), &name?), (id(new_parent), &new_name?), !how.is_empty()).await
            };
            replies::empty(reply, renamed.await);
        });
    }

    /// EPERM is what a file system without hard links says, and what makes git and cp fall back.
    fn link(&self, _: &Request, _: INodeNo, _: INodeNo, _: &OsStr, reply: ReplyEntry) {
        reply.error(fuser::Errno::EPERM);
    }

    fn open(
        &self,
        request: &Request,
        ino: INodeNo,
        OpenFlags(how): OpenFlags,
        _: bool,
        reply: ReplyOpen,
    ) {
        let (flags, thread) = (flags(how), request.pid());

        self.run(|fs| async move {
            match fs.open(id(ino), flags, thread).await {
                Ok(handle) => {
                    let mut how = FopenFlags::FOPEN_KEEP_CACHE;
                    how.set(FopenFlags::FOPEN_NOFLUSH, !fs.needs_flush(handle));
                    reply.opened(FileHandle(handle), how);
                }
                Err(error) => reply.error(errno(&error)),
            }
        });
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        how: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let (name, thread) = (checked(name), request.pid());
        self.run(|fs| async move {
            let created = async {
                let mode = fs.mode_in(id(parent), mode, umask).await?;
                fs.create((id(parent), &name?), mode, flags(how), thread).await
            };
            match created.await {
                Ok((found, handle)) => {
                    let attr = file_attr(found.node, &found.attributes);
                    reply.created(
                        &found.name_ttl,
                        &attr,
                        GENERATION,
                        FileHandle(handle),
                        FopenFlags::FOPEN_KEEP_CACHE,
                    );
                }
                Err(error) => reply.error(errno(&error)),
            }
        });
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.run(|fs| async move {
            match fs.read(handle.0, offset, size as usize).await {
                Ok(data) => reply.data(&data),
                Err(error) => reply.error(errno(&error)),
            }
        });
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        OpenFlags(mode): OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let origin = if how.contains(WriteFlags::FUSE_WRITE_CACHE) {
            Origin::Mapping
        } else if mode & libc::O_APPEND != 0 {
            Origin::Append
        } else {
            Origin::Write
        };
        let (length, data) = (data.len() as u32, Bytes::copy_from_slice(data));
        self.run(|fs| async move {
            match fs.write(handle.0, offset, data, origin).await {
                Ok(()) => reply.written(length),
                Err(error) => reply.error(errno(&error)),
            }
        });
    }

    fn flush(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        reply: ReplyEmpty,
    ) {
        let thread = request.pid();
        self.run(|fs| async move {
            let flushed = fs.flush(handle.0, Some(thread)).await;
            // Any close ends the process's fcntl locks on the file.
            let unlocked =
                async { fs.unlock(&*fs.handle(handle.0)?, owner.0, WHOLE_FILE).await }.await;
            replies::empty(reply, flushed.and(unlocked).map(drop));
        });
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.run(|fs| async move {
            fs.release(handle.0);
            reply.ok();
        });
    }

    fn fsync(&self, _: &Request, _: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        self.run(|fs| async move { replies::empty(reply, fs.fsync(handle.0).await) });
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.opened(FileHandle(self.fs.listings.open()), FopenFlags::empty());
    }

    fn readdir(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        reply: ReplyDirectory,
    ) {
        self.list(ino, handle, offset, reply);
    }

    fn readdirplus(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        reply: ReplyDirectoryPlus,
    ) {
        self.list(ino, handle, offset, reply);
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.fs.listings.close(handle.0);
        reply.ok();
    }

    fn fsyncdir(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let path = self.fs.tree.lock().path(id(ino)).unwrap_or_default();
        self.run(|fs| async move { replies::empty(reply, fs.proxy.make_durable(&path).await) });
    }

    fn statfs(&self, _: &Request, ino: INodeNo, reply: ReplyStatfs) {
        let path = self.fs.tree.lock().path(id(ino)).unwrap_or_default();
        let (space, block) = (self.fs.proxy.space(&path), u64::from(BLOCK_BYTES));
        let [total, free, available] =
            [space.total_bytes, space.free_bytes, space.available_bytes].map(|bytes| bytes / block);
        reply.statfs(
            total,
            free,
            available,
            space.total_files,
            space.free_files,
            BLOCK_BYTES,
            NAME_BYTES_MAX as u32,
            BLOCK_BYTES,
        );
    }

    fn getlk(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        start: u64,
        end: u64,
        kind: i32,
        pid: u32,
        reply: ReplyLock,
    ) {
        self.run(|fs| async move {
            match async { fs.test_lock(handle.0, lock(owner, start, end, kind, pid)?).await }.await
            {
                Ok(Some(Lock { range, mode, pid, .. })) => {
                    reply.locked(
                        *range.start(),
                        *range.end(),
                        if mode == Mode::Shared { libc::F_RDLCK } else { libc::F_WRLCK },
                        pid,
                    );
                }
                Ok(None) => reply.locked(start, end, libc::F_UNLCK, 0),
                Err(error) => reply.error(errno(&error)),
            }
        });
    }

    fn setlk(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        start: u64,
        end: u64,
        kind: i32,
        pid: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let thread = request.pid();
        self.run(|fs| async move {
            let set = async {
                let lock = lock(owner, start, end, kind, pid)?;
                match kind {
                    libc::F_UNLCK => {
                        fs.unlock(&*fs.handle(handle.0)?, lock.owner, lock.range).await.map(drop)
                    }
                    _ => fs.lock(handle.0, lock, waits, thread).await,
                }
            };
            replies::empty(reply, set.await);
        });
    }
}

fn id(ino: INodeNo) -> NodeId {
    NodeId(ino.0)
}

fn checked(name: &OsStr) -> Result<Name> {
    Name::new(name.as_bytes())
}

fn flags(how: i32) -> Flags {
    Flags {
        write: how & libc::O_ACCMODE != libc::O_RDONLY,
        truncate: how & libc::O_TRUNC != 0,
        exclusive: how & libc::O_EXCL != 0,
        execute: how & FMODE_EXEC != 0,
    }
}

fn lock(owner: LockOwner, start: u64, end: u64, kind: i32, pid: u32) -> Result<Lock> {
    let mode = if kind == libc::F_RDLCK { Mode::Shared } else { Mode::Exclusive };
    (start <= end)
        .then_some(Lock { owner: owner.0, pid, range: start..=end, mode, family: Family::Fcntl })
        .ok_or_else(|| Errno::EINVAL.into())
}
