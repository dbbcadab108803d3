//! Open directories. A reader gets the entries as they were when it started from the beginning.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use larder_proto::{Entry, Errno, RemotePath, Result};
use parking_lot::Mutex;

use crate::Fs;
use crate::names::{Found, Lookup, describe};
use crate::tree::{NodeId, ROOT, Tick};

#[derive(Default)]
pub(crate) struct Listings(Mutex<(u64, HashMap<u64, Arc<Listed>>)>);

struct Listed {
    path: RemotePath,
    asked: Tick,
    entries: Vec<Entry>,
}

/// Where the entries go.
pub(crate) trait Sink {
    /// Whether the kernel also takes each entry's node, as from a lookup.
    const WANTS_NODES: bool;
    /// False if the entry did not fit.
    fn add(&mut self, next_offset: u64, name: &[u8], found: &Found) -> bool;
    fn finish(self, result: Result<()>);
}

impl Listings {
    pub(crate) fn open(&self) -> u64 {
        let last = &mut self.0.lock().0;
        *last += 1;
        *last
    }

    pub(crate) fn close(&self, handle: u64) {
        let listed = self.0.lock().1.remove(&handle);
        drop(listed);
    }
}

impl Fs {
    pub(crate) async fn read_directory<S: Sink>(
        &self,
        id: NodeId,
        handle: u64,
        offset: u64,
        sink: &mut S,
    ) -> Result<()> {
        let _busy = self.busy.enter(id);
        let _paths = self.paths_at(id, None).read().await;
        let earlier = self.listings.0.lock().1.get(&handle).filter(|_| offset > 0).cloned();
        let listed = match earlier {
            Some(listed) => listed,
            None => Arc::new(self.list(id).await?),
        };
        self.listings.0.lock().1.insert(handle, listed.clone());

        let parent = self.tree.lock().node(id)?.place.as_ref().map_or(ROOT, |(parent, _)| *parent);
        for (next, name, node) in
            [(1, ".", id), (2, "..", parent)].into_iter().filter(|(next, ..)| *next > offset)
        {
            // The kernel does not count these two as lookups.
            if !sink.add(
                next,
                name.as_bytes(),
                &describe(&mut self.tree.lock(), node, Duration::ZERO)?,
            ) {
                return Ok(());
            }
        }
        let has_moved = self.tree.lock().path(id).ok().as_ref() != Some(&listed.path);
        for (next, entry) in (3..).zip(&listed.entries).skip(offset.saturating_sub(2) as usize) {
            let found = if S::WANTS_NODES {
                self.node_for(id, &listed, entry, has_moved)?
            } else {
                Some(self.id_for(id, entry))
            };
            if let Some(found) = found.filter(|found| !sink.add(next, entry.name.as_bytes(), found))
            {
                self.tree.lock().forget(found.node, S::WANTS_NODES.into());
                break;
            }
        }
        Ok(())
    }

    async fn list(&self, id: NodeId) -> Result<Listed> {
        // Taken first: a file that is published meanwhile is then in the listing or in this.
        let (path, asked, mut ahead) = {
            let mut tree = self.tree.lock();
            let ahead: BTreeMap<_, _> = tree
                .ahead_in(id)
                .map(|(name, attributes)| (name.clone(), attributes.clone()))
                .collect();
            (tree.path(id)?, tree.tick(), ahead)
        };
        let mut entries = Vec::new();
        let mut listing =
            self.proxy.list_at(path.clone()).await.map_err(|error| match error.errno() {
                Errno::ENOTDIR | Errno::ELOOP => Errno::ESTALE.into(),
                _ => error,
            })?;
        while let Some(page) = listing.next_page().await? {
            entries.extend(page.into_iter().inspect(|entry| drop(ahead.remove(&entry.name))));
        }
        entries.extend(ahead.into_iter().map(|(name, attributes)| Entry { name, attributes }));
        // The same order each time, so that an offset still means something after a rewind.
        entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        Ok(Listed { path, asked, entries })
    }

    /// The listing may be old by now, so the kernel may keep only what the lease says at present.
    fn node_for(
        &self,
        parent: NodeId,
        listed: &Listed,
        entry: &Entry,
        has_moved: bool,
    ) -> Result<Option<Found>> {
        let asked = self.tree.lock().tick();
        let leased = listed
            .path
            .join(&entry.name)
            .ok()
            .filter(|_| !has_moved)
            .and_then(|path| self.proxy.leased(&path));
        let (found, ttl, asked) = match leased {
            Some((found, ttl)) => (found, ttl, asked),
            None => (Some(entry.attributes.clone()), Duration::ZERO, listed.asked),
        };
        Ok(match self.register((parent, &entry.name), found, ttl, asked)? {
            Lookup::Found(found) => Some(found),
            Lookup::AbsentFor(_) => None,
        })
    }

    fn id_for(&self, parent: NodeId, entry: &Entry) -> Found {
        let tree = self.tree.lock();
        let node = tree
            .node_at(parent, &entry.name)
            .unwrap_or_else(|| tree.id_for(entry.attributes.file_id));
        let attributes = entry.attributes.clone();
        Found { node, attributes, name_ttl: Duration::ZERO, attributes_ttl: Duration::ZERO }
    }
}
