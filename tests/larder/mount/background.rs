//! `--background`, `larder umount`, and lines of /etc/fstab.

use crate::harness::*;

const DELAYED: &str = "--write delayed --write-delay 1h";

#[test]
fn background_returns_with_the_mounts_error() {
    isolated(async {
        let (server, laptop) = (SecureServer::start(&[]).await, Laptop::new());
        laptop.write("ticket", server.ticket("ann").await);
        laptop.run("mount missing --background --ticket ticket").await.assert_fails(1, "missing");
        laptop
            .run("mount m --background --ticket ticket --insecure")
            .await
            .assert_fails(2, "--insecure");
        run(&server.0.home, "ticket revoke ann").await.text();
        laptop
            .run("mount m --background --ticket ticket")
            .await
            .assert_fails(1, "refuses the ticket");
        assert!(!laptop.is_mounted("m") && laptop.is_idle());
    });
}

#[test]
fn umount_waits_for_the_writes_and_the_end_and_refuses_a_mount_in_use() {
    isolated(async {
        let (server, laptop) = (Server::start().await, Laptop::new());
        for round in ["first", "second"] {
            laptop
                .mount_server(server.address(), "m", &format!("{DELAYED} --cache-dir cache"))
                .await;
            let shown = laptop.sh("df --output=source,fstype m | tail -1").await.text();
            assert_eq!(Vec::from_iter(shown.split_whitespace()), [server.address(), "fuse.larder"]);
            laptop.run_in("m", &["umount", "."]).await.assert_fails(1, "is in use");
            laptop.write("m/f", round);
            laptop.run("umount m/").await.text();
            server.disk.assert_holds("f", round);
            assert!(!laptop.is_mounted("m"));
        }
        laptop.run("umount m").await.assert_fails(1, "no Larder is mounted");
    });
}

#[test]
fn umount_without_a_server_says_what_is_left_and_keeps_it() {
    isolated(async {
        let (mut server, laptop) = (Server::start().await, Laptop::new());
        laptop.mount_server(server.address(), "m", &format!("{DELAYED} --timeout 2s")).await;
        laptop.write("m/f", "soup");
        server.daemon.kill().await;
        laptop.run("umount m").await.assert_fails(1, "unsent");
        assert!(!laptop.is_mounted("m"));
        assert!(laptop.status("m").await["error"].as_str().unwrap().contains("unsent writes"));

        server.daemon.start_again().await;
        laptop.mount_server(server.address(), "m", "").await;
        laptop.run("umount m").await.text();
        server.disk.assert_holds("f", "soup");
    });
}

/// With the real mount(8), in a namespace whose /sbin has the package's links.
#[test]
fn fstab_lines_mount_once_and_unmount_cleanly() {
    const SCRIPT: &str = r#"export HOME=$PWD/ XDG_RUNTIME_DIR=$PWD XDG_STATE_HOME=$PWD
        mount --bind sbin /sbin
        mount --fstab fstab --all; mount --fstab fstab --all
        findmnt --noheadings --raw --types fuse.larder --output SOURCE,TARGET,VFS-OPTIONS | grep -F "$PWD"
        stat -c %u:%g m/f; cat n/f
        echo stew > m/g; umount m n
        ! mount -t larder -o colour=red far:src m 2> refusal"#;
    isolated(async {
        let Some(far) = Far::start().await.filter(|_| is_root()) else { return };
        let (server, laptop) = (SecureServer::start(&[]).await, Laptop::new());
        laptop.mkdir("sbin");
        for name in ["mount.larder", "mount.fuse.larder", "umount.fuse.larder"] {
            laptop.symlink(env!("CARGO_BIN_EXE_larder"), &format!("sbin/{name}"));
        }
        laptop.write("ticket", server.ticket("ann").await);
        let (home, ssh) = (laptop.path("").display().to_string(), far.ssh().replace(' ', "\\040"));
        let fstab = format!(
            "far:src {home}m larder _netdev,x-systemd.automount,ssh={ssh},write=delayed,write-delay=1h,allow_other,uid=7,gid=8 0 0\n\
             {home}ticket {home}n fuse.larder defaults,ro,noexec,cache_size=1GiB 0 0\n"
        );
        laptop.write("fstab", fstab);
        laptop.write("script", SCRIPT);
        let expected = format!(
            "far:src {home}m rw,nosuid,nodev,noatime\n{home}ticket {home}n ro,nosuid,nodev,noexec,noatime\n7:8\nsoup"
        );
        assert_eq!(laptop.sh("unshare --mount sh -e script").await.text(), expected);
        far.assert_holds("src/g", "stew\n");
        assert!(std::fs::read_to_string(laptop.path("refusal")).unwrap().contains("\"colour\""));
    });
}
