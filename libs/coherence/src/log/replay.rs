//! Reads the log that an earlier run left.

use std::collections::BTreeMap;
use std::sync::Arc;

use larder_proto::{Bug, Chunk, RemotePath};

use super::Header;
use super::codec::{Frame, StoredEntry};
use crate::{Entry, Position};

#[derive(Debug, Default)]
pub struct Replayed {
    pub header: Header,
    pub entries: BTreeMap<Position, Arc<Entry>>,
    /// Stretches of the file that cannot be read, each with the path that it seems to be about.
    pub damaged: Vec<(Option<RemotePath>, Vec<u8>)>,
    /// Entries from the last moment before a power cut, whose chunks had not all reached the disk.
    pub cut_off: Vec<Arc<Entry>>,
    /// So it may have entries that later ones had replaced.
    pub may_lack_records: bool,
}

struct Read {
    offset: u64,
    added: Vec<(Position, Arc<Entry>)>,
    removed: Vec<Position>,
}

impl Replayed {
    /// `boot` is as in [`Header`]. `is_intact` is asked only if the machine has restarted since.
    pub fn new(file: &[u8], boot: &[u8], is_intact: impl Fn(&Chunk) -> bool) -> Self {
        let mut replayed = Self::default();
        let (records, vouched) = replayed.read(file);
        let may_be_torn = replayed.header.boot != boot;
        let mut is_cut = false;
        for Read { offset, added, removed } in records {
            // A later record may have replaced an entry that is whole, so the rest goes too.
            is_cut = is_cut
                || (may_be_torn && offset >= vouched)
                    && !added.iter().flat_map(|(_, entry)| entry.chunks()).all(&is_intact);
            if is_cut {
                let is_new = |it: &(Position, _)| !replayed.entries.contains_key(&it.0);
                replayed.cut_off.extend(added.into_iter().filter(is_new).map(|(_, entry)| entry));
                continue;
            }
            for position in removed {
                replayed.entries.remove(&position);
            }
            replayed.entries.extend(added);
        }
        replayed.may_lack_records = may_be_torn || !replayed.damaged.is_empty();
        replayed
    }

    /// Returns the records, and how far they are vouched for.
    fn read(&mut self, file: &[u8]) -> (Vec<Read>, u64) {
        let (mut records, mut vouched, mut at) = (Vec::new(), 0, 0);
        // A log is never made without its header.
        if file.is_empty() {
            self.damaged.push((None, Vec::new()));
        }
        while at < file.len() {
            let rest = &file[at..];
            let frame = Frame::read(rest).and_then(|(mut frame, length)| {
                let added = std::mem::take(&mut frame.added).into_iter().map(StoredEntry::check);
                Some((added.collect::<Option<Vec<_>>>()?, frame, length))
            });
            let Some((added, frame, length)) = frame else {
                let damaged = &rest[..Frame::skip(rest)];
                if !Bug::DropsDamageSilently.is_planted() {
                    self.damaged.push((Frame::likely_path(damaged), damaged.to_vec()));
                }
                at += damaged.len();
                continue;
            };
            if let Some(header) = frame.header {
                let top = RemotePath::from_wire(header.top).unwrap_or_default();
                self.header = Header { server: header.server, top, boot: header.boot };
            }
            vouched = vouched.max(frame.vouched.unwrap_or(0));
            records.push(Read { offset: at as u64, added, removed: frame.removed });
            at += length;
        }
        (records, vouched)
    }
}
