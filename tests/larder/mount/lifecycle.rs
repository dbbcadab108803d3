//! Starting and ending a mount, in every way, loses nothing and leaves nothing.

use std::fs;
use std::io::Write;

use rustix::io::Errno;
use rustix::process::Signal;

use crate::harness::*;

#[test]
fn sigterm_sigint_and_umount_send_delayed_writes_and_end_cleanly() {
    isolated(async {
        let (server, [mut mount]) = Mount::several(Caching::Delayed).await;
        for (name, signal) in
            [("term", Some(Signal::TERM)), ("int", Some(Signal::INT)), ("umount", None)]
        {
            mount.write(name, name);
            assert!(!server.disk.has(name));
            let code = match signal {
                Some(signal) => mount.proxy.daemon.end(signal).await.code(),
                None => mount.unmount().await,
            };
            assert_eq!((code, mount.times_mounted()), (Some(0), 0), "{name}");
            server.disk.assert_holds(name, name);
            assert_eq!(mount.names(), [""; 0]);
            assert!(!mount.proxy.daemon.home.has("socket"));
            mount.proxy.start_again().await;
            mount.proxy.until_lease_held(true).await;
        }
    });
}

#[test]
fn exit_with_unsent_writes_is_a_loud_failure_and_the_next_start_sends_them() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        let relay = Relay::start(server.address()).await;
        let mut mount =
            Mount::with(Caching::Delayed, relay.address(), &["--timeout", "500ms"]).await;
        mount.write("precious", "text");
        relay.cut();
        assert_eq!((mount.proxy.daemon.terminate().await, mount.times_mounted()), (Some(1), 0));
        assert!(mount.proxy.daemon.log().contains("precious"));
        assert!(!server.disk.has("precious"));
        relay.mend();
        mount.proxy.start_again().await;
        until("the write is sent", async || server.disk.has("precious")).await;
        server.disk.assert_holds("precious", "text");
    });
}

#[test]
fn file_still_being_written_at_sigterm_is_kept_as_a_conflict() {
    isolated(async {
        let (server, [mut mount]) = Mount::several(Caching::Lease).await;
        mount.write("f", "whole");
        let mut file = mount.open("f", "w").unwrap();
        file.write_all(b"half").unwrap();
        assert_eq!(mount.proxy.daemon.terminate().await, Some(1));
        assert_eq!(mount.times_mounted(), 0);
        assert_eq!(refusal(file.write_all(b"more")), Errno::NOTCONN);
        mount.proxy.start_again().await;
        mount.proxy.run("sync").await;
        mount.proxy.assert_kept(&[("f", "half")]).await;
        server.disk.assert_holds("f", "whole");
    });
}

#[test]
fn mount_point_of_a_killed_process_is_cleaned_and_its_closed_files_are_sent() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        let mut mount = Mount::with(Caching::Delayed, server.address(), &[]).await;
        mount.write("closed", "text");
        let mut open = mount.open("open", "w").unwrap();
        open.write_all(b"half").unwrap();
        mount.proxy.daemon.kill().await;
        assert_eq!(refusal(fs::read_dir(mount.path(""))), Errno::NOTCONN);
        mount.proxy.start_again().await;
        assert_eq!(mount.times_mounted(), 1);
        mount.assert_holds("closed", "text");
        mount.proxy.daemon.stop().await;
        assert_eq!(mount.times_mounted(), 0);
        assert_eq!(server.disk.names(), ["closed"]);
    });
}

#[test]
fn unusable_mount_point_is_refused_by_name() {
    isolated(async {
        let ((server, [mount]), home) = (Mount::several(Caching::Lease).await, Sandbox::new());
        mount.write("f", "text");
        home.write("a-file", "text");
        home.mkdir("point");
        let taken = mount.path("");
        for (point, cache, complaint) in [
            ("missing", "cache", "missing"),
            ("a-file", "cache", "a-file"),
            ("point", "point/cache", "--cache-dir"),
            (taken.to_str().unwrap(), "cache", "a running Larder"),
        ] {
            let args =
                ["mount", "--insecure", "--server", server.address(), "--cache-dir", cache, point];
            finish(home.larder(&args), b"").await.assert_fails(1, complaint);
        }
        mount.assert_holds("f", "text");
    });
}

#[test]
fn kill_during_a_callback_frees_a_program_that_waits_in_the_same_directory() {
    isolated(async {
        let (server, [mut mount]) = Mount::several(Caching::Lease).await;
        mount.write("f", "old");
        mount.write("g", "old");
        mount.assert_holds("g", "old");
        let other = Proxy::start(server.address()).await;
        let _held = other.draft("f", &exclusive("w"), "new").await;
        let (before, path) = (mount.proxy.counts().await.server_rpcs, mount.path("f"));
        let removal = tokio::task::spawn_blocking(move || fs::remove_file(path));
        until("the removal waits", async || mount.proxy.counts().await.server_rpcs > before).await;
        // Only a call that has been waiting for a while is known to be in the way.
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        promptly(other.write("g", "new")).await.unwrap();
        promptly(mount.proxy.daemon.kill()).await;
        assert!(promptly(removal).await.unwrap().is_err());
    });
}

#[test]
fn write_through_a_mapping_at_sigterm_is_kept_as_a_conflict() {
    isolated(async {
        let (_server, [mut mount]) = Mount::several(Caching::Lease).await;
        mount.write("f", "old");
        let mut writer = Puppet::open(&mount, "f", "r+").await;
        writer.does(&["map w", "poke new"]).await;
        assert_eq!(mount.proxy.daemon.terminate().await, Some(1));
        assert_eq!(mount.times_mounted(), 0);
        mount.proxy.start_again().await;
        mount.proxy.assert_kept(&[("f", "new")]).await;
    });
}

/// What `work` prints, run by an ordinary user in a folder where that user has mounted `m`.
async fn as_ordinary_user(server: &Server, work: &str) -> String {
    /// Gives the user a FUSE device as udev does on most machines, in a mount namespace of its own.
    const AS_USER: &str = "mount -t tmpfs tmpfs dev; mknod -m 666 dev/fuse c 10 229
        mount --bind dev/fuse /dev/fuse
        exec setpriv --reuid 65534 --regid 65534 --clear-groups --pdeathsig KILL sh -e script";
    let (home, larder, address) = (Sandbox::new(), env!("CARGO_BIN_EXE_larder"), server.address());
    let script = format!(
        "mkdir m; mkfifo ready; export HOME=$PWD XDG_RUNTIME_DIR=$PWD; larder='{larder}'
        \"$larder\" mount m --server {address} --insecure > ready & mount=$!; read -r _ < ready
        {work}
        fusermount3 -u m; wait $mount"
    );
    home.write("script", script);
    home.write("as-user", AS_USER);
    home.sh("mkdir dev; chown 65534 .; unshare --mount sh -e as-user").await.text()
}

/// Any other user than root runs every test of a mount this way.
#[test]
fn ordinary_user_mounts_through_fusermount3() {
    const WORK: &str = "flock m/lock sh -c 'echo text > m/f; ! flock --nonblock m/lock true'
        stat -c %u m/f";
    isolated(async {
        if is_root() {
            let server = Server::start().await;
            assert_eq!(as_ordinary_user(&server, WORK).await, "65534\n");
            server.disk.assert_holds("f", "text\n");
        }
    });
}

#[test]
fn ordinary_users_watcher_hears_of_a_change_made_elsewhere() {
    const WORK: &str = r#"mkfifo said; inotifywait -t 50 -e create --format %f m 2> said &
        exec 3< said; read -r _ <&3; read -r _ <&3
        echo text | "$larder" put - new; wait $!; cat m/new"#;
    isolated(async {
        if std::process::Command::new("inotifywait").arg("--help").output().is_err() {
            skip("inotifywait is not installed");
        } else if is_root() {
            assert_eq!(as_ordinary_user(&Server::start().await, WORK).await, "new\ntext\n");
        }
    });
}
