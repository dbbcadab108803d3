//! The `access` folder of a state folder. `larder ticket` changes it while a daemon reads it, so
//! every file appears whole, by rename, with mode 0600. Its own methods block.
//!
//! | File | Holds |
//! |---|---|
//! | `identity.pem` | The certificate and its key. |
//! | `tickets/NAME` | A protobuf message with the ticket's rights, and the SHA-256 of its secret. |
//! | `local.ticket` | The ticket `local` in full, with the address of the last start. |
//! | `root` | The exported directory of the last start, if it was a server's that has one. |
//! | `serving` | Nothing. A daemon locks it for as long as it listens. |

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use larder_folder::{Folder, Format, create_private};
use larder_proto::{Errno, Error, RemotePath, Result, Timestamp, blocking};
use prost::Message;
use prost::bytes::Bytes;

use crate::{Identity, Issued, Purpose, Register, Rights, TICKETS_MAX, Ticket, TicketName};

pub const STATE_FORMAT: Format = Format { kind: "state", version: 1 };
const SETTLED: Duration = Duration::from_secs(3);

#[derive(Clone, Debug)]
pub struct Keyring {
    state_dir: PathBuf,
    folder: PathBuf,
}

/// Shows other processes that the listener is up, until it is dropped.
pub struct Serving {
    pub ticket: Ticket,
    _lock: File,
}

#[derive(Message)]
struct Stored {
    #[prost(bytes = "vec", tag = "1")]
    digest: Vec<u8>,
    #[prost(bool, tag = "2")]
    is_read_only: bool,
    #[prost(int64, tag = "3")]
    created_seconds: i64,
    #[prost(bool, tag = "4")]
    sets_owners: bool,
    /// In place of `digest`, as [`Rights::are_limited`] says. It comes last, so that an entry that
    /// is cut short loses it before any limit.
    #[prost(bytes = "vec", tag = "15")]
    limited_digest: Vec<u8>,
    #[prost(bytes = "bytes", tag = "6")]
    top: Bytes,
    #[prost(int64, optional, tag = "7")]
    expires_seconds: Option<i64>,
    #[prost(bool, tag = "8")]
    is_metrics_only: bool,
}

impl Keyring {
    /// Makes the state folder if need be. Takes no lock.
    pub fn create(state_dir: &Path) -> Result<Self> {
        Folder::prepare(state_dir, STATE_FORMAT)
            .map_err(|error| Error::new(Errno::EINVAL, error.to_string()))?;
        let keyring = Self::at(state_dir);
        keyring.about(create_private(&keyring.tickets()).map_err(Into::into))?;
        Ok(keyring)
    }

    /// Touches nothing.
    pub fn at(state_dir: &Path) -> Self {
        Self { state_dir: state_dir.into(), folder: STATE_FORMAT.inside(state_dir).join("access") }
    }

    pub fn state_dir(&self) -> &Path {
        &self.state_dir
    }

    /// Made at its first use.
    pub fn identity(&self) -> Result<Identity> {
        let path = self.folder.join("identity.pem");
        let load = || {
            if !path.try_exists()? {
                match store(&path, Identity::generate()?.secret_pem().as_bytes(), false) {
                    Err(error) if error.is(Errno::EEXIST) => {}
                    stored => stored?,
                }
            }
            Identity::from_pem(fs::read_to_string(&path)?)
        };
        load().map_err(|error| error.about(format_args!("{path:?}")))
    }

    pub fn issue(
        &self,
        name: TicketName,
        rights: &Rights,
        purpose: Purpose,
        addresses: Vec<String>,
    ) -> Result<Ticket> {
        if self.names()?.len() >= TICKETS_MAX {
            return Err(TicketName::too_many());
        }
        let ticket = Ticket::generate(purpose, addresses, self.identity()?.fingerprint(), name)?;
        let mut stored = Stored {
            is_read_only: rights.is_read_only,
            created_seconds: Timestamp::now().seconds(),
            sets_owners: rights.sets_owners,
            top: rights.top.to_bytes(),
            expires_seconds: rights.expires.map(|at| at.seconds()),
            is_metrics_only: rights.is_metrics_only,
            ..Stored::default()
        };
        if rights.are_limited() {
            stored.limited_digest = ticket.digest().into();
        } else {
            stored.digest = ticket.digest().into();
        }
        match store(&self.tickets().join(ticket.name.as_str()), &stored.encode_to_vec(), false) {
            Err(error) if error.is(Errno::EEXIST) => Err(ticket.name.taken()),
            stored => self.about(stored).map(|()| ticket),
        }
    }

    pub fn revoke(&self, name: &TicketName) -> Result<()> {
        match fs::remove_file(self.tickets().join(name.as_str())) {
            Err(error) if error.kind() == ErrorKind::NotFound => Err(name.unknown()),
            removed => self.about(removed.map_err(Into::into).and_then(|()| sync(&self.tickets()))),
        }
    }

    /// By name.
    pub fn list(&self) -> Result<Vec<Issued>> {
        self.names()?.iter().filter_map(|name| self.read(name).transpose()).collect()
    }

    /// A damaged entry matches no ticket, and can still be listed and revoked.
    fn read(&self, name: &TicketName) -> Result<Option<Issued>> {
        let stored = match fs::read(self.tickets().join(name.as_str())) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            read => Stored::decode(&*read?).unwrap_or_default(),
        };
        let rights = Rights {
            is_read_only: stored.is_read_only,
            sets_owners: stored.sets_owners,
            top: RemotePath::from_wire(stored.top).unwrap_or_default(),
            expires: stored.expires_seconds.map(|seconds| Timestamp::new(seconds, 0)),
            is_metrics_only: stored.is_metrics_only,
        };
        Ok(Some(Issued {
            name: name.clone(),
            created: Timestamp::new(stored.created_seconds, 0),
            digest: if rights.are_limited() { stored.limited_digest } else { stored.digest },
            rights,
        }))
    }

    /// Records where the listener is, and makes its own user's ticket if there is none.
    pub fn serve(&self, purpose: Purpose, address: String) -> Result<Serving> {
        let fingerprint = self.identity()?.fingerprint();
        let (name, earlier) = (TicketName::local(), self.local_ticket().ok());
        if let Some(other) =
            earlier.as_ref().filter(|it| it.purpose != purpose || self.is_serving())
        {
            let message = format!(
                "a {} uses it; give this {purpose} a --state-dir of its own",
                other.purpose
            );
            return self.about(Err(Error::new(Errno::EBUSY, message)));
        }
        let issued = self.about(self.read(&name))?;
        let is_valid = |ticket: &&Ticket| {
            ticket.fingerprint == fingerprint
                && issued.as_ref().is_some_and(|issued| issued.matches(&ticket.digest()))
        };
        let ticket = match earlier.as_ref().filter(is_valid) {
            Some(earlier) => Ticket { addresses: vec![address], ..earlier.clone() },
            None => {
                issued.iter().try_for_each(|_| self.revoke(&name))?;
                self.issue(name, &Rights::default(), purpose, vec![address])?
            }
        };
        self.serve_with(ticket)
    }

    /// As [`Self::serve`], with a ticket that was issued elsewhere.
    pub fn serve_with(&self, ticket: Ticket) -> Result<Serving> {
        // Only when it has to be, so that a server on a full disk can start.
        if self.local_ticket().as_ref() != Ok(&ticket) {
            self.about(store(&self.local_ticket_file(), format!("{ticket}\n").as_bytes(), true))?;
        }
        let mut options = File::options();
        options.create(true).append(true).mode(0o600);
        let lock = options.open(self.folder.join("serving"))?;
        lock.lock_shared()?;
        Ok(Serving { ticket, _lock: lock })
    }

    /// Lets `larder ticket --root` find this folder. `root` is canonical.
    pub fn record_root(&self, root: &Path) -> Result<()> {
        if self.root().as_deref() == Some(root) {
            return Ok(());
        }
        self.about(store(&self.folder.join("root"), root.as_os_str().as_bytes(), true))
    }

    pub fn root(&self) -> Option<PathBuf> {
        Some(OsString::from_vec(fs::read(self.folder.join("root")).ok()?).into())
    }

    pub fn is_serving(&self) -> bool {
        // Probes take turns, or each would take the other for the daemon.
        let turn = File::open(&self.folder).and_then(|turn| turn.lock().map(|()| turn));
        let serving = File::open(self.folder.join("serving"));
        turn.is_ok() && serving.is_ok_and(|serving| serving.try_lock().is_err())
    }

    pub fn local_ticket(&self) -> Result<Ticket> {
        Ticket::load(&self.local_ticket_file())
    }

    pub fn local_ticket_file(&self) -> PathBuf {
        self.folder.join("local.ticket")
    }

    fn names(&self) -> Result<Vec<TicketName>> {
        let entries = match fs::read_dir(self.tickets()) {
            Err(error) if error.kind() == ErrorKind::NotFound && self.state_dir.is_dir() => {
                return Ok(Vec::new());
            }
            entries => self.about(entries.map_err(Into::into))?,
        };
        let names = entries.flatten().filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        let mut names: Vec<_> = names.collect();
        names.sort();
        Ok(names)
    }

    fn tickets(&self) -> PathBuf {
        self.folder.join("tickets")
    }

    fn about<T>(&self, result: Result<T>) -> Result<T> {
        result.map_err(|error| error.about(format_args!("state folder {:?}", self.state_dir)))
    }
}

#[async_trait]
impl Register for Keyring {
    async fn find(&self, name: &TicketName) -> Result<Option<Issued>> {
        let (keyring, name) = (self.clone(), name.clone());
        blocking(move || keyring.read(&name)).await
    }

    /// The folder's mtime, once its next change is sure to give it another.
    async fn edition(&self) -> Result<Option<u128>> {
        let tickets = self.tickets();
        let changed = blocking(move || Ok(fs::metadata(tickets)?.modified()?)).await.ok();
        let changed = changed.filter(|at| at.elapsed().is_ok_and(|age| age > SETTLED));
        Ok(changed.and_then(|at| Some(at.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_nanos())))
    }
}

fn store(path: &Path, content: &[u8], may_replace: bool) -> Result<()> {
    let folder = path.parent().ok_or(Errno::EINVAL)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.as_file_mut().write_all(content)?;
    file.as_file().sync_all()?;
    if may_replace { file.persist(path) } else { file.persist_noclobber(path) }
        .map_err(|failed| failed.error)?;
    sync(folder)
}

fn sync(folder: &Path) -> Result<()> {
    Ok(File::open(folder)?.sync_all()?)
}
