//! Reading, writing and truncating.

use std::ops::Range;

use bytes::Bytes;
use larder_proto::{Errno, Result};
use larder_proxy::{Allocation, Excerpt, Session};

use super::appends::Hidden;
use super::held::lock_lost;
use super::{Handle, Held, OpenFiles, appends};
use crate::invalidator::ALL_PAGES;
use crate::names::is_absence;

/// The largest page of any machine. The kernel may keep those that a write touches locked.
const PAGE_BYTES_MAX: u64 = 64 << 10;

/// Where a WRITE comes from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Origin {
    Write,
    Append,
    Mapping,
}

pub(super) enum Edit {
    Write(u64, Bytes),
    /// With where the kernel has the end.
    Append(u64, Bytes),
    Resize(u64),
    Allocate(Allocation),
    Paste(u64, Excerpt),
}

pub(crate) async fn read(handle: &Handle, offset: u64, length: usize) -> Result<Bytes> {
    match read_once(handle, offset, length).await {
        // What is not cached is asked for by path.
        Err(error) if error.is(Errno::ESTALE) => {
            let follow = async { Held::new(&handle.file).await?.follow().await };
            Box::pin(follow).await.map_err(|_| error)?;
            read_once(handle, offset, length).await
        }
        read => read,
    }
}

pub(crate) async fn write(
    files: &OpenFiles,
    handle: &Handle,
    offset: u64,
    data: Bytes,
    origin: Origin,
) -> Result<()> {
    let (file, node, length) = (&handle.file, handle.node, data.len() as u64);
    // The kernel's idea of the end is outdated if the node has just joined the head.
    let edit = if origin == Origin::Append {
        Edit::Append(offset, data)
    } else {
        Edit::Write(offset, data)
    };
    let Changed { at, mut outdated, has_joined, hidden } = change(handle, &edit).await?;
    handle.set_closes_at_release(origin == Origin::Mapping);
    if let Some(delay) = files.flush_appends.filter(|_| origin == Origin::Append) {
        appends::flush_after(file, delay);
    }
    if handle.flags.bypasses_pages() {
        // An older kernel leaves its own pages as they were.
        let pages = if has_joined { ALL_PAGES } else { at.min(offset)..u64::MAX };
        outdated.push((node, pages));
    } else if has_joined || at != offset {
        // The pages of this write cannot be dropped before it is answered.
        let start = offset - offset % PAGE_BYTES_MAX;
        let around = [0..start, (offset + length).next_multiple_of(PAGE_BYTES_MAX)..u64::MAX];
        outdated.extend(around.into_iter().filter(|it| !it.is_empty()).map(|range| (node, range)));
        drop(file.names.invalidator.drop_pages(vec![(node, ALL_PAGES)]));
    }
    if origin == Origin::Mapping {
        file.status().has_mapped_writes = true;
        // The kernel may be writing these pages because another node's change is dropping them.
        drop(file.names.invalidator.drop_pages(outdated));
    } else if handle.flags.bypasses_pages() {
        // It has no page locked that another write could be waiting for.
        file.names.invalidator.drop_pages(outdated).await;
    } else {
        file.spread_change(outdated).await;
    }
    drop(hidden);
    Ok(())
}

pub(crate) async fn resize(handle: &Handle, size: u64) -> Result<()> {
    edit(handle, &Edit::Resize(size)).await
}

/// For an edit after which the kernel itself drops the pages of the handle's node.
pub(super) async fn edit(handle: &Handle, edit: &Edit) -> Result<()> {
    let Changed { outdated, has_joined, .. } = change(handle, edit).await?;
    if has_joined {
        // The kernel holds this node's changed pages back until it has the answer.
        drop(handle.file.names.invalidator.drop_pages(vec![(handle.node, ALL_PAGES)]));
    }
    handle.file.spread_change(outdated).await;
    Ok(())
}

struct Changed {
    /// Where the edit has gone.
    at: u64,
    /// In the other nodes.
    outdated: Vec<(crate::kernel::NodeId, Range<u64>)>,
    /// The handle's own node had older content until now.
    has_joined: bool,
    hidden: Option<Hidden>,
}

async fn change(handle: &Handle, edit: &Edit) -> Result<Changed> {
    let mut held = appends::hold_between_writes(&handle.file, Some(handle.node)).await?;
    if let Some(copy) = held.copies.of(handle.node).filter(|copy| copy.is_fenced) {
        // The lock may have brought it, as a session that only reads.
        copy.session.allow_writing().await.map_err(|_| lock_lost())?;
        edit.apply(&mut copy.session).await?;
        return Err(lock_lost());
    }
    let joined = held.begin_change().await?;
    let edited = match edit.apply(held.head()?).await {
        // What does not fit in the cache is staged beside the file.
        Err(error) if is_absence(&error) && Box::pin(held.follow()).await == Ok(true) => {
            edit.apply(held.head()?).await
        }
        edited => edited,
    };
    if edited.is_ok() && held.head()?.is_changed() {
        held.head()?.forget_set_mtime();
        let status = &mut *handle.file.status();
        (status.is_written, status.is_as_closed) = (true, false);
    }
    let mut hidden = None;
    if let (Edit::Append(offset, data), Ok(range)) = (edit, &edited) {
        appends::note(handle, *offset, data.len() as u64);
        hidden = Some(Hidden::new(&handle.file, range.start));
    }
    held.show_head();
    let range = edited.inspect_err(|_| {
        let pages = joined.iter().map(|&node| (node, ALL_PAGES)).collect();
        drop(handle.file.names.invalidator.drop_pages(pages));
    })?;
    let others =
        held.copies.head.iter().flat_map(|head| &head.nodes).filter(|&&it| it != handle.node);
    let pages = |node| if joined.contains(node) { ALL_PAGES } else { range.clone() };
    let outdated = others.map(|node| (*node, pages(node))).collect();
    Ok(Changed { at: range.start, outdated, has_joined: joined.contains(&handle.node), hidden })
}

async fn read_once(handle: &Handle, offset: u64, length: usize) -> Result<Bytes> {
    let mut copies = handle.file.copies.lock().await;
    let session = &mut copies.of(handle.node).ok_or(Errno::EBADF)?.session;
    match session.read_apart(offset, length) {
        Some(read) => {
            drop(copies);
            read.await
        }
        None => Box::pin(session.read(offset, length)).await,
    }
}

impl Edit {
    /// Returns the bytes that it has changed.
    async fn apply(&self, session: &mut Session) -> Result<Range<u64>> {
        let size = session.size();
        match self {
            Self::Write(offset, data) => {
                session.write(*offset, data.clone()).await?;
                Ok(*offset..offset + data.len() as u64)
            }
            Self::Append(_, data) => {
                session.append(data.clone()).await.map(|()| size..session.size())
            }
            Self::Allocate(allocation) => {
                session.allocate(*allocation).await.map(|()| allocation.range())
            }
            Self::Paste(offset, excerpt) => {
                session.paste(*offset, excerpt).await.map(|()| *offset..offset + excerpt.length())
            }
            Self::Resize(new) => session.truncate(*new).await.map(|()| size.min(*new)..u64::MAX),
        }
    }
}
