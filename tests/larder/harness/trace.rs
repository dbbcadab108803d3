//! A daemon's system calls, as strace sees them from outside.

use std::fs;

use super::command::succeeds;
use super::{Daemon, skip};

const CALLS: &str = "trace=/^(pwrite|copy_file_range|f(data)?sync|syncfs|rename|mkdir|unlink|symlink|\
                     f?chmod|utimensat)";

/// A call that has returned.
#[derive(Debug)]
pub(crate) struct Syscall {
    pub name: String,
    /// As strace prints them, with each descriptor's path in angle brackets.
    pub arguments: String,
}

/// A wrapper that records the calls that change or sync files. `options` are strace's own.
pub(crate) fn strace(options: &[&str]) -> Option<Vec<String>> {
    // With -D the daemon keeps the process id that the test knows. A status filter makes strace
    // print each call whole, as it returns and before its thread goes on.
    let always = ["strace", "-D", "-f", "-y", "-qq", "-e", CALLS, "-e", "status=successful"];
    if !succeeds(&always) {
        skip("strace is missing, or may not trace");
        return None;
    }
    Some([&always, options, &["-o", "trace"]].concat().into_iter().map(str::to_owned).collect())
}

impl Daemon {
    /// The calls that have succeeded so far, in order, of a daemon behind [`strace`].
    pub(crate) fn syscalls(&self) -> Vec<Syscall> {
        let parse = |line: &str| {
            let (start, arguments) = line.split_once('(')?;
            let name = start.split_whitespace().last()?.to_owned();
            Some(Syscall { name, arguments: arguments.to_owned() })
        };
        fs::read_to_string(self.home.path("trace")).unwrap().lines().filter_map(parse).collect()
    }
}
