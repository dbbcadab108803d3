//! Brings all of a file's descriptors to its current content, as a lock must.

use std::sync::Arc;

use larder_proto::{Errno, Error, Kind, Result};
use larder_proxy::Session;

use super::{Attempt, Held, OpenFile};
use crate::names::is_absence;

/// Only others who keep replacing the file, without a lock, outlast so many rounds.
const ROUNDS_MAX: usize = 16;

pub(crate) async fn catch_up(file: &Arc<OpenFile>) -> Result<()> {
    let mut has_collected = !file.has_writer();
    for _ in 0..ROUNDS_MAX {
        let mut held = Held::new(file).await?;
        held.copies.converge(|_| false);
        send_waiting_writes(&mut held).await?;
        let current = match newer_content(&mut held).await {
            Err(error) if is_absence(&error) || error.is(Errno::EREMCHG) => continue,
            current => current?,
        };
        if let Some(mut current) = current {
            if !std::mem::replace(&mut has_collected, true) {
                drop(held);
                file.collect_mapped_writes().await;
                continue;
            }
            if held.head_has_changes() && file.status().is_written {
                // They were made without the lock, on content that is outdated.
                file.status().is_left_behind = true;
                continue;
            }
            // `flock 9 9>file` has truncated it and written nothing. That goes for the new content too.
            if held.head_has_changes() && !held.is_only_here() {
                current.allow_writing().await?;
                current.truncate(0).await?;
            }
            if held.head_has_changes() {
                held.head()?.discard().await;
            }
            held.replace_head(Some(current));
            let joined = held.converge();
            held.show_head();
            drop(held);
            file.drop_pages(joined).await;
            return Ok(());
        }
        let joined = held.converge();
        if !joined.is_empty() {
            held.show_head();
        }
        drop(held);
        file.drop_pages(joined).await;
        return Ok(());
    }
    Err(Error::new(Errno::ENOLCK, "the file keeps changing"))
}

/// A file that the server lacks could be created and locked there a second time. If somebody else
/// has been quicker, the file is theirs from now on.
pub(crate) async fn create_on_server(file: &Arc<OpenFile>) -> Result<()> {
    for _ in 0..ROUNDS_MAX {
        let mut held = Held::new(file).await?;
        if !held.is_only_here() {
            return send_delayed_write(&mut held).await;
        }
        match held.publish(Attempt::Unasked).await {
            Err(error) if matches!(error.errno(), Errno::ESTALE | Errno::EEXIST) => {}
            published => return published,
        }
        drop(held);
        catch_up(file).await?;
    }
    Err(Error::new(Errno::ENOLCK, "others keep creating and removing the file"))
}

/// The server does not take the id of a delayed file if a program has created the name meanwhile.
async fn send_delayed_write(held: &mut Held) -> Result<()> {
    let (names, inode) = (held.file.names.clone(), held.file.inode);
    let (path, is_placed) = (names.last_path(inode)?, names.table(|table| table.is_placed(inode)));
    // An error is left for the lock to meet.
    if !is_placed
        || !names.proxy.is_new_and_unsent(&path)
        || send_waiting_writes(held).await.is_err()
    {
        return Ok(());
    }
    let found = names.proxy.look(&path).await?.0.filter(|found| found.kind == Kind::File);
    if let (Some(found), Ok(head)) = (found, held.head())
        && !found.may_be_same_file(&head.attributes())
    {
        head.take_identity(&found);
        held.show_head();
        names.table(|table| table.take_back_name(inode));
    }
    Ok(())
}

/// Such a write can still become a conflict, so a lock's holder must not be shown it. SQLite would
/// take the server's next version, which has the same change counter, for the same one.
pub(super) async fn send_waiting_writes(held: &mut Held) -> Result<()> {
    let is_left_behind = held.file.status().is_left_behind;
    let sent = match held.head() {
        Ok(_) if is_left_behind => held.publish(Attempt::Asked).await,
        Ok(head) => head.make_durable().await,
        Err(_) => Ok(()),
    };
    // It has become a conflict, which `sync` reports.
    sent.or_else(|error| {
        if error.is(Errno::ESTALE) && !held.file.status().is_left_behind {
            Ok(())
        } else {
            Err(error)
        }
    })
}

/// The file as it is on the server, unless the head began from just that, or there is none.
async fn newer_content(held: &mut Held) -> Result<Option<Session>> {
    let (names, inode) = (held.file.names.clone(), held.file.inode);
    let has_name = names.table(|table| table.inode(inode).map(|inode| inode.has_name()))?;
    let found = if has_name && held.is_only_here() {
        names.proxy.look(&names.last_path(inode)?).await?.0
    } else {
        names.find(inode).await?.and_then(|(_, answer)| answer.found)
    };
    let Some(found) = found else { return Ok(None) };
    if held.head().is_ok_and(|head| head.is_settled() && head.attributes().content == found.content)
    {
        return Ok(None);
    }
    let current = held.open_current().await?;
    if !current.attributes().may_be_same_file(&found) {
        return Err(Errno::EREMCHG.into());
    }
    if !held.is_only_here() && held.head().is_ok_and(|head| head.expect_instead(&current)) {
        held.show_head();
        return Ok(None);
    }
    Ok(Some(current))
}
