//! The connection to the kernel: the handshake, and each message in either direction.

use std::ffi::OsStr;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::OnceLock;

use bytes::BufMut;
use futures::FutureExt;
use futures::future::BoxFuture;
use larder_proto::{Name, RemotePath};
use parking_lot::Mutex;
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};
use rustix::fs::OFlags;
use rustix::io::Errno as Os;
use tokio::sync::oneshot;

use super::reply::{Reply, put_words};
use super::request::{Message, decode};
use crate::kernel::{Features, Kernel, NodeId};
use crate::process;

const MAJOR: u32 = 7;
/// That of Linux 5.6, which has every flag below the bit `FLAGS_OF_OLDEST`.
const MINOR_OLDEST: u32 = 31;
const FLAGS_OF_OLDEST: u32 = 26;
const MINOR_OF_NO_FLUSH: u32 = 35;
/// That of Linux 6.16, the first to drop all names at once.
const MINOR_NEWEST: u32 = 44;

const WRITE_BYTES_MAX: u32 = 1 << 20;
/// A write and its headers.
pub(super) const MESSAGE_BYTES_MAX: usize = WRITE_BYTES_MAX as usize + 4096;
const BACKGROUND_CALLS_MAX: u16 = 256;

mod flag {
    pub(super) const ASYNC_READ: u64 = 1;
    pub(super) const POSIX_LOCKS: u64 = 1 << 1;
    pub(super) const ATOMIC_O_TRUNC: u64 = 1 << 3;
    pub(super) const BIG_WRITES: u64 = 1 << 5;
    pub(super) const DONT_MASK: u64 = 1 << 6;
    pub(super) const FLOCK_LOCKS: u64 = 1 << 10;
    pub(super) const DO_READDIRPLUS: u64 = 1 << 13;
    pub(super) const PARALLEL_DIROPS: u64 = 1 << 18;
    pub(super) const MAX_PAGES: u64 = 1 << 22;
    pub(super) const CACHE_SYMLINKS: u64 = 1 << 23;
    pub(super) const EXPLICIT_INVAL_DATA: u64 = 1 << 25;
    /// Setuid bits and capabilities are ours to drop, as every publish does. Without it, the kernel
    /// asks for `security.capability` before each write.
    pub(super) const HANDLE_KILLPRIV_V2: u64 = 1 << 28;
    pub(super) const HAS_EXPIRE_ONLY: u64 = 1 << 35;
}

mod notice {
    pub(super) const INVAL_INODE: i32 = 2;
    pub(super) const INVAL_ENTRY: i32 = 3;
    pub(super) const STORE: i32 = 4;
    pub(super) const INC_EPOCH: i32 = 8;
}

pub(crate) struct Device {
    fd: OwnedFd,
    mountpoint: PathBuf,
    features: Features,
    number: OnceLock<Option<u64>>,
    /// Wakes the reader for a drain.
    bell: OwnedFd,
    /// `None` once nothing is read any more.
    drains: Mutex<Option<Vec<oneshot::Sender<()>>>>,
}

impl Device {
    /// Answers the kernel's first message. A listing tells the kernel each entry's attributes only if
    /// it `takes_leases`. `as_oldest` leaves out all that Linux 5.6 lacks. Blocks.
    pub(crate) fn greet(
        fd: OwnedFd,
        mountpoint: PathBuf,
        takes_leases: bool,
        as_oldest: bool,
    ) -> io::Result<Self> {
        let mut buffer = vec![0; MESSAGE_BYTES_MAX];
        let length = rustix::io::retry_on_intr(|| rustix::io::read(&fd, &mut buffer))?;
        let Some((
            header,
            Ok(Message::Init { major: MAJOR, mut minor, readahead_bytes, mut flags }),
        )) = decode(&buffer[..length])
        else {
            return Err(io::Error::other("the kernel speaks another version of FUSE"));
        };
        if minor < MINOR_OLDEST {
            return Err(io::Error::other("a mount needs Linux 5.6 or later"));
        }
        if as_oldest {
            (minor, flags) = (MINOR_OLDEST, flags & ((1 << FLAGS_OF_OLDEST) - 1));
        }
        let features = Features {
            skips_flush: minor >= MINOR_OF_NO_FLUSH,
            expires_names: flags & flag::HAS_EXPIRE_ONLY != 0,
            drops_all_names: minor >= MINOR_NEWEST,
        };
        rustix::fs::fcntl_setfl(&fd, OFlags::NONBLOCK)?;
        let bell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let (number, drains) = (OnceLock::new(), Some(Vec::new()).into());
        let device = Self { fd, mountpoint, features, number, bell, drains };
        let wanted = flag::ASYNC_READ
            | flag::POSIX_LOCKS
            | flag::ATOMIC_O_TRUNC
            | flag::BIG_WRITES
            | flag::DONT_MASK
            | flag::FLOCK_LOCKS
            | flag::PARALLEL_DIROPS
            | flag::MAX_PAGES
            | flag::CACHE_SYMLINKS
            | flag::EXPLICIT_INVAL_DATA
            | flag::HANDLE_KILLPRIV_V2
            | if takes_leases { flag::DO_READDIRPLUS } else { 0 };
        let welcome = Reply::of(|body| {
            put_words(
                body,
                [MAJOR, minor.min(MINOR_NEWEST), readahead_bytes, (flags & wanted) as u32],
            );
            body.put_u16_ne(BACKGROUND_CALLS_MAX);
            // The kernel stops reading ahead at this many.
            body.put_u16_ne(BACKGROUND_CALLS_MAX / 4 * 3);
            // Times have nanoseconds.
            put_words(body, [WRITE_BYTES_MAX, 1]);
            body.put_u16_ne((WRITE_BYTES_MAX as usize / rustix::param::page_size()) as u16);
            body.put_bytes(0, 34);
        });
        device.send(header.unique, 0, &welcome.body)?;
        Ok(device)
    }

    /// Until there is a message or a drain, or the connection has ended.
    pub(super) fn sleep(&self) -> io::Result<()> {
        let mut both = [&self.fd, &self.bell].map(|fd| PollFd::new(fd, PollFlags::IN));
        rustix::io::retry_on_intr(|| poll(&mut both, None))?;
        if !both[1].revents().is_empty() {
            let _ = rustix::io::read(&self.bell, &mut [0; 8]);
        }
        Ok(())
    }

    /// Each is to be dropped once the messages that are queued now have been read.
    pub(super) fn take_drains(&self) -> Vec<oneshot::Sender<()>> {
        self.drains.lock().as_mut().map(std::mem::take).unwrap_or_default()
    }

    /// `None` if there is no message. Fails with ENODEV once the mount is gone.
    pub(super) fn read<'a>(&self, buffer: &'a mut [u8]) -> Result<Option<&'a [u8]>, Os> {
        match rustix::io::read(&self.fd, &mut *buffer) {
            Ok(length) => Ok(Some(&buffer[..length])),
            Err(Os::AGAIN) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// It fails only if the call is not awaited any more.
    pub(super) fn answer(&self, unique: u64, reply: &Reply) {
        let _ = self.send(unique, -reply.errno, &reply.body);
    }

    pub(super) fn stop_draining(&self) {
        *self.drains.lock() = None;
    }

    fn notify(&self, code: i32, fill: impl FnOnce(&mut Vec<u8>)) {
        let _ = self.send(0, code, &Reply::of(fill).body);
    }

    fn send(&self, unique: u64, status: i32, body: &[u8]) -> Result<(), Os> {
        let mut header = [0; 16];
        let mut rest = &mut header[..];
        rest.put_u32_ne(16 + body.len() as u32);
        rest.put_i32_ne(status);
        rest.put_u64_ne(unique);
        rustix::io::writev(&self.fd, &[IoSlice::new(&header), IoSlice::new(body)]).map(drop)
    }

    /// A negative `offset` spares the pages, and a `length` of 0 reaches to the end.
    fn drop_inode(&self, node: NodeId, offset: i64, length: i64) {
        self.notify(notice::INVAL_INODE, |body| {
            body.put_u64_ne(node.0);
            body.put_i64_ne(offset);
            body.put_i64_ne(length);
        });
    }
}

impl Kernel for Device {
    fn features(&self) -> Features {
        self.features
    }

    fn drop_attributes(&self, node: NodeId) {
        self.drop_inode(node, -1, 0);
    }

    fn drop_pages(&self, node: NodeId, range: Range<u64>) {
        let length = i64::try_from(range.end).map_or(0, |end| end - range.start.cast_signed());
        self.drop_inode(node, range.start.cast_signed(), length);
    }

    fn lengthen(&self, node: NodeId, size: u64) {
        // No bytes, at that offset.
        self.notify(notice::STORE, |body| {
            body.put_u64_ne(node.0);
            body.put_u64_ne(size);
            put_words(body, [0, 0]);
        });
    }

    fn drop_name(&self, parent: NodeId, name: &Name, expire: bool) {
        self.notify(notice::INVAL_ENTRY, |body| {
            body.put_u64_ne(parent.0);
            put_words(body, [name.as_bytes().len() as u32, expire.into()]);
            body.put_slice(name.as_bytes());
            body.put_u8(0);
        });
    }

    fn drop_all_names(&self) {
        self.notify(notice::INC_EPOCH, |_| ());
    }

    fn visit(&self, path: &RemotePath) {
        // In another process. A thread of this one that waited for the mount would keep the device
        // open after a kill, and so wait for ever.
        let path = self.mountpoint.join(OsStr::from_bytes(path.as_bytes()));
        let mut look = Command::new("/bin/sh");
        look.args(["-c", r#"test -e "$0""#]).arg(path).env_clear();
        let _ = look.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).status();
    }

    fn device_number(&self) -> Option<u64> {
        *self.number.get_or_init(|| process::device_of(&self.mountpoint))
    }

    fn drain(&self) -> BoxFuture<'_, ()> {
        let (done, drained) = oneshot::channel();
        if let Some(drains) = &mut *self.drains.lock() {
            drains.push(done);
            let _ = rustix::io::write(&self.bell, &1u64.to_ne_bytes());
        }
        drained.map(drop).boxed()
    }
}
