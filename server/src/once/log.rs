//! The latest changes, in the files `previous` and `current`: length-prefixed protobuf messages.
//!
//! Crash contract: nothing is synced, so the log outlives the process but not the machine. It
//! vouches only for epochs that began since the last boot, and is deleted when a write fails.
//! Every method blocks.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;

use bytes::Bytes;
use larder_proto::{Error, Result, wire};
use prost::Message;
use uuid::Uuid;

use super::{Fate, Intent};

/// About 80,000 changes.
const FILE_BYTES_MAX: u64 = 16 << 20;
const EPOCHS_MAX: usize = 64;
const FILES: [&str; 2] = ["previous", "current"];

pub(super) struct Log {
    folder: PathBuf,
    boot: Vec<u8>,
    epochs: VecDeque<u64>,
    /// `current` and its length, unless the log has been given up.
    file: Option<(File, u64)>,
}

pub(super) enum Event {
    Intended(Box<Intent>),
    Ended(Fate),
}

/// With `epochs`, the head of a file or a start of the server. Otherwise an event of change `id`.
#[derive(Message)]
struct Stored {
    #[prost(bytes = "vec", tag = "1")]
    boot: Vec<u8>,
    #[prost(fixed64, repeated, tag = "2")]
    epochs: Vec<u64>,
    #[prost(bytes = "vec", tag = "3")]
    id: Vec<u8>,
    #[prost(message, optional, tag = "4")]
    intent: Option<Intent>,
    #[prost(message, optional, tag = "5")]
    outcome: Option<wire::Outcome>,
    #[prost(bool, tag = "6")]
    is_unclear: bool,
}

impl Log {
    /// Replays what earlier runs since the boot have recorded, and starts `epoch`.
    pub(super) fn open(
        folder: PathBuf,
        epoch: u64,
        mut replay: impl FnMut(Uuid, Event),
    ) -> Result<Self> {
        let boot = fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let mut log = Self { folder, boot, epochs: VecDeque::new(), file: None };
        let mut is_sound = !log.boot.is_empty();
        for name in FILES {
            let mut rest = match fs::read(log.folder.join(name)) {
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                read => Bytes::from(read?),
            };
            while is_sound && !rest.is_empty() {
                let stored = Stored::decode_length_delimited(&mut rest).ok();
                is_sound = stored.and_then(|stored| log.take_in(stored, &mut replay)).is_some();
            }
        }
        if !is_sound {
            log.delete()?;
        }
        log.epochs.push_back(epoch);
        log.epochs.drain(..log.epochs.len().saturating_sub(EPOCHS_MAX));
        log.begin_file().or_else(|error| log.give_up(&error))?;
        Ok(log)
    }

    pub(super) fn epochs(&self) -> impl Iterator<Item = u64> {
        self.epochs.iter().copied()
    }

    /// Fails only if the log would vouch for this epoch without having the event.
    pub(super) fn append(&mut self, id: Uuid, event: Event) -> Result<()> {
        let mut stored = Stored { id: id.into(), ..Stored::default() };
        match event {
            Event::Intended(intent) => stored.intent = Some(*intent),
            Event::Ended(Fate::Applied(outcome)) => stored.outcome = Some((*outcome).into()),
            Event::Ended(Fate::Unclear) => stored.is_unclear = true,
            Event::Ended(Fate::NotApplied) => {}
        }
        self.make_room().and_then(|()| self.write(&stored)).or_else(|error| self.give_up(&error))
    }

    fn take_in(&mut self, stored: Stored, replay: &mut impl FnMut(Uuid, Event)) -> Option<()> {
        if !stored.epochs.is_empty() {
            self.epochs = stored.epochs.into();
            return (stored.boot == self.boot).then_some(());
        }
        let event = match (stored.intent, stored.outcome) {
            (Some(intent), _) => Event::Intended(Box::new(intent)),
            (None, Some(outcome)) => {
                Event::Ended(Fate::Applied(Box::new(outcome.try_into().ok()?)))
            }
            (None, None) if stored.is_unclear => Event::Ended(Fate::Unclear),
            (None, None) => Event::Ended(Fate::NotApplied),
        };
        Uuid::from_slice(&stored.id).ok().map(|id| replay(id, event))
    }

    fn make_room(&mut self) -> io::Result<()> {
        if self.file.as_ref().is_some_and(|(_, length)| *length >= FILE_BYTES_MAX) {
            let [previous, current] = FILES.map(|name| self.folder.join(name));
            fs::rename(current, previous)?;
            self.begin_file()?;
        }
        Ok(())
    }

    fn begin_file(&mut self) -> io::Result<()> {
        let file = File::options().create(true).append(true).open(self.folder.join(FILES[1]))?;
        let length = file.metadata()?.len();
        self.file = Some((file, length));
        let (boot, epochs) = (self.boot.clone(), self.epochs().collect());
        self.write(&Stored { boot, epochs, ..Stored::default() })
    }

    fn write(&mut self, stored: &Stored) -> io::Result<()> {
        let Some((file, length)) = &mut self.file else { return Ok(()) };
        let bytes = stored.encode_length_delimited_to_vec();
        *length += bytes.len() as u64;
        file.write_all(&bytes)
    }

    /// A full disk must not stop the removal that makes room on it.
    fn give_up(&mut self, cause: &io::Error) -> Result<()> {
        let about = |error| Error::from(error).about("the server cannot write to its state folder");
        let epochs = self.epochs.clone();
        self.delete().map_err(about)?;
        (self.file, self.epochs) = (None, epochs);
        tracing::warn!(
            "cannot record changes in the state folder ({cause}); one that a crash interrupts will fail with EIO"
        );
        Ok(())
    }

    fn delete(&mut self) -> io::Result<()> {
        self.epochs.clear();
        FILES.iter().try_for_each(|name| match fs::remove_file(self.folder.join(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed,
        })
    }
}
