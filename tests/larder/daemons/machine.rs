//! A server's machine, on which a test may mount disks: a mount namespace that outlasts restarts
//! of the server. Its mounts and loop devices end with it.

use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use crate::harness::*;

pub(super) struct Machine {
    home: PathBuf,
    /// The first holds the namespace, and the others serve file systems in it.
    processes: Vec<Child>,
}

impl Machine {
    /// Starts a server on a new machine, once `prepare` has run there. That may use `programs`.
    pub(super) async fn serve(
        programs: &[&str],
        prepare: impl FnOnce(&mut Self),
    ) -> Option<(Server, Self)> {
        let mut machine = None;
        let server = Server::behind(|home| {
            let machine = machine.insert(Self::start(home, programs)?);
            prepare(machine);
            Some(machine.wrapper())
        });
        server.await.zip(machine)
    }

    /// As [`Self::serve`], with ext4 disks `a` and `b` as images, and `mounts` run as a script.
    pub(super) async fn serve_with_disks(mounts: &str) -> Option<(Server, Self)> {
        if !is_root() || !std::path::Path::new("/dev/loop-control").exists() {
            skip("only root can use loop devices");
            return None;
        }
        Self::serve(&["mkfs.ext4"], |machine| {
            machine.sh("for disk in a b; do truncate -s 4M $disk; mkfs.ext4 -q $disk; done");
            machine.sh(mounts);
        })
        .await
    }

    fn start(home: &Sandbox, programs: &[&str]) -> Option<Self> {
        let script =
            r#"for program; do command -v "$program" >&2 || exit; done; echo ready; read -r _"#;
        let mut holder = Command::new("unshare");
        holder.args([if is_root() { "-m" } else { "-Urm" }, "sh", "-c", script, "sh", "nsenter"]);
        holder.args(programs).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut machine = Self { home: home.path(""), processes: vec![holder.spawn().unwrap()] };
        let output = BufReader::new(machine.processes[0].stdout.take().unwrap());
        if output.lines().next().is_none() {
            skip(&format!("cannot make a mount namespace, or lacks one of {programs:?}"));
            return None;
        }
        Some(machine)
    }

    /// Words that run a command on the machine, in the server's home.
    pub(super) fn wrapper(&self) -> Vec<String> {
        let holder = self.processes[0].id().to_string();
        let user: &[_] = if is_root() { &[] } else { &["-U", "--preserve-credentials"] };
        let at_home = ["sh", "-c", r#"cd "$0" && exec "$@""#, self.home.to_str().unwrap()];
        let words = [&["nsenter", "-m", "-t", &holder][..], user, &at_home].concat();
        words.into_iter().map(str::to_owned).collect()
    }

    fn command(&self) -> Command {
        let words = self.wrapper();
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).stdin(Stdio::null());
        command
    }

    /// Runs a script that must succeed, and returns what it prints, trimmed.
    #[track_caller]
    pub(super) fn sh(&self, script: &str) -> String {
        let output = self.command().args(["sh", "-ec", script]).output().unwrap();
        assert!(output.status.success(), "{script}: {output:?}");
        String::from_utf8(output.stdout).unwrap().trim().to_owned()
    }

    /// Shows `source` at `point` through FUSE, with no RENAME_NOREPLACE, O_TMPFILE or UUID.
    pub(super) fn bindfs(&mut self, flags: &[&str], source: &str, point: &str) {
        self.sh(&format!("mkdir -p {source} {point}"));
        let mut bindfs = self.command();
        bindfs.args(["setpriv", "--pdeathsig", "KILL", "bindfs", "-f", "--no-allow-other"]);
        self.processes.push(bindfs.args(flags).args([source, point]).spawn().unwrap());
        self.sh(&format!("timeout 60 sh -c 'until mountpoint -q {point}; do sleep 0.01; done'"));
    }

    /// Mounts the image `disk` on `point` again, from another device.
    pub(super) fn plug_in_elsewhere(&self, disk: &str, point: &str) {
        // The open descriptor keeps the old device taken.
        self.sh(&format!(
            "before=$(stat -c %d {point})
             exec 3< $(findmnt -no SOURCE {point})
             mount -o remount,ro {point}
             umount -l {point}
             cp {disk} {disk}.moved
             mount -o loop {disk}.moved {point}
             test $(stat -c %d {point}) != $before"
        ));
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        for process in &mut self.processes {
            let _ = (process.kill(), process.wait());
        }
    }
}
