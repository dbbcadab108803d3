//! Opening and creating.
//!
//! The kernel looks a name up first, and then opens the node that it got. If that node is open
//! already, the open shares its content, which the lookup has just found to be current. Otherwise
//! the node takes on whatever has the name by now. An open is sent back only if it is not known
//! which name that was.

use std::time::Duration;

use larder_proto::{Attributes, Errno, Error, Name, Owner, Result};
use larder_proxy::{OpenOptions, Session};

use super::held::{lock_lost, pages_of};
use super::{Flags, HandleId, Held, OpenFiles};
use crate::inodes::{Answer, Found, InodeId, InodeTable, Place, Standing};
use crate::invalidator::ALL_PAGES;
use crate::kernel::NodeId;

/// Counts an open under way among its node's handles, so that the node keeps what the open gets.
/// Dropping it undoes an open that has failed or was given up.
struct Opening<'a> {
    files: &'a OpenFiles,
    node: NodeId,
    /// The one that the program has asked for, if that is known.
    name: Option<Place>,
    stage: Stage,
}

enum Stage {
    Counted,
    /// The handle has taken over the count.
    HasHandle(HandleId),
    /// The kernel will release the handle.
    Done,
}

/// `thread` is the caller.
pub(crate) async fn open(
    files: &OpenFiles,
    node: NodeId,
    flags: Flags,
    thread: u32,
) -> Result<HandleId> {
    let mut opening = Opening::begin(files, node, flags)?;
    let mut held = hold(files, node).await?;
    let is_running = held.file.status().users.iter().any(|it| it.node == node && it.flags.execute);
    // Unless the open is for writing, the kernel checks this only after we have truncated.
    if flags.truncate && is_running {
        return Err(Errno::ETXTBSY.into());
    }
    if held.copies.of(node).is_none() {
        if !is_head_current(&mut held)? {
            held = open_by_name(files, held, &opening, flags).await?;
        }
        join_head(&mut held, node).await?;
    }
    let mut joined = Vec::new();
    if flags.truncate {
        if held.is_fenced(node) {
            return Err(lock_lost());
        }
        joined = held.begin_change().await?;
        held.head()?.truncate(0).await?;
        held.show_head();
        let is_changed = held.head()?.is_changed();
        let status = &mut *held.file.status();
        (status.is_as_closed, status.is_left_behind) = (false, false);
        status.wants_stamp |= !is_changed;
        joined.extend(status.users.iter().map(|user| user.node));
    } else if let Some(copy) = held.copies.of(node).filter(|_| flags.write) {
        copy.session.allow_writing().await?;
    }
    let (file, handle) = (held.file.clone(), files.add_handle(&held, node, flags, thread));
    opening.stage = Stage::HasHandle(handle);
    drop(held);
    // The kernel empties this node's pages itself.
    joined.retain(|&other| other != node);
    file.spread_change(joined.into_iter().map(|other| (other, ALL_PAGES)).collect()).await;
    opening.succeed();
    Ok(handle)
}

/// The file reaches the server with its first publish.
pub(crate) async fn create(
    files: &OpenFiles,
    (parent, name): (InodeId, &Name),
    (mode, owner): (u32, Owner),
    flags: Flags,
    thread: u32,
) -> Result<(Found, HandleId)> {
    files.check_running()?;
    let names = &files.names;
    let guard = names.lock_path(parent, Some(name)).await?;
    let (path, asked) = (&guard.usage.path, names.table(InodeTable::tick));
    // With O_EXCL, owning the name keeps other mounts from creating it, and shows them no empty
    // file meanwhile.
    let is_exclusive = flags.exclusive && !flags.unnamed;
    let (create_new, reserve) = (is_exclusive, is_exclusive);
    let options = OpenOptions {
        write: true,
        create: true,
        create_new,
        reserve,
        mode,
        owner,
        ..flags.options()
    };
    let session = Box::pin(names.proxy.open_at(path.clone(), options)).await.map_err(|error| {
        // Something other than a file has taken the name: let the kernel look again.
        if error.link().is_some() { Errno::ESTALE.into() } else { error }
    })?;
    if !flags.unnamed {
        names.note_entry_change(parent, path);
    }
    let (attributes, home) = (session.attributes(), names.home_of(path));
    let inode = if attributes.version.is_empty() {
        names.insert((parent, name), attributes, home)
    } else {
        // Somebody else has made it since the kernel looked.
        let answer = Answer { found: Some(attributes), ttl: Duration::ZERO, asked, home };
        names.enter((parent, name), &answer).await?
    };
    let mut held = Held::within_path_lock(&files.file(inode.id)).await;
    let found = names.table(|table| table.look_up(inode.id))?;
    let opening = Opening::begin(files, found.node, flags)?;
    let opened = async {
        if held.copies.head.is_some() {
            // It is open here under the name that it had before.
            drop((held, guard));
            return Box::pin(open(files, found.node, flags, thread)).await;
        }
        held.replace_head(Some(session));
        if flags.unnamed {
            held.removed();
            names.table(|table| table.tree.removed(inode.id));
        }
        held.show_head();
        join_head(&mut held, found.node).await?;
        opening.succeed();
        Ok(files.add_handle(&held, found.node, Flags { create: true, ..flags }, thread))
    };
    let handle = opened.await.inspect_err(|_| names.table(|table| table.forget(found.node, 1)))?;
    Ok((names.table(|table| table.describe(found.node, Duration::ZERO))?, handle))
}

/// Holds the file that the node stands for, which another open may be about to change.
async fn hold(files: &OpenFiles, node: NodeId) -> Result<Held> {
    loop {
        let held = Held::new(&files.file(files.names.inode_of(node)?)).await?;
        files.check_running()?;
        if files.names.inode_of(node)? == held.file.inode {
            return Ok(held);
        }
    }
}

fn is_head_current(held: &mut Held) -> Result<bool> {
    let Some(head) = &held.copies.head else { return Ok(false) };
    held.file.names.table(|table| {
        let inode = table.inode(held.file.inode)?;
        let is_as_known = head.session.attributes().content == inode.attributes.content;
        Ok(head.session.is_changed() || (is_as_known && inode.standing != Standing::Doubted))
    })
}

/// Makes the node's file, or else what has the name that was asked for, the head of its file, and
/// returns that file.
async fn open_by_name(
    files: &OpenFiles,
    mut held: Held,
    opening: &Opening<'_>,
    flags: Flags,
) -> Result<Held> {
    let (names, id) = (&files.names, held.file.inode);
    let (asked, known, place) = names.table(|table| {
        let (asked, inode) = (table.tick(), table.inode(id)?);
        Ok::<_, Error>((asked, inode.attributes.clone(), inode.place.clone()))
    })?;
    let open_at = async |(parent, name): &Place, create| {
        let options = OpenOptions { create, mode: known.mode, ..flags.options() };
        Box::pin(names.proxy.open_at(names.path_in(*parent, Some(name))?, options)).await
    };
    let is_same_file =
        |found: &Attributes| !found.version.is_empty() && found.may_be_same_file(&known);

    let mut moved = None;
    if let Some(place) = place.filter(|place| opening.name.as_ref() != Some(place)) {
        let session = open_at(&place, false).await.ok();
        moved = session.filter(|it| is_same_file(&it.attributes())).map(|it| (it, place));
    }
    let (session, (parent, name)) = match (moved, &opening.name) {
        (Some(moved), _) => moved,
        // O_TRUNC needs nothing of a file that has just been removed.
        (None, Some(name)) => {
            let opened = open_at(name, flags.truncate).await;
            (opened.map_err(|error| for_the_kernel(error, flags, &known))?, name.clone())
        }
        (None, None) => {
            names.table(|table| table.is_contended = true);
            return Err(Errno::ESTALE.into());
        }
    };
    let (found, home) = (session.attributes(), names.home_of(session.path()));
    let answer = Answer { found: Some(found.clone()), ttl: Duration::ZERO, asked, home };
    if !is_same_file(&found) {
        let inode = if found.version.is_empty() {
            names.insert((parent, &name), found, home)
        } else {
            names.enter((parent, &name), &answer).await?
        };
        names.table(|table| table.rebind(opening.node, inode.id));
        drop(held);
        held = Held::new(&files.file(inode.id)).await?;
    }
    if !session.is_changed() {
        names.table(|table| table.confirm(held.file.inode, &answer));
    }
    if !held.head().is_ok_and(|head| can_stand_for(head, &session)) {
        held.replace_head(Some(session));
    }
    Ok(held)
}

/// ESTALE makes the kernel start again. It does not say whether the open may create the file, as
/// those of a writer and of a lock file often may.
fn for_the_kernel(error: Error, flags: Flags, known: &Attributes) -> Error {
    match error.errno() {
        Errno::ELOOP | Errno::EISDIR => Errno::ESTALE.into(),
        Errno::ENOENT if flags.write || known.size == 0 => Errno::ESTALE.into(),
        _ => error,
    }
}

/// Whether an open that has got `session` can share `head` instead.
fn can_stand_for(head: &Session, session: &Session) -> bool {
    let is_same = head.attributes().content == session.attributes().content
        && pages_of(head).are_valid_for(pages_of(session));
    head.is_changed() || is_same
}

/// For a node that nobody has open, so its pages can be dropped at once.
async fn join_head(held: &mut Held, node: NodeId) -> Result<()> {
    let names = &held.file.names;
    let head = held.copies.head.as_mut().ok_or(Errno::EBADF)?;
    let pages = pages_of(&head.session);
    if !names.table(|table| table.node(node).map(|node| node.pages.are_valid_for(pages)))? {
        names.invalidator.drop_pages(vec![(node, ALL_PAGES)]).await;
    }
    head.nodes.push(node);
    if !names.table(|table| table.show(node, &head.session.attributes(), pages))? {
        names.until_kernel_is_told();
    }
    Ok(())
}

impl<'a> Opening<'a> {
    fn begin(files: &'a OpenFiles, node: NodeId, flags: Flags) -> Result<Self> {
        files.names.table(|table| {
            let opened = table.node(node)?;
            (opened.handles, opened.has_writer) =
                (opened.handles + 1, opened.has_writer | flags.write);
            Ok(Self { files, node, name: table.name_of(node), stage: Stage::Counted })
        })
    }

    fn succeed(mut self) {
        self.stage = Stage::Done;
    }
}

impl Drop for Opening<'_> {
    fn drop(&mut self) {
        match self.stage {
            Stage::Counted => self.files.names.table(|table| table.close(self.node)),
            Stage::HasHandle(id) => {
                self.files.handle(id).iter().for_each(|it| self.files.remove_handle(it));
            }
            Stage::Done => {}
        }
    }
}
