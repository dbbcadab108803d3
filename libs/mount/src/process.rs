//! Hints about the calling thread that FUSE does not give, read from /proc.
//!
//! Any answer can be "unknown": the caller may be another user's, or in another PID namespace.
//! Whoever asks must then choose what cannot lose or expose data. Every function blocks.

use std::fs::{self, DirEntry};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process;
use std::sync::LazyLock;

use rustix::fs::{AtFlags, CWD, StatxFlags, makedev, statx};
use rustix::io::Errno;
use rustix::process::{Pid, test_kill_process};

/// A process that hands a file to a child has few, and each costs a look at its descriptors.
const CHILDREN_MAX: usize = 16;

/// The most pressing of a thread's signals.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Signals {
    /// It will die as soon as its call returns.
    Fatal,
    /// It is asked to end, and has a handler for that.
    Stop,
    /// It is closing its files after its death by a signal.
    Killed,
    /// It is closing its files after `exit`.
    Exiting,
    /// Any other, or none.
    Other,
    Unknown,
}

/// Whether `thread`'s process, or a child that it has started, still has a writable descriptor on
/// the `file` with this `st_dev` and `st_ino`, if that can be known.
///
/// FLUSH comes at every close, also of a duplicate, and does not say whether it is the last.
pub(crate) fn has_open(thread: u32, file: (u64, u64)) -> Option<bool> {
    if has_open_itself(thread, file)? {
        return Some(true);
    }
    let children = read(thread, &format!("task/{thread}/children")).unwrap_or_default();
    let newest = children.split_whitespace().rev().take(CHILDREN_MAX);
    let mut newest = newest.filter_map(|child| child.parse().ok());
    Some(newest.any(|child| has_open_itself(child, file) == Some(true)))
}

pub(crate) fn of_thread(thread: u32) -> Option<u32> {
    field(&read(thread, "status")?, "Tgid:")?.parse().ok()
}

/// The thread's process, and what that is called.
pub(crate) fn name_of(thread: u32) -> Option<(u32, String)> {
    let process = of_thread(thread)?;
    let name = fs::read(format!("/proc/{process}/comm")).ok()?;
    Some((process, String::from_utf8_lossy(name.trim_ascii_end()).into_owned()))
}

pub(crate) fn signals(thread: u32) -> Signals {
    /// The kernel's flags for a process that is ending, and for one that a signal has ended.
    const PF_EXITING: u64 = 0x4;
    const PF_SIGNALED: u64 = 0x400;
    let Some(status) = read(thread, "status") else { return Signals::Unknown };
    let mask =
        |name| field(&status, name).and_then(|it| u64::from_str_radix(it, 16).ok()).unwrap_or(0);
    let pending = (mask("SigPnd:") | mask("ShdPnd:")) & !mask("SigBlk:");
    let is_pending = |signal: i32| pending >> (signal - 1) & 1 == 1;
    // The flags are the seventh field behind the program's name.
    let flags = read(thread, "stat")
        .and_then(|stat| stat.rsplit_once(") ")?.1.split(' ').nth(6)?.parse::<u64>().ok());
    if flags.is_some_and(|flags| flags & PF_SIGNALED != 0) {
        Signals::Killed
    } else if is_pending(libc::SIGKILL) {
        // The kernel turns every fatal signal into this one.
        Signals::Fatal
    } else if [libc::SIGINT, libc::SIGTERM, libc::SIGHUP, libc::SIGQUIT].into_iter().any(is_pending)
    {
        Signals::Stop
    } else if flags.is_some_and(|flags| flags & PF_EXITING != 0) {
        Signals::Exiting
    } else {
        Signals::Other
    }
}

/// It asks no file system, so this mount need not answer.
pub(crate) fn device_of(path: &Path) -> Option<u64> {
    let found = statx(CWD, path, AtFlags::STATX_DONT_SYNC, StatxFlags::empty()).ok()?;
    Some(makedev(found.stx_dev_major, found.stx_dev_minor))
}

fn has_open_itself(thread: u32, (device, number): (u64, u64)) -> Option<bool> {
    let folder = folder(thread)?;
    let Ok(descriptors) = fs::read_dir(folder.join("fdinfo")) else {
        // With `hidepid`, a process that is hidden looks like one that has ended.
        let pid = Pid::from_raw(thread.try_into().ok()?)?;
        return (test_kill_process(pid) == Err(Errno::SRCH)).then_some(false);
    };
    for descriptor in descriptors {
        let read = |it: DirEntry| Ok((fs::read_to_string(it.path())?, it.file_name()));
        let (info, name) = match descriptor.and_then(read) {
            Ok(found) => found,
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            Err(_) => return None,
        };
        let flags = i32::from_str_radix(field(&info, "flags:")?, 8).ok()?;
        // Before Linux 5.14 there is no "ino".
        if flags & libc::O_ACCMODE != libc::O_RDONLY && field(&info, "ino:")?.parse() == Ok(number)
            // The server's own file has the same number.
            && device_of(&folder.join("fd").join(name))? == device
        {
            return Some(true);
        }
    }
    Some(false)
}

fn read(thread: u32, entry: &str) -> Option<String> {
    fs::read_to_string(folder(thread)?.join(entry)).ok()
}

/// The kernel gives the number that a thread has in the mount's PID namespace, or else 0. In the
/// /proc of another namespace, that number is some other process.
fn folder(thread: u32) -> Option<PathBuf> {
    static IS_OUR_NAMESPACE: LazyLock<bool> = LazyLock::new(|| {
        fs::read_link("/proc/self").is_ok_and(|own| own.as_os_str() == &*process::id().to_string())
    });
    (thread != 0 && *IS_OUR_NAMESPACE).then(|| format!("/proc/{thread}").into())
}

fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    text.lines().find_map(|line| line.strip_prefix(name)).map(str::trim)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use super::*;

    #[test]
    fn writer_of_a_file_with_the_same_number_on_another_device_does_not_count() {
        let file = tempfile::tempfile().unwrap();
        let found = file.metadata().unwrap();
        let on = |device| has_open(process::id(), (device, found.ino()));
        assert_eq!([on(found.dev()), on(found.dev() + 1)], [Some(true), Some(false)]);
    }
}
