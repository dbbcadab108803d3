//! Signals for programs that wait on a mount.

use std::os::unix::process::ExitStatusExt;
use std::time::Duration;

use rustix::process::Signal;

use crate::harness::*;

/// No call of these mounts ends for having waited too long.
async fn patient(server: &Server) -> Mount {
    Mount::with(Caching::Lease, server.address(), &["--timeout", "1h"]).await
}

#[test]
fn fatal_signal_ends_a_program_in_any_call_on_a_silent_server() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        let calls = ["open r", "read", "close", "fsync", "chmod", "rename g", "flock-wait shared"];
        let signals = [Signal::INT, Signal::KILL, Signal::TERM].into_iter().cycle();
        for (index, _) in (0..).zip(calls) {
            server.disk.write(format!("{index}/f"), noise(index, LARGE));
        }
        let (mount, mut programs) = (patient(&server).await, Vec::new());
        for (index, call) in calls.into_iter().enumerate() {
            let mut program = Puppet::open(&mount, &format!("{index}/f"), "r+").await;
            match call {
                "close" | "fsync" => program.does(&["truncate", "write new"]).await,
                "open r" => program.does(&["close"]).await,
                _ => {}
            }
            programs.push(program);
        }
        server.daemon.freeze().await;
        for ((mut program, call), signal) in programs.into_iter().zip(calls).zip(signals) {
            println!("{call}");
            program.begin(call).await;
            assert_eq!(program.end(signal).await.signal(), Some(signal.as_raw()));
        }

        server.daemon.thaw();
        mount.proxy.run("sync").await.bytes();
        for name in ["2/f", "3/f"] {
            server.disk.assert_holds(name, "new");
        }
        until("both agree", async || mount.has("5/g") == server.disk.has("5/g")).await;
    });
}

#[test]
fn program_that_handles_ctrl_c_gets_out_of_a_call_on_a_silent_server() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        server.disk.write("f", "old");
        let mount = patient(&server).await;
        let mut program = Puppet::open(&mount, "f", "r+").await;
        program.does(&["handle-ctrl-c"]).await;
        server.daemon.freeze().await;
        program.begin("chmod").await;
        program.signal(Signal::INT);
        assert_eq!(program.reply().await, "EINTR");
        server.daemon.thaw();
    });
}

#[test]
fn handled_signal_fails_no_call_while_the_server_answers() {
    isolated(async {
        let (_server, [a, b]) = Mount::several(Caching::Lease).await;
        a.write("f", "old");
        let mut holder = Puppet::open(&b, "f", "r+").await;
        let mut writer = Puppet::open(&a, "f", "r+").await;
        holder.does(&["flock exclusive"]).await;
        writer.does(&["handle-ctrl-c", "write new"]).await;
        writer.begin("close").await;
        for signal in [Signal::USR1, Signal::INT] {
            writer.signal(signal);
            // Longer than the mount takes to decide that a server is silent.
            tokio::time::sleep(Duration::from_millis(700)).await;
        }
        holder.does(&["flock none"]).await;
        assert_eq!(writer.reply().await, "ok");

        writer.does(&["timer"]).await;
        for _ in 0..20 {
            writer.does(&["open w", "flock-wait exclusive", "write new", "fsync"]).await;
            writer.does(&["chmod", "flock none", "close", "rename g"]).await;
        }
    });
}

#[test]
fn kill_ends_a_program_whose_change_of_lock_waits_to_publish() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        server.disk.write("f", "old");
        let mount = patient(&server).await;
        let mut locker = Puppet::open(&mount, "f", "r").await;
        let mut writer = Puppet::open(&mount, "f", "r+").await;
        locker.does(&["flock exclusive"]).await;
        writer.does(&["write new"]).await;
        server.daemon.freeze().await;
        locker.begin("flock-wait shared").await;
        locker.kill().await;
        server.daemon.thaw();
        let is_published = async || std::fs::read(server.disk.path("f")).unwrap() == b"new";
        until("it is published", is_published).await;
    });
}

#[test]
fn program_that_ctrl_c_has_got_out_of_a_call_can_exit_with_unpublished_writes() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        server.disk.write("f", "old");
        let mount = patient(&server).await;
        let mut program = Puppet::open(&mount, "f", "r+").await;
        program.does(&["handle-ctrl-c", "write new"]).await;
        server.daemon.freeze().await;
        program.begin("fsync").await;
        program.signal(Signal::INT);
        assert_eq!(program.reply().await, "EINTR");
        program.exit().await;
        server.daemon.thaw();
        mount.proxy.run("sync").await.bytes();
        server.disk.assert_holds("f", "new");
    });
}

#[test]
fn program_that_ctrl_c_has_got_out_of_a_call_can_tidy_up_and_waits_again_once_the_server_answers() {
    isolated(async {
        let (server, [other]) = Mount::several(Caching::Lease).await;
        server.disk.write("f", "old");
        let mount = patient(&server).await;
        let mut program = Puppet::open(&mount, "f", "r+").await;
        program.does(&["handle-ctrl-c", "write new"]).await;
        server.daemon.freeze().await;
        program.begin("fsync").await;
        program.signal(Signal::INT);
        assert_eq!(program.reply().await, "EINTR");
        for call in ["chmod", "close"] {
            assert_eq!(program.ask(call).await, "EHOSTUNREACH", "{call}");
        }
        server.daemon.thaw();
        mount.proxy.run("sync").await.bytes();
        server.disk.assert_holds("f", "new");

        let mut holder = Puppet::open(&other, "f", "r+").await;
        holder.does(&["flock exclusive"]).await;
        program.does(&["open r+", "write end"]).await;
        program.begin("close").await;
        // Longer than the mount takes to give a call up.
        tokio::time::sleep(Duration::from_millis(700)).await;
        holder.does(&["flock none"]).await;
        assert_eq!(program.reply().await, "ok");
    });
}
