//! Another process with one file open, which does as it is told. `puppet.c` has the commands.

use std::path::PathBuf;
use std::process::{ExitStatus, Stdio};
use std::sync::LazyLock;

use rustix::process::{Signal, kill_process};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};

use super::daemon::pid_of;
use super::{Folder, promptly, until};

pub(crate) struct Puppet {
    child: Child,
    replies: Lines<BufReader<ChildStdout>>,
}

impl Puppet {
    /// `mode` is `r`, `r+`, `w` or `a`. All of them can read.
    pub(crate) async fn open(folder: &Folder, name: &str, mode: &str) -> Self {
        static PROGRAM: LazyLock<PathBuf> = LazyLock::new(compile);
        let mut command = Command::new(&*PROGRAM);
        command.arg(folder.path(name)).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.kill_on_drop(true).spawn().unwrap();
        let replies = BufReader::new(child.stdout.take().unwrap()).lines();
        let mut puppet = Self { child, replies };
        puppet.does(&[&format!("open {mode}")]).await;
        puppet
    }

    /// Runs commands that must succeed.
    pub(crate) async fn does(&mut self, commands: &[&str]) {
        for command in commands {
            assert_eq!(self.ask(command).await, "ok", "{command}");
        }
    }

    pub(crate) async fn ask(&mut self, command: &str) -> String {
        self.send(command).await;
        self.reply().await
    }

    /// Starts a command, and returns once the process is asleep in a call on its file.
    pub(crate) async fn begin(&mut self, command: &str) {
        self.send(command).await;
        let place = format!("/proc/{}/wchan", self.child.id().unwrap());
        until((command, "waits"), async || {
            let place = std::fs::read_to_string(&place).unwrap();
            ["request_wait_answer", "fuse", "folio_wait", "page_bit"]
                .iter()
                .any(|it| place.contains(it))
        })
        .await;
    }

    pub(crate) async fn reply(&mut self) -> String {
        promptly(self.replies.next_line()).await.unwrap().expect("the process has died")
    }

    pub(crate) fn interrupt(&self) {
        self.signal(Signal::USR1);
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(pid_of(&self.child), signal).unwrap();
    }

    pub(crate) async fn end(mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        // `wait` would close its input, which ends it too.
        let _input = self.child.stdin.take();
        promptly(self.child.wait()).await.unwrap()
    }

    /// It leaves its file to the kernel to close.
    pub(crate) async fn exit(mut self) {
        assert!(promptly(self.child.wait()).await.unwrap().success());
    }

    pub(crate) async fn kill(mut self) {
        promptly(self.child.kill()).await.unwrap();
    }

    pub(crate) async fn send(&mut self, command: &str) {
        let input = self.child.stdin.as_mut().unwrap();
        input.write_all(format!("{command}\n").as_bytes()).await.unwrap();
    }
}

/// Renames the program into place, because other tests may be running it.
fn compile() -> PathBuf {
    let program = PathBuf::from(concat!(env!("CARGO_TARGET_TMPDIR"), "/puppet"));
    let fresh = program.with_extension(std::process::id().to_string());
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/larder/harness/puppet.c");
    let mut cc = std::process::Command::new("cc");
    let built = cc.args(["-Wall", "-Wextra", "-Werror", source, "-o"]).arg(&fresh).status();
    assert!(built.expect("cannot run cc").success());
    std::fs::rename(fresh, &program).unwrap();
    program
}
