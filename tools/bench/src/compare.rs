//! Compares files and trees on disk.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File, Metadata};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use bytesize::MIB;
use walkdir::WalkDir;

use crate::interrupt;

/// One line for each entry that differs in presence, kind, content, link text, mode or mtime.
pub(crate) fn differences(original: &Path, copy: &Path) -> Result<Vec<String>> {
    let (originals, copies) = (entries(original)?, entries(copy)?);
    let mut lines = Vec::new();
    for name in originals.keys().chain(copies.keys()).collect::<BTreeSet<_>>() {
        let difference = match (originals.get(name), copies.get(name)) {
            (Some(a), Some(b)) => difference(&original.join(name), a, &copy.join(name), b)?,
            (Some(_), None) => Some("missing"),
            (None, _) => Some("extra"),
        };
        lines.extend(difference.map(|what| format!("{name:?}: {what}")));
    }
    Ok(lines)
}

/// Everything under `root`, itself included, by relative path. Links are not followed.
pub(crate) fn entries(root: &Path) -> Result<BTreeMap<PathBuf, Metadata>> {
    let entries = WalkDir::new(root).into_iter().map(|entry| {
        interrupt::check()?;
        let entry = entry?;
        Ok((entry.path().strip_prefix(root)?.to_owned(), entry.metadata()?))
    });
    entries.collect()
}

pub(crate) fn same_content(a: &Path, b: &Path) -> Result<bool> {
    let open = |path| File::open(path).with_context(|| format!("cannot read {path:?}"));
    let files = [open(a)?, open(b)?];
    let mut blocks = [Vec::new(), Vec::new()];
    loop {
        interrupt::check()?;
        for (file, block) in files.iter().zip(&mut blocks) {
            block.clear();
            file.take(MIB).read_to_end(block)?;
        }
        if blocks[0] != blocks[1] || blocks[0].is_empty() {
            return Ok(blocks[0] == blocks[1]);
        }
    }
}

fn difference(
    a_path: &Path,
    a: &Metadata,
    b_path: &Path,
    b: &Metadata,
) -> Result<Option<&'static str>> {
    Ok(if a.file_type() != b.file_type() {
        Some("kind")
    } else if a.is_symlink() {
        let same = fs::read_link(a_path)?.as_os_str() == fs::read_link(b_path)?.as_os_str();
        (!same).then_some("link text")
    } else if a.is_file() && !same_content(a_path, b_path)? {
        Some("content")
    } else if a.mode() & 0o777 != b.mode() & 0o777 {
        // Only permissions: a server never sets setuid or setgid for a client.
        Some("mode")
    } else {
        (a.modified()? != b.modified()?).then_some("mtime")
    })
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{PermissionsExt, symlink};
    use std::time::{Duration, UNIX_EPOCH};

    use super::*;

    #[test]
    fn each_kind_of_difference_is_named() {
        let trees = [0, 1].map(|side: u32| {
            let tree = tempfile::tempdir().unwrap();
            let file = |name: &str, content: u32, mode: u32, nanos: u32| {
                let path = tree.path().join(name);
                fs::write(&path, content.to_string()).unwrap();
                fs::set_permissions(&path, fs::Permissions::from_mode(0o600 + mode)).unwrap();
                let mtime = UNIX_EPOCH + Duration::new(1, nanos);
                File::open(path).unwrap().set_modified(mtime).unwrap();
            };
            file("a", side, 0, 0);
            file("b", 0, side, 0);
            file("c", 0, 0, side);
            file(&format!("d{side}"), 0, 0, 0);
            file("same", 0, 0, 0);
            symlink(side.to_string(), tree.path().join("e")).unwrap();
            File::open(tree.path()).unwrap().set_modified(UNIX_EPOCH).unwrap();
            tree
        });
        let found = differences(trees[0].path(), trees[1].path()).unwrap();
        assert_eq!(
            found.join(", ").replace('"', ""),
            "a: content, b: mode, c: mtime, d0: missing, d1: extra, e: link text"
        );
    }
}
