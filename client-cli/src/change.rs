//! `mkdir`, `rm` and renaming.

use std::{os::unix::ffi::OsStrExt, path::Path, path::PathBuf};

use larder_client::Client;
use larder_proto::{Errno, RemotePath};

use crate::failure::{Failure, Result, shown};
use crate::placement::last_name;
use crate::report::Report;
use crate::walk::{Next, walk};

pub(crate) async fn mkdir(
    client: &Client,
    report: &Report,
    paths: &[PathBuf],
    parents: bool,
) -> Result<()> {
    for path in paths {
        let result =
            if parents { client.create_dir_all(path).await } else { client.create_dir(path).await };
        report.carry_on(result.map_err(Into::into))?;
    }
    Ok(())
}

/// As rename(2), but with words for its least telling error.
pub(crate) async fn rename(client: &Client, from: &Path, to: &Path) -> Result<()> {
    let parse = |path: &Path| RemotePath::parse(path.as_os_str().as_bytes());
    let is_inside = matches!((parse(from), parse(to)), (Ok(from), Ok(to)) if to.is_within(&from));
    client.rename(from, to).await.map_err(|error| match Failure::from(error) {
        failure if failure.is(Errno::EINVAL) && is_inside => {
            let cause = format!(
                "cannot move a directory into itself, to {}; name a place outside it",
                shown(to)
            );
            Failure::at(from, Errno::EINVAL, &cause)
        }
        failure => failure,
    })
}

enum Removal {
    /// Named by the user; its type is not known yet.
    Argument(PathBuf),
    File(PathBuf),
    Tree(PathBuf),
    EmptyDirectory(PathBuf),
}

pub(crate) async fn rm(
    client: &Client,
    report: &Report,
    paths: &[PathBuf],
    recursive: bool,
    force: bool,
) -> Result<()> {
    let jobs = paths.iter().cloned().map(Removal::Argument).collect();
    walk(report, jobs, |job| async move {
        // What vanished from a tree meanwhile is as good as removed.
        let may_be_absent = force || !matches!(job, Removal::Argument(_));
        match remove(client, job, recursive).await {
            Err(failure) if may_be_absent && failure.is(Errno::ENOENT) => Ok(Next::Nothing),
            result => result,
        }
    })
    .await
}

async fn remove(client: &Client, job: Removal, recursive: bool) -> Result<Next<Removal>> {
    match job {
        Removal::Argument(path) => {
            expect_name(&path, "remove")?;
            // Without its trailing slash, so that a symlink to a directory is never followed.
            let path: PathBuf = path.components().collect();
            if recursive && client.symlink_metadata(&path).await?.is_dir() {
                return Ok(Next::Descend { children: vec![Removal::Tree(path)], last: None });
            }
            client.remove_file(&path).await.map_err(|error| match Failure::from(error) {
                failure if failure.is(Errno::EISDIR) => Failure::needs_recursive(&path),
                failure => failure,
            })?;
        }
        Removal::File(path) => client.remove_file(path).await?,
        Removal::EmptyDirectory(path) => client.remove_dir(path).await?,
        Removal::Tree(path) => {
            let entries = client.read_dir(&path).await?.collect().await?;
            let children = entries.iter().map(|entry| {
                let job = if entry.metadata().is_dir() { Removal::Tree } else { Removal::File };
                job(path.join(entry.file_name()))
            });
            let children = children.collect();
            return Ok(Next::Descend { children, last: Some(Removal::EmptyDirectory(path)) });
        }
    }
    Ok(Next::Nothing)
}

/// Refuses the export's root, however it is spelled, and `.` and `..` as rm(1) does.
pub(crate) fn expect_name(path: &Path, verb: &str) -> Result<()> {
    let what = match RemotePath::parse(path.as_os_str().as_bytes()) {
        Ok(parsed) if parsed.is_root() => "the root of the export; name what is in it",
        _ if last_name(path).is_none() => "\".\" or \"..\"; name the directory itself",
        _ => return Ok(()),
    };
    Err(Failure::at(path, Errno::EINVAL, &format!("refusing to {verb} {what}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn root_is_refused_in_every_spelling() {
        for path in ["", "/", "//", ".", "./", "a/..", "a/b/../../", "a/b/..", "a/."] {
            assert!(expect_name(Path::new(path), "remove").is_err(), "{path}");
        }
        for path in ["a", "/a/", "a/../b", "..."] {
            assert_eq!(expect_name(Path::new(path), "remove"), Ok(()), "{path}");
        }
    }
}
