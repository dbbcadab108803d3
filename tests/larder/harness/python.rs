//! A Python process that runs one line at a time, for the libraries that only programs can use.

use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};

use super::{Folder, promptly, skip};

/// The system's own, which has the distribution's packages.
const PYTHON: &str = "/usr/bin/python3";
const SERVE: &str = "
import sys
for line in sys.stdin:
    scope = globals()
    scope['answer'] = 'ok'
    try:
        exec(line, scope)
        print(scope['answer'])
    except Exception as error:
        print(type(error).__name__)
";

pub(crate) struct Python {
    child: Child,
    replies: Lines<BufReader<ChildStdout>>,
}

impl Python {
    /// Works in `folder`, with `module` imported. `None`, and the test is skipped, if that is missing.
    pub(crate) async fn with(module: &str, folder: &Folder) -> Option<Self> {
        let mut command = Command::new(PYTHON);
        command.args(["-I", "-u", "-c", SERVE]).stdin(Stdio::piped()).stdout(Stdio::piped());
        if let Ok(mut child) = command.kill_on_drop(true).spawn() {
            let replies = BufReader::new(child.stdout.take().unwrap()).lines();
            let mut python = Self { child, replies };
            if python.ask(&format!("import os, {module}")).await == "ok" {
                python.does(&format!("os.chdir({:?})", folder.path(""))).await;
                return Some(python);
            }
        }
        skip(&format!("it needs the package python3-{module}"));
        None
    }

    pub(crate) async fn does(&mut self, line: &str) {
        assert_eq!(self.ask(line).await, "ok", "{line}");
    }

    /// Returns what the line has assigned to `answer`, "ok", or the name of its exception.
    pub(crate) async fn ask(&mut self, line: &str) -> String {
        self.send(line).await;
        self.reply().await
    }

    pub(crate) async fn send(&mut self, line: &str) {
        let input = self.child.stdin.as_mut().unwrap();
        input.write_all(format!("{line}\n").as_bytes()).await.unwrap();
    }

    pub(crate) async fn reply(&mut self) -> String {
        promptly(self.replies.next_line()).await.unwrap().expect("the process has died")
    }
}
