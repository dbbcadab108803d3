//! Copies a surveyed tree to a new name, with its modes and times.

use std::{io::SeekFrom, path::Path, path::PathBuf};

use larder_client::{AttributeUpdate, Client, Error, File, Metadata};
use larder_proto::{Errno, limits::SESSION_IO_BYTES};
use tokio::{io::AsyncSeekExt, sync::watch};

use super::tree::{Entry, Step, Tree};
use crate::Keep;
use crate::failure::{Failure, Result};
use crate::links::{Links, RemoteKey, key_of};
use crate::local::{OWNER_ALL, is_zeros};
use crate::{report::Report, walk::Budget};

pub(super) struct Copier<'a> {
    client: &'a Client,
    report: &'a Report,
    from: &'a Path,
    to: &'a Path,
    keep: Keep,
    links: Links<RemoteKey, PathBuf>,
    budget: Budget,
    halted: watch::Sender<bool>,
}

impl<'a> Copier<'a> {
    pub(super) fn new(
        client: &'a Client,
        report: &'a Report,
        from: &'a Path,
        to: &'a Path,
        keep: Keep,
    ) -> Self {
        Self {
            client,
            report,
            from,
            to,
            keep,
            links: Links::new(keep),
            budget: Budget::new(),
            halted: watch::Sender::new(false),
        }
    }

    pub(super) async fn copy(&self, tree: &Tree) -> Result<()> {
        let files = tree.entries().filter(|entry| entry.metadata.is_file());
        files.for_each(|entry| self.report.expect_bytes(entry.metadata.len()));
        self.report.show_progress();
        let take = async |step| self.take(step).await.inspect_err(|_| self.halt());
        tree.visit(self.report, take).await
    }

    /// Makes the copy fail soon. Only calls that change the target are still waited for.
    pub(super) fn halt(&self) {
        self.halted.send_replace(true);
    }

    async fn take(&self, step: Step<'_>) -> Result<()> {
        self.unless_halted(async { Ok(()) }).await?;
        let (Step::Enter(entry) | Step::Leaf(entry) | Step::Leave(entry)) = step;
        let (to, metadata) = (entry.under(self.to), &entry.metadata);
        match (step, metadata.symlink_target()) {
            (Step::Enter(_), _) => {
                return Ok(self.client.create_dir_with_mode(to, OWNER_ALL).await?);
            }
            (Step::Leaf(_), None) => return self.file(entry, &to).await,
            (Step::Leaf(_), Some(target)) => self.client.symlink(target, &to).await?,
            (Step::Leave(_), _) => {}
        }
        Ok(self.client.set_attributes(to, &attributes(metadata, self.keep)?).await?)
    }

    async fn file(&self, entry: &Entry, to: &Path) -> Result<()> {
        let copy = async { self.transfer(entry, to).await.map(|()| to.to_owned()) };
        let (key, names) = (key_of(&entry.metadata), entry.metadata.links().into());
        if let Some(first) = self.links.copy_once(key, names, copy).await? {
            self.client.hard_link(first, to).await?;
            self.report.moved_bytes(entry.metadata.len() as usize);
        }
        Ok(())
    }

    async fn transfer(&self, entry: &Entry, to: &Path) -> Result<()> {
        // One transfer in, and one out.
        let _memory = self.budget.reserve(entry.metadata.len().saturating_mul(2)).await;
        let open = async { Ok(self.client.open(entry.under(self.from)).await?) };
        let mut source = self.unless_halted(open).await?;
        let mut copy = self.client.create(to).await?;
        self.unless_halted(self.fill(&mut source, &mut copy)).await?;
        copy.set_attributes(&attributes(&entry.metadata, self.keep)?).await?;
        Ok(copy.close().await?)
    }

    async fn fill(&self, source: &mut File, copy: &mut File) -> Result<()> {
        let mut size = 0;
        while let Some(block) = source.read_bytes().await? {
            size += block.len() as u64;
            self.report.moved_bytes(block.len());
            if block.len() >= SESSION_IO_BYTES && is_zeros(&block) {
                copy.seek(SeekFrom::Start(size)).await.map_err(Error::from)?;
            } else {
                copy.write_bytes(block).await?;
            }
        }
        if copy.metadata().len() < size {
            copy.set_len(size).await?;
        }
        Ok(())
    }

    async fn unless_halted<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut halted = self.halted.subscribe();
        tokio::select! {
            biased;
            _ = halted.wait_for(|&halted| halted) => Err(Failure::new(Errno::EINTR, "halted")),
            result = work => result,
        }
    }
}

fn attributes(metadata: &Metadata, keep: Keep) -> Result<AttributeUpdate> {
    let mut update = AttributeUpdate::new();
    update.modified(metadata.modified()).accessed(metadata.accessed());
    if !metadata.is_symlink() {
        update.mode(metadata.mode());
    }
    for (name, value) in metadata.xattrs().filter(|_| keep.xattrs) {
        update.xattr(name, value)?;
    }
    Ok(update)
}
