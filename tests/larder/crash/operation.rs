//! The workload. A new kind of operation is a variant with arms in `choose`, `apply` and `run`.

use fastrand::Rng;
use larder_client::{Client, Result};
use tokio::io::AsyncWriteExt;

use super::model::{Entry, Tree};
use crate::harness::{KIB, MIB, Stamp, mode};

const FILES: u32 = 5;
const APPENDS_MAX: usize = 6;

/// Names are relative to the worker's directory.
#[derive(Clone, Debug)]
pub(super) enum Operation {
    Write(String, Stamp),
    CreateNew(String, Stamp),
    Append(String, Stamp),
    MakeDirectory(String),
    RemoveDirectory(String),
    Rename(String, String),
    Remove(String),
    /// Must find this.
    Read(String, Entry),
    /// Reads another worker's file by its whole path, which must be absent or whole. That makes
    /// the server recall delayed writes, and call this proxy back later.
    Peek(String),
}

impl Operation {
    /// One that must succeed on `tree`.
    pub(super) fn choose(rng: &mut Rng, tree: &Tree, directories: &[String]) -> Self {
        let [name, other] = [(); 2].map(|()| format!("f{}", rng.u32(..FILES)));
        let body_bytes = match rng.u32(..100) {
            0..60 => rng.usize(..2 * KIB),
            60..96 => rng.usize(100 * KIB..900 * KIB),
            _ => rng.usize(4 * MIB..5 * MIB),
        };
        let stamp = Stamp { id: rng.u64(..), body_bytes };
        match (rng.u32(..12), tree.get(&name)) {
            (0..2, _) if tree.contains_key("d") => Self::RemoveDirectory("d".into()),
            (0..2, _) => Self::MakeDirectory("d".into()),
            (2, _) => Self::Peek(format!("{}/{name}", rng.choice(directories).unwrap())),
            (_, None) => Self::CreateNew(name, stamp),
            (3..6, Some(Entry::File(all))) if all.len() <= APPENDS_MAX => Self::Append(name, stamp),
            (6..8, _) if name != other => Self::Rename(name, other),
            (8, _) => Self::Remove(name),
            (9, Some(entry)) => Self::Read(name, entry.clone()),
            _ => Self::Write(name, stamp),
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
            Self::MakeDirectory(name) => drop(tree.insert(name, Entry::Directory)),
            Self::RemoveDirectory(name) | Self::Remove(name) => drop(tree.remove(&name)),
            Self::Rename(from, to) => {
                let moved = tree.remove(&from).unwrap();
                tree.insert(to, moved);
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
            // No umask changes this mode. A kill between mkdir and chmod would rightly give EIO.
            Self::MakeDirectory(name) => client.create_dir_with_mode(path(name), 0o700).await?,
            Self::RemoveDirectory(name) => client.remove_dir(path(name)).await?,
            Self::Rename(from, to) => client.rename(path(from), path(to)).await?,
            Self::Remove(name) => client.remove_file(path(name)).await?,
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
        matches!(self, Self::Write(..) | Self::CreateNew(..) | Self::Append(..))
    }
}

async fn write(client: &Client, path: String, letters: &str, stamp: Stamp) -> Result<()> {
    let mut file = client.open_with(path, &mode(letters)).await?;
    file.write_all(&stamp.bytes()).await?;
    file.close().await
}
