//! The facts about this machine that a figure needs beside it.

use std::path::Path;
use std::process::Command;
use std::{fmt, fs};

use anyhow::Result;

use crate::process::Process;

pub(crate) struct Machine {
    pub(crate) cpu: String,
    pub(crate) cores: usize,
    pub(crate) kernel: String,
    pub(crate) file_system: String,
}

impl Machine {
    pub(crate) fn describe(scratch: &Path) -> Result<Self> {
        let cpuinfo = fs::read_to_string("/proc/cpuinfo")?;
        let model =
            cpuinfo.lines().find_map(|line| line.strip_prefix("model name")?.split_once(':'));
        let df = Process::output(Command::new("df").arg("--output=fstype").arg(scratch))?;
        Ok(Self {
            // ARM kernels name no model.
            cpu: model.map_or(std::env::consts::ARCH, |(_, name)| name.trim()).to_owned(),
            cores: std::thread::available_parallelism()?.get(),
            kernel: format!("Linux {}", fs::read_to_string("/proc/sys/kernel/osrelease")?.trim()),
            file_system: df.lines().last().unwrap_or("unknown").to_owned(),
        })
    }
}

impl fmt::Display for Machine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { cpu, cores, kernel, file_system } = self;
        write!(f, "{cpu}, {cores} cores, {kernel}, {file_system}")
    }
}
