//! A `larder` process that stays in the foreground, and can be started again where it was.

use std::fs::{self, File};
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Child;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use super::{Folder, PATIENCE, Sandbox, until};

pub(crate) struct Daemon {
    running: Option<Running>,
    wrapper: Vec<String>,
    args: Vec<String>,
    address: String,
    pub home: Sandbox,
}

struct Running {
    child: Child,
    /// Kills the process in the end, which fails every call that hangs on it.
    _watchdog: AbortOnDropHandle<()>,
}

impl Daemon {
    /// Runs `WRAPPER larder ARGS --listen LISTEN` until it is ready.
    pub(crate) async fn start(
        home: Sandbox,
        wrapper: Vec<String>,
        args: &[&str],
        listen: &str,
    ) -> Self {
        let args = args.iter().map(|&arg| arg.to_owned()).collect();
        let mut daemon = Self { running: None, wrapper, args, address: listen.to_owned(), home };
        daemon.start_again().await;
        daemon
    }

    /// Starts a stopped or killed daemon on the same address and folders.
    pub(crate) async fn start_again(&mut self) {
        assert!(self.running.is_none(), "the daemon is still running");
        let log = File::options().create(true).append(true).open(self.home.path("log")).unwrap();
        let mut command = self.home.wrapped(&self.wrapper, &self.args);
        command.args(["--listen", &self.address]).stdin(Stdio::null()).stderr(log);
        let mut child = command.spawn().unwrap();

        let mut line = String::new();
        let mut stdout = BufReader::new(child.stdout.as_mut().unwrap());
        timeout(PATIENCE, stdout.read_line(&mut line)).await.expect("no ready line").unwrap();
        self.address = line.split_whitespace().last().expect("it ended at its start").to_owned();

        self.running = Some(Running { _watchdog: watchdog(&child, Duration::ZERO), child });
    }

    /// Keeps the watchdog from taking a test that runs this long for one that has hung.
    pub(crate) fn expect_to_run(&mut self, time: Duration) {
        let running = self.running.as_mut().expect("the daemon is not running");
        running._watchdog = watchdog(&running.child, time);
    }

    /// Changes the value of a flag, for the next start.
    pub(crate) fn set_flag(&mut self, flag: &str, value: &str) {
        let at = self.args.iter().position(|arg| arg == flag).expect("no such flag");
        self.args[at + 1] = value.to_owned();
    }

    /// Changes the wrapper, for the next start.
    pub(crate) fn set_wrapper(&mut self, wrapper: Vec<String>) {
        self.wrapper = wrapper;
    }

    /// What every start so far has written to stderr.
    pub(crate) fn log(&self) -> String {
        fs::read_to_string(self.home.path("log")).unwrap_or_default()
    }

    /// The address from the ready line.
    pub(crate) fn address(&self) -> &str {
        &self.address
    }

    /// Sends SIGTERM, and checks that the exit is clean.
    pub(crate) async fn stop(&mut self) {
        assert_eq!(self.terminate().await, Some(0), "the exit code after SIGTERM");
    }

    /// Sends SIGTERM, and returns the exit code.
    pub(crate) async fn terminate(&mut self) -> Option<i32> {
        self.end(Signal::TERM).await.code()
    }

    pub(crate) async fn crash_and_start_again(&mut self) {
        self.kill().await;
        self.start_again().await;
    }

    pub(crate) async fn kill(&mut self) {
        self.end(Signal::KILL).await;
    }

    /// Sends SIGSTOP, and waits until every thread has stopped.
    pub(crate) async fn freeze(&self) {
        self.signal(Signal::STOP);
        until("the daemon is frozen", async || {
            fs::read_dir(self.proc("task")).unwrap().flatten().all(|thread| {
                let status = fs::read_to_string(thread.path().join("status"));
                status.is_ok_and(|status| status.contains("State:\tT"))
            })
        })
        .await;
    }

    pub(crate) fn thaw(&self) {
        self.signal(Signal::CONT);
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    /// A folder of its home as the process sees it, with whatever is mounted there.
    pub(crate) fn sees(&self, folder: &str) -> Folder {
        Folder::new(self.proc(&format!("root{}", self.home.path(folder).display())).into())
    }

    /// The path of an entry in the process's folder under `/proc`.
    pub(crate) fn proc(&self, entry: &str) -> String {
        format!("/proc/{}/{entry}", self.pid().as_raw_nonzero())
    }

    fn pid(&self) -> Pid {
        pid_of(&self.running.as_ref().expect("the daemon is not running").child)
    }

    pub(crate) async fn end(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        self.ended().await
    }

    /// Waits for the process to end.
    pub(crate) async fn ended(&mut self) -> ExitStatus {
        let Running { mut child, .. } = self.running.take().unwrap();
        timeout(PATIENCE, child.wait()).await.expect("the daemon did not end").unwrap()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        // It must be dead before its folders are removed, or it could refill them.
        if let Some(Running { mut child, .. }) = self.running.take() {
            let _ = child.start_kill();
            while let Ok(None) = child.try_wait() {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
        let log = self.log();
        if std::thread::panicking() || log.contains("panicked") {
            eprintln!("--- log of larder {} at {}\n{log}", self.args[0], self.address);
            assert!(std::thread::panicking(), "the daemon panicked");
        }
    }
}

fn watchdog(child: &Child, extra: Duration) -> AbortOnDropHandle<()> {
    let pid = pid_of(child);
    AbortOnDropHandle::new(tokio::spawn(async move {
        tokio::time::sleep(4 * PATIENCE + extra).await;
        eprintln!("the test has hung: killing its daemon");
        let _ = kill_process(pid, Signal::KILL);
    }))
}

pub(super) fn pid_of(child: &Child) -> Pid {
    Pid::from_raw(child.id().unwrap().try_into().unwrap()).unwrap()
}
