//! Runs the user's editor. The shell reads the variable; the file's name is only ever an argument.

use std::os::unix::{ffi::OsStrExt, process::ExitStatusExt};
use std::{env, ffi::OsString, path::Path, process::ExitStatus, time::Duration};

use larder_proto::{Errno, Escaped};
use rustix::process::{Pid, kill_process};
use tokio::process::Command;

use super::signals::{Signals, stopped};
use crate::failure::{Failure, Result};

/// How long a command that is ending waits for the editor, or the proxy, to let go.
pub(super) const GRACE: Duration = Duration::from_secs(2);

pub(super) struct Editor {
    command: OsString,
    is_running: bool,
}

impl Editor {
    pub(super) fn from_env() -> Self {
        let mut set = ["VISUAL", "EDITOR"].into_iter().filter_map(env::var_os);
        let command = set.find(|command| !command.as_bytes().trim_ascii().is_empty());
        Self { command: command.unwrap_or_else(|| "vi".into()), is_running: false }
    }

    /// Whether it has outlived a failed [`Self::run`], and may still save.
    pub(super) fn is_running(&self) -> bool {
        self.is_running
    }

    /// Succeeds if the editor exits with 0. SIGTERM and SIGHUP are passed on to it, and fail.
    pub(super) async fn run(&mut self, file: &Path, signals: &mut Signals) -> Result<()> {
        let broken = |error| Failure::local(Path::new("/bin/sh"), error);
        let mut shell = Command::new("/bin/sh");
        shell.arg("-c").arg(self.script()).arg("larder edit").arg(file);
        let mut child = shell.spawn().map_err(broken)?;
        let signal = tokio::select! {
            biased;
            signal = signals.termination() => signal,
            status = child.wait() => return self.judge(status.map_err(broken)?),
        };
        if let Some(pid) = child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)) {
            let _ = kill_process(pid, signal);
        }
        self.is_running = tokio::time::timeout(GRACE, child.wait()).await.is_err();
        Err(stopped(signal).followed_by("nothing was published"))
    }

    /// A shell that died of a signal would look like an editor that has ended. So it gives way to
    /// the editor, or, where the variable may be more than one command, outlasts it.
    fn script(&self) -> OsString {
        let command = self.command.as_bytes().trim_ascii();
        let sets_variable = command.iter().take_while(|&&byte| byte != b' ').any(|&b| b == b'=');
        let is_compound = sets_variable || command.iter().any(|byte| b";&|(\n".contains(byte));
        let start = if is_compound { "trap : INT QUIT TERM HUP; " } else { "exec " };
        std::ffi::OsStr::from_bytes(&[start.as_bytes(), command, br#" "$@""#].concat()).into()
    }

    fn judge(&self, status: ExitStatus) -> Result<()> {
        let how = match (status.code(), status.signal()) {
            (Some(0), _) => return Ok(()),
            (Some(126 | 127), _) => {
                "could not be run (set VISUAL or EDITOR to one that can)".into()
            }
            (Some(code), _) => format!("exited with {code}"),
            (None, signal) => format!("was killed by signal {}", signal.unwrap_or_default()),
        };
        let editor = Escaped(self.command.as_bytes());
        let message = format!("the editor `{editor}` {how}, so nothing was published");
        Err(Failure::new(Errno::EIO, message))
    }
}
