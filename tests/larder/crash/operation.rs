//! The workload. A new kind of operation is a variant with arms in `choose`, `apply` and `run`.

use std::io::SeekFrom;

use fastrand::Rng;
use larder_client::{AttributeUpdate, Client, Result};
use tokio::io::{AsyncSeekExt, AsyncWriteExt};

use super::model::{EXECUTABLE, Entry, Tree};
use crate::harness::{KIB, MIB, Stamp, mode};

const FILES: u32 = 3;
const DIRECTORIES: [&str; 6] = ["d", "e", "d/s", "d/t", "e/s", "e/t"];
const APPENDS_MAX: usize = 6;
/// A large file that only gets short appends and edits.
const LOG: &str = "log";
const LOG_APPENDS_MAX: usize = 40;

/// Names are relative to the worker's directory.
#[derive(Clone, Debug)]
pub(super) enum Operation {
    Write(String, Stamp),
    CreateNew(String, Stamp),
    Append(String, Stamp),
    /// Writes the second over the first, which has its length, at this offset.
    Edit(String, [Stamp; 2], u64),
    MakeDirectory(String),
    RemoveDirectory(String),
    Rename(String, String),
    Remove(String),
    SetExecutable(String, bool),
    /// Must find this.
    Read(String, Entry),
    /// Reads another worker's file by its whole path, which must be absent or whole. That makes
    /// the server recall delayed writes, and call this proxy back later.
    Peek(String),
}

impl Operation {
    /// One that must succeed on `tree`. If `is_brisk`, files are small, so that many changes queue up.
    pub(super) fn choose(
        rng: &mut Rng,
        tree: &Tree,
        directories: &[String],
        is_brisk: bool,
    ) -> Self {
        if !is_brisk && rng.u8(..4) == 0 {
            return Self::on_the_log(rng, tree);
        }
        let made = DIRECTORIES.iter().filter(|name| tree.contains_key(**name));
        let places: Vec<_> = made.map(|name| format!("{name}/")).chain([String::new()]).collect();
        let place = rng.choice(&places).unwrap();
        let elsewhere = if rng.u8(..4) == 0 { rng.choice(&places).unwrap() } else { place };
        let [name, other] = [place, elsewhere].map(|at| format!("{at}f{}", rng.u32(..FILES)));
        let body_bytes = match rng.u32(..if is_brisk { 62 } else { 100 }) {
            0..60 => rng.usize(..2 * KIB),
            60..96 => rng.usize(100 * KIB..900 * KIB),
            _ => rng.usize(4 * MIB..5 * MIB),
        };
        let stamp = Stamp { id: rng.u64(..), body_bytes };
        match (rng.u32(..14), tree.get(&name)) {
            (0..2, _) => Self::on_a_directory(rng, tree),
            (2, _) if !is_brisk => {
                Self::Peek(format!("{}/{name}", rng.choice(directories).unwrap()))
            }
            (_, None) => Self::CreateNew(name, stamp),
            (3..6, Some(Entry::File(all))) if all.len() <= APPENDS_MAX => Self::Append(name, stamp),
            (6..8, _) if name != other => Self::Rename(name, other),
            (8, _) => Self::Remove(name),
            (9, Some(entry)) => Self::Read(name, entry.clone()),
            (10..12, _) => Self::SetExecutable(name, rng.bool()),
            _ => Self::Write(name, stamp),
        }
    }

    fn on_the_log(rng: &mut Rng, tree: &Tree) -> Self {
        let (name, id) = (LOG.to_owned(), rng.u64(..));
        let Some(Entry::File(all)) = tree.get(LOG) else {
            return Self::CreateNew(name, Stamp { id, body_bytes: 4 * MIB + KIB });
        };
        if all.len() == 1 || (all.len() <= LOG_APPENDS_MAX && rng.bool()) {
            return Self::Append(name, Stamp { id, body_bytes: rng.usize(..100 * KIB) });
        }
        let index = rng.usize(1..all.len());
        let offset = all[..index].iter().map(|stamp| stamp.length() as u64).sum();
        Self::Edit(name, [all[index], Stamp { id, ..all[index] }], offset)
    }

    fn on_a_directory(rng: &mut Rng, tree: &Tree) -> Self {
        let name = rng.choice(DIRECTORIES).unwrap();
        let (top, is_free) = (&name[..1], |name: &str| !tree.contains_key(name));
        let may_take = |to: &&str| {
            to.len() == name.len() && is_free(to) && (to.len() == 1 || !is_free(&to[..1]))
        };
        match DIRECTORIES.into_iter().find(may_take) {
            _ if is_free(top) => Self::MakeDirectory(top.into()),
            _ if is_free(name) => Self::MakeDirectory(name.into()),
            Some(to) if rng.bool() => Self::Rename(name.into(), to.into()),
            _ => match tree.iter().rfind(|(path, it)| is_within(path, name) && **it != Entry::Mark)
            {
                Some((last, Entry::File(_))) => Self::Remove(last.clone()),
                last => Self::RemoveDirectory(last.unwrap().0.clone()),
            },
        }
    }

    pub(super) fn apply(&self, tree: &mut Tree) {
        match self.clone() {
            Self::Write(name, stamp) | Self::CreateNew(name, stamp) => {
                tree.insert(name, Entry::File(vec![stamp]));
            }
            Self::Append(name, stamp) => match tree.get_mut(&name) {
                Some(Entry::File(stamps)) => stamps.push(stamp),
                other => unreachable!("an append to {other:?}"),
            },
            Self::Edit(name, [old, new], _) => match tree.get_mut(&name) {
                Some(Entry::File(stamps)) => {
                    *stamps.iter_mut().find(|it| **it == old).unwrap() = new
                }
                other => unreachable!("an edit of {other:?}"),
            },
            Self::MakeDirectory(name) => drop(tree.insert(name, Entry::Directory)),
            Self::RemoveDirectory(name) | Self::Remove(name) => {
                tree.retain(|path, _| !is_within(path, &name));
            }
            Self::SetExecutable(name, true) => {
                tree.insert(format!("{name}/{EXECUTABLE}"), Entry::Mark);
            }
            Self::SetExecutable(name, false) => drop(tree.remove(&format!("{name}/{EXECUTABLE}"))),
            Self::Rename(from, to) => {
                tree.retain(|path, _| !is_within(path, &to));
                let moved: Vec<_> = tree.extract_if(.., |path, _| is_within(path, &from)).collect();
                tree.extend(moved.into_iter().map(|(path, it)| (path.replacen(&from, &to, 1), it)));
            }
            Self::Read(..) | Self::Peek(_) => {}
        }
    }

    pub(super) async fn run(&self, client: &Client, directory: &str) -> Result<()> {
        let path = |name: &str| format!("{directory}/{name}");
        match self {
            Self::Write(name, stamp) => write(client, path(name), "w", *stamp).await?,
            Self::CreateNew(name, stamp) => write(client, path(name), "wx", *stamp).await?,
            Self::Append(name, stamp) => write(client, path(name), "a", *stamp).await?,
            Self::Edit(name, [_, new], offset) => {
                let mut file = client.open_with(path(name), &mode("r+")).await?;
                file.seek(SeekFrom::Start(*offset)).await?;
                file.write_all(&new.bytes()).await?;
                file.close().await?;
            }
            // No umask changes this mode. A kill between mkdir and chmod would rightly give EIO.
            Self::MakeDirectory(name) => client.create_dir_with_mode(path(name), 0o700).await?,
            Self::RemoveDirectory(name) => client.remove_dir(path(name)).await?,
            Self::Rename(from, to) => client.rename(path(from), path(to)).await?,
            Self::Remove(name) => client.remove_file(path(name)).await?,
            Self::SetExecutable(name, is) => {
                let mode = if *is { 0o755 } else { 0o644 };
                client.set_attributes(path(name), AttributeUpdate::new().mode(mode)).await?;
            }
            Self::Read(name, expected) => {
                assert_eq!(Entry::of(&client.read(path(name)).await?), *expected, "{}", path(name));
            }
            Self::Peek(path) => match client.read(path).await {
                // A file that is replaced while the link is broken is gone for good.
                Err(error) if ["ENOENT", "ESTALE"].contains(&error.errno_name()) => {}
                content => assert!(Stamp::parse(&content?).is_some(), "{path} is torn"),
            },
        }
        Ok(())
    }

    pub(super) fn writes(&self) -> bool {
        matches!(self, Self::Write(..) | Self::CreateNew(..) | Self::Append(..) | Self::Edit(..))
    }
}

fn is_within(path: &str, top: &str) -> bool {
    std::path::Path::new(path).starts_with(top)
}

async fn write(client: &Client, path: String, letters: &str, stamp: Stamp) -> Result<()> {
    let mut file = client.open_with(path, &mode(letters)).await?;
    file.write_all(&stamp.bytes()).await?;
    file.close().await
}
