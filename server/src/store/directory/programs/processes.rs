//! Looks through `/proc` for the processes that have a file open. It sees every process if
//! the server is root, and otherwise those of its own user. Blocks.

use std::fs::{self, DirEntry};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use larder_proto::RemotePath;
use rustix::fs::{AtFlags, CWD, StatxFlags, makedev, statx};

use crate::store::directory::root::Node;

/// Each costs a few microseconds, while a close waits.
const DESCRIPTORS_MAX: usize = 1 << 16;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Openers {
    None,
    Readers,
    Writer,
}

/// `None` if it has seen no writer, but not every process either.
pub(super) fn openers(path: &RemotePath, node: &Node) -> Option<Openers> {
    let (_, name) = path.split()?;
    let (processes, own) = (fs::read_dir("/proc").ok()?, fs::read_link("/proc/self").ok()?);
    let is_another = |process: &DirEntry| {
        let pid = process.file_name();
        pid != own && pid.as_bytes().iter().all(u8::is_ascii_digit)
    };
    let is_on_it = |descriptor: &DirEntry| {
        let link = descriptor.path();
        fs::read_link(&link)
            .is_ok_and(|to| to.file_name().is_some_and(|it| it.as_bytes() == name.as_bytes()))
            && is_the_file(&link, node)
    };
    let tables =
        processes.flatten().filter(is_another).flat_map(|it| fs::read_dir(it.path().join("fd")));
    let mut descriptors = tables.flatten().flatten();
    let mut found = Openers::None;
    for descriptor in descriptors.by_ref().take(DESCRIPTORS_MAX).filter(is_on_it) {
        if descriptor.metadata().is_ok_and(|link| link.mode() & 0o200 != 0) {
            return Some(Openers::Writer);
        }
        found = Openers::Readers;
    }
    (rustix::process::geteuid().is_root() && descriptors.next().is_none()).then_some(found)
}

/// Asks only for what the kernel has cached: the file may be on a mount of this very server, which
/// is waiting for this very close.
fn is_the_file(link: &Path, node: &Node) -> bool {
    statx(CWD, link, AtFlags::STATX_DONT_SYNC, StatxFlags::INO).is_ok_and(|found| {
        let device = makedev(found.stx_dev_major, found.stx_dev_minor);
        (device, found.stx_ino) == (node.stat.st_dev, node.stat.st_ino)
    })
}
