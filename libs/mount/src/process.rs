//! What FUSE does not say about the calling thread, read from /proc.
//!
//! Any answer can be "unknown": the caller may be another user's, or in another PID namespace.
//! Whoever asks must then choose what cannot lose or expose data. Every function blocks.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;
use std::{fs, process};

use rustix::io::Errno;
use rustix::process::{Pid, test_kill_process};

use crate::locks::Family;
use crate::tree::NodeId;

/// A thread goes to sleep on our reply as soon as it gets a core.
const SLEEP_POLLS_MAX: u32 = 1000;
const SLEEP_POLL: Duration = Duration::from_micros(50);

/// Whether `thread`'s process still has a writable descriptor on the node, if that can be known.
///
/// FLUSH comes at every close, also of a duplicate, and does not say whether it is the last.
pub(crate) fn has_open(thread: u32, node: NodeId) -> Option<bool> {
    let Ok(descriptors) = fs::read_dir(folder(thread)?.join("fdinfo")) else {
        // With `hidepid`, a process that is hidden looks like one that has ended.
        let pid = Pid::from_raw(thread.try_into().ok()?)?;
        return (test_kill_process(pid) == Err(Errno::SRCH)).then_some(false);
    };
    for descriptor in descriptors {
        let info = match descriptor.and_then(|it| fs::read_to_string(it.path())) {
            Ok(info) => info,
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            Err(_) => return None,
        };
        let flags = i32::from_str_radix(field(&info, "flags:")?, 8).ok()?;
        // Before Linux 5.14 there is no "ino".
        if flags & libc::O_ACCMODE != libc::O_RDONLY && field(&info, "ino:")?.parse() == Ok(node.0)
        {
            return Some(true);
        }
    }
    Some(false)
}

/// Whether `thread` is known to have a signal that would have interrupted its call.
///
/// fuser does not pass on INTERRUPT, and a thread that waits for our reply cannot even be killed.
pub(crate) fn is_interrupted(thread: u32) -> bool {
    let Some(status) = read(thread, "status") else { return false };
    let mask = |name| {
        field(&status, name).and_then(|mask| u64::from_str_radix(mask, 16).ok()).unwrap_or(0)
    };
    // A signal for the whole process is for its main thread, if that will take it.
    let is_main = field(&status, "Tgid:") == field(&status, "Pid:");
    (mask("SigPnd:") | if is_main { mask("ShdPnd:") } else { 0 }) & !mask("SigBlk:") != 0
}

/// Whether `thread` is in flock(2) or fcntl(2), which fuser presents alike.
pub(crate) fn lock_family(thread: u32) -> Family {
    for _ in 0..SLEEP_POLLS_MAX {
        let Some(call) = read(thread, "syscall") else { break };
        if !call.starts_with("running") {
            return match call.split(' ').next().map(str::parse) {
                Some(Ok(libc::SYS_flock)) => Family::Flock,
                Some(Ok(libc::SYS_fcntl)) => Family::Fcntl,
                // A 32-bit program has other numbers.
                _ => Family::Unknown,
            };
        }
        std::thread::sleep(SLEEP_POLL);
    }
    Family::Unknown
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
