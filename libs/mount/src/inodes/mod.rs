//! The files that the mount knows, their names, and the nodes that the kernel has for them. No I/O.
//!
//! An [`Inode`] is found by its file's id, so it outlasts edits and renames. The kernel has one
//! [`Node`] for it as a rule. If the content changes elsewhere while that is open, the node is
//! *frozen* with the old content, and later opens get another.
//!
//! Whatever the kernel must be told collects in [`InodeTable::take_stale`].

mod answer;
mod entries;
mod growth;
mod id_map;
mod inode;
mod links;
mod node;
mod numbers;
#[cfg(test)]
mod tests;
mod tree;
mod watched;

use std::time::{Duration, Instant};

use larder_leases::Touch;
use larder_proto::{Attributes, Errno, FileId, Kind, Name, Owner, RemotePath, Result};

pub(crate) use self::answer::{Answer, Question, Tick};
use self::id_map::IdMap;
pub(crate) use self::inode::{Inode, Standing};
use self::node::{Moved, Size, Splice};
pub(crate) use self::node::{Node, Pages};
use self::tree::Tree;
use crate::kernel::{Manner, NodeId, Stale, StaleName};

pub(crate) const ROOT: InodeId = InodeId(0);
const FOR_GOOD: Duration = Duration::from_secs(3600);
/// No callback tells of an append to a file without a lease, so its readers ask this often.
const UNLEASED_TTL: Duration = Duration::from_secs(1);
/// The kernel starts to count a name's time a little after we do.
const CACHE_MARGIN: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct InodeId(pub u64);

/// A directory, and a name in it.
pub(crate) type Place = (InodeId, Name);

/// A server's index, and an id in its export.
type FileKey = (u32, FileId);

pub(crate) struct InodeTable {
    pub tree: Tree,
    nodes: IdMap<NodeId, Node>,
    stale: Stale,
    /// Also the source of ids, none of which is used twice.
    clock: Tick,
    /// When the last callback came.
    disturbed: Tick,
    /// An open has been sent back, because its node had had two names. The kernel tries only once
    /// more, so from then on lookups give such a node only where a writer needs that.
    pub is_contended: bool,
    /// The kernel is told whom each entry belongs to on the server.
    pub has_owners: bool,
    /// Whom every entry is shown to belong to otherwise.
    pub owner: Owner,
    /// Those of which the kernel has been told since this was last emptied.
    pub directories_given: Vec<RemotePath>,
    /// Where each append begins whose pages the kernel has yet to drop. It has zeros there until then.
    appends_under_way: Vec<(InodeId, u64)>,
}

/// A node as the kernel is told of it.
#[derive(Clone, Debug)]
pub(crate) struct Found {
    pub node: NodeId,
    pub number: u64,
    pub attributes: Attributes,
    pub name_ttl: Duration,
    pub attributes_ttl: Duration,
}

#[derive(Clone, Copy, PartialEq)]
enum Mover {
    ThisMount,
    Another,
}

impl InodeTable {
    pub(crate) fn new() -> Self {
        let mut nodes = IdMap::default();
        // The kernel starts the root with mode 0, and keeps that if the first reply crosses a notice.
        // So there are none until a lookup shows that it has the real mode.
        nodes.insert(NodeId::ROOT, Node { size: Size::Uncached, ..Node::new(ROOT) });
        Self {
            tree: Tree::new(),
            nodes,
            stale: Stale::default(),
            clock: Tick(NodeId::ROOT.0),
            disturbed: Tick(0),
            is_contended: false,
            has_owners: false,
            owner: Owner::default(),
            directories_given: Vec::new(),
            appends_under_way: Vec::new(),
        }
    }

    pub(crate) fn tick(&mut self) -> Tick {
        self.clock.0 += 1;
        self.clock
    }

    pub(crate) fn take_stale(&mut self) -> Stale {
        let mut stale = std::mem::take(&mut self.stale);
        stale
            .attributes
            .retain(|id| self.nodes.get_mut(*id).is_none_or(Node::take_back_attributes));
        stale
    }

    pub(crate) fn inode(&mut self, id: InodeId) -> Result<&mut Inode> {
        self.tree.get_mut(id).ok_or_else(|| Errno::ESTALE.into())
    }

    pub(crate) fn node(&mut self, id: NodeId) -> Result<&mut Node> {
        self.nodes.get_mut(id).ok_or_else(|| Errno::ESTALE.into())
    }

    /// The inode of a node on which the kernel has made a call.
    pub(crate) fn called(&mut self, id: NodeId) -> Result<InodeId> {
        let node = self.node(id)?;
        if node.splice == Splice::Offered {
            node.splice = Splice::Done;
        }
        Ok(node.inode)
    }

    /// The name by which the kernel has found the node, if it has had only one.
    pub(crate) fn name_of(&self, id: NodeId) -> Option<Place> {
        let node = self.nodes.get(id)?;
        match &node.moved {
            Moved::Never => self.tree[node.inode].place.clone(),
            Moved::Here => None,
            Moved::Elsewhere(name) => name.as_deref().cloned(),
        }
    }

    /// Whether its last name leads to the inode, for all that the mount knows.
    pub(crate) fn is_placed(&self, id: InodeId) -> bool {
        self.tree.current_place(id).is_some()
    }

    /// Whether only a lookup of its own may give the inode's node to the kernel.
    pub(crate) fn awaits_lookup(&self, id: InodeId) -> bool {
        let last = self.tree.get(id).and_then(|inode| inode.nodes.last());
        last.is_some_and(|last| self.nodes[*last].splice != Splice::Done)
    }

    /// Takes in an answer about a name. Returns the inode that it leads to, pinned, unless there is
    /// none. The `settled` questions are not raised again.
    pub(crate) fn enter(
        &mut self,
        (parent, name): (InodeId, &Name),
        answer: &Answer,
        settled: &[Question],
    ) -> Result<Option<InodeId>, Question> {
        let raise = |question| if settled.contains(&question) { Ok(()) } else { Err(question) };
        if let Some(id) = self.tree.inode_at(parent, name) {
            let here = &self.tree[id];
            let is_older = here.placed_at > answer.asked;
            let stays = is_older || here.changes_under_way > 0 || here.is_only_here();
            let has_changes = here.has_changes;
            // Links that have become the server's own since are one inode from then on.
            let is_it = |found: &&Attributes| {
                let linked = self.linked_inode(found, answer.home).filter(|it| self.is_placed(*it));
                found.may_be_same_file(&here.attributes)
                    && (has_changes || linked.is_none_or(|it| it == id))
            };
            let found = answer.found.as_ref().filter(is_it);
            if !stays {
                self.tree.prefer(id, (parent, name));
            }
            match found {
                Some(found) if !stays => {
                    if self.is_open_with_other_content(id, found, answer.asked) {
                        raise(Question::IsCatchingUp(id))?;
                    }
                    self.confirm(id, answer);
                }
                None if !stays && has_changes => raise(Question::HasMoved(id))?,
                None if !stays => self.displace(id),
                _ => {}
            }
            if self.tree.inode_at(parent, name).is_some() {
                return Ok(Some(self.tree.pin(id)));
            }
        }
        let Some(found) = &answer.found else { return Ok(None) };
        let linked = self.linked_inode(found, answer.home);
        let known = linked.or_else(|| self.tree.with_key((answer.home, found.id?)));
        // A directory that is mounted below itself on the server has two places, as a hard link has.
        let known = known.filter(|&id| {
            let is_above =
                id == parent || self.tree.places_above(parent).any(|(above, _)| *above == id);
            self.tree[id].attributes.may_be_same_file(found) && !is_above
        });
        if let Some(id) = known {
            let inode = &self.tree[id];
            let may_have_both = found.links > 1 || inode.is_directory();
            let is_placed = matches!(inode.standing, Standing::Named | Standing::Doubted);
            if linked.is_some() && is_placed {
                if inode.placed_at > answer.asked {
                    raise(Question::AskAgain)?;
                }
                self.add_name(id, (parent, name), answer.asked);
                self.confirm(id, answer);
                return Ok(Some(self.tree.pin(id)));
            } else if may_have_both && is_placed {
                raise(Question::IsStillAtItsPlace(id))?;
            } else if inode.placed_at > answer.asked {
                raise(Question::AskAgain)?;
            } else {
                // The callback about its old name may still be on its way.
                self.keep_names(id, 1);
                self.displace(id);
                self.note_move(id, (parent, name), Mover::Another);
                self.put(id, (parent, name), answer.asked);
                self.tree.edit(id, |inode| inode.has_own_ctime = false);
                self.confirm(id, answer);
                return Ok(Some(self.tree.pin(id)));
            }
        }
        let id = self.insert((parent, name), found.clone(), answer.home, answer.asked);
        self.tree.edit(id, |inode| inode.is_unleased = answer.ttl.is_zero());
        Ok(Some(id))
    }

    /// The one that has the other names of `found`, if a server keeps those together with it.
    fn linked_inode(&self, found: &Attributes, home: u32) -> Option<InodeId> {
        self.tree.linked_with((home, found.id.filter(|_| found.is_linked())?))
    }

    /// Gives the name a new inode, which is pinned.
    pub(crate) fn insert(
        &mut self,
        place: (InodeId, &Name),
        attributes: Attributes,
        home: u32,
        as_of: Tick,
    ) -> InodeId {
        let id = InodeId(self.tick().0);
        self.tree.add(id, attributes, home, as_of);
        self.put(id, place, as_of);
        self.tree.pin(id)
    }

    /// The inode's place leads to it, and the answer has its attributes.
    pub(crate) fn confirm(&mut self, id: InodeId, answer: &Answer) {
        let is_leased = !self.usable_ttl(answer).is_zero();
        let (Some(inode), Some(found)) = (self.tree.get_mut(id), &answer.found) else { return };
        inode.is_unleased = answer.ttl.is_zero();
        let is_overtaken = inode.has_changes && inode.attributes.content != found.content;
        inode.standing = match inode.standing {
            Standing::Named | Standing::Doubted if is_overtaken => Standing::Doubted,
            // An answer without a lease may be from between a callback and its change.
            Standing::Doubted if is_leased => Standing::Named,
            standing => standing,
        };
        let are_names_current = inode.changes_under_way == 0 && inode.placed_at <= answer.asked;
        if !inode.has_changes && inode.changes_under_way == 0 && inode.as_of <= answer.asked {
            inode.as_of = answer.asked;
            if inode.attributes != *found {
                let found = inode.with_own_ctime(found.clone());
                self.set_attributes(id, found, answer.asked, &[]);
            }
        }
        if are_names_current && found.kind != Kind::Directory {
            self.keep_names(id, found.own_links);
        }
    }

    /// This mount has given the file these attributes, and the nodes in `followers` show its content.
    pub(crate) fn update(&mut self, id: InodeId, attributes: Attributes, followers: &[NodeId]) {
        let now = self.tick();
        self.set_attributes(id, attributes, now, followers);
    }

    /// This mount has made, moved or altered it. The proxy keeps the times of directories.
    pub(crate) fn keep_ctime(&mut self, id: InodeId) {
        self.tree.edit(id, |inode| inode.has_own_ctime = !inode.is_directory());
    }

    /// As [`Self::update`], after a publish, which leaves the ctime as programs have seen it.
    pub(crate) fn published(&mut self, id: InodeId, attributes: Attributes, followers: &[NodeId]) {
        let Some(inode) = self.tree.get_mut(id) else { return };
        inode.has_own_ctime = true;
        let (changed, place) = (inode.attributes.changed, inode.place.clone());
        self.update(id, Attributes { changed, ..attributes }, followers);
        self.outdate_attributes(id);
        if let Some((parent, _)) = place {
            self.outdate_attributes(parent);
        }
    }

    /// The mount's changes will never be the file's content. A new file ends with them.
    pub(crate) fn give_up_changes(&mut self, id: InodeId) {
        self.tree.edit(id, |inode| inode.has_changes = false);
        if self.tree.get(id).is_some_and(Inode::is_only_here) {
            self.tree.removed(id);
        }
    }

    /// These nodes show the content of `attributes` from now on, whatever becomes of the file.
    pub(crate) fn freeze(&mut self, nodes: &[NodeId], attributes: &Attributes) {
        for id in nodes {
            if let Some(node) = self.nodes.get_mut(*id).filter(|node| node.handles > 0) {
                node.freeze(attributes);
            }
        }
    }

    /// An open has given the node this content. False if the kernel has yet to learn its size.
    pub(crate) fn show(&mut self, id: NodeId, shown: &Attributes, pages: Pages) -> Result<bool> {
        let node = self.nodes.get_mut(id).ok_or(Errno::ESTALE)?;
        let known = &self.tree[node.inode].attributes;
        let before = node.view(known);
        (node.pages, node.frozen, node.has_stopped_growing) = (pages, None, false);
        if known.content != shown.content {
            node.freeze(shown);
        }
        if before.size != shown.size || node.size != Size::Known {
            node.size = Size::Changed;
        }
        if before.content != shown.content || node.size != Size::Known {
            self.stale.attributes.push(id);
        }
        Ok(node.size == Size::Known)
    }

    /// Has the kernel ask about the file again, as after a callback.
    pub(crate) fn doubt_name(&mut self, id: InodeId) {
        self.doubt(id);
        if let Some((parent, name)) = self.tree.current_place(id) {
            self.outdate_name(parent, name, Manner::Drop);
        }
    }

    /// The inode's name has turned out to lead elsewhere, or nowhere.
    pub(crate) fn displace(&mut self, id: InodeId) {
        if let Some((parent, name)) = self.tree.current_place(id) {
            self.outdate_name(parent, name.clone(), Manner::Drop);
            self.tree.entries.empty(parent, &name, Instant::now());
            self.doubt_below(id);
            let standing =
                if self.tree.fall_back(id) { Standing::Doubted } else { Standing::Displaced };
            self.tree.edit(id, |inode| inode.standing = standing);
        }
    }

    /// This mount has published the file under its last name, which may have had another file.
    pub(crate) fn take_back_name(&mut self, id: InodeId) {
        let Some(inode) = self.tree.get(id).filter(|_| self.tree.current_place(id).is_none())
        else {
            return;
        };
        let (Some((parent, name)), key) = (inode.place.clone(), inode.key()) else { return };
        self.outdate_name(parent, name.clone(), Manner::Drop);
        if key.is_none_or(|key| self.tree.with_key(key) == Some(id)) {
            let now = self.tick();
            self.put(id, (parent, &name), now);
        }
    }

    /// The displaced inode `id` is where `double` is, which was made while it seemed to have both names.
    pub(crate) fn take_over(&mut self, id: InodeId, double: InodeId) {
        let key = |id| self.tree.get(id).and_then(|inode| inode.key());
        let is_double = id != double && key(id).is_some() && key(id) == key(double);
        if let Some((parent, name)) = self.tree.current_place(double).filter(|_| is_double) {
            let now = self.tick();
            self.note_move(id, (parent, &name), Mover::Another);
            self.put(id, (parent, &name), now);
        }
    }

    /// This mount has renamed it, and the kernel takes its cached name along.
    pub(crate) fn moved(&mut self, id: InodeId, from: (InodeId, &Name), to: (InodeId, &Name)) {
        self.tree.prefer(id, from);
        let place = self.tree.current_place(id);
        let cached =
            place.and_then(|(parent, name)| self.tree.entries.get(parent, &name).cached_until);
        let now = self.tick();
        self.note_move(id, to, Mover::ThisMount);
        self.put(id, to, now);
        if let Some(until) = cached {
            self.tree.entries.cache(to.0, to.1, until, Instant::now());
        }
        // The leases on what is below were for the old paths.
        self.doubt_below(id);
    }

    /// This mount has exchanged two inodes, each given with its former place, as has the kernel.
    pub(crate) fn exchanged(&mut self, [(a, at_a), (b, at_b)]: [(InodeId, (InodeId, &Name)); 2]) {
        let cached =
            [at_a, at_b].map(|(parent, name)| self.tree.entries.get(parent, name).cached_until);
        let now = self.tick();
        self.tree.prefer(a, at_a);
        self.tree.prefer(b, at_b);
        // Or the first directory could go before it gets the second inode.
        self.tree.pin(at_a.0);
        for (id, to) in [(a, at_b), (b, at_a)] {
            self.note_move(id, to, Mover::ThisMount);
            self.tree.place(id, to, now);
            if let Some(until) = cached.into_iter().flatten().max() {
                self.tree.entries.cache(to.0, to.1, until, Instant::now());
            }
            self.doubt_below(id);
        }
        self.tree.unpin(at_a.0);
    }

    /// This mount has given a name to a file that had none.
    pub(crate) fn named(&mut self, id: InodeId, to: (InodeId, &Name)) {
        let now = self.tick();
        self.put(id, to, now);
        self.outdate_attributes(id);
    }

    /// Counts as one lookup by the kernel, which keeps neither the name nor, of a directory, the attributes.
    pub(crate) fn look_up(&mut self, id: InodeId) -> Result<Found> {
        self.look_up_for(id, None, Duration::ZERO, Duration::ZERO)
    }

    /// As [`Self::look_up`], for an answer about `place` that holds for `ttl`.
    pub(crate) fn look_up_for(
        &mut self,
        id: InodeId,
        place: Option<(InodeId, &Name)>,
        ttl: Duration,
        name_ttl_max: Duration,
    ) -> Result<Found> {
        self.node(NodeId::ROOT)?.size = Size::Known;
        let node = self.node_to_offer(id)?;
        // So that the kernel's next use of it shows.
        let ttl = if self.node(node)?.splice == Splice::Done { ttl } else { Duration::ZERO };
        self.node(node)?.lookups += 1;
        let mut found = self.describe(node, ttl)?;
        if found.attributes.kind == Kind::Directory {
            self.directories_given.extend(self.tree.path(id));
        }
        let inode = self.inode(id)?;
        let is_the_servers = !inode.has_changes && inode.changes_under_way == 0;
        let place = place.filter(|(parent, name)| {
            is_the_servers && self.tree.inode_at(*parent, name) == Some(id)
        });
        found.name_ttl = match place {
            Some((parent, name)) => self.cache_name(parent, name, ttl.min(name_ttl_max)),
            None => Duration::ZERO,
        };
        Ok(found)
    }

    /// Returns for how long the kernel may answer for the name by itself.
    pub(crate) fn cache_name(&mut self, parent: InodeId, name: &Name, ttl: Duration) -> Duration {
        let (now, ttl) = (Instant::now(), ttl.saturating_sub(CACHE_MARGIN));
        // A change through one node of a directory would not reach the names under another.
        let is_lone = self.tree.get(parent).is_some_and(|it| it.nodes.len() == 1);
        let is_cached = is_lone
            && !ttl.is_zero()
            && self.tree.entries.cache(parent, name, now + ttl + CACHE_MARGIN, now);
        if is_cached { ttl } else { Duration::ZERO }
    }

    /// No time at all if a callback may have missed the answer.
    pub(crate) fn usable_ttl(&self, answer: &Answer) -> Duration {
        if self.disturbed > answer.asked { Duration::ZERO } else { answer.ttl }
    }

    /// `ttl` is for a directory's attributes. A file's last until they are taken back: its name is
    /// looked up again in time, and a descriptor must not need the server.
    pub(crate) fn describe(&mut self, id: NodeId, ttl: Duration) -> Result<Found> {
        let node = self.nodes.get_mut(id).ok_or(Errno::ESTALE)?;
        let inode = &self.tree[node.inode];
        let mut attributes = node.view(&inode.attributes);
        let starts = self.appends_under_way.iter().filter(|(file, _)| *file == node.inode);
        let hidden_from = starts.map(|(_, start)| *start).min();
        attributes.size = attributes.size.min(hidden_from.unwrap_or(u64::MAX));
        node.pages.cut_to(attributes.size);
        if !self.has_owners {
            attributes.owner = self.owner;
        }
        if !inode.has_name() {
            attributes.links = 0;
        }
        let attributes_ttl = match inode.standing {
            _ if inode.is_directory() && inode.nodes.len() > 1 => Duration::ZERO,
            _ if id == NodeId::ROOT && node.size != Size::Known => Duration::ZERO,
            _ if inode.is_directory() => ttl.saturating_sub(CACHE_MARGIN),
            Standing::Doubted | Standing::Displaced => Duration::ZERO,
            _ if hidden_from.is_some() => Duration::ZERO,
            _ if node.size != Size::Known || node.is_behind(inode) => Duration::ZERO,
            _ if inode.is_unleased => UNLEASED_TTL,
            _ => FOR_GOOD,
        };
        Ok(Found {
            node: id,
            number: inode.number,
            attributes,
            name_ttl: Duration::ZERO,
            attributes_ttl,
        })
    }

    pub(crate) fn forget(&mut self, id: NodeId, count: u64) {
        if let Some(node) = self.nodes.get_mut(id).filter(|_| id != NodeId::ROOT) {
            node.lookups = node.lookups.saturating_sub(count);
            if node.lookups == 0 && node.handles == 0 {
                self.detach(id);
            }
        }
    }

    /// One of the node's handles is released, or was never made.
    pub(crate) fn close(&mut self, id: NodeId) {
        let Some(node) = self.nodes.get_mut(id) else { return };
        node.handles -= 1;
        node.has_writer &= node.handles > 0;
        if node.handles == 0 && node.frozen.is_some() {
            let current = &self.tree[node.inode].attributes;
            node.size.note(node.view(current).size, current.size);
            node.frozen = None;
            self.stale.attributes.push(id);
        }
        self.forget(id, 0);
    }

    /// Makes a node that is being opened stand for the file that has taken its name.
    pub(crate) fn rebind(&mut self, id: NodeId, inode: InodeId) {
        if let Some(node) = self.detach(id) {
            self.attach(id, Node { inode, frozen: None, size: Size::Changed, ..node });
            self.stale.attributes.push(id);
        }
    }

    /// Takes in a callback.
    pub(crate) fn touch(&mut self, touch: &Touch) {
        self.disturbed = self.tick();
        let Some((directory, name)) = touch.path.split() else {
            self.outdate_attributes(ROOT);
            if touch.is_deep {
                self.doubt_below(ROOT);
            }
            return;
        };
        let Some(parent) = self.tree.find(&directory) else { return };
        let inode = self.tree.inode_at(parent, &name);
        let is_directory = inode.is_some_and(|id| self.tree[id].is_directory());
        if touch.is_deep {
            self.outdate_attributes(parent);
            self.outdate_name(
                parent,
                name,
                if is_directory { Manner::Spare } else { Manner::Drop },
            );
        } else if !is_directory {
            self.outdate_name(parent, name, Manner::Expire);
        }
        if let Some(id) = inode {
            self.doubt(id);
            if touch.is_deep {
                self.doubt_below(id);
            }
        }
    }

    pub(crate) fn outdate_attributes(&mut self, id: InodeId) {
        self.stale.attributes.extend(self.tree.get(id).into_iter().flat_map(|it| &it.nodes));
    }

    /// For a name that the kernel may have cached for any length of time.
    pub(crate) fn outdate_unknown_name(&mut self, parent: InodeId, name: &Name) {
        let now = Instant::now();
        self.tree.entries.cache(parent, name, now + FOR_GOOD, now);
        self.outdate_name(parent, name.clone(), Manner::Drop);
    }

    fn outdate_name(&mut self, parent: InodeId, name: Name, manner: Manner) {
        let until =
            self.tree.entries.get(parent, &name).cached_until.filter(|&it| it > Instant::now());
        if let (Some(until), Some(directory)) = (until, self.tree.get(parent)) {
            let in_node = |&parent| StaleName { parent, name: name.clone(), manner, until };
            self.stale.names.extend(directory.nodes.iter().map(in_node));
        }
    }

    pub(crate) fn doubt(&mut self, id: InodeId) {
        self.outdate_attributes(id);
        if let Some(inode) = self.tree.get_mut(id).filter(|it| it.standing == Standing::Named) {
            inode.standing = Standing::Doubted;
        }
    }

    /// These names most likely lead where they did, so the kernel only has to ask again.
    fn doubt_below(&mut self, top: InodeId) {
        let mut directories = vec![top];
        while let Some(parent) = directories.pop() {
            let entries =
                self.tree.entries.within(parent).map(|(name, it)| (name.clone(), it.inode));
            for (name, inode) in entries.collect::<Vec<_>>() {
                let directory = inode.filter(|id| self.tree[*id].is_directory());
                let manner = if directory.is_some() { Manner::Spare } else { Manner::Expire };
                self.outdate_name(parent, name, manner);
                directories.extend(directory);
                if let Some(id) = inode {
                    self.doubt(id);
                }
            }
        }
    }

    fn is_open_with_other_content(&self, id: InodeId, found: &Attributes, asked: Tick) -> bool {
        let inode = &self.tree[id];
        let is_other =
            |node: &Node| node.handles > 0 && node.view(&inode.attributes).content != found.content;
        let is_news = !inode.has_changes && inode.as_of <= asked;
        is_news && inode.nodes.last().is_some_and(|last| is_other(&self.nodes[*last]))
    }

    /// Open nodes keep their content, unless they are among the `followers`.
    fn set_attributes(&mut self, id: InodeId, new: Attributes, as_of: Tick, followers: &[NodeId]) {
        let Some(inode) = self.tree.get_mut(id) else { return };
        let (old_key, old) = (inode.key(), std::mem::replace(&mut inode.attributes, new));
        inode.as_of = as_of;
        let new = &inode.attributes;
        for id in &inode.nodes {
            let Some(node) = self.nodes.get_mut(*id) else { continue };
            if followers.contains(id) {
                (node.frozen, node.has_stopped_growing) = (None, false);
            } else if node.handles > 0 && node.frozen.is_none() && old.content != new.content {
                node.freeze(&old);
            } else if node.frozen.is_none() && new.kind == Kind::File {
                node.size.note(old.size, new.size);
            }
            // The reply that is on its way tells a lone node.
            if inode.nodes.len() > 1 && (old.stamp != new.stamp || !followers.is_empty()) {
                self.stale.attributes.push(*id);
            }
        }
        self.tree.rekey(id, old_key);
    }

    /// Before the inode is put in its new place.
    fn note_move(&mut self, id: InodeId, (parent, name): (InodeId, &Name), by: Mover) {
        let Some(inode) = self.tree.get(id) else { return };
        let Some(old) = inode.place.as_ref().filter(|old| (old.0, &old.1) != (parent, name)) else {
            return;
        };
        for node in &inode.nodes {
            let Some(node) = self.nodes.get_mut(*node) else { continue };
            if !inode.is_directory() {
                node.moved = match (&node.moved, by) {
                    (Moved::Elsewhere(_), _) => continue,
                    (_, Mover::ThisMount) => Moved::Here,
                    (Moved::Never, Mover::Another) => Moved::Elsewhere(Some(old.clone().into())),
                    (Moved::Here, Mover::Another) => Moved::Elsewhere(None),
                };
            } else if by == Mover::Another && old.0 != parent {
                node.splice = Splice::Due;
            }
        }
    }

    /// The node that a lookup gives, which is the inode's last if the kernel can use that.
    fn node_to_offer(&mut self, id: InodeId) -> Result<NodeId> {
        let inode = self.tree.get(id).ok_or(Errno::ESTALE)?;
        // The kernel finds a FIFO's pipe and a socket's listener by the node.
        let must_stay = matches!(inode.attributes.kind, Kind::Fifo | Kind::Socket);
        let is_contended = self.is_contended;
        if let Some(&last) = inode.nodes.last() {
            let node = self.node(last)?;
            let is_spent = match node.moved {
                Moved::Never => node.splice == Splice::Offered,
                Moved::Here => is_contended && !node.has_writer,
                Moved::Elsewhere(_) => true,
            };
            if must_stay || (node.frozen.is_none() && !is_spent) {
                if node.splice == Splice::Due {
                    node.splice = Splice::Offered;
                }
                return Ok(last);
            }
            self.outdate_attributes(id);
            self.doubt_below(id);
            // The kernel has the subdirectories under the former node.
            let below = self.tree.entries.within(id).filter_map(|(_, it)| self.tree.get(it.inode?));
            for node in below.filter(|it| it.is_directory()).flat_map(|it| &it.nodes) {
                self.nodes.get_mut(*node).ok_or(Errno::ESTALE)?.splice = Splice::Due;
            }
        }
        let node = NodeId(self.tick().0);
        self.attach(node, Node::new(id));
        Ok(node)
    }

    /// Makes the name lead to the inode, in place of any other.
    fn put(&mut self, id: InodeId, (parent, name): (InodeId, &Name), as_of: Tick) {
        if let Some(other) = self.tree.inode_at(parent, name).filter(|&other| other != id) {
            self.tree.prefer(other, (parent, name));
            self.displace(other);
        }
        self.tree.place(id, (parent, name), as_of);
    }

    fn attach(&mut self, id: NodeId, node: Node) {
        self.tree.edit(node.inode, |inode| inode.nodes.push(id));
        self.tree.pin(node.inode);
        self.nodes.insert(id, node);
    }

    fn detach(&mut self, id: NodeId) -> Option<Node> {
        let node = self.nodes.remove(id)?;
        self.tree.edit(node.inode, |inode| inode.nodes.retain(|it| *it != id));
        self.tree.unpin(node.inode);
        Some(node)
    }
}
