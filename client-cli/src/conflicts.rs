//! `conflicts` and `sync`: where a write that lost a race comes to light.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use futures::future::join_all;
use larder_client::{Client, Conflict, SyncOptions, SyncReport};
use larder_proto::{Errno, RemotePath};

use crate::command::{ConflictAction, SyncFlags};
use crate::failure::{Failure, Reach, Result, shown};
use crate::{Report, json, local::Stream, text::Text, time};

pub(crate) async fn run(
    client: &Client,
    report: &Report,
    action: Option<ConflictAction>,
    under: Option<PathBuf>,
    as_json: bool,
) -> Result<()> {
    match action {
        None => list(client, report, &under.unwrap_or_else(|| "/".into()), as_json).await?,
        Some(_) if as_json || under.is_some() => {
            return Err(Failure::misuse("--json and --under are only for the list of conflicts"));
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

async fn list(client: &Client, report: &Report, under: &Path, as_json: bool) -> Result<()> {
    let (mut found, mut is_whole) = (None::<Vec<_>>, true);
    for answer in gather(client, under).await? {
        match answer {
            Ok(conflicts) => found.get_or_insert_default().extend(conflicts),
            Err(mut failure) => {
                (is_whole, failure.reach) = (false, Reach::OnePath);
                report.carry_on(Err(failure))?;
            }
        }
    }
    let Some(mut conflicts) = found else { return Ok(()) };
    conflicts.sort_by(|a, b| (a.kept, &a.id).cmp(&(b.kept, &b.id)));
    conflicts.dedup_by(|a, b| (&a.id, &a.path) == (&b.id, &b.path));
    let mut out = Text::new();
    if as_json {
        out.push(json::conflicts(&conflicts)).push("\n");
        return out.print().await;
    }
    if is_whole && conflicts.is_empty() && out.is_terminal() {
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

/// Asks about `under` and each graft below it apart, so that a server that is down spoils less.
async fn gather(client: &Client, under: &Path) -> Result<Vec<Result<Vec<Conflict>>>> {
    let parse = |path: &Path| RemotePath::parse(path.as_os_str().as_bytes());
    let top = parse(under).map_err(|error| Failure::from(error).about(under))?;
    let servers = client.stats().await?.servers;
    let grafts = servers.iter().map(|server| server.path.as_path());
    let below = grafts.filter(|path| parse(path).is_ok_and(|it| it != top && it.is_within(&top)));
    let ask = async |path| {
        client.conflicts_under(path).await.map_err(|error| {
            let part = format_args!("the conflicts in {} are not listed", shown(path));
            Failure::from(error).followed_by(part)
        })
    };
    Ok(join_all([under].into_iter().chain(below).map(ask)).await)
}

pub(crate) async fn sync(client: &Client, report: &Report, flags: SyncFlags) -> Result<()> {
    let mut options = SyncOptions::new();
    options.acknowledge(flags.acknowledge).redirect(flags.redirect);
    let SyncReport { unsent, conflicts, losses, .. } = client.sync_with(&options).await?;
    for conflict in &conflicts {
        report.carry_on(Err(not_published(conflict)))?;
    }
    for loss in &losses {
        report.carry_on(Err(loss.clone().into()))?;
    }
    if !losses.is_empty() {
        report.say(
            "every sync fails until `larder sync --acknowledge`, which also deletes what is set aside",
        );
    } else if !conflicts.is_empty() {
        report.say(
            "every sync fails until each conflict is restored or dropped, or until \
             `larder sync --acknowledge`",
        );
    }
    unsent.map_or(Ok(()), |error| Err(error.into()))
}

/// The shell's `sync`, which has one line for all that went wrong.
pub(crate) async fn sync_in_one_line(client: &Client) -> Result<()> {
    let SyncReport { unsent, conflicts, losses, .. } =
        client.sync_with(&SyncOptions::new()).await?;
    let errors = unsent.into_iter().chain(losses).map(Failure::from);
    let failures = errors.chain(conflicts.iter().map(not_published));
    failures.reduce(Failure::followed_by).map_or(Ok(()), Err)
}

pub(crate) fn not_published(Conflict { id, path, .. }: &Conflict) -> Failure {
    let cause = format!(
        "CONFLICT: a delayed write was NOT published, because the file changed elsewhere first \
         or could not be replaced; see it with `larder conflicts cat {id}`, or publish it with \
         `larder conflicts restore {id}`"
    );
    Failure::at(path, Errno::ESTALE, &cause)
}
