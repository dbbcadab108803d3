//! Changes to the tree. Each is one transaction, and fails as it would on Linux.
//!
//! Rows are locked from directories to their entries, and two directories in the order of their ids.

use larder_proto::{
    Action, AttributeUpdate, Attributes, Change, Errno, Error, Kind, Owner, Reason, RemotePath,
    Result, Timestamp, wire,
};
use larder_server::store::{Origin, Outcome, Publish, Replacing};
use prost::Message;
use uuid::Uuid;

use crate::database::{Connection, Writes, damaged};
use crate::nodes::{Node, Place};
use crate::{Cluster, conflicts, holds};

struct Edit<'a> {
    cluster: &'a Cluster,
    write: Connection,
    origin: Origin,
    now: Timestamp,
    /// For every node that this alters, and the id of one that it makes.
    stamp: i64,
}

impl Cluster {
    pub(crate) async fn apply(
        &self,
        Change { path, action }: Change,
        origin: Origin,
    ) -> Result<Outcome> {
        let writes = match action {
            Action::RemoveDirectory | Action::Exchange { .. } => Writes::Shape,
            Action::Rename { .. } => {
                let found = self.database.connect().await?.find(origin.term, &path).await?;
                let is_directory = found.is_some_and(|it| it.kind() == Kind::Directory);
                if is_directory { Writes::Shape } else { Writes::Entries }
            }
            _ => Writes::Entries,
        };
        let mut edit = self.edit(origin, writes).await?;
        let id = if action.makes() { edit.new_id(edit.stamp).await? } else { edit.stamp };
        let new = |mode| Node { stamp: edit.stamp, ..Node::new(id, mode, edit.now) };
        let mut second = None;
        let (before, after) = match action {
            Action::MakeDirectory { mode, owner } => {
                let node = new(mode);
                (None, Some(edit.make(&path, node, owner).await?))
            }
            Action::MakeNode { kind, mode, owner } => {
                let node = Node { special: Some(kind), ..new(mode) };
                (None, Some(edit.make(&path, node, owner).await?))
            }
            Action::MakeSymlink { target, .. } if target.is_empty() => {
                return Err(Errno::ENOENT.into());
            }
            Action::MakeSymlink { target, owner } => {
                let node = Node { size: target.len() as u64, target: Some(target), ..new(0o777) };
                let node = Node { modified: origin.proposal.modified.unwrap_or(edit.now), ..node };
                (None, Some(edit.make(&path, node, owner).await?))
            }
            Action::RemoveDirectory => (Some(edit.remove(&path, true).await?), None),
            Action::RemoveFile => {
                let removed = edit.remove(&path, false).await?;
                if removed.links > 1 {
                    second = edit.write.any_name_of(&removed).await?;
                }
                (Some(removed), None)
            }
            Action::Link { to } => edit.link(&path, &to).await?,
            Action::Exchange { other } => {
                let (before, [moved, left]) = edit.exchange(&path, &other).await?;
                second = Some(left);
                (Some(before), Some(moved))
            }
            Action::Rename { to, no_replace } => {
                edit.rename((&path, &to), no_replace, writes).await?
            }
            Action::SetAttributes(update) => edit.set_attributes(&path, update).await?,
        };
        let previous = before.map(|node| node.attributes().version).unwrap_or_default();
        let attributes = after.map(|node| node.attributes());
        let second = second.map(|node| node.attributes().into());
        edit.commit(Outcome { attributes, previous, second, ..Outcome::default() }).await
    }

    /// Gives a finished `content` its name. A file that replaces none becomes the node `id`.
    pub(crate) async fn publish(
        &self,
        (id, content): (i64, i64),
        publish: &Publish,
        replacing: &Replacing,
    ) -> Result<Outcome> {
        let mut edit = self.edit(publish.origin, Writes::Entries).await?;
        let (place, old) = edit.enter(&publish.path, Errno::EISDIR).await?;
        let (mut base, mut conflict) = (Node::new(0, publish.default_mode, edit.now), None);
        base.owner.gid = place.group.or(base.owner.gid);
        let id = match old.as_ref().filter(|old| old.content.is_some()) {
            Some(file) => file.id,
            None => edit.new_id(id).await?,
        };
        if let Some(old) = old {
            if publish.create_new {
                return Err(Errno::EEXIST.into());
            }
            if old.content.is_some() {
                let Node { mode, owner, file, links, .. } = old;
                base = Node { mode, owner, file, links, xattrs: old.xattrs.clone(), ..base };
                edit.write.delete(&old).await?;
            }
            match old.content {
                Some(_) if replacing.is_kept => {
                    let kept =
                        conflicts::keep(&mut edit.write, &old, &publish.path, Reason::Replaced);
                    conflict = Some(kept.await?);
                }
                Some(content) => self.release(&mut edit.write, content).await?,
                None => edit.unlink(&place, &old, false).await?,
            }
        }
        let node = edit.file((id, content), base, publish).await?;
        edit.write.save(Some(&place), &node).await?;
        let attributes = Some(node.attributes());
        let previous = replacing.previous();
        edit.commit(Outcome { attributes, settled: true, conflict, previous, ..Outcome::default() })
            .await
    }

    /// Keeps a finished `content` as a conflict.
    pub(crate) async fn divert(&self, ids: (i64, i64), publish: &Publish) -> Result<Outcome> {
        let mut edit = self.edit(publish.origin, Writes::Rows).await?;
        let node = edit.file(ids, Node::new(0, publish.default_mode, edit.now), publish).await?;
        let conflict =
            conflicts::keep(&mut edit.write, &node, &publish.path, Reason::Unsent).await?;
        edit.commit(Outcome { conflict: Some(conflict), ..Outcome::default() }).await
    }

    pub(crate) async fn outcomes_of(&self, changes: &[Uuid]) -> Result<Vec<(Uuid, Outcome)>> {
        let ids: Vec<_> = changes.iter().map(|id| &id.as_bytes()[..]).collect();
        let sql = "SELECT id, outcome FROM changes WHERE id = ANY ($1)";
        let mut outcomes = Vec::new();
        for row in self.database.rows(sql, &[&ids]).await? {
            let id = Uuid::from_slice(row.get(0)).map_err(damaged)?;
            let stored = wire::Outcome::decode(row.get::<_, &[u8]>(1)).map_err(damaged)?;
            outcomes.push((id, Outcome { settled: stored.settled, ..stored.try_into()? }));
        }
        Ok(outcomes)
    }

    async fn edit(&self, origin: Origin, writes: Writes) -> Result<Edit<'_>> {
        let (stamp, write) = (self.seat.new_id()?, self.database.write(origin.term, writes).await?);
        Ok(Edit { cluster: self, write, origin, now: Timestamp::now(), stamp })
    }
}

type BeforeAndAfter = (Option<Node>, Option<Node>);

impl Edit<'_> {
    /// The place of an entry that is about to come or go, and what is there.
    async fn enter(&mut self, path: &RemotePath, at_root: Errno) -> Result<(Place, Option<Node>)> {
        let place = self.write.place(self.origin.term, path, at_root).await?;
        self.write.touch(place.parent, self.now, self.stamp).await?;
        let found = self.write.at(&place).await?;
        Ok((place, found))
    }

    /// The id that the proxy has proposed, if that is free. Serial numbers never meet it.
    async fn new_id(&mut self, otherwise: i64) -> Result<i64> {
        let Some(id) = self.origin.proposal.file.map(|id| id.0.cast_signed()) else {
            return Ok(otherwise);
        };
        Ok(if self.write.is_taken(id).await? { otherwise } else { id })
    }

    async fn make(&mut self, path: &RemotePath, mut node: Node, owner: Owner) -> Result<Node> {
        let (place, None) = self.enter(path, Errno::EEXIST).await? else {
            return Err(Errno::EEXIST.into());
        };
        node.owner = owner.or(Owner::of(None, place.group)).or(node.owner);
        if node.kind() == Kind::Directory {
            node.mode |= if place.group.is_some() { AttributeUpdate::SETGID } else { 0 };
            self.write.count_subdirectory(&place, 1).await?;
        }
        self.write.save(Some(&place), &node).await.map(|()| node)
    }

    async fn file(
        &mut self,
        (id, content): (i64, i64),
        base: Node,
        publish: &Publish,
    ) -> Result<Node> {
        let holes = holds::adopt(&mut self.write, content).await?;
        let node = Node { id, content: Some(content), size: publish.size, holes, ..base };
        Ok(self.updated(&node, &publish.attributes))
    }

    async fn remove(&mut self, path: &RemotePath, is_directory: bool) -> Result<Node> {
        let at_root = if is_directory { Errno::EBUSY } else { Errno::EISDIR };
        let (place, node) = self.enter(path, at_root).await?;
        let node = node.ok_or(Errno::ENOENT)?;
        self.unlink(&place, &node, is_directory).await.map(|()| node)
    }

    async fn unlink(&mut self, place: &Place, node: &Node, is_directory: bool) -> Result<()> {
        match (node.kind() == Kind::Directory, is_directory) {
            (true, false) => return Err(Errno::EISDIR.into()),
            (false, true) => return Err(Errno::ENOTDIR.into()),
            (true, true) if !self.write.is_empty(node.id).await? => {
                return Err(Errno::ENOTEMPTY.into());
            }
            _ => self.write.delete(node).await?,
        }
        if node.links > 1
            && let Some(other) = self.write.any_name_of(node).await?
        {
            let other = Node { links: other.links - 1, ..self.restamped(&other) };
            return self.write.save(None, &other).await;
        }
        match node.content {
            Some(content) => self.cluster.release(&mut self.write, content).await,
            None if is_directory => self.write.count_subdirectory(place, -1).await,
            None => Ok(()),
        }
    }

    async fn rename(
        &mut self,
        (from, to): (&RemotePath, &RemotePath),
        no_replace: bool,
        writes: Writes,
    ) -> Result<BeforeAndAfter> {
        let source = self.write.place(self.origin.term, from, Errno::EBUSY).await?;
        let target = self.write.place(self.origin.term, to, Errno::EBUSY).await?;
        if self.are_one_file([&source, &target]).await? {
            let node = self.write.at(&source).await?.ok_or(Errno::ENOENT)?;
            return if no_replace {
                Err(Errno::EEXIST.into())
            } else {
                Ok((Some(node.clone()), Some(node)))
            };
        }
        self.touch_both([&source, &target]).await?;
        let node = self.write.at(&source).await?.ok_or(Errno::ENOENT)?;
        let is_directory = node.kind() == Kind::Directory;
        match self.write.at(&target).await? {
            Some(_) if no_replace => return Err(Errno::EEXIST.into()),
            _ if to.is_within(from) => return Err(Errno::EINVAL.into()),
            _ if from.is_within(to) => return Err(Errno::ENOTEMPTY.into()),
            _ if is_directory && writes != Writes::Shape => {
                return Err(Error::new(Errno::EHOSTUNREACH, "it has just become a directory"));
            }
            Some(old) => self.unlink(&target, &old, is_directory).await?,
            None => {}
        }
        if is_directory {
            self.write.count_subdirectory(&source, -1).await?;
            self.write.count_subdirectory(&target, 1).await?;
        }
        let moved = self.restamped(&node);
        self.write.save(Some(&target), &moved).await?;
        Ok((Some(node), Some(moved)))
    }

    async fn link(&mut self, from: &RemotePath, to: &RemotePath) -> Result<BeforeAndAfter> {
        let found = self.write.find(self.origin.term, from).await?.ok_or(Errno::ENOENT)?;
        let (place, None) = self.enter(to, Errno::EEXIST).await? else {
            return Err(Errno::EEXIST.into());
        };
        let node = self.write.lock(found.id).await?.ok_or(Errno::ENOENT)?;
        if node.kind() == Kind::Directory {
            return Err(Errno::EPERM.into());
        }
        let (file, links) = (Some(node.identity()), node.links + 1);
        let linked = Node { file, links, ..self.restamped(&node) };
        self.write.save(None, &linked).await?;
        let new = Node { id: self.stamp, ..linked };
        self.write.save(Some(&place), &new).await?;
        Ok((Some(node), Some(new)))
    }

    /// Returns what was at `a`, and what `b` and `a` have now.
    async fn exchange(&mut self, a: &RemotePath, b: &RemotePath) -> Result<(Node, [Node; 2])> {
        let at_a = self.write.place(self.origin.term, a, Errno::EBUSY).await?;
        let at_b = self.write.place(self.origin.term, b, Errno::EBUSY).await?;
        let first = self.write.at(&at_a).await?.ok_or(Errno::ENOENT)?;
        let second = self.write.at(&at_b).await?.ok_or(Errno::ENOENT)?;
        if first.identity() == second.identity() {
            return Ok((first.clone(), [first, second]));
        }
        if a.is_within(b) || b.is_within(a) {
            return Err(Errno::EINVAL.into());
        }
        self.touch_both([&at_a, &at_b]).await?;
        let step = i64::from(second.kind() == Kind::Directory)
            - i64::from(first.kind() == Kind::Directory);
        self.write.count_subdirectory(&at_a, step).await?;
        self.write.count_subdirectory(&at_b, -step).await?;
        let moved = [self.restamped(&first), self.restamped(&second)];
        self.write.free_name_of(&first).await?;
        self.write.save(Some(&at_a), &moved[1]).await?;
        self.write.save(Some(&at_b), &moved[0]).await?;
        Ok((first, moved))
    }

    /// Locks nothing, since directories come first.
    async fn are_one_file(&mut self, [a, b]: [&Place; 2]) -> Result<bool> {
        let sql = "SELECT FROM nodes AS a JOIN nodes AS b ON coalesce(a.file, a.id) = coalesce(b.file, b.id)
            WHERE (a.parent, a.name, b.parent, b.name) = ($1, $2, $3, $4)";
        let rows = self
            .write
            .rows(sql, &[&a.parent, &a.name.as_bytes(), &b.parent, &b.name.as_bytes()])
            .await?;
        Ok(!rows.is_empty())
    }

    async fn touch_both(&mut self, [a, b]: [&Place; 2]) -> Result<()> {
        for parent in [a.parent.min(b.parent), a.parent.max(b.parent)] {
            self.write.touch(parent, self.now, self.stamp).await?;
        }
        Ok(())
    }

    fn restamped(&self, node: &Node) -> Node {
        self.updated(node, &AttributeUpdate::default())
    }

    async fn set_attributes(
        &mut self,
        path: &RemotePath,
        update: AttributeUpdate,
    ) -> Result<BeforeAndAfter> {
        let found = self.write.find(self.origin.term, path).await?.ok_or(Errno::ENOENT)?;
        let node = self.write.lock(found.id).await?.ok_or(Errno::ENOENT)?;
        let updated = self.updated(&node, &update);
        self.write.save(None, &updated).await?;
        Ok((Some(node), Some(updated)))
    }

    fn updated(&self, node: &Node, update: &AttributeUpdate) -> Node {
        let mut attributes = node.attributes();
        update.apply_to(&mut attributes);
        let Attributes { mode, accessed, modified, owner, xattrs, .. } = attributes;
        let (changed, stamp) = (self.now, self.stamp);
        Node { mode, accessed, modified, owner, xattrs, changed, stamp, ..node.clone() }
    }

    async fn commit(mut self, outcome: Outcome) -> Result<Outcome> {
        let stored = wire::Outcome::from(outcome.clone()).encode_to_vec();
        let id = &self.origin.change.as_bytes()[..];
        self.write.run("INSERT INTO changes VALUES ($1, $2)", &[&id, &stored]).await?;
        // A commit without an answer may still land, after a reader has leased what it replaces.
        // The next term begins only once it has landed or cannot.
        self.write.commit().await.inspect_err(|_| self.cluster.seat.forfeit(self.origin.term))?;
        // The change is made, whatever becomes of this.
        if outcome.conflict.is_some()
            && let Err(error) = self.cluster.conflicts().await
        {
            tracing::warn!("cannot tidy the kept conflicts: {error}");
        }
        Ok(outcome)
    }
}
