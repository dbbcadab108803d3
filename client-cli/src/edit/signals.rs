//! The signals that would otherwise end `edit` without a word on where the copy is.

use larder_proto::Errno;
use rustix::process::Signal;
use std::time::{Duration, Instant};
use tokio::signal::unix::{self, SignalKind};

use crate::failure::{Failure, Reach, Result};
use crate::local::listen;

/// A key that ended the editor may reach this process after the news of that end, because another
/// thread handles it. And people press it more than once.
const LATE_KEYS: Duration = Duration::from_secs(2);

pub(super) struct Signals {
    /// A terminal sends these to the editor too, and while that runs they are its business.
    keyboard: Pair,
    termination: Pair,
    keys_count_from: Instant,
}

/// Two signals that are treated alike.
pub(crate) struct Pair([(Signal, unix::Signal); 2]);

impl Signals {
    pub(super) fn listen() -> Result<Self> {
        Ok(Self {
            keyboard: Pair::listen(Signal::INT, Signal::QUIT)?,
            termination: Pair::listen(Signal::TERM, Signal::HUP)?,
            keys_count_from: Instant::now(),
        })
    }

    /// Runs `work`, and drops it if any of the signals comes first.
    pub(super) async fn or_stop<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let key = async {
            loop {
                let signal = self.keyboard.next().await;
                if Instant::now() >= self.keys_count_from {
                    return signal;
                }
            }
        };
        tokio::select! {
            biased;
            signal = key => Err(stopped(signal)),
            signal = self.termination.next() => Err(stopped(signal)),
            result = work => result,
        }
    }

    pub(super) async fn termination(&mut self) -> Signal {
        self.termination.next().await
    }

    /// Forgets the keys that were meant for the editor.
    pub(super) fn forget_keyboard(&mut self) {
        self.keys_count_from = Instant::now() + LATE_KEYS;
    }
}

impl Pair {
    pub(crate) fn listen(first: Signal, second: Signal) -> Result<Self> {
        let stream = |signal: Signal| listen(SignalKind::from_raw(signal.as_raw()));
        Ok(Self([(first, stream(first)?), (second, stream(second)?)]))
    }

    /// Runs `work`, and drops it if either signal comes first.
    pub(crate) async fn or_stop<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        tokio::select! {
            biased;
            signal = self.next() => Err(stopped(signal)),
            result = work => result,
        }
    }

    async fn next(&mut self) -> Signal {
        let [first, second] = &mut self.0;
        tokio::select! {
            _ = first.1.recv() => first.0,
            _ = second.1.recv() => second.0,
        }
    }
}

pub(super) fn stopped(signal: Signal) -> Failure {
    let name = match signal {
        Signal::INT => "Ctrl-C",
        Signal::QUIT => "SIGQUIT",
        Signal::HUP => "SIGHUP",
        _ => "SIGTERM",
    };
    let mut failure = Failure::new(Errno::EINTR, format!("stopped by {name}"));
    failure.reach = Reach::Stopped { signal: signal.as_raw() as u8 };
    failure
}
