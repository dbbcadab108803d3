//! Starts a daemon that leaves its terminal once it is ready.
//!
//! Until then it is an ordinary child: ssh can prompt, Ctrl-C stops it, and its errors are seen.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::{ExitCode, Output, Stdio};
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Command;

use crate::{daemon, defaults};

/// As the first argument, it says that this process is such a daemon.
pub(crate) const MARK: &str = "--detach-when-ready";
/// Past this, the log takes the place of the one before it.
const LOG_BYTES_MAX: u64 = 8 << 20;
const LOG_LOOK_EVERY: Duration = Duration::from_secs(10);

pub(crate) static IS_DETACHING: LazyLock<bool> =
    LazyLock::new(|| std::env::args_os().nth(1).is_some_and(|word| word == MARK));

/// This program, as such a daemon.
pub(crate) fn command() -> Command {
    // After an upgrade, only /proc still leads to it.
    let program = std::env::current_exe().ok().filter(|path| path.exists());
    let mut command = Command::new(program.unwrap_or("/proc/self/exe".into()));
    command.arg(MARK);
    command
}

/// Returns its ready line, or else how it has ended.
pub(crate) async fn launch(mut command: Command) -> Result<Result<Vec<u8>, Output>> {
    let mut child = command.stdout(Stdio::piped()).spawn().context("cannot start larder again")?;
    let (mut stdout, mut line) =
        (BufReader::new(child.stdout.take().context("it has no output")?), Vec::new());
    if stdout.read_until(b'\n', &mut line).await? > 0 {
        return Ok(Ok(line));
    }
    Ok(Err(child.wait_with_output().await?))
}

/// Runs this command line again as such a daemon.
pub(crate) async fn relaunch() -> Result<ExitCode> {
    let mut command = command();
    command.args(std::env::args_os().skip(1));
    match launch(command).await? {
        Ok(line) => daemon::print(&line).map(|()| ExitCode::SUCCESS),
        Err(ended) => match ended.status.code() {
            Some(0) => anyhow::bail!("it was stopped before it was ready"),
            Some(code) => Ok(ExitCode::from(code as u8)),
            None => anyhow::bail!("it has ended with {}", ended.status),
        },
    }
}

/// Where the daemon for this mount point or export logs. It is outside that.
pub(crate) fn log_of(kind: &str, directory: &Path) -> Result<PathBuf> {
    let name = format!("{kind}-{}.log", defaults::name_for(directory));
    Ok(defaults::state_home(Some(directory))?.join("logs").join(name))
}

/// Leaves the terminal, and then says `line` as its last word there. Fails if nobody waits for it.
pub(crate) fn detach(log: PathBuf, line: &str) -> Result<()> {
    let null = File::options().read(true).write(true).open("/dev/null")?;
    let mut stdout = File::from(rustix::io::fcntl_dupfd_cloexec(std::io::stdout(), 3)?);
    rustix::process::setsid()?;
    std::env::set_current_dir("/")?;
    if let Err(error) = log_to(&log) {
        tracing::warn!("there will be no log: {log:?}: {error}");
        rustix::stdio::dup2_stderr(&null)?;
    }
    rustix::stdio::dup2_stdin(&null)?;
    rustix::stdio::dup2_stdout(&null)?;
    tracing::info!("{line}");
    tokio::spawn(keep_rotating(log));
    writeln!(stdout, "{line}").context("the command that started it has ended")
}

fn log_to(log: &Path) -> std::io::Result<()> {
    larder_folder::create_private(log.parent().unwrap_or(log))?;
    let file = File::options().create(true).append(true).mode(0o600).open(log)?;
    Ok(rustix::stdio::dup2_stderr(file)?)
}

async fn keep_rotating(log: PathBuf) {
    loop {
        let log = log.clone();
        let rotate = move || match log.metadata() {
            Ok(found) if found.len() > LOG_BYTES_MAX => {
                std::fs::rename(&log, log.with_extension("old")).and_then(|()| log_to(&log))
            }
            _ => Ok(()),
        };
        let _ = tokio::task::spawn_blocking(rotate).await;
        tokio::time::sleep(LOG_LOOK_EVERY).await;
    }
}
