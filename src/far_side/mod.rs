//! What an ssh mount runs on the far machine: it connects each stream of the pipe to a server there.

mod servers;

use std::ffi::OsString;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use larder_ssh::{Call, Pipe, Request};
use prost::Message;
use tokio::sync::{Mutex, mpsc};

/// sshd may never notice that a laptop has gone. The server does, and closes its connections.
const UNUSED_MAX: Duration = Duration::from_secs(600);

/// `words` follow [`larder_ssh::FAR_SIDE_COMMAND`].
pub(crate) fn run(words: &[OsString]) -> Result<()> {
    if words.is_empty() { serve() } else { check() }
}

/// That this runs at all is most of the answer.
fn check() -> Result<()> {
    use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, openat2};
    let opened = openat2(CWD, "/", OFlags::PATH, Mode::empty(), ResolveFlags::empty());
    anyhow::ensure!(
        opened.is_ok(),
        "a server needs Linux 5.6 or later, with the system call openat2"
    );
    Ok(())
}

fn serve() -> Result<()> {
    // It only copies bytes, and a second thread would cost a wake-up for each frame.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async {
        let (calls, mut called) = mpsc::channel(1);
        let (pipe, turn) = (Pipe::on_stdio(calls)?, Arc::new(Mutex::new(())));
        loop {
            match tokio::time::timeout(UNUSED_MAX, called.recv()).await {
                Ok(Some(call)) => drop(tokio::spawn(answer(call, turn.clone()))),
                Err(_) if !pipe.is_unused() => {}
                Ok(None) | Err(_) => return Ok(()),
            }
        }
    })
}

/// Calls take turns, so that only one starts a server.
async fn answer(call: Call, turn: Arc<Mutex<()>>) {
    let reached = async {
        let _turn = turn.lock().await;
        servers::reach(&Request::decode(&*call.request)?).await
    };
    match reached.await {
        Ok(socket) => call.accept(socket).await,
        Err(error) => call.refuse(&format!("{error:#}")),
    }
}
