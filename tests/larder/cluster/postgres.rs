//! A PostgreSQL of a test's own, whose certificate the test chooses.

use std::fs::File;
use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::access::addresses::spare_host;
use crate::harness::*;

/// Each user is let in one way, so a login shows how it was made.
const RULES: &str = "hostssl all secure all trust
    hostnossl all plain all trust
    hostssl all certified all cert
    host all anybody all trust";

pub(super) struct Postgres {
    pub address: SocketAddr,
    /// Also the home of its clients.
    pub home: Sandbox,
    running: Option<Child>,
}

/// Words that run a command as a user that PostgreSQL accepts.
fn as_its_user() -> &'static str {
    if is_root() { "--reuid postgres --regid postgres --clear-groups" } else { "--nnp" }
}

impl Postgres {
    /// `script` makes certificates in its home. It does not run yet.
    pub(super) async fn new(script: &str) -> Self {
        let home = Sandbox::new();
        home.write("rules", RULES);
        let user = as_its_user();
        let script = format!(
            r#"{script}
            ln -s "$(ls -d /usr/lib/postgresql/*/bin | sort -V | tail -n 1)" bin
            [ "$(id -u)" != 0 ] || chown -hR postgres .
            setpriv {user} bin/initdb -D data -U anybody --no-sync --no-locale
            printf 'CREATE USER %s;\n' secure plain certified |
                setpriv {user} bin/postgres --single -F -D data postgres"#
        );
        home.sh(&script).await.bytes();
        let address = std::net::TcpListener::bind((spare_host(), 0)).unwrap().local_addr().unwrap();
        Self { address, home, running: None }
    }

    /// Starts anew with `NAME.crt` and `NAME.key`, and with settings of the form `key=value`.
    pub(super) async fn serve(&mut self, name: &str, settings: &[&str]) {
        self.stop();
        let (host, port) = (self.address.ip(), self.address.port());
        let line = format!(
            "{} --pdeathsig QUIT bin/postgres -F -D data -h {host} -p {port} \
             --unix_socket_directories= --hba_file=rules --ssl=on \
             --ssl_cert_file=../{name}.crt --ssl_key_file=../{name}.key",
            as_its_user()
        );
        let mut command = Command::new("setpriv");
        command.args(line.split(' ')).args(settings.iter().map(|it| format!("--{it}")));
        let log = File::create(self.home.path("log")).unwrap();
        command.current_dir(self.home.path("")).stdin(Stdio::null()).stderr(log);
        let running = self.running.insert(command.spawn().unwrap());
        let probe = format!("bin/pg_isready -h {host} -p {port} -U anybody -d postgres");
        until("PostgreSQL is up", async || {
            assert!(running.try_wait().unwrap().is_none(), "PostgreSQL has ended");
            self.home.sh(&probe).await.code == Some(0)
        })
        .await;
    }

    fn stop(&mut self) {
        if let Some(mut running) = self.running.take()
            && let Ok(None) = running.try_wait()
        {
            kill_process(Pid::from_child(&running), Signal::INT).unwrap();
            running.wait().unwrap();
        }
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.stop();
        if std::thread::panicking() {
            let log = std::fs::read_to_string(self.home.path("log")).unwrap_or_default();
            eprintln!("--- log of PostgreSQL\n{log}");
        }
    }
}
