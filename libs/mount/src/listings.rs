//! Open directories. A reader gets the entries as they were when it started from the beginning.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use larder_proto::{Entry, Errno, Kind, Name, RemotePath, Result};
use parking_lot::Mutex;

use crate::inodes::{Answer, Found, InodeId, InodeTable};
use crate::kernel::NodeId;
use crate::names::{Names, is_absence};

pub(crate) struct Listings {
    names: Arc<Names>,
    last_handle: AtomicU64,
    /// By handle, from its first read on.
    open: Mutex<HashMap<u64, Arc<Listed>>>,
}

struct Listed {
    path: RemotePath,
    entries: Vec<Entry>,
}

/// Where the entries go.
pub(crate) trait Sink: Send {
    /// Whether the kernel also takes each entry's node, as from a lookup.
    fn wants_nodes(&self) -> bool;
    fn has_room_for(&self, name: &[u8]) -> bool;
    fn add(&mut self, line: Line<'_>);
}

pub(crate) struct Line<'a> {
    pub next_offset: u64,
    pub name: &'a [u8],
    pub kind: Kind,
    pub number: u64,
    /// Without it, the kernel looks the name up when it needs to.
    pub found: Option<Found>,
}

impl Listings {
    pub(crate) fn new(names: Arc<Names>) -> Self {
        Self { names, last_handle: AtomicU64::new(0), open: Mutex::default() }
    }

    pub(crate) fn open(&self) -> u64 {
        self.last_handle.fetch_add(1, Ordering::Relaxed)
    }

    pub(crate) fn close(&self, handle: u64) {
        let listed = self.open.lock().remove(&handle);
        drop(listed);
    }

    pub(crate) async fn read(
        &self,
        node: NodeId,
        handle: u64,
        offset: u64,
        sink: &mut dyn Sink,
    ) -> Result<()> {
        let names = &self.names;
        let _call = names.invalidator.enter(node);
        let earlier = self.open.lock().get(&handle).filter(|_| offset > 0).cloned();
        let id =
            if earlier.is_some() { names.inode_of(node)? } else { names.directory(node).await? };
        let guard = names.lock_path(id, None).await?;
        let listed = match earlier {
            Some(listed) => listed,
            None => Arc::new(self.list(id, &guard.usage.path).await?),
        };
        self.open.lock().insert(handle, listed.clone());

        let (own, parents) = names.table(|table| {
            let inode = table.inode(id)?;
            let (own, parent) = (inode.number, inode.place.as_ref().map_or(id, |place| place.0));
            table.inode(parent).map(|parent| (own, parent.number))
        })?;
        for (next_offset, name, number) in [(1, &b"."[..], own), (2, b"..", parents)] {
            if next_offset > offset && sink.has_room_for(name) {
                sink.add(Line { next_offset, name, kind: Kind::Directory, number, found: None });
            }
        }
        let has_moved = guard.usage.path != listed.path;
        let rest = (3..).zip(&listed.entries).skip(offset.saturating_sub(2) as usize);
        for (next_offset, entry) in rest {
            let (name, kind) = (entry.name.as_bytes(), entry.attributes.kind);
            if !sink.has_room_for(name) {
                break;
            }
            let path = listed.path.join(&entry.name).unwrap_or_default();
            let home = names.home_of(&path);
            let wants_node = sink.wants_nodes() && !has_moved && !path.is_root();
            let found = wants_node.then(|| self.node_for(id, &entry.name, &path, home)).flatten();
            let number = match &found {
                Some(found) => found.number,
                None => names
                    .table(|table| table.tree.number_at(id, &entry.name, &entry.attributes, home)),
            };
            let kind = found.as_ref().map_or(kind, |found| found.attributes.kind);
            sink.add(Line { next_offset, name, kind, number, found });
        }
        Ok(())
    }

    async fn list(&self, id: InodeId, path: &RemotePath) -> Result<Listed> {
        // Taken first: a file that is published meanwhile is then in the listing or in this.
        let mut changed = self.names.table(|table| {
            let changed =
                table.tree.changed_in(id).map(|(name, it)| (name.clone(), it.attributes.clone()));
            changed.collect::<BTreeMap<_, _>>()
        });
        let mut entries = Vec::new();
        let mut listing = match self.names.proxy.list_at(path.clone()).await {
            Err(error) if is_absence(&error) => {
                // It has been moved or removed since its attributes were last asked for.
                let (path, _) = self.names.find(id).await?.ok_or(Errno::ENOENT)?;
                self.names.proxy.list_at(path).await?
            }
            listing => listing?,
        };
        while let Some(page) = listing.next_page().await? {
            entries.extend(page.into_iter().inspect(|entry| drop(changed.remove(&entry.name))));
        }
        entries.extend(changed.into_iter().map(|(name, attributes)| Entry { name, attributes }));
        // The same order each time, so that an offset still means something after a rewind.
        entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        Ok(Listed { path: path.clone(), entries })
    }

    /// The listing may be old by now, so only what the lease says at present gives a name its node.
    fn node_for(
        &self,
        parent: InodeId,
        name: &Name,
        path: &RemotePath,
        home: u32,
    ) -> Option<Found> {
        let asked = self.names.table(InodeTable::tick);
        let (found, ttl) = self.names.proxy.leased(path)?;
        let answer = Answer { found, ttl, asked, home };
        let ttl_max = self.names.invalidator.name_ttl_max();
        self.names.table(|table| {
            let id = table.enter((parent, name), &answer, &[]).ok()??;
            let ttl = Some(table.usable_ttl(&answer)).filter(|_| !table.awaits_lookup(id));
            let found =
                ttl.and_then(|ttl| table.look_up_for(id, Some((parent, name)), ttl, ttl_max).ok());
            table.tree.unpin(id);
            found
        })
    }
}
