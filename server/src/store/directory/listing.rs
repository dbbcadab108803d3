//! Lists a directory page by page from one open descriptor, so that each name comes once.

use std::sync::Arc;

use futures::{StreamExt, stream};
use larder_proto::{Entry, Errno, Name, RemotePath, Result};
use rustix::fs::{self, AtFlags, Dir};

use super::identities::Inode;
use super::{Directory, links, versions};
use crate::blocking;
use crate::store::Pages;

/// An entry is at most 4.5 KiB, so a page stays well below gRPC's 4 MiB.
const PAGE_ENTRIES: usize = 512;

pub(super) fn open(directory: &Arc<Directory>, path: &RemotePath) -> Result<Pages> {
    let start = Some((directory.clone(), path.clone(), Dir::new(directory.root.directory(path)?)?));
    let pages = stream::try_unfold(start, |state| async move {
        let Some((directory, path, mut dir)) = state else { return Ok(None) };
        blocking(move || {
            let page = read_page(&directory, &path, &mut dir)?;
            let rest = (page.len() == PAGE_ENTRIES).then_some((directory, path, dir));
            Ok(Some((page, rest)))
        })
        .await
    });
    Ok(pages.boxed())
}

fn read_page(directory: &Directory, path: &RemotePath, dir: &mut Dir) -> Result<Vec<Entry>> {
    let mut page = Vec::new();
    let (st_dev, device) = (dir.stat()?.st_dev, directory.root.device_of(dir.fd()?)?);
    while page.len() < PAGE_ENTRIES {
        let Some(entry) = dir.read().transpose()? else { break };
        let Ok(name) = Name::new(entry.file_name().to_bytes()) else { continue };
        if directory.spool.owns(name.as_bytes()) {
            continue;
        }
        let attributes = fs::statat(dir.fd()?, name.as_bytes(), AtFlags::SYMLINK_NOFOLLOW)
            .map_err(Into::into)
            .and_then(|stat| {
                if stat.st_dev == st_dev {
                    let inode = Inode::at(dir.fd()?, name.as_bytes(), &stat, device);
                    let attributes = directory.root.identities().attributes(inode, &stat);
                    versions::complete(attributes, dir.fd()?, name.as_bytes())
                } else {
                    directory.root.node_in(dir.fd()?, &name)?.attributes()
                }
            });
        let attributes = attributes.and_then(|it| match path.join(&name) {
            Ok(path) => links::describe(directory, &path, it),
            Err(_) => Ok(it),
        });
        match attributes {
            Ok(attributes) => page.push(Entry { name, attributes }),
            // Removed, or no longer a symlink, since its name was read.
            Err(error) if error.is(Errno::ENOENT) || error.is(Errno::EINVAL) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(page)
}
