//! Programs of which the mount can learn nothing from /proc.

use std::fs::{self, TryLockError};
use std::time::UNIX_EPOCH;

use crate::harness::*;

/// A mount in a PID namespace of its own, where every caller is process 0.
const OWN_NAMESPACE: &str = "setpriv --pdeathsig KILL unshare --pid --fork --kill-child";
/// A mount that, like an ordinary user's, may not trace a program with more privileges.
const CANNOT_TRACE: &str = "setpriv --bounding-set -sys_ptrace --inh-caps -sys_ptrace";

async fn mount_behind(wrapper: &str) -> Option<(Server, Mount)> {
    mount_with_behind(Caching::Lease, wrapper).await
}

async fn mount_with_behind(caching: Caching, wrapper: &str) -> Option<(Server, Mount)> {
    if !is_root() || Sandbox::new().sh(&format!("{wrapper} true")).await.code != Some(0) {
        skip(&format!("cannot run `{wrapper}` as root"));
        return None;
    }
    let (server, [mut mount]) = Mount::several(caching).await;
    mount.proxy.daemon.set_wrapper(wrapper.split(' ').map(str::to_owned).collect());
    mount.proxy.restart().await;
    mount.proxy.until_lease_held(caching != Caching::Check).await;
    Some((server, mount))
}

#[test]
fn redirection_by_an_unknown_caller_never_shows_an_empty_file() {
    isolated(async {
        for wrapper in [OWN_NAMESPACE, CANNOT_TRACE] {
            let Some((server, mount)) = mount_behind(wrapper).await else { return };
            mount.write("f", "old\n");
            let on_server = server.disk.path("f");
            let script = format!("{{ cat '{}' >&3; echo new; }} 3>&1 > f", on_server.display());
            assert_eq!(mount.sh(&script).await.text(), "old\n", "{wrapper}");
            server.disk.assert_holds("f", "new\n");

            let emptied = mount.open("f", "w").unwrap();
            drop(emptied.try_clone().unwrap());
            mount.proxy.sync().await.unwrap();
            server.disk.assert_holds("f", "new\n");
        }
    });
}

#[test]
fn sync_covers_what_an_unknown_caller_has_only_created_or_emptied() {
    isolated(async {
        let Some((server, mount)) = mount_behind(OWN_NAMESPACE).await else { return };
        for name in (0..20).map(|round| round.to_string()) {
            for text in ["", "text", ""] {
                mount.write(&name, text);
                mount.proxy.sync().await.unwrap();
                server.disk.assert_holds(&name, text);
            }
        }
        mount.set_modified("0", UNIX_EPOCH);
        mount.write("0", "");
        until("it has a new mtime", async || {
            server.disk.stat("0").modified().unwrap() > UNIX_EPOCH
        })
        .await;
    });
}

#[test]
fn unknown_callers_open_a_file_that_keeps_being_replaced() {
    isolated(async {
        let Some((server, a)) = mount_with_behind(Caching::Check, OWN_NAMESPACE).await else {
            return;
        };
        let b = Mount::start(server.address()).await;
        b.write("f", "0");
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| {
                for round in 1..=60 {
                    let name = ["f", "next"][round % 2];
                    b.write(name, round.to_string());
                    b.rename(name, "f");
                }
            });
            let writer = std::sync::Arc::new(writer);
            for (writer, a) in [(writer.clone(), &a), (writer, &a)] {
                scope.spawn(move || {
                    let mut last = 0;
                    while !writer.is_finished() {
                        let seen: usize = fs::read_to_string(a.path("f")).unwrap().parse().unwrap();
                        assert!(std::mem::replace(&mut last, seen) <= seen);
                    }
                });
            }
        });
    });
}

#[test]
fn locks_and_signals_of_unknown_callers_work() {
    isolated(async {
        let Some((server, mount)) = mount_behind(OWN_NAMESPACE).await else { return };
        mount.write("f", "text");
        let mut holder = Puppet::open(&mount, "f", "r+").await;
        let mut waiter = Puppet::open(&mount, "f", "r+").await;
        holder.does(&["flock exclusive"]).await;
        assert_eq!(waiter.ask("flock exclusive").await, "EAGAIN");
        waiter.does(&["fcntl exclusive"]).await;
        waiter.begin("flock-wait exclusive").await;
        waiter.interrupt();
        assert_eq!(waiter.reply().await, "EINTR");

        server.daemon.freeze().await;
        waiter.begin("chmod").await;
        waiter.kill().await;
        assert!(!mount.proxy.daemon.log().contains("unreachable"), "it has waited for the timeout");
        server.daemon.thaw();
    });
}

#[test]
fn flock_of_an_untraceable_program_excludes_any_other() {
    isolated(async {
        let Some((_server, mount)) = mount_behind(CANNOT_TRACE).await else { return };
        mount.write("f", "text");
        // With the mount's own capabilities, this one can be traced.
        let traceable = format!("{CANNOT_TRACE} flock --nonblock --conflict-exit-code 9 f true");
        let file = mount.open("f", "r").unwrap();
        file.lock().unwrap();
        assert_eq!(mount.sh(&traceable).await.code, Some(9));
        file.unlock().unwrap();
        assert_eq!(mount.sh(&traceable).await.code, Some(0));
    });
}

#[cfg(target_arch = "x86_64")]
#[test]
fn flock_of_a_32_bit_program_excludes_any_other() {
    /// Exits with the errno of `flock(0, LOCK_EX | LOCK_NB)`. It needs no 32-bit libraries.
    const SOURCE: &str = r#"void _start(void) {
        int result;
        __asm__ volatile("int $0x80" : "=a"(result) : "a"(143), "b"(0), "c"(2 | 4));
        __asm__ volatile("int $0x80" : : "a"(1), "b"(-result));
    }"#;
    isolated(async {
        let local = Sandbox::new();
        local.write("lock.c", SOURCE);
        if local.sh("cc -m32 -nostdlib -static lock.c -o lock; ./lock < lock.c").await.code
            != Some(0)
        {
            return skip("cannot run a 32-bit program");
        }
        let (_server, [mount]) = Mount::several(Caching::Lease).await;
        mount.write("f", "text");
        let lock = format!("'{}'", local.path("lock").display());
        let file = fs::File::open(mount.path("f")).unwrap();
        file.lock().unwrap();
        let refused = rustix::io::Errno::AGAIN.raw_os_error();
        assert_eq!(mount.sh(&format!("{lock} < f")).await.code, Some(refused));
        file.unlock().unwrap();

        // The lock stays with the descriptor that the program was lent.
        let lent = mount.open("f", "r").unwrap();
        let mut command = std::process::Command::new(local.path("lock"));
        assert!(command.stdin(lent.try_clone().unwrap()).status().unwrap().success());
        assert!(matches!(file.try_lock(), Err(TryLockError::WouldBlock)));
    });
}
