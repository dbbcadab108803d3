//! A real sshd on loopback, and users whose daemons run in the background.

use std::fs;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::command::orphan_guard;
use super::server::own_host;
use super::{Folder, Outcome, Relay, Sandbox, finish, skip, until};

const SSHD: &str = "/usr/sbin/sshd";
const PORT: u16 = 2222;

/// A machine that forbids forwarding. It derefs to the home of its sessions, which has `src/f`.
pub(crate) struct Far {
    pub home: Sandbox,
    /// Every login passes it.
    pub relay: Relay,
    sshd: Option<Child>,
    host: String,
}

/// A user's home, with the directories `m` and `n` to mount on. It ends what they leave running.
pub(crate) struct Laptop {
    pub home: Sandbox,
}

impl Far {
    /// With Larder in its PATH. `None` if this machine has no sshd.
    pub(crate) async fn start() -> Option<Self> {
        let far = Self::bare().await?;
        far.remove("bin/larder");
        far.symlink(env!("CARGO_BIN_EXE_larder"), "bin/larder");
        Some(far)
    }

    /// Its only `larder` is of no use, as one of the first release would be.
    pub(crate) async fn bare() -> Option<Self> {
        if !Path::new(SSHD).exists() {
            skip("sshd is not installed");
            return None;
        }
        let (home, host) = (Sandbox::new(), own_host());
        home.write("src/f", "soup");
        home.mkdir("bin");
        home.symlink("/bin/false", "bin/larder");
        home.sh("for key in host-key key; do ssh-keygen -q -t ed25519 -N '' -f $key; done")
            .await
            .text();
        // Only root needs it, and only root can make it.
        let _ = fs::create_dir_all("/run/sshd");
        let mut far =
            Self { home, relay: Relay::start(&format!("{host}:{PORT}")).await, sshd: None, host };
        far.boot().await;
        Some(far)
    }

    /// Runs `script` at each login, as a shell's start-up file.
    pub(crate) async fn at_login(&mut self, script: &str) {
        self.write("rc", script);
        self.reboot().await;
    }

    /// Ends sshd, its sessions and all that they have started at a stroke, and starts sshd again.
    pub(crate) async fn reboot(&mut self) {
        self.crash();
        until("its processes are gone", async || processes_of(&self.home).is_empty()).await;
        self.boot().await;
    }

    /// The servers that mounts have started.
    pub(crate) fn servers(&self) -> Vec<Pid> {
        let is_server = |pid: &Pid| of_process(*pid, "cmdline").contains("\0--on-demand\0");
        processes_of(&self.home).into_iter().filter(is_server).collect()
    }

    /// The folder in which its user's servers have their state by default.
    pub(crate) fn state_home(&self) -> String {
        format!("XDG_STATE_HOME={}", self.path("").display())
    }

    /// What `--ssh` needs to reach it as the host `far`.
    pub(crate) fn ssh(&self) -> String {
        format!("ssh -F '{}'", self.path("ssh config").display())
    }

    async fn boot(&mut self) {
        let (home, host) = (self.path("").display().to_string(), &self.host);
        let home = home.trim_end_matches('/');
        let login = if self.has("rc") {
            r#"ForceCommand . "$HOME/rc"; exec $SSH_ORIGINAL_COMMAND"#
        } else {
            ""
        };
        let config = format!(
            "ListenAddress {host}:{PORT}\nHostKey {home}/host-key\nAuthorizedKeysFile {home}/key.pub\n\
             StrictModes no\nPidFile none\nLogLevel ERROR\nDisableForwarding yes\n{login}\n\
             SetEnv HOME={home}/ TMPDIR={home} XDG_STATE_HOME={home} PATH={home}/bin:/usr/bin:/bin \
             LARDER_LEASE_TERM=1h\n"
        );
        self.write("sshd-config", config);
        let (relay, port) = self.relay.address().split_once(':').unwrap();
        // The last three are for logins, and would break a mount.
        let config = format!(
            "Host far\nHostName {relay}\nPort {port}\nHostKeyAlias far\nIdentityFile {home}/key\n\
             UserKnownHostsFile {home}/known-hosts\nBatchMode yes\n\
             RequestTTY force\nRemoteCommand tmux\nRemoteForward 1 127.0.0.1:1\nExitOnForwardFailure yes\n"
        );
        self.write("ssh config", config);
        self.write(
            "known-hosts",
            format!("far {}", fs::read_to_string(self.path("host-key.pub")).unwrap()),
        );
        let config = format!("{home}/sshd-config");
        let words = [orphan_guard(), &[SSHD, "-D", "-e", "-f", &config]].concat();
        self.sshd =
            Some(Command::new(words[0]).args(&words[1..]).stdin(Stdio::null()).spawn().unwrap());
        until("sshd listens", async || std::net::TcpStream::connect((&**host, PORT)).is_ok()).await;
    }

    fn crash(&mut self) {
        let Some(mut sshd) = self.sshd.take() else { return };
        let pid = Pid::from_child(&sshd);
        let sessions = of_process(pid, &format!("task/{}/children", sshd.id()));
        let _ = (sshd.kill(), sshd.wait());
        let sessions = sessions.split_whitespace().filter_map(|it| Pid::from_raw(it.parse().ok()?));
        for pid in sessions.chain(processes_of(&self.home)) {
            let _ = kill_process(pid, Signal::KILL);
        }
    }
}

impl Laptop {
    pub(crate) fn new() -> Self {
        let home = Sandbox::new();
        home.mkdir("m");
        home.mkdir("n");
        Self { home }
    }

    /// `larder WORDS`, in its home.
    pub(crate) async fn run(&self, words: &str) -> Outcome {
        self.run_in("", &words.split(' ').collect::<Vec<_>>()).await
    }

    pub(crate) async fn run_in(&self, directory: &str, words: &[&str]) -> Outcome {
        let mut command = self.home.larder(words);
        command.current_dir(self.path(directory));
        finish(command, b"").await
    }

    /// `larder mount SOURCE POINT --background FLAGS`, to `far`.
    pub(crate) async fn mount(
        &self,
        far: &Far,
        source: &str,
        point: &str,
        flags: &[&str],
    ) -> Outcome {
        let ssh = far.ssh();
        self.run_in(
            "",
            &[&["mount", "--ssh", &ssh], flags, &["--background", "--", source, point]].concat(),
        )
        .await
    }

    /// A mount in the background, of an insecure server.
    pub(crate) async fn mount_server(&self, address: &str, point: &str, flags: &str) {
        let line = format!("mount {point} --background --insecure --server {address} {flags}");
        self.run(line.trim_end()).await.text();
    }

    /// What `larder status --json` says of the mount on `point`.
    pub(crate) async fn status(&self, point: &str) -> Value {
        let all = self.run("status --json").await.json();
        let is_it = |it: &&Value| it["mountpoint"] == self.path(point).to_str().unwrap();
        all.as_array()
            .unwrap()
            .iter()
            .find(is_it)
            .unwrap_or_else(|| panic!("no {point} in {all}"))
            .clone()
    }

    pub(crate) fn is_mounted(&self, point: &str) -> bool {
        fs::read_to_string("/proc/self/mounts")
            .unwrap()
            .contains(&format!(" {} ", self.path(point).display()))
    }

    /// Sends a signal to its daemons, and to the ssh that they run.
    pub(crate) fn signal(&self, signal: Signal) {
        for pid in processes_of(&self.home) {
            let _ = kill_process(pid, signal);
        }
    }

    pub(crate) async fn crash(&self) {
        self.signal(Signal::KILL);
        until("its processes are gone", async || self.is_idle()).await;
    }

    pub(crate) fn is_idle(&self) -> bool {
        processes_of(&self.home).is_empty()
    }
}

/// Those that have a sandbox as their home, and so were started by its test.
fn processes_of(home: &Sandbox) -> Vec<Pid> {
    let variable = format!("HOME={}", home.path("").display());
    let pids = fs::read_dir("/proc").unwrap().flatten();
    let pids = pids.filter_map(|entry| Pid::from_raw(entry.file_name().to_str()?.parse().ok()?));
    pids.filter(|&pid| of_process(pid, "environ").split('\0').any(|it| it == variable)).collect()
}

fn of_process(pid: Pid, file: &str) -> String {
    let bytes = fs::read(format!("/proc/{}/{file}", pid.as_raw_nonzero())).unwrap_or_default();
    String::from_utf8_lossy(&bytes).into_owned()
}

fn show_logs(home: &Sandbox) {
    let logs = fs::read_dir(home.path("larder/logs")).into_iter().flatten().flatten();
    for log in logs.filter(|_| std::thread::panicking()) {
        eprintln!("--- {:?}\n{}", log.path(), fs::read_to_string(log.path()).unwrap_or_default());
    }
}

impl Drop for Far {
    fn drop(&mut self) {
        self.crash();
        show_logs(&self.home);
    }
}

impl Drop for Laptop {
    /// Before its home is removed, which must not reach into an export.
    fn drop(&mut self) {
        self.signal(Signal::KILL);
        for point in ["m", "n"].into_iter().filter(|point| self.is_mounted(point)) {
            let _ = Command::new("fusermount3").arg("-uz").arg(self.path(point)).status();
        }
        show_logs(&self.home);
    }
}

impl std::ops::Deref for Far {
    type Target = Folder;

    fn deref(&self) -> &Folder {
        &self.home
    }
}

impl std::ops::Deref for Laptop {
    type Target = Folder;

    fn deref(&self) -> &Folder {
        &self.home
    }
}
