//! Child processes that cannot outlive their use.
//!
//! A child is ended on drop, on an interrupt, and at a time limit. That closes its pipes, so
//! every wait on it has a bound. Signals go through a pidfd, and so never hit a reused id.

use std::io::{self, BufReader};
use std::os::fd::{AsFd, OwnedFd};
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytesize::KIB;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;
use rustix::process::{Pid, PidfdFlags, Signal, WaitId, WaitIdOptions};
use rustix::process::{pidfd_open, pidfd_send_signal, waitid};

use crate::interrupt;

/// Far beyond the longest scenario: a child this old is stuck.
const TIME_LIMIT: Duration = Duration::from_secs(30 * 60);
const WATCH_PERIOD: Timespec = Timespec { tv_sec: 0, tv_nsec: 200_000_000 };
const TIME_TO_STOP: Timespec = Timespec { tv_sec: 5, tv_nsec: 0 };

pub(crate) struct Process {
    child: Child,
    pidfd: Arc<OwnedFd>,
    command_line: String,
    adopted: Vec<OwnedFd>,
}

impl Process {
    /// Starts `command` with pipes for its input and output.
    pub(crate) fn spawn(command: &mut Command) -> Result<Self> {
        interrupt::check()?;
        let words = std::iter::once(command.get_program()).chain(command.get_args());
        let command_line = words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ");
        let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut child = child.with_context(|| format!("cannot start `{command_line}`"))?;
        let pidfd = pidfd_open(Pid::from_child(&child), PidfdFlags::empty()).inspect_err(|_| {
            let _ = child.kill();
        });
        let pidfd = Arc::new(pidfd.context("cannot watch a child (needs Linux 5.4 or later)")?);

        let (watched, started) = (Arc::clone(&pidfd), Instant::now());
        std::thread::spawn(move || {
            while !ends_within(&watched, &WATCH_PERIOD) {
                if started.elapsed() > TIME_LIMIT {
                    eprintln!("ending a child that has run for {TIME_LIMIT:?}");
                    end(&watched);
                } else if interrupt::check().is_err() {
                    end(&watched);
                }
            }
        });
        Ok(Self { child, pidfd, command_line, adopted: Vec::new() })
    }

    /// Runs `command` to success and returns what it printed, trimmed.
    pub(crate) fn output(command: &mut Command) -> Result<String> {
        let mut process = Self::spawn(command)?;
        let text = io::read_to_string(process.stdout()?)?;
        process.finish()?;
        Ok(text.trim().to_owned())
    }

    pub(crate) fn stdin(&mut self) -> Result<ChildStdin> {
        self.child.stdin.take().context("the child's input is already taken")
    }

    pub(crate) fn stdout(&mut self) -> Result<BufReader<ChildStdout>> {
        self.child.stdout.take().map(BufReader::new).context("the child's output is already taken")
    }

    /// Waits for the child, and fails unless it succeeds.
    pub(crate) fn finish(mut self) -> Result<()> {
        let status = self.child.wait()?;
        ensure!(status.success(), "`{}` ended with {status}", self.command_line);
        Ok(())
    }

    pub(crate) fn require_running(&self) -> Result<()> {
        let has_ended = ends_within(&self.pidfd, &Timespec::default());
        ensure!(!has_ended, "`{}` has ended", self.command_line);
        Ok(())
    }

    /// Has the children that the child has now killed with it, should they outlive it.
    pub(crate) fn adopt_children(&mut self) -> Result<()> {
        for task in std::fs::read_dir(format!("/proc/{}/task", self.child.id()))? {
            // A thread may have ended meanwhile, and so may a child.
            let ids = std::fs::read_to_string(task?.path().join("children")).unwrap_or_default();
            let ids = ids.split_whitespace().filter_map(|id| Pid::from_raw(id.parse().ok()?));
            self.adopted.extend(ids.filter_map(|id| pidfd_open(id, PidfdFlags::empty()).ok()));
        }
        Ok(())
    }

    pub(crate) fn end(&self) {
        end(&self.pidfd);
        for grandchild in &self.adopted {
            let _ = pidfd_send_signal(grandchild, Signal::KILL);
            ends_within(grandchild, &TIME_TO_STOP);
        }
    }

    /// The most memory that the child has had resident, in bytes.
    pub(crate) fn peak_memory(&self) -> Result<u64> {
        self.status_bytes("VmHWM:")
    }

    /// The memory that the child has resident now, in bytes.
    pub(crate) fn memory(&self) -> Result<u64> {
        self.status_bytes("VmRSS:")
    }

    fn status_bytes(&self, label: &str) -> Result<u64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let line = status.lines().find_map(|line| line.strip_prefix(label));
        let line = line.with_context(|| format!("`{}` has ended", self.command_line))?;
        Ok(line.trim_end_matches("kB").trim().parse::<u64>()? * KIB)
    }

    /// Kills the child, or else freezes it.
    pub(crate) fn halt(&self, kills: bool) -> Result<()> {
        Ok(pidfd_send_signal(&self.pidfd, if kills { Signal::KILL } else { Signal::STOP })?)
    }

    /// Runs `look` while every thread of the child stands still.
    pub(crate) fn while_paused<T>(&self, look: impl FnOnce() -> Result<T>) -> Result<T> {
        pidfd_send_signal(&self.pidfd, Signal::STOP)?;
        let options = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
        let stopped = retry_on_intr(|| waitid(WaitId::PidFd(self.pidfd.as_fd()), options));
        let seen = stopped.map_err(Into::into).and_then(|_| look());
        pidfd_send_signal(&self.pidfd, Signal::CONT)?;
        seen
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.end();
        let _ = self.child.wait();
    }
}

/// Asks `is_done` every `period`, and fails after `limit`.
pub(crate) fn wait_until(
    what: &str,
    limit: Duration,
    period: Duration,
    mut is_done: impl FnMut() -> Result<bool>,
) -> Result<()> {
    let start = Instant::now();
    while !is_done()? {
        interrupt::check()?;
        ensure!(start.elapsed() < limit, "waited {limit:?} for {what}");
        std::thread::sleep(period);
    }
    Ok(())
}

/// Asks first, so that a daemon can tidy up. Signalling fails only if the child is already gone.
fn end(pidfd: &OwnedFd) {
    if pidfd_send_signal(pidfd, Signal::TERM).is_ok() && !ends_within(pidfd, &TIME_TO_STOP) {
        let _ = pidfd_send_signal(pidfd, Signal::KILL);
    }
}

fn ends_within(pidfd: &OwnedFd, time: &Timespec) -> bool {
    retry_on_intr(|| poll(&mut [PollFd::new(pidfd, PollFlags::IN)], Some(time))) == Ok(1)
}
