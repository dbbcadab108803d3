//! The process that makes the calls which raise events. A thread of the mount cannot: while it waited
//! for the mount it would keep the device open after a kill, and so wait for ever.
//!
//! It reads `larder.v1.Event`s from its input, each after its length in 4 bytes, and answers each with
//! one byte. It acts only on the mount's own device, so it cannot change what an unmount uncovers.

use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::process::{ExitCode, Stdio};

use larder_proto::{Event, EventKind, RemotePath, wire};
use prost::Message;
use rustix::fs::{self, AtFlags, Mode, OFlags, ResolveFlags, StatxFlags, Timespec, Timestamps};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, Command};

/// The first argument with which the mount's program must call [`run_helper`].
pub const HELPER_COMMAND: &str = "raise-events";

const CONFINED: ResolveFlags =
    ResolveFlags::BENEATH.union(ResolveFlags::NO_SYMLINKS).union(ResolveFlags::NO_XDEV);

pub(super) struct Helper(Child);

impl Helper {
    pub(super) fn start(mountpoint: &Path, device: u64) -> io::Result<Self> {
        let mut command = Command::new("/proc/self/exe");
        command.arg0("larder").arg(HELPER_COMMAND).arg(mountpoint).arg(device.to_string());
        command.env_clear().current_dir("/").kill_on_drop(true);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().map(Self)
    }

    pub(super) fn id(&self) -> u32 {
        self.0.id().unwrap_or_default()
    }

    /// False if the call has failed. For a rescan, it only looks the path up.
    pub(super) async fn call(&mut self, event: &Event) -> io::Result<bool> {
        let (Some(input), Some(output)) = (&mut self.0.stdin, &mut self.0.stdout) else {
            return Err(io::ErrorKind::BrokenPipe.into());
        };
        let message = wire::Event::from(event.clone()).encode_to_vec();
        input.write_all(&[&(message.len() as u32).to_le_bytes()[..], &message].concat()).await?;
        Ok(output.read_u8().await? == 1)
    }
}

/// `arguments` follow [`HELPER_COMMAND`]. It ends with its input.
pub fn run_helper(arguments: &[std::ffi::OsString]) -> ExitCode {
    let [mountpoint, device] = arguments else { return ExitCode::FAILURE };
    let Some(device) = device.to_str().and_then(|it| it.parse().ok()) else {
        return ExitCode::FAILURE;
    };
    let (mut input, mut output) = (io::stdin().lock(), io::stdout().lock());
    while let Some(event) = read(&mut input) {
        let is_done = perform(Path::new(mountpoint), device, &event).is_ok();
        if output.write_all(&[is_done.into()]).and_then(|()| output.flush()).is_err() {
            break;
        }
    }
    ExitCode::SUCCESS
}

fn read(input: &mut impl Read) -> Option<Event> {
    let (mut length, mut message) = ([0; 4], Vec::new());
    input.read_exact(&mut length).ok()?;
    input.take(u32::from_le_bytes(length).into()).read_to_end(&mut message).ok()?;
    wire::Event::decode(&*message).ok()?.try_into().ok()
}

fn perform(mountpoint: &Path, device: u64, event: &Event) -> io::Result<()> {
    let top = fs::open(mountpoint, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    let found =
        fs::statx(&top, "", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, StatxFlags::empty())?;
    let is_fuse = fs::fstatfs(&top)?.f_type == libc::FUSE_SUPER_MAGIC;
    if !is_fuse || fs::makedev(found.stx_dev_major, found.stx_dev_minor) != device {
        return Err(io::ErrorKind::NotFound.into());
    }
    let (directory, name) = place(&top, &event.path)?;
    if matches!(event.kind, EventKind::Written | EventKind::Restamped) {
        // These calls would reach something that is mounted on the name.
        fs::openat2(&directory, &name, OFlags::PATH | OFlags::NOFOLLOW, Mode::empty(), CONFINED)?;
    }
    let writer = |flags| {
        fs::openat(&directory, &name, OFlags::WRONLY | OFlags::NOFOLLOW | flags, Mode::empty())
    };
    // The kernel takes a new mtime alone for a write.
    let stamp = |accessed| {
        let time = |tv_nsec| Timespec { tv_sec: 0, tv_nsec };
        let times =
            Timestamps { last_access: time(accessed), last_modification: time(fs::UTIME_NOW) };
        fs::utimensat(&directory, &name, &times, AtFlags::SYMLINK_NOFOLLOW)
    };
    Ok(match &event.kind {
        EventKind::Created if event.is_directory => fs::mkdirat(&directory, &name, Mode::empty()),
        EventKind::Created => writer(OFlags::CREATE | OFlags::EXCL).map(drop),
        EventKind::Written => {
            let _closed_afterwards = writer(OFlags::NONBLOCK);
            stamp(fs::UTIME_OMIT)
        }
        EventKind::Restamped => stamp(fs::UTIME_NOW),
        EventKind::Removed if event.is_directory => {
            fs::unlinkat(&directory, &name, AtFlags::REMOVEDIR)
        }
        EventKind::Removed => fs::unlinkat(&directory, &name, AtFlags::empty()),
        EventKind::RenamedTo(to) => {
            let (new_directory, new_name) = place(&top, to)?;
            fs::renameat(&directory, &name, new_directory, new_name)
        }
        EventKind::Rescan => fs::statat(&directory, &name, AtFlags::SYMLINK_NOFOLLOW).map(drop),
    }?)
}

/// The directory of `path` and the name there, reached without leaving the mount.
fn place(top: &OwnedFd, path: &RemotePath) -> io::Result<(OwnedFd, Vec<u8>)> {
    let Some((parent, name)) = path.split() else { return Ok((top.try_clone()?, b".".to_vec())) };
    let parent = if parent.is_root() { b"." } else { parent.as_bytes() };
    let directory = fs::openat2(top, parent, OFlags::PATH, Mode::empty(), CONFINED)?;
    Ok((directory, name.as_bytes().to_vec()))
}
