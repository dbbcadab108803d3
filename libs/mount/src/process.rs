//! What FUSE does not say about the calling thread, read from /proc.
//!
//! All of it is best effort: the caller may be another user's, or in another PID namespace.

use std::fs;

use crate::tree::NodeId;

/// Whether `thread`'s process still has a descriptor on the node. Blocks.
///
/// FLUSH comes at every close, also of a duplicate, and does not say whether it is the last.
pub(crate) fn has_open(thread: u32, node: NodeId) -> bool {
    let Ok(descriptors) = fs::read_dir(format!("/proc/{thread}/fdinfo")) else { return false };
    descriptors.flatten().any(|descriptor| {
        let info = fs::read_to_string(descriptor.path()).unwrap_or_default();
        let flags = field(&info, "flags:").and_then(|flags| i32::from_str_radix(flags, 8).ok());
        let is_writable = flags.is_some_and(|flags| flags & libc::O_ACCMODE != libc::O_RDONLY);
        // Before Linux 5.14 there is no "ino". Taking the file for open only makes it publish later.
        is_writable && field(&info, "ino:").is_none_or(|ino| ino.parse() == Ok(node.0))
    })
}

/// Whether `thread` has a signal that would have interrupted its call. Blocks.
///
/// fuser does not pass on INTERRUPT, and a thread that waits for our reply cannot even be killed.
pub(crate) fn is_interrupted(thread: u32) -> bool {
    let status = fs::read_to_string(format!("/proc/{thread}/status")).unwrap_or_default();
    let mask = |name| {
        field(&status, name).and_then(|mask| u64::from_str_radix(mask, 16).ok()).unwrap_or(0)
    };
    // A signal for the whole process is for its main thread, if that will take it.
    let is_main = field(&status, "Tgid:") == field(&status, "Pid:");
    (mask("SigPnd:") | if is_main { mask("ShdPnd:") } else { 0 }) & !mask("SigBlk:") != 0
}

/// Whether `thread` is in flock(2), which fuser presents just as a lock of fcntl(2). Blocks.
pub(crate) fn is_in_flock(thread: u32) -> bool {
    // It reads "running" until the thread has gone to sleep on our reply.
    for _ in 0..1000 {
        let call = fs::read_to_string(format!("/proc/{thread}/syscall")).unwrap_or_default();
        if !call.starts_with("running") {
            return call
                .split(' ')
                .next()
                .is_some_and(|number| number.parse() == Ok(libc::SYS_flock));
        }
        std::thread::sleep(std::time::Duration::from_micros(50));
    }
    false
}

fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    text.lines().find_map(|line| line.strip_prefix(name)).map(str::trim)
}
