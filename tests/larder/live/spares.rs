//! The replaced inode that the next edit reuses is never one that somebody else can see.

use std::os::unix::fs::{FileExt, MetadataExt};

use super::*;

/// A server whose file `f` has been edited once, and a proxy that has done that.
async fn edited(server: Server) -> (Server, Proxy, Vec<u8>) {
    let (proxy, mut content) = (Proxy::start(server.address()).await, noise(1, LARGE));
    server.disk.write("f", &content);
    server.until_settled("f").await;
    edit_through(&proxy, "f", &mut content, 0).await;
    (server, proxy, content)
}

#[tokio::test]
async fn reader_on_the_server_a_pin_and_a_backup_link_all_keep_their_version() {
    let (server, proxy, mut content) = edited(Server::start().await).await;
    let other = Proxy::with(server.address(), MIB, &[]).await;
    let (program, seen_by_program) = (server.disk.open("f", "r").unwrap(), content.clone());
    edit_through(&proxy, "f", &mut content, MIB).await;
    let (mut session, seen_by_session) = (other.open("f").await.unwrap(), content.clone());
    edit_through(&proxy, "f", &mut content, 2 * MIB).await;
    std::fs::hard_link(server.disk.path("f"), server.disk.path("backup")).unwrap();
    let backed_up = content.clone();
    for offset in [3 * MIB, 4 * MIB, 5 * MIB] {
        edit_through(&proxy, "f", &mut content, offset).await;
        server.disk.assert_holds("f", &content);
    }

    let mut found = vec![0; LARGE];
    program.read_exact_at(&mut found, 0).unwrap();
    assert_same(&found, &seen_by_program, "the program's file");
    assert_same(&read_all(&mut session).await, &seen_by_session, "the session's version");
    server.disk.assert_holds("backup", backed_up);
    proxy.assert_kept(&[]).await;
}

#[tokio::test]
async fn edits_appends_and_truncations_in_any_order_leave_no_trace_of_a_spare() {
    let (server, proxy, mut content) = edited(Server::start().await).await;
    let (mut rng, mut inodes) = (fastrand::Rng::with_seed(3), std::collections::HashSet::new());
    for round in 0..40 {
        match rng.u8(..8) {
            0 => {
                let tail = noise(round, rng.usize(1..100 * KIB));
                append_through(&proxy, "f", &tail).await;
                content.extend(tail);
            }
            1 => {
                let offset = rng.usize(..content.len() - 1);
                content[offset] ^= 1;
                server.disk.edit("f", offset, &content[offset..=offset]);
            }
            _ => {
                let mut file = proxy.session("f", "r+").await;
                for size in (0..rng.u8(..3)).map(|_| rng.usize(LARGE - MIB..LARGE + MIB)) {
                    file.set_len(size as u64).await.unwrap();
                    content.resize(size, 0);
                }
                let length = rng.usize(1..300 * KIB);
                let bytes = if rng.bool() { noise(round, length) } else { vec![0; length] };
                let offset = rng.usize(..content.len() - length);
                write_at(&mut file, offset, &bytes).await;
                content[offset..][..length].copy_from_slice(&bytes);
                file.close().await.unwrap();
            }
        }
        server.disk.assert_holds("f", &content);
        let found = server.disk.stat("f");
        inodes.insert((found.ino(), found.created().ok()));
    }
    assert!(inodes.len() < 20, "spares were hardly used: {} inodes", inodes.len());
    Proxy::start(server.address()).await.assert_reads("f", &content).await;
}

#[tokio::test]
async fn spare_goes_with_its_file_and_at_a_restart() {
    let (mut server, proxy, mut content) = edited(Server::start().await).await;
    assert_eq!(server.spares().names().len(), 1);
    server.daemon.crash_and_start_again().await;
    assert_eq!(server.spares().names().len(), 0);
    proxy.until_reachable().await;
    edit_through(&proxy, "f", &mut content, MIB).await;
    assert_eq!(server.spares().names().len(), 1);
    proxy.remove_file("f").await.unwrap();
    until("the spare is gone", async || server.spares().names().is_empty()).await;
}

#[tokio::test]
async fn spare_gives_way_to_an_upload_and_to_a_program_on_a_disk_that_fills() {
    let Some(server) = Server::behind(|home| home.small_disk("", 24 * MIB)).await else { return };
    let (server, proxy, mut content) = edited(server).await;
    assert_eq!(server.spares().names().len(), 1);
    let other = noise(2, 15 * MIB);
    proxy.write("other", &other).await.unwrap();
    server.disk.assert_holds("other", other);

    proxy.remove_file("other").await.unwrap();
    until("no version is pinned", async || server.open_files() == 0).await;
    edit_through(&proxy, "f", &mut content, MIB).await;
    assert_eq!(server.spares().names().len(), 1);
    server.disk.write("programs", vec![1; 8 * MIB]);
    until("the spare is gone", async || server.spares().names().is_empty()).await;
    server.disk.assert_holds("f", content);
}
