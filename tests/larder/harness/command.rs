//! Runs the `larder` binary where it cannot find the user's own socket, cache or state.

use std::ffi::OsStr;
use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::LazyLock;

use tempfile::TempDir;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use super::{Folder, PATIENCE, is_root, skip};

/// A temporary folder that serves as the home and working directory of commands.
pub(crate) struct Sandbox {
    folder: Folder,
    _remove: TempDir,
}

/// What a finished command left.
#[derive(Debug)]
pub(crate) struct Outcome {
    pub code: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Sandbox {
    pub(crate) fn new() -> Self {
        // Open to all, because a server may run as another user.
        let open = Permissions::from_mode(0o755);
        let dir = tempfile::Builder::new().prefix("larder-").permissions(open).tempdir().unwrap();
        Self { folder: Folder::new(dir.path().to_owned()), _remove: dir }
    }

    /// `larder ARGS`.
    pub(crate) fn larder(&self, args: &[impl AsRef<OsStr>]) -> Command {
        self.wrapped(&[], args)
    }

    /// A wrapper under which `folder` is a file system of this size, until the process ends.
    pub(crate) fn small_disk(&self, folder: &str, bytes: usize) -> Option<Vec<String>> {
        self.mkdir(folder);
        let mount = format!(r#"mount -t tmpfs -o size={bytes},mode=700 tmpfs "$0/{folder}""#);
        // The disk may cover the whole home, and so the working directory and the export.
        let script = format!(r#"{mount} && cd "$0" && mkdir -p export && exec "$@""#);
        let namespaces = if is_root() { "-m" } else { "-Urm" };
        let home = self.path("");
        let wrapper = ["unshare", namespaces, "sh", "-c", &script, home.to_str().unwrap()];
        if !succeeds(&wrapper) {
            skip("cannot mount a tmpfs in a namespace");
            return None;
        }
        Some(wrapper.map(str::to_owned).into())
    }

    /// `WRAPPER larder ARGS`. The wrapper must end by executing its arguments.
    pub(crate) fn wrapped(&self, wrapper: &[String], args: &[impl AsRef<OsStr>]) -> Command {
        let mut words = wrapper.iter().map(String::as_str).chain(orphan_guard().iter().copied());
        let binary = env!("CARGO_BIN_EXE_larder");
        let mut command = match words.next() {
            Some(first) => {
                let mut command = Command::new(first);
                command.args(words).arg(binary);
                command
            }
            None => Command::new(binary),
        };
        let home: PathBuf = self.path("");
        for (name, _) in std::env::vars_os() {
            if ["LARDER_", "AWS_"].iter().any(|start| name.to_string_lossy().starts_with(start)) {
                command.env_remove(name);
            }
        }
        for name in ["RUNTIME_DIR", "CACHE_HOME", "STATE_HOME", "CONFIG_HOME", "DATA_HOME"] {
            command.env(format!("XDG_{name}"), &home);
        }
        // These two make counts depend on timing. The tests that want them give the flags.
        command.env("LARDER_PREFETCH", "0").env("LARDER_COMPRESS", "never");
        command.env("HOME", &home).env("TMPDIR", &home).current_dir(&home).args(args);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command.kill_on_drop(true);
        command
    }
}

impl std::ops::Deref for Sandbox {
    type Target = Folder;

    fn deref(&self) -> &Folder {
        &self.folder
    }
}

/// Words that make a child die even if the test binary is killed and runs no destructor.
pub(super) fn orphan_guard() -> &'static [&'static str] {
    const GUARD: [&str; 3] = ["setpriv", "--pdeathsig", "KILL"];
    static WORKS: LazyLock<bool> = LazyLock::new(|| succeeds(&GUARD));
    if *WORKS { &GUARD } else { &[] }
}

/// Whether this machine can run a command behind `wrapper`.
pub(super) fn succeeds(wrapper: &[impl AsRef<OsStr>]) -> bool {
    let probe = std::process::Command::new(&wrapper[0]).args(&wrapper[1..]).arg("true").output();
    probe.is_ok_and(|output| output.status.success())
}

/// Runs a command to its end, with `input` on its stdin.
pub(crate) async fn finish(mut command: Command, input: &[u8]) -> Outcome {
    let mut child = command.spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    // A command that fails early need not read its input.
    let feed = async move { drop(stdin.write_all(input).await) };
    let both = async { tokio::join!(child.wait_with_output(), feed).0.unwrap() };
    let Ok(output) = tokio::time::timeout(PATIENCE, both).await else {
        panic!("{:?} did not end", command.as_std().get_args());
    };
    let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
    Outcome { code: output.status.code(), stdout: output.stdout, stderr }
}

impl Folder {
    /// Runs a shell script in this folder, up to its first failure, without the user's settings.
    pub(crate) async fn sh(&self, script: &str) -> Outcome {
        let mut command = Command::new("sh");
        command.args(["-ec", script]).current_dir(self.path("")).env_clear();
        command.env("PATH", std::env::var_os("PATH").unwrap()).env("HOME", "/nonexistent");
        // By this, `tools/test/contain` finds what a script leaves running.
        command.env("TMPDIR", std::env::temp_dir());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command.kill_on_drop(true);
        finish(command, b"").await
    }
}

impl Outcome {
    /// The stdout of a command that must have succeeded.
    #[track_caller]
    pub(crate) fn bytes(self) -> Vec<u8> {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        self.stdout
    }

    #[track_caller]
    pub(crate) fn text(self) -> String {
        String::from_utf8(self.bytes()).unwrap()
    }

    #[track_caller]
    pub(crate) fn json(self) -> serde_json::Value {
        serde_json::from_slice(&self.bytes()).unwrap()
    }

    /// Checks for this exit code, no result, and an error that mentions `subject`.
    #[track_caller]
    pub(crate) fn assert_fails(&self, code: i32, subject: &str) {
        assert_eq!(self.code, Some(code), "{self:?}");
        assert!(self.stdout.is_empty(), "{self:?}");
        assert!(self.stderr.contains(subject), "no {subject:?} in {:?}", self.stderr);
    }
}
