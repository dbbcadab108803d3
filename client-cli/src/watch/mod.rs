//! `stats --watch`: a live view on a terminal, and a line for each interval anywhere else.
//!
//! It runs until it is told to stop, so a signal ends it with success. A proxy that goes away is
//! news to show, not a failure.

mod sample;
mod view;

use std::io::{self, IsTerminal};
use std::{env, pin::pin, time::Duration};

use futures::{Stream, StreamExt};
use larder_client::Client;
use rustix::process::{Signal, getpid, kill_process};
use tokio::signal::unix::SignalKind;

use crate::{Result, json, local};
pub(crate) use sample::Sample;

/// To the alternate screen, without a cursor or line wrap; and back.
const ENTER: &str = "\x1b[?1049h\x1b[?25l\x1b[?7l";
const LEAVE: &str = "\x1b[?7h\x1b[?25h\x1b[?1049l";
/// Columns and rows of a terminal that does not know its size, such as a serial line.
const USUAL_SIZE: (usize, usize) = (80, 24);

pub(crate) async fn watch(client: &Client, interval: Duration, as_json: bool) -> Result<()> {
    let (out, stop) = (local::Stream::stdout()?, stop_signal()?);
    let samples = sample::every(client, interval);
    let can_redraw = io::stdout().is_terminal() && env::var_os("TERM").is_none_or(|t| t != "dumb");
    if can_redraw && !as_json {
        let drawn = redraw(&out, samples, stop).await;
        return drawn.and(out.write(LEAVE).await);
    }
    // A write to a full pipe may never return, so the signal must be able to overtake it.
    tokio::select! {
        () = stop => Ok(()),
        printed = print_lines(&out, samples, as_json) => printed,
    }
}

async fn print_lines(
    out: &local::Stream,
    samples: impl Stream<Item = Sample>,
    as_json: bool,
) -> Result<()> {
    if !as_json {
        out.write(view::header() + "\n").await?;
    }
    let mut samples = pin!(samples);
    while let Some(sample) = samples.next().await {
        let line = if as_json { json::sample(&sample) } else { view::line(&sample) };
        out.write(line + "\n").await?;
    }
    Ok(())
}

/// No write is cancelled here: a late frame would land on the screen that the user got back.
async fn redraw(
    out: &local::Stream,
    samples: impl Stream<Item = Sample>,
    stop: impl Future<Output = ()>,
) -> Result<()> {
    let mut resized = local::listen(SignalKind::window_change())?;
    let mut suspended = local::listen(SignalKind::from_raw(Signal::TSTP.as_raw()))?;
    let (mut samples, mut stop, mut latest) = (pin!(samples), pin!(stop), None);
    out.write(ENTER).await?;
    loop {
        tokio::select! {
            () = &mut stop => return Ok(()),
            sample = samples.next() => latest = sample,
            _ = resized.recv() => {}
            _ = suspended.recv() => {
                out.write(LEAVE).await?;
                // This returns when the shell resumes the job.
                let _ = kill_process(getpid(), Signal::STOP);
                out.write(ENTER).await?;
            }
        }
        if let Some(sample) = &latest {
            let (columns, rows) = window_size();
            let lines =
                view::screen(sample, columns).into_iter().chain(std::iter::repeat(String::new()));
            // Each row is replaced where it stands, since clearing the screen first would flicker.
            let frame = (1..=rows).zip(lines).map(|(row, line)| format!("\x1b[{row}H\x1b[K{line}"));
            out.write(frame.collect::<String>()).await?;
        }
    }
}

fn window_size() -> (usize, usize) {
    match rustix::termios::tcgetwinsize(io::stdout()) {
        Ok(size) if size.ws_col > 0 && size.ws_row > 0 => (size.ws_col.into(), size.ws_row.into()),
        _ => USUAL_SIZE,
    }
}

/// Listens from the call on, not from the first poll. SIGHUP is left alone, for `nohup`.
pub(crate) fn stop_signal() -> Result<impl Future<Output = ()>> {
    let mut interrupt = local::listen(SignalKind::interrupt())?;
    let mut quit = local::listen(SignalKind::quit())?;
    let mut terminate = local::listen(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = quit.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
