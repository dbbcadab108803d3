//! `put`. A file is published by its close, so a failed or killed `put` publishes no part of it.

use std::io::{self, IsTerminal, Read, SeekFrom};
use std::os::{fd::AsFd, unix::fs::MetadataExt, unix::fs::PermissionsExt};
use std::path::{Path, PathBuf};
use std::{fs, sync::Arc};

use larder_client::{AttributeUpdate, Client, Error, File};
use larder_proto::{Errno, limits::SESSION_IO_BYTES};
use tokio::io::AsyncSeekExt;

use crate::Keep;
use crate::failure::{Failure, Result};
use crate::links::{Links, LocalKey};
use crate::local::{OWNER_ALL, blocking, is_zeros, read_xattrs};
use crate::placement::{Target, is_dash, names_a_directory};
use crate::report::Report;
use crate::walk::{Budget, Next, walk};

pub(crate) async fn put(
    client: &Client,
    report: &Report,
    sources: &[PathBuf],
    to: &Path,
    recursive: bool,
    keep: Keep,
) -> Result<()> {
    let put = Put { client, report, keep, links: Links::new(keep), budget: Budget::new() };
    match sources {
        [source] if is_dash(source) => return put.standard_input(to).await,
        _ if sources.iter().any(|source| is_dash(source)) => {
            return Err(Failure::misuse("\"-\" must be the only source"));
        }
        _ => report.show_progress(),
    }
    // Trying the open first saves the usual single file a round trip.
    if let ([source], false) = (sources, recursive || names_a_directory(to)) {
        let source = Source::open(source, keep).await?;
        report.expect_bytes(source.size);
        let mut file = match client.create(to).await {
            Err(error) if error.kind() == io::ErrorKind::IsADirectory => {
                client.create(Target::new(to, true, 1)?.place(&source.path, false)?).await?
            }
            result => result?,
        };
        return send(report, source, &mut file).await;
    }
    let target = Target::in_export(client, to, sources.len()).await?;
    let mut jobs = Vec::new();
    for from in sources {
        let planned = async {
            let path = from.clone();
            let metadata = blocking(from, move || fs::metadata(path)).await?;
            if metadata.is_dir() && !recursive {
                return Err(Failure::needs_recursive(from));
            }
            let entry = put.entry(from.clone(), target.place(from, metadata.is_dir())?, metadata);
            jobs.push(if target.merges(from) { Job::Merge(entry) } else { Job::Argument(entry) });
            Ok(())
        };
        report.carry_on(planned.await)?;
    }
    walk(report, jobs, |job| put.run(job)).await
}

struct Put<'a> {
    client: &'a Client,
    report: &'a Report,
    keep: Keep,
    links: Links<LocalKey, PathBuf>,
    budget: Budget,
}

enum Job {
    /// Named by the user, so even a FIFO is read.
    Argument(Entry),
    /// Only the directory's contents are copied.
    Merge(Entry),
    /// Found in a directory. If that was just made, nothing can be in the way.
    Child { entry: Entry, parent_is_new: bool },
    /// Comes after a directory's contents, which change its mtime and may need its write bit.
    FinishDirectory(Entry),
}

struct Entry {
    from: PathBuf,
    to: PathBuf,
    metadata: fs::Metadata,
}

impl Put<'_> {
    fn entry(&self, from: PathBuf, to: PathBuf, metadata: fs::Metadata) -> Entry {
        self.report.expect_bytes(if metadata.is_file() { metadata.len() } else { 0 });
        Entry { from, to, metadata }
    }

    async fn run(&self, job: Job) -> Result<Next<Job>> {
        match job {
            Job::Merge(entry) => return self.directory(entry, true).await,
            Job::Argument(entry) | Job::Child { entry, .. } if entry.metadata.is_dir() => {
                return self.directory(entry, false).await;
            }
            Job::Argument(entry) => self.file(&entry).await?,
            Job::Child { entry, parent_is_new } if entry.metadata.is_file() => {
                // An open would follow the link and overwrite some other file.
                if !parent_is_new && self.is_symlink(&entry.to).await {
                    self.client.remove_file(&entry.to).await?;
                }
                self.file(&entry).await?;
            }
            Job::Child { entry, .. } if entry.metadata.is_symlink() => self.symlink(&entry).await?,
            Job::Child { entry, .. } => self.report.skip_special(&entry.from),
            Job::FinishDirectory(entry) => {
                let (from, keep) = (entry.from.clone(), self.keep);
                let update =
                    blocking(&entry.from, move || attributes(&from, &entry.metadata, keep));
                self.client.set_attributes(&entry.to, &update.await?).await?;
            }
        }
        Ok(Next::Nothing)
    }

    async fn is_symlink(&self, path: &Path) -> bool {
        self.client.symlink_metadata(path).await.is_ok_and(|found| found.is_symlink())
    }

    async fn directory(&self, entry: Entry, merge: bool) -> Result<Next<Job>> {
        let from = entry.from.clone();
        let listing = blocking(&entry.from, move || {
            let entries = fs::read_dir(from)?.map(|e| e.map(|e| (e.file_name(), e.metadata())));
            entries.collect::<io::Result<Vec<_>>>()
        });
        let listing = listing.await?;
        let parent_is_new = !merge && self.make_directory(&entry).await?;
        let mut children = Vec::with_capacity(listing.len());
        for (name, metadata) in listing {
            let from = entry.from.join(&name);
            match metadata {
                Ok(metadata) => {
                    let entry = self.entry(from, entry.to.join(name), metadata);
                    children.push(Job::Child { entry, parent_is_new });
                }
                Err(error) => self.report.carry_on(Err(Failure::local(&from, error)))?,
            }
        }
        Ok(Next::Descend { children, last: (!merge).then_some(Job::FinishDirectory(entry)) })
    }

    /// Leaves a writable directory at `entry.to`, and tells whether it is new.
    async fn make_directory(&self, Entry { to, metadata, .. }: &Entry) -> Result<bool> {
        let mode = metadata.permissions().mode() | OWNER_ALL;
        match self.client.create_dir_with_mode(to, mode).await {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            result => return Ok(result.map(|()| true)?),
        }
        let found = self.client.symlink_metadata(to).await?;
        if !found.is_dir() {
            return Err(Failure::not_replaced_by_directory(to));
        }
        if found.mode() & OWNER_ALL != OWNER_ALL {
            self.client.set_attributes(to, AttributeUpdate::new().mode(mode)).await?;
        }
        Ok(false)
    }

    async fn symlink(&self, Entry { from, to, metadata }: &Entry) -> Result<()> {
        let path = from.clone();
        let target = blocking(from, move || fs::read_link(path)).await?;
        match self.client.symlink(&target, to).await {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                let found = self.client.symlink_metadata(to).await?;
                if found.symlink_target().map(Path::as_os_str) != Some(target.as_os_str()) {
                    self.client.remove_file(to).await?;
                    self.client.symlink(&target, to).await?;
                }
            }
            result => result?,
        }
        let modified = metadata.modified().map_err(|error| Failure::local(from, error))?;
        Ok(self.client.set_attributes(to, AttributeUpdate::new().modified(modified)).await?)
    }

    async fn file(&self, entry: &Entry) -> Result<()> {
        let Entry { from, to, metadata } = entry;
        let copy = async {
            let _memory = self.budget.reserve(metadata.len()).await;
            let source = Source::open(from, self.keep).await?;
            send(self.report, source, &mut self.client.create(to).await?).await.map(|()| to.clone())
        };
        let key = (metadata.dev(), metadata.ino());
        if let Some(first) = self.links.copy_once(key, metadata.nlink(), copy).await? {
            self.link(&first, to).await?;
            self.report.moved_bytes(metadata.len() as usize);
        }
        Ok(())
    }

    /// Replaces what is at `to` in one step.
    async fn link(&self, first: &Path, to: &Path) -> Result<()> {
        match self.client.hard_link(first, to).await {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            linked => return Ok(linked?),
        }
        let temporary = to.with_file_name(format!(".larder-{:032x}", fastrand::u128(..)));
        self.client.hard_link(first, &temporary).await?;
        let renamed = self.client.rename(&temporary, to).await;
        // A rename also leaves it if both are names of one file.
        match self.client.remove_file(&temporary).await {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Ok(renamed.and(Err(error))?),
            _ => Ok(renamed?),
        }
    }

    async fn standard_input(&self, to: &Path) -> Result<()> {
        if names_a_directory(to) {
            return Err(Failure::at(to, Errno::EISDIR, "standard input needs a file name"));
        }
        if !io::stdin().is_terminal() {
            self.report.show_progress();
        }
        let path = PathBuf::from("standard input");
        let fd = io::stdin().as_fd().try_clone_to_owned();
        let file = Arc::new(fd.map_err(|error| Failure::local(&path, error))?.into());
        let source = Source { path, file, size: 0, attributes: None };
        send(self.report, source, &mut self.client.create(to).await?).await
    }
}

/// Publishes the bytes of a local file, without its mode and mtime, in place of all that `file` holds.
pub(crate) async fn replace_content(report: &Report, from: &Path, file: &mut File) -> Result<()> {
    file.set_len(0).await?;
    file.rewind().await.map_err(Error::from)?;
    send(report, Source { attributes: None, ..Source::open(from, Keep::default()).await? }, file)
        .await
}

/// Each block is read while those before it are still on their way.
async fn send(report: &Report, source: Source, file: &mut File) -> Result<()> {
    let mut size = 0;
    loop {
        let block = source.read_block().await?;
        let length = block.len();
        size += length as u64;
        if length == SESSION_IO_BYTES && is_zeros(&block) {
            file.seek(SeekFrom::Start(size)).await.map_err(Error::from)?;
        } else {
            file.write_bytes(block.into()).await?;
        }
        report.moved_bytes(length);
        if length < SESSION_IO_BYTES {
            break;
        }
    }
    if file.metadata().len() < size {
        file.set_len(size).await?;
    }
    if let Some(attributes) = &source.attributes {
        file.set_attributes(attributes).await?;
    }
    Ok(file.close().await?)
}

/// An open local file or pipe.
struct Source {
    path: PathBuf,
    file: Arc<fs::File>,
    /// A hint only: pipes and files in /proc say 0.
    size: u64,
    attributes: Option<AttributeUpdate>,
}

impl Source {
    async fn open(path: &Path, keep: Keep) -> Result<Self> {
        let owned = path.to_owned();
        let opened = blocking(path, move || {
            let file = fs::File::open(&owned)?;
            let metadata = file.metadata()?;
            let update = metadata.is_file().then(|| attributes(&owned, &metadata, keep));
            Ok((update.transpose()?, metadata, Arc::new(file)))
        });
        let (attributes, metadata, file) = opened.await?;
        if metadata.is_dir() {
            return Err(Failure::needs_recursive(path));
        }
        Ok(Self { path: path.into(), file, size: metadata.len(), attributes })
    }

    /// A full block, or a shorter one at the end.
    async fn read_block(&self) -> Result<Vec<u8>> {
        let (file, limit) = (Arc::clone(&self.file), SESSION_IO_BYTES as u64);
        let capacity = self.size.min(limit) as usize;
        blocking(&self.path, move || {
            let mut block = Vec::with_capacity(capacity);
            (&*file).take(limit).read_to_end(&mut block)?;
            Ok(block)
        })
        .await
    }
}

/// Blocks.
fn attributes(path: &Path, metadata: &fs::Metadata, keep: Keep) -> io::Result<AttributeUpdate> {
    let mut update = AttributeUpdate::new();
    update.mode(metadata.permissions().mode());
    if let Ok(modified) = metadata.modified() {
        update.modified(modified);
    }
    if keep.xattrs {
        for (name, value) in read_xattrs(path)? {
            update.xattr(name, value)?;
        }
    }
    Ok(update)
}
