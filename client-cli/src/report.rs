//! All that a command says on stderr: errors, warnings and progress. It also sets the exit code.

use std::io::{self, IsTerminal, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fmt, path::Path, process::ExitCode, sync::OnceLock, time::Duration};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use tokio::task::JoinHandle;

use crate::failure::{Failure, Reach, Result, shown};

/// A transfer that ends sooner shows no bar.
const PROGRESS_DELAY: Duration = Duration::from_millis(700);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(125);
const KNOWN_TOTAL: &str = "{wide_bar} {bytes}/{total_bytes}  {bytes_per_sec}  {eta} left";
const UNKNOWN_TOTAL: &str = "{spinner} {bytes}  {bytes_per_sec}  {elapsed}";

pub(crate) struct Report {
    bar: ProgressBar,
    painter: OnceLock<JoinHandle<()>>,
    failed: AtomicBool,
    /// Goes before each message.
    subject: String,
}

impl Report {
    pub(crate) fn new() -> Self {
        let bar = ProgressBar::with_draw_target(Some(0), ProgressDrawTarget::hidden());
        Self {
            bar,
            painter: OnceLock::new(),
            failed: AtomicBool::new(false),
            subject: String::new(),
        }
    }

    /// For one of several proxies that a command uses.
    pub(crate) fn about(subject: impl fmt::Display) -> Self {
        Self { subject: format!("{subject}: "), ..Self::new() }
    }

    /// Shows a bar if stderr is a terminal and the command turns out to be long.
    pub(crate) fn show_progress(&self) {
        if io::stderr().is_terminal() {
            self.painter.get_or_init(|| tokio::spawn(paint(self.bar.clone())));
        }
    }

    pub(crate) fn expect_bytes(&self, count: u64) {
        self.bar.inc_length(count);
    }

    pub(crate) fn moved_bytes(&self, count: usize) {
        self.bar.inc(count as u64);
    }

    /// Reports the failure of one path, and passes on one that must end the command.
    pub(crate) fn carry_on(&self, result: Result<()>) -> Result<()> {
        match result {
            Err(failure) if failure.reach == Reach::OnePath => {
                self.fail(&failure);
                Ok(())
            }
            other => other,
        }
    }

    pub(crate) fn skip_special(&self, path: &Path) {
        self.say(format_args!("warning: {}: skipped a device, socket or FIFO", shown(path)));
    }

    pub(crate) fn waiting(&self, path: &Path, owner: &str) {
        self.say(format_args!("{}: waiting for {owner}, which owns it", shown(path)));
    }

    pub(crate) fn say(&self, message: impl fmt::Display) {
        let line = format!("larder: {}{message}\n", self.subject);
        // If stderr is closed, there is nowhere left to say so.
        let _ = self.bar.suspend(|| io::stderr().write_all(line.as_bytes()));
    }

    pub(crate) fn finish(&self, result: Result<()>) -> ExitCode {
        if let Some(painter) = self.painter.get() {
            painter.abort();
        }
        self.clear_progress();
        match result {
            Ok(()) | Err(Failure { reach: Reach::OutputClosed, .. }) => {}
            Err(failure) if failure.reach == Reach::Misuse => {
                self.say(failure);
                return ExitCode::from(2);
            }
            Err(failure @ Failure { reach: Reach::Stopped { signal }, .. }) => {
                self.say(failure);
                return ExitCode::from(128 + signal);
            }
            Err(failure) => self.fail(&failure),
        }
        ExitCode::from(u8::from(self.failed.load(Ordering::Relaxed)))
    }

    pub(crate) fn clear_progress(&self) {
        self.bar.finish_and_clear();
    }

    fn fail(&self, failure: &Failure) {
        self.failed.store(true, Ordering::Relaxed);
        self.say(failure);
    }
}

async fn paint(bar: ProgressBar) {
    tokio::time::sleep(PROGRESS_DELAY).await;
    bar.set_draw_target(ProgressDrawTarget::stderr());
    loop {
        // A pipe has no size to expect.
        let known = bar.length().is_some_and(|total| total > 0 && total >= bar.position());
        let template = if known { KNOWN_TOTAL } else { UNKNOWN_TOTAL };
        bar.set_style(ProgressStyle::with_template(template).expect("the templates are valid"));
        bar.tick();
        tokio::time::sleep(PROGRESS_INTERVAL).await;
    }
}
