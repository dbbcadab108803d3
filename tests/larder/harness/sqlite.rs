//! A connection to `db` that stays open.

use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};

use super::{Folder, promptly};

pub(crate) struct Sqlite {
    child: Child,
    rows: Lines<BufReader<ChildStdout>>,
}

impl Sqlite {
    pub(crate) fn open(folder: &Folder) -> Self {
        let mut command = Command::new("sqlite3");
        command.arg(folder.path("db")).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.kill_on_drop(true).spawn().unwrap();
        let rows = BufReader::new(child.stdout.take().unwrap()).lines();
        Self { child, rows }
    }

    /// `sql` must print one row.
    pub(crate) async fn ask(&mut self, sql: &str) -> String {
        let input = self.child.stdin.as_mut().unwrap();
        input.write_all(format!("{sql}\n").as_bytes()).await.unwrap();
        promptly(self.rows.next_line()).await.unwrap().unwrap()
    }

    /// False if a statement has failed.
    pub(crate) async fn close(mut self) -> bool {
        promptly(self.child.wait()).await.unwrap().success()
    }
}
