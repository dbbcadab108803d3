//! `conflicts` and `sync`: where a write that lost a race comes to light.

use larder_client::{Client, Conflict};
use larder_proto::Errno;

use crate::command::ConflictAction;
use crate::failure::{Failure, Result, shown};
use crate::{Report, json, local::Stream, text::Text, time};

pub(crate) async fn run(
    client: &Client,
    report: &Report,
    action: Option<ConflictAction>,
    as_json: bool,
) -> Result<()> {
    match action {
        None => list(client, report, as_json).await?,
        Some(_) if as_json => {
            return Err(Failure::misuse("--json is only for the list of conflicts"));
        }
        Some(ConflictAction::Cat { id }) => {
            let (out, mut content) = (Stream::stdout()?, client.read_conflict(&id).await?);
            while let Some(block) = content.read_bytes().await? {
                out.write(block).await?;
            }
        }
        Some(ConflictAction::Restore { id }) => {
            if let Some(Conflict { id, path, .. }) = client.restore_conflict(&id).await? {
                let path = shown(&path);
                report.say(format_args!(
                    "{path}: restored; what it replaced is now kept as conflict {id}"
                ));
            }
        }
        Some(ConflictAction::Drop { ids }) => {
            for id in ids {
                report.carry_on(client.drop_conflict(&id).await.map_err(Into::into))?;
            }
        }
    }
    Ok(())
}

async fn list(client: &Client, report: &Report, as_json: bool) -> Result<()> {
    let conflicts = client.conflicts().await?;
    let mut out = Text::new();
    if as_json {
        out.push(json::conflicts(&conflicts)).push("\n");
        return out.print().await;
    }
    if conflicts.is_empty() && out.is_terminal() {
        report.say("no conflicts are kept");
    }
    let width = conflicts.iter().map(|conflict| conflict.size).max().unwrap_or(0).to_string().len();
    for Conflict { id, path, reason, size, kept, .. } in &conflicts {
        let (kept, reason) = (time::brief(*kept), json::reason_name(*reason));
        out.push(format!("{id} {kept} {reason:8} {size:>width$} "));
        out.name(path.as_os_str()).push("\n");
    }
    out.print().await
}

pub(crate) async fn sync(client: &Client, report: &Report) -> Result<()> {
    for conflict in client.sync().await? {
        report.carry_on(Err(not_published(&conflict)))?;
    }
    Ok(())
}

/// The shell's `sync`, which has one line for all that went wrong.
pub(crate) async fn sync_in_one_line(client: &Client) -> Result<()> {
    let conflicts = client.sync().await?;
    let failures: Vec<_> = conflicts.iter().map(|kept| not_published(kept).to_string()).collect();
    if failures.is_empty() { Ok(()) } else { Err(Failure::new(Errno::ESTALE, failures.join(". "))) }
}

fn not_published(Conflict { id, path, .. }: &Conflict) -> Failure {
    let cause = format!(
        "CONFLICT: a delayed write was NOT published, because the file changed elsewhere first; \
         see it with `larder conflicts cat {id}`, or publish it with `larder conflicts restore {id}`"
    );
    Failure::at(path, Errno::ESTALE, &cause)
}
