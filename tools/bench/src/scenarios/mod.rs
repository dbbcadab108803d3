//! The list of scenarios, and the settings that they share.
//!
//! Each scenario has `space`, the most scratch space that it uses, and `run`.

mod callbacks;
mod churn;
mod cluster;
mod growth;
mod insert;
mod link;
mod loopback;
mod memory;
mod mount;
mod nodes;
mod peers;
mod tail;
mod tiers;
mod tree;

use std::fmt;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use clap::ValueEnum;

use crate::mounted;
use crate::row::{Row, Sample, Unit};
use crate::scratch::Scratch;

const LOG_LINES_SHOWN: usize = 20;

#[derive(Clone, Copy, Debug, ValueEnum)]
pub(crate) enum Scenario {
    /// `get` and `put` of 1 GiB on loopback, against one core's hashing
    Loopback,
    /// `get` and `put` of 512 MiB over a 20 ms, 400 Mbit/s link
    Link,
    /// The last 4 KiB of a never-read 20 GiB file
    Tail,
    /// Peak memory and cache size while 10 GiB pass through a 64 MiB cache
    Memory,
    /// Bytes moved after one byte is inserted at the front of a cached file
    Insert,
    /// A real tree in through one proxy and out through another
    Tree,
    /// A publish that calls back 200 lease holders, against one that calls back one
    Callbacks,
    /// Warm reads through a mount, of a large file and of 5,000 small ones, against a local folder
    Mount,
    /// A mount's memory after a walk of 1,000,000 entries, and after the kernel forgets them
    Nodes,
    /// Time and memory when 200,000 files are made and removed under delayed write
    Churn,
    /// Server bytes and time for 1, 8 and 32 cold proxies behind one link, with and without peers
    Peers,
    /// Read times and peak memory at several sizes of `--memory-cache`, on proxy and server
    Tiers,
    /// Time and memory at ten times the size, and a start with 1,000,000 cached chunks
    Growth,
    /// Takeovers, rates and latencies on PostgreSQL and S3, against a directory; needs libs/cluster/run
    Cluster,
}

impl Scenario {
    pub(crate) fn all() -> &'static [Self] {
        Self::value_variants()
    }

    /// Why this machine cannot run the scenario, if it cannot.
    pub(crate) fn obstacle(self) -> Option<String> {
        match self {
            Self::Mount | Self::Churn | Self::Growth => mounted::obstacle(),
            Self::Nodes => mounted::obstacle().or_else(nodes::obstacle),
            Self::Cluster => cluster::obstacle(),
            _ => None,
        }
    }

    pub(crate) fn space(self, bench: &Bench) -> Result<u64> {
        Ok(match self {
            Self::Loopback => loopback::space(bench),
            Self::Link => link::space(bench),
            Self::Tail => tail::space(bench),
            Self::Memory => memory::space(bench),
            Self::Insert => insert::space(bench),
            Self::Tree => tree::space(bench)?,
            Self::Callbacks => callbacks::space(bench),
            Self::Mount => mount::space(bench),
            Self::Nodes => nodes::space(bench),
            Self::Churn => churn::space(bench),
            Self::Peers => peers::space(bench),
            Self::Tiers => tiers::space(bench),
            Self::Growth => growth::space(bench),
            Self::Cluster => cluster::space(bench),
        })
    }

    pub(crate) fn run(self, bench: &Bench) -> Result<Vec<Row>> {
        match self {
            Self::Loopback => loopback::run(bench),
            Self::Link => link::run(bench),
            Self::Tail => tail::run(bench),
            Self::Memory => memory::run(bench),
            Self::Insert => insert::run(bench),
            Self::Tree => tree::run(bench),
            Self::Callbacks => callbacks::run(bench),
            Self::Mount => mount::run(bench),
            Self::Nodes => nodes::run(bench),
            Self::Churn => churn::run(bench),
            Self::Peers => peers::run(bench),
            Self::Tiers => tiers::run(bench),
            Self::Growth => growth::run(bench),
            Self::Cluster => cluster::run(bench),
        }
    }
}

impl fmt::Display for Scenario {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

pub(crate) struct Bench {
    pub(crate) larder: PathBuf,
    pub(crate) scratch: Scratch,
    pub(crate) quick: bool,
    pub(crate) runs: u64,
    pub(crate) tree: Option<PathBuf>,
}

impl Bench {
    /// The `larder` command, free of the user's settings, with its errors going to the log.
    pub(crate) fn larder(&self) -> Result<Command> {
        let mut command = Command::new(&self.larder);
        for (name, _) in std::env::vars_os() {
            if name.as_bytes().starts_with(b"LARDER_") {
                command.env_remove(name);
            }
        }
        command.stderr(File::options().create(true).append(true).open(self.log())?);
        Ok(command)
    }

    /// The last lines that any `larder` logged since the previous call.
    pub(crate) fn take_log(&self) -> Result<String> {
        let log = fs::read(self.log()).unwrap_or_default();
        File::create(self.log())?;
        let log = String::from_utf8_lossy(&log);
        let lines: Vec<_> = log.lines().collect();
        Ok(lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..].join("\n"))
    }

    fn log(&self) -> PathBuf {
        self.scratch.path().join("log")
    }

    /// Why the targets do not apply, if they do not.
    pub(crate) fn not_judged(&self) -> Option<&'static str> {
        if self.quick {
            Some("--quick shrinks the work")
        } else {
            cfg!(debug_assertions).then_some("this is a debug build")
        }
    }

    pub(crate) fn size(&self, full: u64, quick: u64) -> u64 {
        if self.quick { quick } else { full }
    }

    /// Calls `once` for each run, with a new seed, and gathers a sample of each of its values.
    fn repeat<const N: usize>(
        &self,
        unit: Unit,
        once: impl FnMut(u64) -> Result<[f64; N]>,
    ) -> Result<[Sample; N]> {
        let runs = (1..=self.runs).map(once).collect::<Result<Vec<_>>>()?;
        Ok(std::array::from_fn(|i| Sample { unit, values: runs.iter().map(|r| r[i]).collect() }))
    }
}

/// A cache size that holds a file of `bytes` whole, with room to spare.
fn ample_cache(bytes: u64) -> u64 {
    4 * bytes
}
