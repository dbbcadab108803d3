//! Carries out a trace's steps on a proxy, one after another.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;

use anyhow::{Context, Result};
use larder_proto::{Action, Change, RemotePath};
use larder_proxy::{OpenOptions, Session};
use sha2::{Digest, Sha256};
use tokio::time::{Instant, sleep_until};

use crate::content::{Seed, pieces};
use crate::event::Access;
use crate::model::{Model, Step};
use crate::report::Run;
use crate::rig::{Rig, SETTLING};
use crate::trace::{Outcome, Trace};

struct Player<'a> {
    rig: &'a Rig,
    plan: &'a Model,
    sessions: HashMap<u64, Session>,
    /// Files that have just changed, and when each will have settled.
    unsettled: VecDeque<(RemotePath, Instant)>,
    digest: Sha256,
    bytes_read: u64,
}

/// `plan` is what an earlier pass over the trace left.
pub(crate) async fn play(trace: &Trace, plan: &Model, rig: &Rig) -> Result<Run> {
    let (sessions, unsettled, digest) = Default::default();
    let mut player = Player { rig, plan, sessions, unsettled, digest, bytes_read: 0 };
    let mut pass = trace.pass()?;
    while let Some(Outcome { number, steps, .. }) = trace.advance(&mut pass)? {
        for step in steps {
            player.take(step).await.with_context(|| {
                let size = crate::report::size_label(rig.proxy.stats().cache_size);
                format!(
                    "{:?}: line {number} failed on the scratch data (cache: {size})",
                    trace.path
                )
            })?;
        }
    }
    let digest = hex::encode(player.digest.finalize());
    Ok(Run { stats: rig.proxy.stats(), bytes_read: player.bytes_read, digest })
}

impl Player<'_> {
    async fn take(&mut self, step: Step) -> Result<()> {
        match step {
            Step::Arrive(path, content) => {
                let content = self.plan.contents.get(content).context("the trace has changed")?;
                let mut session = self.rig.elsewhere.open(&path, options(Access::Replace)).await?;
                for range in content.filled() {
                    write(&mut session, range, content.seed).await?;
                }
                session.truncate(content.size).await?;
                session.publish().await?;
                self.note_change(path);
            }
            Step::Open(number, path, access) => {
                let change = self.unsettled.iter().rfind(|(changed, _)| *changed == path);
                if let Some(&(_, settled)) = change.filter(|_| access != Access::Replace) {
                    sleep_until(settled).await;
                }
                self.sessions.insert(number, self.rig.proxy.open(&path, options(access)).await?);
            }
            Step::Read(number, range) => {
                for Range { start, end } in pieces(range) {
                    let bytes = self.session(number)?.read(start, (end - start) as usize).await?;
                    self.digest.update(&bytes);
                    self.bytes_read += bytes.len() as u64;
                }
            }
            Step::Write(number, range, seed) => {
                write(self.writer(number).await?, range, seed).await?
            }
            Step::Truncate(number, size) => self.writer(number).await?.truncate(size).await?,
            Step::Publish(number) => {
                let session = self.session(number)?;
                session.publish().await?;
                let path = session.path().clone();
                self.note_change(path);
            }
            Step::End(number) => drop(self.sessions.remove(&number)),
            Step::Remove(path) => self.change(path, Action::RemoveFile).await?,
            Step::Rename(from, to) => {
                let rename = Action::Rename { to: to.clone(), no_replace: false };
                self.change(from.clone(), rename).await?;
                for session in self.sessions.values_mut() {
                    if let Some(Ok(path)) = session.path().moved(&from, &to) {
                        session.move_to(path);
                    }
                }
                self.note_change(to);
            }
        }
        Ok(())
    }

    fn session(&mut self, number: u64) -> Result<&mut Session> {
        self.sessions.get_mut(&number).context("the session is not open")
    }

    /// A mount writes through a session that it opened for a reader.
    async fn writer(&mut self, number: u64) -> Result<&mut Session> {
        let session = self.session(number)?;
        session.allow_writing().await?;
        Ok(session)
    }

    async fn change(&self, path: RemotePath, action: Action) -> Result<()> {
        self.rig.proxy.change(&Change { path, action }, Vec::new(), None).await?;
        Ok(())
    }

    fn note_change(&mut self, path: RemotePath) {
        let now = Instant::now();
        self.unsettled.retain(|&(_, settled)| settled > now);
        self.unsettled.push_back((path, now + SETTLING));
    }
}

fn options(access: Access) -> OpenOptions {
    let (write, create) = (access != Access::Read, access == Access::Replace);
    OpenOptions { read: true, write, create, truncate: create, mode: 0o600, ..Default::default() }
}

async fn write(session: &mut Session, range: Range<u64>, seed: Seed) -> Result<()> {
    for piece in pieces(range) {
        session.write(piece.start, seed.bytes(piece).into()).await?;
    }
    Ok(())
}
