//! `get` and `cat`.
//!
//! Below the target that the user named, every call takes an open directory and one checked name,
//! and follows no symlink. So nothing that the export holds can steer a write elsewhere.

mod destination;
mod temporary;

use std::path::{Path, PathBuf};

use larder_client::{Client, File, FileType, Metadata};
use larder_proto::Errno;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::SignalKind;

use self::destination::{Destination, Directory, Place, Saved};
use crate::Keep;
use crate::failure::{Failure, Result};
use crate::links::{Links, RemoteKey, key_of};
use crate::local::{Stream, blocking, listen};
use crate::placement::{Target, is_dash};
use crate::report::Report;
use crate::walk::{Budget, Next, walk};

pub(crate) async fn cat(client: &Client, report: &Report, paths: &[PathBuf]) -> Result<()> {
    let out = Stream::stdout()?;
    for path in paths {
        report.carry_on(async { stream(report, client.open(path).await?, &out).await }.await)?;
    }
    Ok(())
}

pub(crate) async fn get(
    client: &Client,
    report: &Report,
    sources: &[PathBuf],
    to: &Path,
    recursive: bool,
    keep: Keep,
) -> Result<()> {
    // Opened anew, /dev/stdout would not share its offset with the commands around this one.
    if is_dash(to) || to == Path::new("/dev/stdout") {
        if recursive {
            return Err(Failure::misuse("-r cannot copy to standard output; name a directory"));
        }
        return cat(client, report, sources).await;
    }
    let path = to.to_owned();
    let target = Target::new(to, blocking(to, move || Ok(path.is_dir())).await?, sources.len())?;
    // Every directory between the target and a running job is held open.
    let most = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });

    let (mut interrupt, mut terminate) =
        (listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?);
    report.show_progress();
    let get = Get {
        client,
        report,
        to,
        target,
        recursive,
        keep,
        links: Links::new(keep),
        budget: Budget::new(),
    };
    let jobs = sources.iter().cloned().map(Job::Argument).collect();
    let caught = tokio::select! {
        result = walk(report, jobs, |job| get.run(job)) => return result,
        _ = interrupt.recv() => SignalKind::interrupt(),
        _ = terminate.recv() => SignalKind::terminate(),
    };
    report.clear_progress();
    temporary::remove_all_and_exit(128 + caught.as_raw_value())
}

struct Get<'a> {
    client: &'a Client,
    report: &'a Report,
    to: &'a Path,
    target: Target<'a>,
    recursive: bool,
    keep: Keep,
    links: Links<RemoteKey, Saved>,
    budget: Budget,
}

enum Job {
    /// Named by the user, so a symlink is followed.
    Argument(PathBuf),
    Child {
        from: PathBuf,
        to: Place,
        metadata: Metadata,
    },
    /// Comes after a directory's contents, which change its mtime and may need its write bit.
    FinishDirectory(Directory, Metadata),
}

impl Get<'_> {
    async fn run(&self, job: Job) -> Result<Next<Job>> {
        match job {
            Job::Argument(from) => return self.argument(&from).await,
            Job::Child { from, to, metadata } => match metadata.file_type() {
                FileType::Directory => return self.directory(&from, to, metadata).await,
                FileType::File => {
                    let open = async { Ok(self.client.open(from).await?) };
                    self.file(open, &metadata, to).await?;
                }
                FileType::Symlink => to.make_symlink(metadata).await?,
                _ => self.report.skip_special(&from),
            },
            Job::FinishDirectory(directory, metadata) => {
                directory.finish(metadata, self.keep).await?
            }
        }
        Ok(Next::Nothing)
    }

    async fn argument(&self, from: &Path) -> Result<Next<Job>> {
        // Opening first saves a file the round trip of a stat.
        let file = match self.client.open(from).await.map_err(Failure::from) {
            Err(failure) if failure.is(Errno::EISDIR) => return self.tree(from).await,
            result => result?,
        };
        self.report.expect_bytes(file.metadata().len());
        let to = self.target.place(from, false)?;
        let is_spelled_out = to == self.to;
        match Destination::find(to, is_spelled_out).await? {
            Destination::File(place) => {
                let metadata = file.metadata().clone();
                self.file(async { Ok(file) }, &metadata, place).await?;
            }
            Destination::Stream(out) => {
                let _memory = self.budget.reserve(file.metadata().len()).await;
                stream(self.report, file, &out).await?;
            }
        }
        Ok(Next::Nothing)
    }

    async fn tree(&self, from: &Path) -> Result<Next<Job>> {
        if !self.recursive {
            return Err(Failure::needs_recursive(from));
        }
        let to = self.target.place(from, true)?;
        if self.target.merges(from) {
            let children = self.children(from, &Directory::open(to).await?).await?;
            return Ok(Next::Descend { children, last: None });
        }
        let metadata = self.client.metadata(from).await?;
        self.directory(from, Place::at(to).await?, metadata).await
    }

    async fn directory(&self, from: &Path, to: Place, metadata: Metadata) -> Result<Next<Job>> {
        let directory = to.make_directory(metadata.mode()).await?;
        let children = self.children(from, &directory).await?;
        Ok(Next::Descend { children, last: Some(Job::FinishDirectory(directory, metadata)) })
    }

    async fn children(&self, from: &Path, to: &Directory) -> Result<Vec<Job>> {
        let mut listing = self.client.read_dir(from).await?;
        let mut jobs = Vec::new();
        while let Some(entry) = listing.next_entry().await? {
            let (name, metadata) = (entry.file_name(), entry.metadata().clone());
            self.report.expect_bytes(if metadata.is_file() { metadata.len() } else { 0 });
            jobs.push(Job::Child { from: from.join(name), to: to.place(name), metadata });
        }
        Ok(jobs)
    }

    async fn file(
        &self,
        open: impl Future<Output = Result<File>>,
        metadata: &Metadata,
        to: Place,
    ) -> Result<()> {
        let copy = async {
            let _memory = self.budget.reserve(metadata.len()).await;
            self.save(open.await?, to.clone()).await
        };
        let (key, names) = (key_of(metadata), metadata.links().into());
        if let Some(first) = self.links.copy_once(key, names, copy).await? {
            to.link(first).await?;
            self.report.moved_bytes(metadata.len() as usize);
        }
        Ok(())
    }

    /// The file's read-ahead goes on while each block is written.
    async fn save(&self, mut file: File, place: Place) -> Result<Saved> {
        let mut partial = place.start_file().await?;
        while let Some(block) = file.read_bytes().await? {
            self.report.moved_bytes(block.len());
            partial.append(block).await?;
        }
        let saved = partial.finish(file.metadata().clone(), self.keep).await?;
        release(file).await;
        Ok(saved)
    }
}

async fn stream(report: &Report, mut file: File, out: &Stream) -> Result<()> {
    copy_out(report, &mut file, out).await?;
    release(file).await;
    Ok(())
}

pub(crate) async fn copy_out(report: &Report, file: &mut File, out: &Stream) -> Result<()> {
    while let Some(block) = file.read_bytes().await? {
        report.moved_bytes(block.len());
        out.write(block).await?;
    }
    Ok(())
}

async fn release(mut file: File) {
    // Every byte has arrived, so a proxy that fails now has not failed the copy.
    let _ = file.close().await;
}
