//! The file `disks` in the state folder: the number that each export and each file system goes by.
//!
//! Proxies store those numbers, inside export ids and versions, with writes that they have not sent.
//! So each identity keeps the number that it had when it was first seen, and no other gets it.
//!
//! Crash contract: the file is replaced whole, and synced before a new number is used. Every method
//! blocks.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use larder_proto::{Errno, Error, Result};
use prost::Message;

use super::file_system::Identity;

/// 80 KiB. Past it, a newcomer's number is its identity, which needs no record.
const ENTRIES_MAX: usize = 4096;

pub(super) struct Register {
    folder: PathBuf,
    stored: Stored,
}

#[derive(Message)]
struct Stored {
    #[prost(message, repeated, tag = "1")]
    entries: Vec<Entry>,
    /// The export's root at the last start, and the mount point that it lay under.
    #[prost(bytes = "vec", tag = "2")]
    root: Vec<u8>,
    #[prost(bytes = "vec", tag = "3")]
    mount_point: Vec<u8>,
}

#[derive(Message)]
struct Entry {
    #[prost(fixed64, tag = "1")]
    identity: u64,
    #[prost(fixed64, tag = "2")]
    number: u64,
}

impl Register {
    const FILE: &str = "disks";

    pub(super) fn open(folder: &Path) -> Result<Self> {
        let path = folder.join(Self::FILE);
        let stored = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Stored::default(),
            Err(error) => return Err(Error::from(error).about(format_args!("{path:?}"))),
            Ok(bytes) => Stored::decode(&*bytes).map_err(|_| {
                let advice = "check that the export's disks are mounted, and remove it";
                Error::new(Errno::EIO, format!("{path:?} is damaged; {advice}"))
            })?,
        };
        Ok(Self { folder: folder.to_owned(), stored })
    }

    /// The number of the one thing that has all these identities. If it is new it gets `wanted`,
    /// unless that is taken.
    pub(super) fn number(&mut self, identities: &[Identity], wanted: u64) -> u64 {
        let entries = &mut self.stored.entries;
        let has_room = entries.len() + identities.len() <= ENTRIES_MAX;
        let number = match entries.iter().find(|entry| identities.contains(&entry.identity)) {
            Some(known) => known.number,
            None if has_room && entries.iter().all(|entry| entry.number != wanted) => wanted,
            None => identities.iter().copied().min().unwrap_or(wanted),
        };
        let count = entries.len();
        for &identity in identities {
            if has_room && entries.iter().all(|entry| entry.identity != identity) {
                entries.push(Entry { identity, number });
            }
        }
        if entries.len() > count {
            self.save();
        }
        number
    }

    /// The mount point that `root` lay under, if it was the root at the last start.
    pub(super) fn last_mount_point(&self, root: &Path) -> Option<&Path> {
        let mount_point = Path::new(std::ffi::OsStr::from_bytes(&self.stored.mount_point));
        (self.stored.root == root.as_os_str().as_bytes()).then_some(mount_point)
    }

    pub(super) fn set_mount_point(&mut self, root: &Path, mount_point: &Path) {
        if self.last_mount_point(root) != Some(mount_point) {
            self.stored.root = root.as_os_str().as_bytes().to_owned();
            self.stored.mount_point = mount_point.as_os_str().as_bytes().to_owned();
            self.save();
        }
    }

    /// A failure is only logged: a server on a full disk must start, so that room can be made.
    fn save(&self) {
        let path = self.folder.join(Self::FILE);
        let draft = path.with_extension("new");
        let replace = || -> io::Result<()> {
            let mut file = File::create(&draft)?;
            file.write_all(&self.stored.encode_to_vec())?;
            file.sync_all()?;
            fs::rename(&draft, &path)?;
            File::open(&self.folder)?.sync_all()
        };
        if let Err(error) = replace() {
            let _ = fs::remove_file(&draft);
            tracing::warn!(
                "cannot write {path:?} ({error}); if a disk comes back under another device number, unsent writes to it may become conflicts"
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn number_stays_with_its_first_holder_under_any_of_its_identities() {
        let folder = tempfile::tempdir().unwrap();
        let number = |identities: &[Identity], wanted| {
            Register::open(folder.path()).unwrap().number(identities, wanted)
        };
        assert_eq!(number(&[100], 1), 1);
        assert_eq!(number(&[100, 101], 2), 1);
        assert_eq!(number(&[101], 3), 1);
        assert_eq!(number(&[200], 1), 200);
        assert_eq!(number(&[200], 2), 200);
    }

    #[test]
    fn newcomer_to_a_full_register_keeps_its_number_too() {
        let folder = tempfile::tempdir().unwrap();
        let mut register = Register::open(folder.path()).unwrap();
        register.number(&(0..ENTRIES_MAX as u64).collect::<Vec<_>>(), 1);
        assert_eq!([2, 3].map(|wanted| register.number(&[9000], wanted)), [9000; 2]);
        assert_eq!(register.stored.entries.len(), ENTRIES_MAX);
    }
}
