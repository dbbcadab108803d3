//! Files that change while they are used: what an edit costs, following appends, and change events.

mod appends;
mod costs;
mod events;
mod following;
mod growing;
mod inotify;
mod patches;
mod spares;

use std::io::Write;
use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, BufReader, Lines};
use tokio::process::{Child, ChildStderr, ChildStdout, Command};

use crate::harness::*;

/// A file of two segments.
const HUGE: usize = 40 * MIB;

/// A program that runs until the test ends, and whose output is read line by line.
struct Running {
    _child: Child,
    output: Lines<BufReader<ChildStdout>>,
    errors: Lines<BufReader<ChildStderr>>,
}

impl Running {
    fn start(mut command: Command) -> Self {
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.kill_on_drop(true).spawn().unwrap();
        let output = BufReader::new(child.stdout.take().unwrap()).lines();
        let errors = BufReader::new(child.stderr.take().unwrap()).lines();
        Self { _child: child, output, errors }
    }

    /// `None`, and the test is skipped, if the program is not installed.
    fn within(folder: &Folder, words: &[&str]) -> Option<Self> {
        if std::process::Command::new(words[0]).arg("--version").output().is_err() {
            skip(&format!("{} is not installed", words[0]));
            return None;
        }
        let mut command = Command::new(words[0]);
        command.args(&words[1..]).current_dir(folder.path(""));
        Some(Self::start(command))
    }

    async fn line(&mut self) -> String {
        promptly(self.output.next_line()).await.unwrap().expect("the program has ended")
    }

    /// The lines before `last`.
    async fn lines_until(&mut self, last: &str) -> Vec<String> {
        let mut lines = Vec::new();
        loop {
            match self.line().await {
                line if line == last => return lines,
                line => lines.push(line),
            }
        }
    }

    async fn until_it_says(&mut self, part: &str) {
        while !promptly(self.errors.next_line()).await.unwrap().unwrap().contains(part) {}
    }
}

fn append(folder: &Folder, name: &str, bytes: impl AsRef<[u8]>) {
    folder.open(name, "a").unwrap().write_all(bytes.as_ref()).unwrap();
}

async fn append_through(proxy: &Proxy, name: &str, bytes: impl AsRef<[u8]>) {
    let mut file = proxy.session(name, "a").await;
    write_at(&mut file, 0, bytes.as_ref()).await;
    file.close().await.unwrap();
}

/// Makes the same edit in `content`.
async fn edit_through(proxy: &Proxy, name: &str, content: &mut [u8], offset: usize) {
    let (mut file, bytes) = (proxy.session(name, "r+").await, noise(offset as u64, 4 * KIB));
    write_at(&mut file, offset, &bytes).await;
    file.close().await.unwrap();
    content[offset..][..bytes.len()].copy_from_slice(&bytes);
}

/// The bytes that a process has read and written so far, from and to anything but its sockets.
fn bytes_handled(daemon: &Daemon) -> usize {
    let counts = std::fs::read_to_string(daemon.proc("io")).unwrap();
    let count =
        |name| counts.lines().find_map(|line| line.strip_prefix(name)?.parse::<usize>().ok());
    count("rchar: ").unwrap() + count("wchar: ").unwrap()
}
