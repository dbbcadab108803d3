//! Unsent writes on disk, so that they survive the death of the proxy.
//!
//! Each is a held object in the cache: a protobuf message followed by its SHA-256. A newer close
//! of the same file is written under a new name before the older is removed. Nothing is synced,
//! so this survives `kill -9`, but not a power cut.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use larder_proto::{AttributeUpdate, Attributes, ChunkId, RemotePath, Version, wire};
use prost::Message;

use crate::cache::{Cache, Hold, Key};
use crate::records::{Record, checked, with_checksum};

/// What is needed to publish an unsent write.
#[derive(Clone)]
pub(super) struct Note {
    pub path: RemotePath,
    pub record: Arc<Record>,
    pub attributes: Attributes,
    pub update: AttributeUpdate,
    /// The server's version that it replaces; empty if there was no file.
    pub seen: Version,
    /// Counts the closes since then.
    pub sequence: u64,
    /// Which export it is for.
    pub export_id: u64,
    pub server: String,
}

/// A note's place in the cache.
pub(super) struct Journaled {
    key: Key,
    hold: Hold,
}

#[derive(Message)]
struct Stored {
    #[prost(bytes = "bytes", tag = "1")]
    path: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    record: Bytes,
    #[prost(message, optional, tag = "3")]
    attributes: Option<wire::Attributes>,
    #[prost(message, optional, tag = "4")]
    update: Option<wire::AttributeUpdate>,
    #[prost(bytes = "bytes", tag = "5")]
    seen: Bytes,
    #[prost(uint64, tag = "6")]
    sequence: u64,
    #[prost(fixed64, tag = "7")]
    export_id: u64,
    #[prost(string, tag = "8")]
    server: String,
}

/// What an earlier run left.
#[derive(Default)]
pub(crate) struct Recovered {
    pub(super) notes: HashMap<RemotePath, (Note, Journaled)>,
    /// Descriptions of writes that cannot be sent.
    pub(super) damaged: Vec<String>,
}

impl Note {
    /// Takes the place of an unsent write that this one is based on.
    pub(super) fn succeed(&mut self, earlier: Self) {
        (self.seen, self.sequence) = (earlier.seen, earlier.sequence + 1);
        self.update = earlier.update.then(self.update);
    }

    /// `None` if the cache has no room to hold the note and its chunks. Blocks.
    pub(super) fn write(&self, cache: &Arc<Cache>) -> Option<Journaled> {
        let key = Key::Unsent(ChunkId::of(&self.record.version.to_bytes()));
        let stored = Stored {
            path: self.path.to_bytes(),
            record: self.record.encode().into(),
            attributes: Some(self.attributes.clone().into()),
            update: Some(self.update.into()),
            seen: self.seen.to_bytes(),
            sequence: self.sequence,
            export_id: self.export_id,
            server: self.server.clone(),
        };
        cache.put(key, &with_checksum(stored.encode_to_vec()));
        let hold = cache.hold(self.record.keys().chain([key]));
        if hold.is_none() {
            cache.remove(key);
        }
        Some(Journaled { key, hold: hold? })
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let stored = Stored::decode(checked(bytes)?).ok()?;
        Some(Self {
            path: RemotePath::from_wire(stored.path).ok()?,
            record: Arc::new(Record::decode(stored.record).filter(Record::is_complete)?),
            attributes: stored.attributes?.try_into().ok()?,
            update: stored.update?.into(),
            seen: Version::new(&stored.seen).ok()?,
            sequence: stored.sequence,
            export_id: stored.export_id,
            server: stored.server,
        })
    }
}

impl Journaled {
    /// Blocks.
    pub(super) fn erase(self, cache: &Cache) {
        drop(self.hold);
        cache.remove(self.key);
    }
}

/// Holds what the notes at `keys` need, before anything is evicted. Blocks.
pub(crate) fn recover(cache: &Arc<Cache>, keys: Vec<Key>) -> Recovered {
    let mut found: Vec<_> = keys
        .into_iter()
        .map(|key| (cache.get(&key, |_| true).and_then(|bytes| Note::decode(&bytes)), key))
        .collect();
    found.sort_by_key(|(note, _)| note.as_ref().map(|note| note.sequence));
    let mut recovered = Recovered::default();
    for (note, key) in found {
        let hold =
            note.as_ref().and_then(|note| cache.hold_regardless(note.record.keys().chain([key])));
        match (note, hold) {
            (Some(note), Some(hold)) => {
                if let Some((_, older)) =
                    recovered.notes.insert(note.path.clone(), (note, Journaled { key, hold }))
                {
                    older.erase(cache);
                }
            }
            (Some(note), None) => {
                recovered.damaged.push(note.path.to_string());
                cache.remove(key);
            }
            // Killed while writing it, most likely, and then its close never returned.
            (None, _) => {
                tracing::warn!("dropping an unreadable journal entry, {key}");
                cache.remove(key);
            }
        }
    }
    recovered
}
