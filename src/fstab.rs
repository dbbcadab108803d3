//! What the binary does under the names `mount.larder` and `umount.fuse.larder`, for mount(8).
//!
//! A line of /etc/fstab is `SOURCE MOUNTPOINT larder OPTIONS 0 0`. Each option is a flag of
//! `larder mount` without its dashes, unless mount(8) or systemd has a meaning for it.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitCode, Stdio};

use anyhow::{Context, Result, bail};

/// They are for others, or ask for what a mount does anyway. It never has device nodes, setuid files or access times.
const PASSED_OVER: [&str; 29] = [
    "defaults",
    "auto",
    "noauto",
    "user",
    "nouser",
    "users",
    "owner",
    "group",
    "nofail",
    "_netdev",
    "comment",
    "helper",
    "uhelper",
    "rw",
    "exec",
    "dev",
    "nodev",
    "suid",
    "nosuid",
    "async",
    "atime",
    "noatime",
    "diratime",
    "nodiratime",
    "relatime",
    "norelatime",
    "strictatime",
    "lazytime",
    "default_permissions",
];

pub(crate) enum Helper {
    Mount,
    Umount,
}

impl Helper {
    /// The one that the program has been run as, if any.
    pub(crate) fn named(words: &[OsString]) -> Option<Self> {
        match Path::new(words.first()?).file_name()?.to_str()? {
            "mount.larder" | "mount.fuse.larder" => Some(Self::Mount),
            "umount.larder" | "umount.fuse.larder" => Some(Self::Umount),
            _ => None,
        }
    }

    /// Becomes the command that does the work.
    pub(crate) fn run(self, words: &[OsString]) -> Result<ExitCode> {
        let (mut command, call) = (Command::new(std::env::current_exe()?), Call::parse(words)?);
        match self {
            Self::Mount if call.flags.contains(&b'f') => return Ok(ExitCode::SUCCESS),
            // The kernel alone changes such flags.
            Self::Mount if call.options.iter().any(|option| option == b"remount") => {
                command = Command::new("mount");
                let options = [&call.options.join(&b',')[..], b",nosuid,nodev"].concat();
                command.args(["-i", "-o"]).arg(OsStr::from_bytes(&options));
                command.arg("--").args(&call.operands)
            }
            Self::Mount => {
                if !call.flags.contains(&b'v') {
                    command.stdout(Stdio::null());
                }
                command.args(call.mount_words(&crate::command_line())?)
            }
            Self::Umount => {
                let is_lazy = call.flags.iter().any(|flag| b"lf".contains(flag));
                command
                    .arg("umount")
                    .args(is_lazy.then_some("--lazy"))
                    .arg("--")
                    .args(&call.operands)
            }
        };
        Err(command.exec()).with_context(|| format!("cannot run {:?}", command.get_program()))
    }
}

/// A helper's arguments.
#[derive(Default)]
struct Call {
    operands: Vec<OsString>,
    flags: Vec<u8>,
    options: Vec<Vec<u8>>,
}

impl Call {
    fn parse(words: &[OsString]) -> Result<Self> {
        let (mut call, mut words) = (Self::default(), words.iter());
        while let Some(word) = words.next() {
            match word.as_bytes() {
                b"-o" => {
                    call.options.extend(split(words.next().context("-o needs options")?.as_bytes()))
                }
                b"-t" => drop(words.next()),
                b"-N" => bail!("cannot mount in another namespace; enter it with nsenter"),
                [b'-', flags @ ..] if flags.iter().all(|flag| b"sfnvlr".contains(flag)) => {
                    call.flags.extend(flags)
                }
                _ => call.operands.push(word.clone()),
            }
        }
        Ok(call)
    }

    fn mount_words(&self, larder: &clap::Command) -> Result<Vec<OsString>> {
        let [source, mountpoint] = &self.operands[..] else {
            bail!(
                "usage: mount -t larder [-o OPTION,...] [USER@]HOST:PATH|TICKET_FILE|none MOUNTPOINT"
            );
        };
        let flag = |name: &str, value: &OsStr| {
            OsString::from_vec([b"--", name.as_bytes(), b"=", value.as_bytes()].concat())
        };
        let mut words = vec!["mount".into(), "--background".into(), flag("source-name", source)];
        let known = Vec::from_iter(
            larder
                .find_subcommand("mount")
                .into_iter()
                .flat_map(clap::Command::get_arguments)
                .filter_map(clap::Arg::get_long),
        );
        for option in &self.options {
            let mut parts = option.splitn(2, |&byte| byte == b'=');
            let (name, value) =
                (String::from_utf8_lossy(parts.next().unwrap_or_default()), parts.next());
            let long = match &*name {
                "ro" => "read-only".to_owned(),
                "noexec" => "no-exec".to_owned(),
                name if PASSED_OVER.contains(&name) || name.to_lowercase().starts_with("x-") => {
                    continue;
                }
                name => name.replace('_', "-"),
            };
            let word = match value {
                _ if !known.contains(&&*long) && self.flags.contains(&b's') => continue,
                _ if !known.contains(&&*long) => {
                    bail!("unknown option {name:?}; the options are the flags of `larder mount`")
                }
                Some(value) => flag(&long, OsStr::from_bytes(value)),
                None => format!("--{long}").into(),
            };
            if !words.contains(&word) {
                words.push(word);
            }
        }
        match source.as_bytes() {
            b"none" | b"larder" => words.push("--".into()),
            [b'/', ..] => words.extend([flag("ticket", source), "--".into()]),
            _ => words.extend(["--".into(), source.clone()]),
        }
        words.push(mountpoint.clone());
        Ok(words)
    }
}

/// Within double quotes, a comma is part of its option.
fn split(options: &[u8]) -> Vec<Vec<u8>> {
    let mut is_quoted = false;
    let ends = |&byte: &u8| {
        is_quoted ^= byte == b'"';
        byte == b',' && !is_quoted
    };
    let unquoted = |option: &[u8]| option.iter().copied().filter(|&byte| byte != b'"').collect();
    options.split(ends).filter(|option| !option.is_empty()).map(unquoted).collect()
}
