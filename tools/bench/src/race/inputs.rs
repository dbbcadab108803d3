//! The files that the race reads and writes. Each set is the same on every machine, and is made
//! only when a row needs it.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result, anyhow, ensure};
use bytesize::{ByteSize, KIB, MIB};
use walkdir::WalkDir;

use super::jobs::{self, Plan};
use super::live;
use super::programs::Programs;
use super::text;
use super::work::Group;
use crate::interrupt;
use crate::noise::Noise;
use crate::process::Process;
use crate::scenarios::Bench;

/// Content by relative path.
pub(super) type Files = BTreeMap<PathBuf, Arc<Vec<u8>>>;

pub(super) const LARGE: &str = "large";
pub(super) const NOTE: &str = "note";
pub(super) const PROBES: u64 = 8;
pub(super) const GIT_STATUS: &str = "M 0/0.rs\n?? 0/new.rs";

/// Larder is built from these, so Cargo has their sources.
const CRATES: [&str; 7] = ["clap_builder", "h2", "hyper", "rustls", "tonic", "tower", "serde_json"];
const LOCK_FILE: &str = include_str!("../../../../Cargo.lock");
const FILES_PER_GIT_FOLDER: u64 = 50;
/// Whole seconds, which every system keeps.
const MODIFIED: Duration = Duration::from_secs(1_700_000_000);
/// A JuiceFS volume is filled through a mount, where each file takes several calls.
const WRITERS: usize = 8;

pub(super) fn large_bytes(bench: &Bench) -> u64 {
    bench.size(256 * MIB, 4 * MIB)
}

pub(super) fn tree_files(bench: &Bench) -> u64 {
    bench.size(500, 12)
}

/// What the server holds when the rows of a group begin.
pub(super) struct Input {
    pub(super) files: Files,
    /// What the untar rows unpack: the archive, and the files in it.
    pub(super) archive: Option<(PathBuf, Files)>,
    /// What a job's row runs, and must leave.
    pub(super) plan: Option<Plan>,
    pub(super) description: Option<String>,
}

impl Input {
    pub(super) fn make(bench: &Bench, group: Group) -> Result<Self> {
        let programs = Programs::new(&bench.larder, bench.scratch.path());
        let one = |name: &str, content| Files::from([(name.into(), Arc::new(content))]);
        let noise = || Noise { seed: 0, bytes: large_bytes(bench) }.to_vec();
        let size = ByteSize(large_bytes(bench));
        let (mut archive, mut description) = (None, None);
        let files = match group {
            Group::Tree => {
                let tree = tree(bench)?;
                description = Some(describe(&tree));
                tree
            }
            Group::Untar => {
                let tree = tree(bench)?;
                description = Some(describe(&tree));
                archive = Some((pack(&programs, &tree)?, tree));
                Files::new()
            }
            Group::Large => {
                description = Some(format!("The large file is {size} of random bytes."));
                one(LARGE, noise()?)
            }
            Group::Log => {
                description = Some(format!("The log is {size}, and not cached."));
                one(LARGE, noise()?)
            }
            Group::Database => {
                let files = live::database(bench)?;
                let size = ByteSize(files.values().map(|it| it.len() as u64).sum());
                description = Some(format!("The database is {size}, and not cached."));
                files
            }
            Group::Sizes => {
                description =
                    Some(format!("The huge file is {}.", ByteSize(live::huge_bytes(bench))));
                Files::new()
            }
            Group::Text => {
                let text = text::make(large_bytes(bench) as usize, &tree(bench)?)?;
                description = Some(format!("The text is {size}; {}.", text::describe(&text)?));
                one(LARGE, text)
            }
            Group::Busy => {
                let mut files = one(LARGE, noise()?);
                for seed in 1..=2 * PROBES {
                    files.insert(probe(seed), Noise { seed, bytes: 4 * KIB }.to_vec()?.into());
                }
                files
            }
            Group::Git => {
                let count = bench.size(5000, 60);
                description = Some(format!("The git repository has {count} files."));
                repository(&programs, &tree(bench)?, count)?
            }
            Group::Stale => one(NOTE, note(0)),
            Group::Job(job) => return jobs::input(bench, job, &tree(bench)?),
        };
        Ok(Self { files, archive, plan: None, description })
    }
}

/// Each in a folder of its own, so that one listing does not answer for the next.
pub(super) fn probe(number: u64) -> PathBuf {
    format!("probe-{number}/small").into()
}

pub(super) fn note(round: u64) -> Vec<u8> {
    format!("round {round:04}\n").into_bytes()
}

/// Writes `files` below `root`, all with one old time. Those in `.git` stay new, because git
/// trusts only an index that is newer than the files.
pub(super) fn write(root: &Path, files: &Files) -> Result<()> {
    let write_one = |(name, content): &(&PathBuf, &Arc<Vec<u8>>)| -> Result<()> {
        interrupt::check()?;
        let path = root.join(name);
        path.parent().map(fs::create_dir_all).transpose()?;
        File::create(&path)?.write_all(content)?;
        if !name.iter().any(|part| part == ".git") {
            File::open(&path)?.set_modified(UNIX_EPOCH + MODIFIED)?;
        }
        Ok(())
    };
    let files: Vec<_> = files.iter().collect();
    thread::scope(|scope| {
        let shares = files.chunks(files.len().div_ceil(WRITERS).max(1));
        let writers = shares.map(|share| scope.spawn(|| share.iter().try_for_each(write_one)));
        let writers: Vec<_> = writers.collect();
        writers
            .into_iter()
            .try_for_each(|it| it.join().map_err(|_| anyhow!("a writer panicked"))?)
    })
}

/// Walks `root/folder` depth first and reads each file as it is met, as `grep -r` does.
pub(super) fn read(root: &Path, folder: &str) -> Result<Files> {
    let mut files = Files::new();
    for entry in WalkDir::new(root.join(folder)).sort_by_file_name() {
        let entry = entry?;
        if entry.file_type().is_file() {
            let content = fs::read(entry.path())?;
            files.insert(entry.path().strip_prefix(root)?.to_owned(), content.into());
        }
    }
    Ok(files)
}

/// The first Rust files of [`CRATES`], in their own folders below `tree`.
fn tree(bench: &Bench) -> Result<Files> {
    let count = tree_files(bench) as usize;
    let mut tree = Files::new();
    for name in CRATES {
        let files = read(&sources(name)?, "")?.into_iter();
        let files = files.filter(|(path, _)| path.extension().is_some_and(|it| it == "rs"));
        let files = files.map(|(path, content)| (Path::new("tree").join(name).join(path), content));
        tree.extend(files.take(count - tree.len()));
    }
    ensure!(tree.len() == count, "{CRATES:?} have only {} source files", tree.len());
    Ok(tree)
}

fn sources(name: &str) -> Result<PathBuf> {
    let entry = LOCK_FILE.split_once(&format!("name = \"{name}\"\nversion = \""));
    let version = entry.and_then(|(_, rest)| rest.split('"').next());
    let folder = format!("{name}-{}", version.with_context(|| format!("{name} is not locked"))?);
    let home = std::env::var_os("CARGO_HOME").map(PathBuf::from);
    let home = home.or_else(|| Some(std::env::home_dir()?.join(".cargo"))).unwrap_or_default();
    let registries = fs::read_dir(home.join("registry/src")).into_iter().flatten().flatten();
    let found = registries.map(|registry| registry.path().join(&folder)).find(|it| it.is_dir());
    found.with_context(|| format!("{folder} is not under {home:?}; `cargo build` unpacks it"))
}

fn describe(tree: &Files) -> String {
    let folders = tree.keys().flat_map(|path| path.ancestors().skip(1));
    let folders: std::collections::BTreeSet<_> = folders.collect();
    let megabytes = tree.values().map(|content| content.len()).sum::<usize>() as f64 / 1e6;
    // The empty path is an ancestor too.
    format!(
        "The tree is {} files, {megabytes:.1} MB, in {} folders.",
        tree.len(),
        folders.len() - 1
    )
}

fn pack(programs: &Programs, tree: &Files) -> Result<PathBuf> {
    let (source, archive) = (programs.home.join("untar"), programs.home.join("tree.tar"));
    write(&source, tree)?;
    let mut tar = programs.command("tar")?;
    Process::output(
        tar.args(["--sort=name", "-cf"]).arg(&archive).arg("-C").arg(source).arg("tree"),
    )?;
    Ok(archive)
}

/// A repository in `repo` whose status is [`GIT_STATUS`].
fn repository(programs: &Programs, tree: &Files, count: u64) -> Result<Files> {
    let files = (0..count).zip(tree.values().cycle()).map(|(number, source)| {
        let path = format!("repo/{}/{number}.rs", number / FILES_PER_GIT_FOLDER);
        (path.into(), Arc::new(source[..source.len().min(2 * KIB as usize)].to_vec()))
    });
    write(&programs.home, &files.collect())?;
    let repo = programs.home.join("repo");
    for words in [
        "init --quiet --template= --initial-branch=main",
        // The index is made here and used through a mount, where inodes, owners and modes differ.
        "config core.checkStat minimal",
        "config core.trustCtime false",
        "config core.fileMode false",
        "add .",
        "-c user.name=race -c user.email=race@localhost -c gc.auto=0 commit --quiet -m Start",
        "repack -adq",
    ] {
        Process::output(programs.command("git")?.arg("-C").arg(&repo).args(words.split(' ')))?;
    }
    fs::write(repo.join("0/0.rs"), "changed")?;
    fs::write(repo.join("0/new.rs"), "new")?;
    read(&programs.home, "repo")
}
