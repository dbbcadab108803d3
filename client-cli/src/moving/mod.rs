//! `mv`: a rename, or between servers a copy and a removal.
//!
//! The copy is made under a temporary name and renamed, so the target appears whole. Nothing of the
//! source is removed before that, and nothing that differs from what was copied.

mod copy;
mod tree;

use std::path::{Path, PathBuf};
use std::time::Duration;

use futures::future::{FutureExt, OptionFuture};
use larder_client::{AttributeUpdate, Client, Metadata, SyncOptions, SyncReport};
use larder_proto::Errno;
use rustix::process::Signal;
use sha2::{Digest, Sha256};

use self::copy::Copier;
use self::tree::{Entry, Step, Tree};
use crate::Keep;
use crate::change::{expect_name, rename};
use crate::conflicts::not_published;
use crate::edit::signals::Pair;
use crate::failure::{Failure, Result, shown};
use crate::local::OWNER_ALL;
use crate::placement::{Target, names_a_directory};
use crate::report::Report;

/// The failure may be that the target's server is gone, and the user may have pressed Ctrl-C.
const TIME_TO_TIDY: Duration = Duration::from_secs(10);

pub(crate) async fn mv(
    client: &Client,
    report: &Report,
    sources: &[PathBuf],
    to: &Path,
    keep: Keep,
) -> Result<()> {
    let target = Target::in_export(client, to, sources.len()).await?;
    let mut signals = Pair::listen(Signal::INT, Signal::TERM)?;
    for from in sources {
        let renamed = signals.or_stop(async {
            expect_name(from, "move")?;
            // The source's type matters only to a target that ends in a slash.
            let is_directory =
                names_a_directory(to) && client.symlink_metadata(from).await?.is_dir();
            let place = target.place(from, is_directory)?;
            match rename(client, from, &place).await {
                Err(failure) if failure.is(Errno::EXDEV) => Ok(Some(place)),
                result => result.map(|()| None),
            }
        });
        let moved = match renamed.await {
            Ok(Some(place)) => {
                // Without trailing slashes, so that a symlink to a directory is never followed.
                let [from, to] = [from, &place].map(|path| path.components().collect());
                Move { client, report, from, to, keep }.run(&mut signals).await
            }
            other => other.map(drop),
        };
        report.carry_on(moved.map_err(|failure| failure.named_if_stopped(from)))?;
    }
    Ok(())
}

/// A move from one server to another.
struct Move<'a> {
    client: &'a Client,
    report: &'a Report,
    from: PathBuf,
    to: PathBuf,
    keep: Keep,
}

impl Move<'_> {
    async fn run(&self, signals: &mut Pair) -> Result<()> {
        let (from, to) = (shown(&self.from), shown(&self.to));
        let placed = async {
            let tree = signals.or_stop(self.plan()).await?;
            self.place_copy(&tree, signals).await.map(|()| tree)
        };
        let tree =
            placed.await.map_err(|it| it.followed_by(format_args!("{from} is left whole")))?;
        let removal = tree.visit(self.report, |step| self.remove_original(step));
        signals.or_stop(removal).await.map_err(|failure| {
            failure.followed_by(format_args!(
                "the copy at {to} is complete, but not all of {from} is removed"
            ))
        })
    }

    /// Finds what would make the move fail before anything is copied.
    async fn plan(&self) -> Result<Tree> {
        // A delayed write gets a new version when it is sent, which would look like a change.
        self.sync(&self.from).await?;
        let source = self.client.symlink_metadata(&self.from).await?;
        let in_the_way = match self.client.symlink_metadata(&self.to).await.map_err(Failure::from) {
            Err(failure) if failure.is(Errno::ENOENT) => None,
            Err(failure) => return Err(failure),
            // One export may lie inside another.
            Ok(found) if found.version() == source.version() => {
                return Err(Failure::at(&self.to, Errno::EINVAL, "that is the same file"));
            }
            Ok(found) => match (source.is_dir(), found.is_dir()) {
                (false, false) => None,
                (false, true) => Some(Errno::EISDIR),
                (true, false) => Some(Errno::ENOTDIR),
                (true, true) => {
                    let first = self.client.read_dir(&self.to).await?.next_entry().await?;
                    first.map(|_| Errno::ENOTEMPTY)
                }
            },
        };
        match in_the_way {
            Some(errno) => Err(Failure::from(larder_proto::Error::from(errno)).about(&self.to)),
            None => Tree::survey(self.client, self.report, &self.from).await,
        }
    }

    async fn place_copy(&self, tree: &Tree, signals: &mut Pair) -> Result<()> {
        let temporary = self.to.with_file_name(format!(".moving-{:016x}", fastrand::u64(..)));
        let copier = Copier::new(self.client, self.report, &self.from, &temporary, self.keep);
        let mut copying = Some(copier.copy(tree).boxed_local());
        let ready = signals.or_stop(async {
            let copied = OptionFuture::from(copying.as_mut()).await;
            copying = None;
            copied.transpose()?;
            self.confirm(tree, &temporary).await
        });
        let placed = match ready.await {
            // No signal stops this call: whether it took effect would be unknown.
            Ok(()) => rename(self.client, &temporary, &self.to).await,
            failed => failed,
        };
        // The rename may be a delayed change too.
        let Err(failure) = placed else { return self.sync(&temporary).await.map(drop) };

        copier.halt();
        let tidying = signals.or_stop(async {
            // Calls that are under way could otherwise make entries after the last is removed.
            OptionFuture::from(copying).await;
            self.discard(&temporary).await
        });
        Err(match tokio::time::timeout(TIME_TO_TIDY, tidying).await {
            Ok(Ok(())) => failure,
            _ => failure.followed_by(format_args!(
                "a partial copy may be left at {}, which `larder rm -r` removes",
                shown(&temporary)
            )),
        })
    }

    /// Succeeds once the copy is on its server, if the source is still what was copied.
    async fn confirm(&self, tree: &Tree, temporary: &Path) -> Result<()> {
        let is_ours = |path: &PathBuf| path.iter().any(|name| Some(name) == temporary.file_name());
        if self.sync(temporary).await?.iter().any(is_ours) {
            return Err(Failure::at(temporary, Errno::ESTALE, "the copy was not published"));
        }
        let now = Tree::survey(self.client, self.report, &self.from).await?;
        tree.difference(&now).map_or(Ok(()), |entry| Err(changed(&entry.under(&self.from))))
    }

    /// Sends the writes at and below `path`. Returns the paths of those that have become conflicts.
    async fn sync(&self, path: &Path) -> Result<Vec<PathBuf>> {
        let SyncReport { unsent, conflicts, losses, .. } =
            self.client.sync_with(SyncOptions::new().below(path)).await?;
        conflicts.iter().for_each(|conflict| self.report.say(not_published(conflict)));
        if let Some(error) = unsent {
            return Err(error.into());
        }
        if let Some(loss) = losses.into_iter().next() {
            return Err(Failure::from(loss).followed_by("see `larder sync`"));
        }
        Ok(conflicts.into_iter().map(|conflict| conflict.path).collect())
    }

    async fn discard(&self, temporary: &Path) -> Result<()> {
        let tree = match Tree::survey(self.client, self.report, temporary).await {
            Err(failure) if failure.is(Errno::ENOENT) => return Ok(()),
            tree => tree?,
        };
        let remove = async |step| match step {
            Step::Enter(entry) => {
                let path = entry.under(temporary);
                self.client.set_attributes(path, AttributeUpdate::new().mode(OWNER_ALL)).await
            }
            Step::Leaf(entry) => self.client.remove_file(entry.under(temporary)).await,
            Step::Leave(entry) => self.client.remove_dir(entry.under(temporary)).await,
        };
        tree.visit(self.report, |step| remove(step).map(|done| Ok(done?))).await
    }

    async fn remove_original(&self, step: Step<'_>) -> Result<()> {
        match step {
            Step::Enter(_) => Ok(()),
            // This fails if anything new is in it.
            Step::Leave(entry) => Ok(self.client.remove_dir(entry.under(&self.from)).await?),
            Step::Leaf(entry) => {
                let path = entry.under(&self.from);
                let now = self.client.symlink_metadata(&path).await?;
                if !entry.is_still(&now) && !self.equals_its_copy(entry, &now).await? {
                    return Err(changed(&path));
                }
                Ok(self.client.remove_file(path).await?)
            }
        }
    }

    /// Removing one name of a file with hard links gives the others a new version.
    async fn equals_its_copy(&self, entry: &Entry, now: &Metadata) -> Result<bool> {
        let outline = |it: &Metadata| (it.file_type(), it.len(), it.mode(), it.modified());
        let digest = async |top| -> Result<_> {
            let (mut file, mut hash) = (self.client.open(entry.under(top)).await?, Sha256::new());
            while let Some(block) = file.read_bytes().await? {
                hash.update(block);
            }
            Ok(hash.finalize())
        };
        Ok(now.is_file()
            && outline(now) == outline(&entry.metadata)
            && digest(&self.to).await? == digest(&self.from).await?)
    }
}

fn changed(path: &Path) -> Failure {
    Failure::at(path, Errno::ESTALE, "changed during the move; move it again once it is at rest")
}
