//! A mount's memory as the kernel learns of many nodes, and after it has forgotten them.

use std::fs::{self, File};
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytesize::{GIB, KIB};
use rustix::mount::{MountFlags, mount_remount};
use walkdir::WalkDir;

use super::Bench;
use crate::interrupt;
use crate::rig::Rig;
use crate::row::{Row, Sample};

/// A folder counts as one of its entries.
const ENTRIES_PER_FOLDER: u64 = 1000;
const FOLDER_BYTES: u64 = 64 * KIB;

fn folders(bench: &Bench) -> u64 {
    bench.size(1000, 30)
}

/// For the kernel's messages to arrive, and the mount to hand its free pages back.
fn time_to_settle(bench: &Bench) -> Duration {
    Duration::from_secs(bench.size(10, 3))
}

pub(super) fn obstacle() -> Option<String> {
    let root = rustix::process::geteuid().is_root();
    (!root).then(|| "only root can make the kernel forget a mount's nodes".to_owned())
}

pub(super) fn space(bench: &Bench) -> u64 {
    folders(bench) * FOLDER_BYTES
}

pub(super) fn run(bench: &Bench) -> Result<Vec<Row>> {
    let folders = folders(bench);
    let rig = Rig::new(bench)?;
    make_tree(&rig.exported(""), folders)?;
    let server = rig.server(&[])?;
    let mount = rig.mount(&server.address, GIB, &[])?;
    let memory = |when: &str| -> Result<Row> {
        Ok(Row::new(format!("mount's RSS {when}"), Sample::bytes(mount.daemon.process.memory()?)))
    };

    let mut rows = vec![memory("at the start")?];
    for walked in 1..=folders {
        walk(&mount.path.join(walked.to_string()))?;
        if walked == folders / 10 || walked == folders {
            rows.push(memory(&format!("after walking {} entries", walked * ENTRIES_PER_FOLDER))?);
        }
    }

    // A remount drops the unused names of this mount alone, and their nodes with them.
    let flags = MountFlags::NODEV | MountFlags::NOSUID | MountFlags::NOATIME;
    mount_remount(&mount.path, flags, "").context("cannot remount")?;
    let settle = time_to_settle(bench);
    thread::sleep(settle);
    rows.push(memory(&format!("{settle:?} after the kernel was made to forget them"))?);
    Ok(rows)
}

/// Folders named from 1. The files of each are hard links to one, which is quick and takes no room.
fn make_tree(root: &Path, folders: u64) -> Result<()> {
    for number in 1..=folders {
        interrupt::check()?;
        let folder = root.join(number.to_string());
        let file = |number| folder.join(format!("file-{number:04}.txt"));
        fs::create_dir(&folder)?;
        File::create(file(1))?;
        (2..ENTRIES_PER_FOLDER).try_for_each(|number| fs::hard_link(file(1), file(number)))?;
    }
    Ok(())
}

/// Lists the folder and looks at each entry, as `du` does.
fn walk(folder: &Path) -> Result<()> {
    interrupt::check()?;
    let mut entries = 0;
    for entry in WalkDir::new(folder) {
        entry?.metadata()?;
        entries += 1;
    }
    ensure!(entries == ENTRIES_PER_FOLDER, "the walk of {folder:?} found {entries} entries");
    Ok(())
}
