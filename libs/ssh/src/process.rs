//! One run of the user's `ssh`. Its prompts use the terminal, and the rest of what it says is logged.

use std::collections::VecDeque;
use std::io;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use larder_proto::sanitize;
use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::process::{Child, ChildStderr, ChildStdin, ChildStdout, Command};
use tokio_util::task::AbortOnDropHandle;

/// What a config may say for a login, and would break a pipe or outlast its use. scp overrides them too.
const OPENSSH_OPTIONS: [&str; 7] = [
    "-T",
    "-x",
    "-oClearAllForwardings=yes",
    "-oForwardAgent=no",
    "-oPermitLocalCommand=no",
    "-oRemoteCommand=none",
    "-oRequestTTY=no",
];
/// Ctrl-C and the end of the terminal go to ssh too, while the mount needs it for what is unsent.
const SHIELD: &str = r#"trap '' INT HUP QUIT; exec "$@""#;
const LINE_BYTES_MAX: u64 = 400;
const LAST_LINES: usize = 4;
const LOGGED_LINES_MAX: usize = 200;
/// How long its last words may take. A connection sharer that it has started keeps stderr open.
const LAST_WORDS_MAX: Duration = Duration::from_millis(300);

/// The program and its first arguments.
#[derive(Clone, Debug)]
pub struct SshCommand {
    words: Vec<String>,
    /// Where it was given, if it may name files from there.
    directory: Option<PathBuf>,
}

/// Dropping it ends ssh.
pub(crate) struct Process {
    child: Child,
    said: Arc<Mutex<VecDeque<String>>>,
    listening: AbortOnDropHandle<()>,
}

impl Default for SshCommand {
    fn default() -> Self {
        Self { words: vec!["ssh".to_owned()], directory: None }
    }
}

impl FromStr for SshCommand {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let words = shlex::split(text).ok_or("a quote is not closed")?;
        if words.first().is_none_or(|program| program.is_empty() || program.starts_with('-')) {
            return Err("begin with the program, such as 'ssh -p 2222'");
        }
        Ok(Self { words, directory: std::env::current_dir().ok() })
    }
}

impl SshCommand {
    /// Runs `sh` at `destination`. A run that `goes_alone` uses no shared connection.
    pub(crate) fn start(
        &self,
        destination: &str,
        goes_alone: bool,
    ) -> io::Result<(Process, ChildStdin, ChildStdout)> {
        let mut command = Command::new("/bin/sh");
        command.args(["-c", SHIELD, "sh"]).args(&self.words);
        // Any other program may not know these.
        if Path::new(&self.words[0]).file_name() == Some("ssh".as_ref()) {
            command.args(OPENSSH_OPTIONS).args(goes_alone.then_some("-oControlPath=none"));
            // It would send empty passwords, each of which counts as a failed login.
            command.args((!can_prompt()).then_some("-oBatchMode=yes"));
        }
        let directory = self.directory.as_deref().filter(|_| self.may_name_files_nearby());
        command.current_dir(directory.unwrap_or(Path::new("/")));
        command.args([destination, "sh"]);
        let mut child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
        let pipes = (child.stdin.take(), child.stdout.take(), child.stderr.take());
        let (Some(stdin), Some(stdout), Some(stderr)) = pipes else {
            return Err(io::ErrorKind::BrokenPipe.into());
        };
        crate::pipe::enlarge(&stdin);
        crate::pipe::enlarge(&stdout);
        let said = Arc::default();
        let listening = AbortOnDropHandle::new(tokio::spawn(listen(stderr, Arc::clone(&said))));
        Ok((Process { child, said, listening }, stdin, stdout))
    }

    /// Otherwise ssh does not keep that directory in use.
    fn may_name_files_nearby(&self) -> bool {
        let Some(directory) = &self.directory else { return false };
        // A name can follow a flag directly, or an `=`.
        let ends = self
            .words
            .iter()
            .flat_map(|word| [Some(&word[..]), word.get(2..), word.split_once('=').map(|it| it.1)]);
        ends.flatten()
            .any(|end| !end.is_empty() && !end.starts_with('/') && directory.join(end).is_file())
    }
}

impl Process {
    /// Why it has ended, as it says itself. Empty if it says nothing.
    pub(crate) async fn last_words(&mut self) -> String {
        let _ = tokio::time::timeout(LAST_WORDS_MAX, &mut self.listening).await;
        Vec::from(std::mem::take(&mut *self.said.lock())).join("; ")
    }

    /// What it has said so far does not explain any later end.
    pub(crate) fn forget_words(&self) {
        self.said.lock().clear();
    }
}

impl Drop for Process {
    /// Not SIGKILL, so that it gives the terminal back if it is at a prompt.
    fn drop(&mut self) {
        if let Some(pid) = self.child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)) {
            let _ = kill_process(pid, Signal::TERM);
            let _ = kill_process(pid, Signal::CONT);
        }
    }
}

/// On a terminal, or through a program that shows a window.
pub(crate) fn can_prompt() -> bool {
    let is_set = |name| std::env::var_os(name).is_some_and(|value| !value.is_empty());
    ["SSH_ASKPASS", "DISPLAY", "WAYLAND_DISPLAY"].into_iter().any(is_set)
        || std::fs::File::open("/dev/tty").is_ok()
}

async fn listen(stderr: ChildStderr, said: Arc<Mutex<VecDeque<String>>>) {
    let (mut stderr, mut bytes) = (BufReader::new(stderr), Vec::new());
    for count in 0.. {
        bytes.clear();
        if !matches!(
            (&mut stderr).take(LINE_BYTES_MAX).read_until(b'\n', &mut bytes).await,
            Ok(1..)
        ) {
            return;
        }
        let line = sanitize(String::from_utf8_lossy(&bytes).trim());
        if line.is_empty() {
            continue;
        }
        // It may be a prompt for a second factor, which must be seen now.
        if count < LOGGED_LINES_MAX {
            tracing::info!("ssh says: {line}");
        }
        let mut said = said.lock();
        if said.len() == LAST_LINES {
            said.pop_front();
        }
        said.push_back(line);
    }
}
