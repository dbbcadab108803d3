//! Reads the journal that an earlier run left, and holds what it needs before anything is evicted.
//!
//! An entry is erased here only if a later close of the same file has replaced it, or once it has
//! been set aside. Whether its chunks are intact shows when it is sent.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use larder_proto::{ChunkId, Errno, Error, RemotePath, Result};

use super::journal::{Journaled, Note};
use crate::cache::{Cache, Key, Report};

/// Half of a chunk's id still finds the chunk.
const HALF_BYTES: usize = 16;

/// A server's address and its export's top in the tree, and a path in that export.
type Place = (String, RemotePath, RemotePath);

#[derive(Default)]
pub(crate) struct Recovered {
    /// By file.
    pub(super) notes: HashMap<Place, (Note, Journaled)>,
    /// By owned directory, then by slot.
    pub(super) steps: HashMap<Place, BTreeMap<u64, (Note, Journaled)>>,
    /// Those whose place another has taken that is not a later close of theirs.
    pub(super) displaced: Vec<(Note, Journaled)>,
}

/// Fails if an entry cannot be read: nobody could tell which chunks must not be evicted. Blocks.
pub(crate) fn recover(cache: &Arc<Cache>, keys: Vec<Key>) -> Result<Recovered> {
    let (mut notes, mut damaged) = (Vec::new(), Vec::new());
    for key in keys {
        let entry = cache.read(&key).map_err(|error| {
            let advice = "it stands for an unsent write; make it readable, or remove it to give \
                          that write up";
            Error::new(Errno::EIO, format!("{error}; {advice}"))
        })?;
        match Note::decode(&entry) {
            Some(note) => notes.push((Journaled::found(cache, key, note.record.keys()), note)),
            None => damaged.push((key, entry)),
        }
    }
    set_aside(cache, damaged)?;

    notes.sort_by_key(|(_, note)| note.sequence);
    let mut recovered = Recovered::default();
    for (journaled, note) in notes {
        let place = |path: &RemotePath| (note.server.clone(), note.top.clone(), path.clone());
        let entry = (note.clone(), journaled);
        let earlier = match &note.part {
            Some(part) => recovered
                .steps
                .entry(place(&part.directory))
                .or_default()
                .insert(note.slot(), entry),
            None => recovered.notes.insert(place(&note.path), entry),
        };
        match earlier {
            Some((earlier, journaled)) if note.has_succeeded(&earlier) => journaled.erase(cache),
            earlier => recovered.displaced.extend(earlier),
        }
    }
    Ok(recovered)
}

/// Keeps entries that fail their checksum, with every chunk that they still seem to name.
fn set_aside(cache: &Arc<Cache>, damaged: Vec<(Key, Vec<u8>)>) -> Result<()> {
    if damaged.is_empty() {
        return Ok(());
    }
    // Each half of each cached chunk's id, and where in the id it begins.
    let mut halves = HashMap::new();
    let cached = cache.list_chunks()?;
    for id in &cached {
        halves.extend([0, HALF_BYTES].map(|at| (&id.0[at..at + HALF_BYTES], (at, *id))));
    }
    for (key, entry) in &damaged {
        let mut named = BTreeMap::<usize, ChunkId>::new();
        for (offset, window) in entry.windows(HALF_BYTES).enumerate() {
            if let Some(&(at, id)) = halves.get(window) {
                named.insert(offset.saturating_sub(at), id);
            }
        }
        let chunks: Vec<_> = named.into_values().map(Key::Chunk).collect();
        let path = Note::likely_path(entry);
        let subject = path.as_ref().map_or("an unknown file".to_owned(), ToString::to_string);
        let message = format!("{subject}: a delayed change is LOST to damage in its journal entry");
        cache.reports().set_aside(cache, *key, &chunks, Report::of_loss(path.as_ref(), message))?;
    }
    for (key, _) in damaged {
        Journaled::found(cache, key, []).erase(cache);
    }
    Ok(())
}
