//! A real tree goes in through one proxy and comes out through another, each with a cache a
//! tenth of its size. Any difference in the copy fails the scenario.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use bytesize::{ByteSize, KIB, MIB};

use super::Bench;
use crate::compare::{differences, entries};
use crate::noise::Noise;
use crate::process::Process;
use crate::rig::Rig;
use crate::row::{Row, Sample, Unit};
use crate::scratch::Scratch;

/// For trees so small that a proxy would refuse a tenth.
const LEAST_CACHE_BYTES: u64 = 4 * MIB;
const QUICK_FILES: u64 = 200;
const DIFFERENCES_SHOWN: usize = 10;

/// The export, the copy, the reference copy and the caches, with a block's waste for each file.
pub(super) fn space(bench: &Bench) -> Result<u64> {
    let Some(tree) = real_tree(bench)? else { return Ok(64 * MIB) };
    let (files, bytes) = measure(&tree)?;
    Ok(3 * (bytes + files * 4 * KIB) + 2 * cache_bytes(bytes))
}

pub(super) fn run(bench: &Bench) -> Result<Vec<Row>> {
    let rig = Rig::new(bench)?;
    let tree = real_tree(bench)?.map_or_else(|| make_small_tree(rig.local("small")), Ok)?;
    let (files, bytes) = measure(&tree)?;
    let cache = cache_bytes(bytes);

    // The first copy brings the tree into the page cache, for the second as for `put`.
    local_copy(&tree, &Scratch::new(bench.scratch.path())?.path().join("warm-up"))?;
    let local = rig.time(|| {
        local_copy(&tree, &rig.local("reference"))?;
        bench.scratch.sync()
    })?;

    let server = rig.server(&[])?;
    let writer = rig.proxy("writer", &server.address, cache, &[])?;
    let reader = rig.proxy("reader", &server.address, cache, &[])?;
    let put = writer.put(&["-r"], &tree, "tree")?;
    let get = reader.get(&["-r"], "tree", &rig.local("copy"))?;
    let found = differences(&tree, &rig.local("copy"))?;
    ensure!(
        found.is_empty(),
        "{} entries differ in the copy, among them {}",
        found.len(),
        found[..found.len().min(DIFFERENCES_SHOWN)].join(", "),
    );

    let row = |work: String, seconds| {
        Row::new(work, Sample::one(Unit::Seconds, seconds))
            .against("`cp -a` and sync", &Sample::one(Unit::Seconds, local))
    };
    let (size, cache) = (ByteSize(bytes), ByteSize(cache));
    Ok(vec![
        row(format!("`put -r` of {files} files, {size}, through a {cache} cache"), put),
        row(
            format!(
                "`get -r` of them through another {cache} cache; content, links, modes and \
                 mtimes compare equal"
            ),
            get,
        ),
    ])
}

/// The tree to copy, unless a quick run is to make its own.
fn real_tree(bench: &Bench) -> Result<Option<PathBuf>> {
    let tree = match &bench.tree {
        Some(tree) => tree.clone(),
        None if bench.quick => return Ok(None),
        None => Process::output(Command::new("rustc").args(["--print", "sysroot"]))
            .context("cannot find the Rust toolchain (--tree names another folder)")?
            .into(),
    };
    ensure!(tree.is_dir(), "{} is not a folder; name one with --tree", tree.display());
    let tree = tree.canonicalize()?;
    ensure!(
        !bench.scratch.path().canonicalize()?.starts_with(&tree),
        "{} holds the scratch folder; name one outside it with --scratch",
        tree.display(),
    );
    Ok(Some(tree))
}

fn make_small_tree(root: PathBuf) -> Result<PathBuf> {
    for seed in 0..QUICK_FILES {
        let folder = root.join(format!("{}/{}", seed % 3, seed % 5));
        fs::create_dir_all(&folder)?;
        Noise { seed, bytes: 4 * seed * seed }.write_file(&folder.join(seed.to_string()))?;
    }
    fs::set_permissions(root.join("1/1/1"), Permissions::from_mode(0o750))?;
    symlink("1/1/1", root.join("link"))?;
    Ok(root)
}

/// The number of regular files, and their bytes.
fn measure(tree: &Path) -> Result<(u64, u64)> {
    let files = entries(tree)?.into_values().filter(fs::Metadata::is_file);
    Ok(files.fold((0, 0), |(count, bytes), file| (count + 1, bytes + file.len())))
}

fn cache_bytes(tree_bytes: u64) -> u64 {
    (tree_bytes / 10).max(LEAST_CACHE_BYTES)
}

fn local_copy(from: &Path, to: &Path) -> Result<()> {
    Process::output(Command::new("cp").arg("-a").arg(from).arg(to)).map(drop)
}
