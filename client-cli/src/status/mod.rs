//! `status`: what each of the user's mounts and proxies is doing.

mod json;
mod text;

use std::process::ExitCode;
use std::time::Duration;

use futures::future::join_all;
use larder_client::{Client, Status, Ticket};
use larder_proto::Errno;

use crate::failure::{Failure, Result};
use crate::text::Text;
use crate::{Daemon, Report};

/// A proxy waits for its server only for a few round trips, so one that takes longer is stuck itself.
const ANSWER_WAIT_MAX: Duration = Duration::from_secs(10);

/// It succeeds whatever state they are in.
pub async fn status(daemons: &[Daemon], ticket: Option<&Ticket>, as_json: bool) -> ExitCode {
    let (report, mut out) = (Report::new(), Text::new());
    let answers = join_all(daemons.iter().map(|daemon| ask(daemon, ticket))).await;
    let all = daemons.iter().zip(&answers);
    if as_json {
        let objects: Vec<_> = all.map(|(daemon, answer)| json::object(daemon, answer)).collect();
        out.push(crate::json::line(&objects)).push("\n");
    } else if daemons.is_empty() {
        report.say("you have no mount or proxy running");
    } else {
        out.push(
            all.map(|(daemon, answer)| text::block(daemon, answer)).collect::<Vec<_>>().join("\n"),
        );
    }
    report.finish(out.print().await)
}

async fn ask(daemon: &Daemon, ticket: Option<&Ticket>) -> Result<Status> {
    if let Some(trouble) = daemon.trouble() {
        return Err(trouble);
    }
    let asked =
        async { Ok(Client::status(&crate::connect(&daemon.address, ticket).await?).await?) };
    let silent =
        |_| Failure::new(Errno::ETIMEDOUT, "its process does not answer; it may be stopped");
    tokio::time::timeout(ANSWER_WAIT_MAX, asked).await.map_err(silent)?
}
