//! The shell: sessions by hand, or from a script.
//!
//! Without a terminal, each command gives exactly one line, flushed once its result is known.
//! The loop runs on a thread of its own, because reading a line blocks and cannot be cancelled.

mod execute;
mod parse;
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) mod properties;
mod script;
mod terminal;

use std::io::{self, IsTerminal, Write};
use std::{path::Path, process::ExitCode};

use larder_client::Client;
use larder_proto::Errno;
use tokio::{runtime::Handle, signal::unix::SignalKind, sync::oneshot};

use self::{execute::Sessions, parse::Request};
use crate::failure::{Failure, Result};
use crate::{Report, local::listen, local::output_failure};

/// Runs the shell on standard input until it ends. Commands that answer `error` do not fail it.
pub async fn shell(client: Client) -> ExitCode {
    let interactive = io::stdin().is_terminal() && io::stdout().is_terminal();
    let _settings = interactive.then(terminal::Settings::save);
    let (done, exit_code) = oneshot::channel();
    let runtime = Handle::current();
    std::thread::spawn(move || {
        let report = Report::new();
        let mut sessions = Sessions::new(client.clone(), &report);
        let mut answer = |line| answer(&runtime, &mut sessions, line, interactive);
        let result = if interactive {
            terminal::run(client, runtime.clone(), answer)
        } else {
            run_script(&mut answer)
        };
        runtime.block_on(sessions.abort_all());
        let _ = done.send(report.finish(result));
    });
    exit_code.await.unwrap_or(ExitCode::FAILURE)
}

/// A line of input, or why it cannot be one.
type Line = Result<Vec<u8>>;

fn run_script(mut answer: impl FnMut(Line) -> Result<bool>) -> Result<()> {
    let mut script = script::Script::new(io::stdin().lock());
    let unreadable = |error| Failure::local(Path::new("standard input"), error);
    while let Some(line) = script.next_line().map_err(unreadable)?
        && answer(line)?
    {}
    Ok(())
}

/// Runs one line and prints its reply. Returns whether the shell goes on.
fn answer(
    runtime: &Handle,
    sessions: &mut Sessions,
    line: Line,
    interactive: bool,
) -> Result<bool> {
    let Some(request) = line.and_then(|line| parse::parse(&line)).transpose() else {
        return Ok(true);
    };
    let go_on = request != Ok(Request::Exit);
    let mut reply = match request {
        Ok(Request::Exit) if interactive => return Ok(false),
        Ok(Request::Help) if interactive => terminal::help(),
        request => match request
            .and_then(|request| runtime.block_on(execute(sessions, request, interactive)))
        {
            Ok(None) => "ok".to_owned(),
            Ok(Some(value)) => format!("ok {value}"),
            Err(failure) => format!("error {} {failure}", failure.errno_name()),
        },
    };
    reply.push('\n');
    let mut out = io::stdout().lock();
    let printed = out.write_all(reply.as_bytes()).and_then(|()| out.flush());
    printed.map_err(|error| output_failure(Failure::local(Path::new("standard output"), error)))?;
    Ok(go_on)
}

/// At a terminal, Ctrl-C gives up on one command, and the open sessions stay.
async fn execute(
    sessions: &mut Sessions<'_>,
    request: Request,
    interactive: bool,
) -> Result<Option<String>> {
    if !interactive {
        return sessions.execute(request).await;
    }
    let interrupted = match &request {
        Request::Open(path, ..) => Failure::at(path, Errno::EINTR, "gave up waiting"),
        _ => Failure::new(Errno::EINTR, "gave up waiting; the command may still take effect"),
    };
    let mut interrupt = listen(SignalKind::interrupt())?;
    tokio::select! {
        result = sessions.execute(request) => result,
        _ = interrupt.recv() => {
            // The terminal has echoed "^C".
            let _ = io::stdout().write_all(b"\n");
            Err(interrupted)
        }
    }
}
