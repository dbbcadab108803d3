//! Disks that come and go under a server.

use std::os::unix::fs::MetadataExt;

use larder_proto::{ChunkId, wire};

use super::machine::Machine;
use crate::harness::*;

const REFUSAL: &str = "is no longer the directory that the server exports";

async fn export_id(server: &Server) -> u64 {
    server.raw().await.ping(wire::PingRequest::default()).await.unwrap().into_inner().export_id
}

async fn attributes(server: &Server, path: &'static str) -> wire::Attributes {
    let request = wire::LookupRequest { path: path.into(), ..Default::default() };
    server.raw().await.lookup(request).await.unwrap().into_inner().attributes.unwrap()
}

async fn until_synced(proxy: &Proxy) {
    until("sync succeeds", async || proxy.sync().await.is_ok()).await;
}

#[tokio::test]
async fn server_refuses_while_its_root_is_another_directory_and_unsent_writes_wait() {
    let cases = [
        ("true", "mount -t tmpfs disk export", "umount export"),
        (
            "mkdir aside; mount -t tmpfs disk export; mount --bind export aside",
            "umount -l export",
            "mount --bind aside export",
        ),
        ("true", "mv export aside; mkdir export", "rmdir export; mv aside export"),
        ("true", "mv export aside", "mv aside export"),
    ];
    for (prepare, change, undo) in cases {
        let prepare = |machine: &mut Machine| drop(machine.sh(prepare));
        let Some((server, machine)) = Machine::serve(&[], prepare).await else { return };
        machine.sh("printf old | tee export/cached > export/delayed");
        let writer = Proxy::start(server.address()).await;
        let holder = Caching::Lease.start(server.address(), "holder").await;
        let delayer = Caching::Delayed.start(server.address(), "delayer").await;
        holder.warm_view(&["cached"]).await;
        delayer.write("delayed", "new").await.unwrap();

        machine.sh(change);
        writer.run_with_input("put - new", b"soup").await.assert_fails(1, REFUSAL);
        assert_eq!(errno(writer.create_dir("new").await), "EIO", "{change}");
        assert_eq!(delayer.run("sync").await.code, Some(1), "{change}");
        until(change, async || errno(holder.read("cached").await) == "EIO").await;

        machine.sh(undo);
        until_synced(&delayer).await;
        assert_eq!(machine.sh("cd export; grep -r . | sort"), "cached:old\ndelayed:new");
        holder.assert_reads("cached", "old").await;
        writer.assert_kept(&[]).await;
    }
}

#[tokio::test]
async fn server_does_not_start_on_the_empty_mount_point_of_its_disk() {
    let prepare = |machine: &mut Machine| drop(machine.sh("mount -t tmpfs disk export"));
    let Some((mut server, machine)) = Machine::serve(&[], prepare).await else { return };
    let on_disk = export_id(&server).await;
    server.daemon.stop().await;
    machine.sh("umount export");

    let line = "serve --root export --state-dir state --insecure --listen 127.0.0.1:0";
    let words: Vec<_> = line.split(' ').collect();
    let start = server.daemon.home.wrapped(&machine.wrapper(), &words);
    finish(start, b"").await.assert_fails(1, "is not mounted");

    machine.sh("touch export/moved-here");
    server.daemon.start_again().await;
    assert_ne!(export_id(&server).await, on_disk);
}

#[tokio::test]
async fn another_disk_at_the_same_path_is_another_export() {
    let Some((mut server, machine)) = Machine::serve_with_disks("mount -o loop a export").await
    else {
        return;
    };
    let mut ids = vec![export_id(&server).await];
    for disk in ["b", "a", "b"] {
        server.daemon.stop().await;
        machine.sh(&format!("umount export; mount -o loop {disk} export"));
        server.daemon.start_again().await;
        ids.push(export_id(&server).await);
    }
    assert_ne!(ids[0], ids[1]);
    assert_eq!(ids[..2], ids[2..]);
}

#[tokio::test]
async fn mount_and_unmount_below_the_root_reach_a_lease_holder() {
    let Some((server, machine)) = Machine::serve(&[], |_| {}).await else { return };
    // The space is escaped in the kernel's table of mounts.
    machine.sh("mkdir -p 'export/a b/d' other; cd export; echo under > 'a b/d/f'");
    machine.sh("echo bound > other/f");
    let holder = Caching::Lease.start(server.address(), "holder").await;
    let checker = Proxy::start(server.address()).await;
    let paths = ["a b/d", "a b/d/f"];
    for change in [
        "mount -t tmpfs disk 'export/a b/d'",
        "umount 'export/a b/d'",
        "mount --bind other 'export/a b'",
        "umount 'export/a b'",
        "mount --bind other/f 'export/a b/d/f'",
    ] {
        let before = holder.view(&paths).await;
        machine.sh(change);
        let truth = checker.view(&paths).await;
        assert_ne!(truth, before, "{change}");
        until(change, async || holder.view(&paths).await == truth).await;
    }
}

#[tokio::test]
async fn unsent_write_is_published_on_a_disk_that_has_another_device_number() {
    for (point, restarts) in [("export", true), ("export", false), ("export/d", true)] {
        let mounts = format!("mkdir export/d; mount -o loop a {point}; mkdir -p export/d");
        let Some((mut server, machine)) = Machine::serve_with_disks(&mounts).await else { return };
        machine.sh("printf old > export/d/f");
        let proxy = Caching::Delayed.start(server.address(), "owner").await;
        proxy.write("d/f", "new").await.unwrap();
        let before = (export_id(&server).await, proxy.counts().await.unsent_files);

        if restarts {
            server.daemon.kill().await;
        }
        machine.plug_in_elsewhere("a", point);
        if restarts {
            server.daemon.start_again().await;
        }
        until_synced(&proxy).await;
        assert_eq!((export_id(&server).await, 1), before);
        assert_eq!(machine.sh("cat export/d/f"), "new", "{point}");
        proxy.assert_kept(&[]).await;
    }
}

#[tokio::test]
async fn versions_last_on_a_file_system_that_has_no_uuid() {
    for point in ["export", "export/d"] {
        let prepare = |machine: &mut Machine| machine.bindfs(&[], "source", point);
        let Some((mut server, mut machine)) = Machine::serve(&["bindfs"], prepare).await else {
            return;
        };
        machine.sh("mkdir -p export/d aside; touch export/d/f");
        let before = (export_id(&server).await, attributes(&server, "d/f").await);
        server.daemon.stop().await;
        // It keeps its device number, so the next mount gets another.
        machine.sh(&format!("mount --bind {point} aside; umount {point}"));
        machine.bindfs(&[], "source", point);
        server.daemon.start_again().await;
        assert_eq!((export_id(&server).await, attributes(&server, "d/f").await), before);
    }
}

#[tokio::test]
async fn files_of_a_disk_and_of_its_snapshot_have_different_ids() {
    let mounts = "mount -o loop a export; mkdir export/copy; touch export/f; umount export
                  cp a b; mount -o loop a export; mount -o loop b export/copy";
    let Some((server, _machine)) = Machine::serve_with_disks(mounts).await else { return };
    assert_ne!(attributes(&server, "f").await.file_id, attributes(&server, "copy/f").await.file_id);
}

/// Caches of the first release hold these with their unsent writes.
#[tokio::test]
async fn versions_and_file_ids_are_those_of_the_first_release() {
    let Some((server, machine)) = Machine::serve(&[], |_| {}).await else { return };
    machine.sh("mkdir export/d; mount -t tmpfs disk export/d; echo soup | tee export/f export/d/f");
    for path in ["f", "d/f"] {
        let (file, found) = (server.disk.stat(path), attributes(&server, path).await);
        let times = [file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec()];
        let facts =
            [file.dev(), file.ino(), file.size()].into_iter().chain(times.map(|it| it as _));
        let digest = ChunkId::of(&facts.flat_map(u64::to_le_bytes).collect::<Vec<_>>()).0;
        assert_eq!(found.version, &digest[..16], "{path}");
        assert_eq!(found.file_id, file.ino() ^ file.dev().rotate_right(20), "{path}");
    }
}

/// As on Btrfs, the kernel lists an overlay's locks under another device than `stat` gives.
#[tokio::test]
async fn flock_of_a_program_shows_on_its_own_file_only_whatever_the_device_numbers() {
    let prepare = "for disk in lower upper twin; do mkdir $disk; mount -t tmpfs disk $disk; done
        touch lower/f twin/f; mkdir upper/files upper/work
        mount -t overlay -o lowerdir=lower,upperdir=upper/files,workdir=upper/work,xino=off x export";
    let prepare = |machine: &mut Machine| drop(machine.sh(prepare));
    let Some((server, _machine)) = Machine::serve(&[], prepare).await else { return };
    let in_the_way_of = async |shared| {
        let path = || "f".into();
        let wanted = Some(wire::FileLock { path: path(), shared, ..Default::default() });
        let request = wire::TestOwnerRequest { path: path(), proxy: 1, wanted };
        let reply = server.raw().await.test_owner(request).await.unwrap().into_inner();
        reply.is_another.then_some(if reply.shared { "shared" } else { "exclusive" })
    };
    let [file, twin] = ["export", "twin"].map(|it| server.daemon.sees(it).open("f", "r").unwrap());

    // The first file of each tmpfs has the same inode number.
    twin.lock().unwrap();
    assert_eq!([in_the_way_of(true).await, in_the_way_of(false).await], [None, None]);
    file.lock_shared().unwrap();
    assert_eq!([in_the_way_of(true).await, in_the_way_of(false).await], [None, Some("shared")]);
    file.lock().unwrap();
    assert_eq!([in_the_way_of(true).await, in_the_way_of(false).await], [Some("exclusive"); 2]);
}

/// As on a remote file system, names in /proc come and go with no inotify event.
#[tokio::test]
async fn file_system_that_is_not_known_to_be_local_gets_no_lease() {
    let prepare = "mkdir export/proc; mount --rbind /proc export/proc; touch export/local";
    let prepare = |machine: &mut Machine| drop(machine.sh(prepare));
    let Some((server, _machine)) = Machine::serve(&[], prepare).await else { return };
    let holder = Caching::Lease.start(server.address(), "holder").await;
    let mut child =
        tokio::process::Command::new("sleep").arg("60").kill_on_drop(true).spawn().unwrap();
    let path = format!("proc/{}", child.id().unwrap());
    assert_eq!(errno(holder.metadata(&path).await), "ok");
    child.kill().await.unwrap();
    assert_eq!(errno(holder.metadata(&path).await), "ENOENT");
    holder.warm_view(&["local"]).await;
}

#[tokio::test]
async fn systemd_unit_requires_the_disks_that_its_settings_name() {
    let home = Sandbox::new();
    home.write("server-plain.env", "LARDER_ROOT=/old\nLARDER_ROOT=/srv/a\n#LARDER_STATE_DIR=/no\n");
    home.write("server-odd.env", "LARDER_ROOT=\"/srv/my 100%\" \nLARDER_STATE_DIR='/state'");
    home.write("server-cluster.env", "LARDER_CHUNKS=s3://bucket\n");
    let generator = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/systemd/larder-generator");
    home.sh(&format!("LARDER_SETTINGS_DIR=. '{generator}' units")).await.text();
    let expected = r#"larder-server@odd.service.d/disks.conf:RequiresMountsFor="/srv/my 100%%"
larder-server@odd.service.d/disks.conf:RequiresMountsFor="/state"
larder-server@plain.service.d/disks.conf:RequiresMountsFor="/srv/a"
"#;
    assert_eq!(home.sh("cd units; grep Requires */*").await.text(), expected);
}
