//! The kernel's table of mounts. A mount causes no inotify event, so this is the only way to hear
//! of one. Every method blocks.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use larder_proto::{Error, Result};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

const TABLE: &str = "/proc/self/mountinfo";

pub(super) struct MountTable(File);

#[derive(PartialEq, Eq, Hash)]
pub(super) struct Mount {
    pub point: PathBuf,
    pub device: u64,
    /// The whole entry, so that a mount with other options is another mount.
    line: Vec<u8>,
}

impl MountTable {
    pub(super) fn open() -> Result<Self> {
        let about = |error| Error::from(error).about(format_args!("the server needs {TABLE}"));
        File::open(TABLE).map(Self).map_err(about)
    }

    /// Whether anything was mounted or unmounted since the last call. True if it cannot tell.
    pub(super) fn has_changed(&mut self) -> bool {
        let mut table = [PollFd::new(&self.0, PollFlags::PRI)];
        poll(&mut table, Some(&Timespec::default())) != Ok(0)
    }

    pub(super) fn read(&mut self) -> io::Result<HashSet<Mount>> {
        let mut text = Vec::new();
        self.0.rewind()?;
        self.0.read_to_end(&mut text)?;
        Ok(text.split(|&byte| byte == b'\n').filter_map(Mount::parse).collect())
    }
}

impl Mount {
    /// A line starts `ID PARENT MAJOR:MINOR SOURCE_ROOT MOUNT_POINT`.
    fn parse(line: &[u8]) -> Option<Self> {
        let mut fields = line.split(|&byte| byte == b' ');
        let (major, minor) = str::from_utf8(fields.nth(2)?).ok()?.split_once(':')?;
        let device = rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?);
        let point = OsString::from_vec(unescape(fields.nth(1)?)?).into();
        Some(Self { point, device, line: line.to_owned() })
    }
}

/// The kernel writes white space and backslashes as a backslash and three octal digits.
fn unescape(field: &[u8]) -> Option<Vec<u8>> {
    let mut parts = field.split(|&byte| byte == b'\\');
    let mut plain = parts.next()?.to_owned();
    for part in parts {
        let (digits, rest) = part.split_at_checked(3)?;
        plain.push(u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok()?);
        plain.extend(rest);
    }
    Some(plain)
}
