//! Runs the shell's requests, and keeps its open sessions.

use std::{collections::BTreeMap, path::PathBuf};

use base64::{Engine, prelude::BASE64_STANDARD};
use larder_client::{Client, Error, File, OpenOptions};
use larder_proto::{Errno, limits::MIB};
use tokio::io::{AsyncReadExt, AsyncSeekExt};

use super::parse::{Access, COMMANDS, Fd, Guards, Mode, Request};
use crate::failure::{Failure, Result, shown};
use crate::{Report, change, conflicts, inspect, json};

const SESSIONS_MAX: usize = 4096;
/// A larger read comes back short, as read(2) may.
const READ_BYTES_MAX: u64 = 64 * MIB;

pub(super) struct Sessions<'a> {
    client: Client,
    report: &'a Report,
    open: BTreeMap<Fd, Session>,
    /// FDs are not reused, so a stale one can never reach another file.
    next_fd: Fd,
}

struct Session {
    path: PathBuf,
    file: File,
    /// Whether an abort would lose something.
    changed: bool,
}

impl<'a> Sessions<'a> {
    pub(super) fn new(client: Client, report: &'a Report) -> Self {
        Self { client, report, open: BTreeMap::new(), next_fd: 3 }
    }

    /// Returns the value that follows `ok`, if the request has one.
    pub(super) async fn execute(&mut self, request: Request) -> Result<Option<String>> {
        let value = |value: String| Ok(Some(value));
        match request {
            Request::Open(path, mode, guards) => {
                return value(self.open(path, mode, guards).await?.to_string());
            }
            Request::Read(fd, count) => return value(self.session(fd)?.read(count).await?),
            Request::Write(fd, text) => {
                return value(self.session(fd)?.write(&text).await?.to_string());
            }
            Request::Seek(fd, to) => {
                let position = self.session(fd)?.file.seek(to).await.map_err(Error::from)?;
                return value(position.to_string());
            }
            Request::Ls(path) => {
                return value(inspect::listing_json(&inspect::list(&self.client, &path).await?));
            }
            Request::Stat(path) => {
                let metadata = self.client.symlink_metadata(&path).await?;
                return value(json::line(&json::Entry::new(path.as_os_str(), &metadata)));
            }
            Request::Sharing(path) => {
                return value(json::line(&json::Users::from(self.client.sharing(path).await?)));
            }
            Request::Stats => return value(json::stats(&self.client.stats().await?)),
            Request::Help => return value(json::line(&COMMANDS.map(|(usage, _)| usage))),
            Request::Truncate(fd, size) => {
                let session = self.session(fd)?;
                session.file.set_len(size).await?;
                session.changed = true;
            }
            Request::Close(fd) => {
                self.session(fd)?.file.close().await?;
                self.open.remove(&fd);
            }
            Request::Abort(fd) => {
                self.open.remove(&fd).ok_or_else(|| not_open(fd))?.file.abort().await
            }
            Request::Mkdir(path) => self.client.create_dir(path).await?,
            Request::Rmdir(path) => self.client.remove_dir(path).await?,
            Request::Rm(path) => self.client.remove_file(path).await?,
            Request::Mv(from, to) => change::rename(&self.client, &from, &to).await?,
            Request::Sync => conflicts::sync_in_one_line(&self.client).await?,
            Request::Exit => {}
        }
        Ok(None)
    }

    pub(super) async fn abort_all(self) {
        for (fd, Session { path, file, changed }) in self.open {
            if changed {
                let path = shown(&path);
                self.report.say(format_args!(
                    "warning: {path}: FD {fd} was not closed, so it is aborted and its writes are discarded"
                ));
            }
            file.abort().await;
        }
    }

    async fn open(
        &mut self,
        path: PathBuf,
        Mode { access, update }: Mode,
        guards: Guards,
    ) -> Result<Fd> {
        if self.open.len() >= SESSIONS_MAX {
            return Err(Failure::at(&path, Errno::EMFILE, "too many sessions; close or abort one"));
        }
        let mut options = OpenOptions::new();
        options
            .read(update)
            .write(update)
            .exclusive(guards.exclusive)
            .if_unchanged(guards.if_unchanged);
        match access {
            Access::Read => options.read(true),
            Access::Replace => options.write(true).create(true).truncate(true),
            Access::CreateNew => options.write(true).create_new(true),
            Access::Append => options.append(true).create(true),
        };
        let on_wait = |owner: &str| self.report.waiting(&path, owner);
        let file = self.client.open_reporting(&path, &options, on_wait).await?;
        let fd = self.next_fd;
        self.next_fd += 1;
        self.open.insert(fd, Session { path, file, changed: false });
        Ok(fd)
    }

    fn session(&mut self, fd: Fd) -> Result<&mut Session> {
        self.open.get_mut(&fd).ok_or_else(|| not_open(fd))
    }
}

fn not_open(fd: Fd) -> Failure {
    Failure::new(Errno::EBADF, format!("FD {fd} is not open"))
}

// As with read(2) and write(2), a failure after some bytes gives a short count, not an error.
impl Session {
    async fn read(&mut self, count: u64) -> Result<String> {
        let mut data = vec![0; count.min(READ_BYTES_MAX).min(self.file.metadata().len()) as usize];
        let mut filled = 0;
        loop {
            match self.file.read(&mut data[filled..]).await {
                Ok(count) if count > 0 => filled += count,
                Err(error) if filled == 0 => return Err(Error::from(error).into()),
                _ => break,
            }
        }
        Ok(match str::from_utf8(&data[..filled]) {
            Ok(text) => json::line(&text),
            Err(_) => format!("base64:{}", BASE64_STANDARD.encode(&data[..filled])),
        })
    }

    async fn write(&mut self, text: &[u8]) -> Result<usize> {
        let mut written = self.file.write_confirmed(text).await?;
        while written < text.len()
            && let Ok(count) = self.file.write_confirmed(&text[written..]).await
        {
            written += count;
        }
        self.changed |= written > 0;
        Ok(written)
    }
}
