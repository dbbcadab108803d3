//! A real sshd on 127.0.0.1, with keys of its own. Its sessions have the store's folder as their home.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result};

use super::programs::{POLL_PERIOD, Programs, SFTP_SERVER, TIME_TO_START, listen};
use crate::process::{Process, wait_until};

const SSHD: &str = "/usr/sbin/sshd";

pub(super) fn start(programs: &Programs) -> Result<(Process, SocketAddr)> {
    let home = programs.home.canonicalize()?;
    for key in ["host-key", "key"] {
        let mut keygen = programs.command("ssh-keygen")?;
        Process::output(keygen.args(["-q", "-t", "ed25519", "-N", "", "-f"]).arg(home.join(key)))?;
    }
    let (shown, host_key) = (home.display(), fs::read_to_string(home.join("host-key.pub"))?);
    fs::write(home.join("known-hosts"), format!("far {host_key}"))?;
    let client = format!(
        "HostName 127.0.0.1\nHostKeyAlias far\nIdentityFile \"{shown}/key\"\n\
         UserKnownHostsFile \"{shown}/known-hosts\"\nBatchMode yes\n"
    );
    fs::write(home.join("ssh-config"), client)?;
    // Only root needs it, and only root can make it.
    let _ = fs::create_dir_all("/run/sshd");
    let started = listen(|address| {
        // With this PATH, no installed Larder runs in place of the one that is measured.
        let config = format!(
            "ListenAddress {address}\nHostKey \"{shown}/host-key\"\nAuthorizedKeysFile \"{shown}/key.pub\"\n\
             StrictModes no\nPidFile none\nLogLevel ERROR\nDisableForwarding yes\n\
             Subsystem sftp {SFTP_SERVER}\nSetEnv \"HOME={shown}\" \"PATH={shown}/bin:/usr/bin\"\n"
        );
        fs::write(home.join("sshd-config"), config)?;
        let mut command = programs.command(SSHD)?;
        command.args(["-D", "-e", "-f"]).arg(home.join("sshd-config"));
        Ok(command)
    });
    fs::create_dir(home.join("bin"))?;
    std::os::unix::fs::symlink("/bin/false", home.join("bin/larder"))?;
    started.context("cannot start sshd; run tools/bench/setup")
}

/// The ssh command that reaches it at `address`, whatever the host.
pub(super) fn client(home: &Path, address: SocketAddr) -> String {
    format!("ssh -F {} -p {}", home.join("ssh-config").display(), address.port())
}

/// Waits for the server that a mount has started to end, and removes its state.
pub(super) fn forget_server(home: &Path) -> Result<()> {
    for state in fs::read_dir(home.join(".local/state/larder/exports"))? {
        let state = state?.path();
        let lock = File::open(state.join("larder-state-v1"))?;
        wait_until("the server to end", TIME_TO_START, POLL_PERIOD, || {
            Ok(lock.try_lock().is_ok())
        })?;
        fs::remove_dir_all(state)?;
    }
    Ok(())
}

pub(super) fn version(programs: &Programs) -> Option<String> {
    // It prints that on stderr.
    let text = Process::output(programs.command("sh").ok()?.args(["-c", "ssh -V 2>&1"])).ok()?;
    text.split([' ', ',']).next().map(str::to_owned)
}
