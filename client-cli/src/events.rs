//! `watch` and `cat --follow`. Both run until they are told to stop, so a signal ends them with success.

use std::path::Path;

use larder_client::{Client, File, Watch};
use larder_proto::{Errno, Escaped};

use crate::get::copy_out;
use crate::local::Stream;
use crate::report::Report;
use crate::text::Text;
use crate::watch::stop_signal;
use crate::{Result, json};

pub(crate) async fn watch(
    client: &Client,
    report: &Report,
    path: &Path,
    as_json: bool,
) -> Result<()> {
    until_stopped(async {
        let mut watch = client.watch(path).await?;
        report.say(format_args!("watching {}", shown(path)));
        loop {
            let (event, mut text) = (watch.next_event().await?, Text::new());
            if as_json {
                text.push(json::line(&json::Event::new(&event)));
            } else {
                text.push(format!("{:8}", json::event_word(&event))).name(named(event.path()));
                if let Some(to) = event.to() {
                    text.push(" -> ").name(named(to));
                }
            }
            text.push("\n");
            text.print().await?;
        }
    })
    .await
}

/// As `tail -F` does, it goes on with the file that has the name.
pub(crate) async fn follow(client: &Client, report: &Report, path: &Path) -> Result<()> {
    until_stopped(async {
        let (out, mut watch) = (Stream::stdout()?, client.watch(path).await?);
        let mut file = client.open(path).await?;
        loop {
            match print_new(report, &mut file, &out).await {
                Ok(()) => drop(watch.next_event().await?),
                // The watch says when the server is back.
                Err(failure) if failure.is(Errno::EHOSTUNREACH) => drop(watch.next_event().await?),
                Err(failure) if failure.is(Errno::ESTALE) => {
                    file = reopen(client, path, &mut watch).await?;
                    report
                        .say(format_args!("{}: replaced; following the new content", shown(path)));
                }
                Err(failure) => return Err(failure),
            }
        }
    })
    .await
}

async fn print_new(report: &Report, file: &mut File, out: &Stream) -> Result<()> {
    copy_out(report, file, out).await?;
    if file.extend().await? > 0 {
        copy_out(report, file, out).await?;
    }
    Ok(())
}

async fn reopen(client: &Client, path: &Path, watch: &mut Watch) -> Result<File> {
    loop {
        match client.open(path).await {
            Err(error) if matches!(error.errno_name(), "ENOENT" | "EHOSTUNREACH") => {
                watch.next_event().await?;
            }
            opened => return Ok(opened?),
        }
    }
}

async fn until_stopped(work: impl Future<Output = Result<()>>) -> Result<()> {
    let stop = stop_signal()?;
    tokio::select! {
        () = stop => Ok(()),
        ended = work => ended,
    }
}

fn shown(path: &Path) -> Escaped<'_> {
    Escaped(path.as_os_str().as_encoded_bytes())
}

pub(crate) fn named(path: &Path) -> &std::ffi::OsStr {
    if path.as_os_str().is_empty() { ".".as_ref() } else { path.as_os_str() }
}
