//! Hands each call to the file system, and says what is at stake if its program stops waiting.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use larder_proto::{Name, Result};

use super::reply::{Listing, Reply};
use super::request::{Call, Header};
use crate::files::HandleId;
use crate::kernel::NodeId;
use crate::locks::Interrupts;
use crate::vfs::{Lookup, Vfs};

pub(super) type Work = BoxFuture<'static, Reply>;

pub(super) enum Stake {
    /// It can be dropped halfway. With the name that it is about, if any.
    Nothing(Option<Name>),
    /// It goes on, and the kernel must hear of what it did to this node.
    Content(NodeId),
    /// Likewise, for these names.
    Change(Vec<(NodeId, Name)>),
    /// It goes on, and `sync` must know.
    Close(HandleId),
    /// It ends by itself once it is told.
    Lock { interrupts: Interrupts, waits: bool },
}

impl Stake {
    pub(super) fn name(&self) -> Option<&Name> {
        match self {
            Self::Nothing(name) => name.as_ref(),
            Self::Change(places) => places.first().map(|(_, name)| name),
            Self::Content(_) | Self::Lock { .. } | Self::Close(_) => None,
        }
    }
}

/// What people call it.
pub(super) fn word(call: &Call) -> &'static str {
    match call {
        Call::Lookup(_) => "lookup",
        Call::SetAttributes { .. } | Call::EditXattr(_) => "set-attributes",
        Call::MakeDirectory { .. } => "mkdir",
        Call::Create { .. } | Call::MakeSymlink { .. } | Call::MakeNode { .. } => "create",
        Call::Remove { .. } => "remove",
        Call::Rename { .. } => "rename",
        Call::Link { .. } => "link",
        Call::Open(_) => "open",
        Call::Read { .. } | Call::Seek { .. } => "read",
        Call::Write { .. } | Call::Allocate(..) | Call::Copy { .. } => "write",
        Call::Flush { .. } | Call::Release(_) => "close",
        Call::Fsync(_) | Call::SyncDirectory => "fsync",
        Call::OpenDirectory | Call::ReadDirectory { .. } => "list",
        Call::TestLock { .. } | Call::Lock { .. } => "lock",
        Call::Unlock { .. } => "unlock",
        _ => "stat",
    }
}

/// Each kind of call is boxed apart, so that a lookup does not pay for the size of a publish.
pub(super) fn start(vfs: &Arc<Vfs>, header: Header, call: Call) -> (Work, Stake) {
    let (Header { node, thread, .. }, vfs) = (header, vfs.clone());
    let at = |name: &Name| Stake::Change(vec![(node, name.clone())]);
    let (of_node, nothing) = (Stake::Content(node), Stake::Nothing(None));
    let at_once = |reply| (ready(reply).boxed(), Stake::Nothing(None));
    if vfs.stage.is_helper(thread)
        && let Some(reply) = for_helper(&vfs, node, &call)
    {
        return at_once(reply.unwrap_or_else(Reply::error));
    }
    match call {
        Call::Lookup(name) => {
            let stake = Stake::Nothing(Some(name.clone()));
            let reply = |lookup| match lookup {
                Lookup::Found(found) => Reply::entry(found),
                Lookup::AbsentFor(ttl) => Reply::absent(ttl),
            };
            (work(async move { vfs.lookup(node, &name).await }, reply), stake)
        }
        Call::GetAttributes => {
            (work(async move { vfs.attributes(node).await }, Reply::attributes), nothing)
        }
        Call::SetAttributes { handle, size, update } => {
            let set = async move { vfs.set_attributes((node, handle), size, update, thread).await };
            (work(set, Reply::attributes), of_node)
        }
        Call::ReadXattr { name, room } => {
            let read = async move { vfs.read_xattr(node, name.as_ref()).await };
            (work(read, move |value| Reply::xattr(value, room)), nothing)
        }
        Call::EditXattr(edit) => {
            (work(async move { vfs.edit_xattr(node, edit).await }, Reply::empty), of_node)
        }
        Call::ReadLink => at_once(vfs.read_link(node).map_or_else(Reply::error, Reply::data)),
        Call::MakeSymlink { name, target, mode } => {
            let stake = at(&name);
            (
                work(
                    async move { vfs.make_symlink(node, &name, target, mode).await },
                    Reply::entry,
                ),
                stake,
            )
        }
        Call::MakeNode { name, mode } => {
            let stake = at(&name);
            (work(async move { vfs.make_node(node, &name, mode).await }, Reply::entry), stake)
        }
        Call::Link { file, name } => {
            let stake = at(&name);
            (work(async move { vfs.link(file, node, &name).await }, Reply::entry), stake)
        }
        Call::MakeDirectory { name, mode } => {
            let stake = at(&name);
            (work(async move { vfs.make_directory(node, &name, mode).await }, Reply::entry), stake)
        }
        Call::Remove { name, action } => {
            let stake = at(&name);
            (
                work(async move { vfs.remove(node, &name, action, thread).await }, Reply::empty),
                stake,
            )
        }
        Call::Rename { name, to, flags: libc::RENAME_EXCHANGE } => {
            let stake = Stake::Change(vec![(node, name.clone()), to.clone()]);
            let exchange = async move { vfs.exchange((node, &name), (to.0, &to.1)).await };
            (work(exchange, Reply::empty), stake)
        }
        Call::Rename { flags, .. } if flags & !libc::RENAME_NOREPLACE != 0 => {
            at_once(Reply::errno(libc::EINVAL))
        }
        Call::Rename { name, to, flags } => {
            let stake = Stake::Change(vec![(node, name.clone()), to.clone()]);
            let rename = async move { vfs.rename((node, &name), (to.0, &to.1), flags != 0).await };
            (work(rename, Reply::empty), stake)
        }
        Call::Open(flags) => {
            let open = async move {
                let handle = vfs.open(node, flags, thread).await?;
                Ok((handle, vfs.needs_flush(handle)))
            };
            (work(open, move |opened| Reply::opened(opened, flags)), nothing)
        }
        Call::Create { name, mode, flags } => {
            let stake = Stake::Nothing(Some(name.clone()));
            (
                work(
                    async move { vfs.create(node, &name, mode, flags, thread).await },
                    move |created| Reply::created(created, flags),
                ),
                stake,
            )
        }
        Call::Read { handle, offset, length } => (
            work(async move { vfs.read(handle, offset, length as usize).await }, Reply::data),
            nothing,
        ),
        Call::Write { handle, offset, data, origin } => {
            let length = data.len() as u32;
            let write = async move { vfs.write(handle, offset, data, origin).await };
            (work(write, move |()| Reply::written(length)), of_node)
        }
        Call::Allocate(handle, allocation) => {
            (work(async move { vfs.allocate(handle, allocation).await }, Reply::empty), of_node)
        }
        Call::Copy { from, target, to, length } => {
            let copy = async move { vfs.copy(from, to, length).await };
            (work(copy, Reply::written), Stake::Content(target))
        }
        Call::Seek { handle, offset, sought } => {
            (work(async move { vfs.seek(handle, offset, sought).await }, Reply::offset), nothing)
        }
        Call::Flush { handle, owner } => (
            work(async move { vfs.flush(handle, owner, thread).await }, Reply::empty),
            Stake::Close(handle),
        ),
        Call::Fsync(handle) => {
            (work(async move { vfs.fsync(handle).await }, Reply::empty), Stake::Close(handle))
        }
        Call::Release(handle) => {
            vfs.release(handle);
            at_once(Reply::empty(()))
        }
        Call::OpenDirectory => at_once(Reply::opened_directory(vfs.open_directory())),
        Call::ReadDirectory { handle, offset, length, wants_nodes } => {
            let read = async move {
                let mut listing = Listing::new(length, wants_nodes);
                vfs.read_directory(node, handle, offset, &mut listing).await.map(|()| listing)
            };
            (work(read, Listing::into_reply), nothing)
        }
        Call::SyncDirectory => {
            (work(async move { vfs.sync_directory(node).await }, Reply::empty), nothing)
        }
        Call::ReleaseDirectory(handle) => {
            vfs.release_directory(handle);
            at_once(Reply::empty(()))
        }
        Call::Space => at_once(Reply::space(vfs.space(node))),
        Call::TestLock { handle, lock } => {
            (work(async move { vfs.test_lock(handle, lock).await }, Reply::lock), nothing)
        }
        Call::Lock { handle, lock, waits } => {
            let interrupts = Interrupts::default();
            let stake = Stake::Lock { interrupts: interrupts.clone(), waits };
            let lock = async move { vfs.lock(handle, lock, waits, &interrupts).await };
            (work(lock, Reply::empty), stake)
        }
        Call::Unlock { handle, owner, range } => (
            work(async move { vfs.unlock(handle, owner, range).await }, Reply::empty),
            Stake::Close(handle),
        ),
        Call::Destroy => at_once(Reply::empty(())),
        Call::Unknown => at_once(Reply::errno(libc::ENOSYS)),
    }
}

/// Answers a call that is made only for the inotify event that it raises. `None` if it only reads.
fn for_helper(vfs: &Vfs, node: NodeId, call: &Call) -> Option<Result<Reply>> {
    const NO_HANDLE: HandleId = HandleId(u64::MAX);
    let (stage, names) = (&vfs.stage, &*vfs.names);
    Some(match call {
        Call::Lookup(name) => stage.look_up(names, node, name)?.map(Reply::entry),
        Call::GetAttributes => Ok(Reply::attributes(stage.describe(names, node).ok()?)),
        Call::SetAttributes { .. } => stage.describe(names, node).map(Reply::attributes),
        Call::MakeDirectory { .. } => Ok(Reply::entry(stage.make(names, true))),
        Call::Create { flags, .. } => {
            Ok(Reply::created((stage.make(names, false), NO_HANDLE), *flags))
        }
        Call::Open(flags) => Ok(Reply::opened((NO_HANDLE, false), *flags)),
        Call::Remove { .. } | Call::Rename { .. } => stage.take_away().map(Reply::empty),
        _ => return None,
    })
}

fn work<T>(
    call: impl Future<Output = Result<T>> + Send + 'static,
    reply: impl FnOnce(T) -> Reply + Send + 'static,
) -> Work {
    call.map(|result| result.map_or_else(Reply::error, reply)).boxed()
}
