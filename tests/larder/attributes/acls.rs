//! A publish gives nobody access that a local write would not, and takes none away.

use crate::harness::*;

/// A server on which `script` has run in the export.
async fn prepared(script: &str) -> Option<Server> {
    let server = Server::start().await;
    if server.disk.sh("touch probe; setfacl -m u:1234:r probe; rm probe").await.code != Some(0) {
        skip("setfacl is missing, or the temporary folder has no ACLs");
        return None;
    }
    server.disk.sh(script).await.text();
    Some(server)
}

async fn access(server: &Server, path: &str) -> String {
    server.disk.sh(&format!("stat -c '%a %g' {path}; getfacl -cn {path}")).await.text()
}

#[tokio::test]
async fn edit_leaves_access_as_it_was() {
    let script = "mkdir d; cd d; touch plain own; chmod 640 plain own
                  setfacl -m u:4321:rw,m::r own; setfacl -d -m u:1234:rw .";
    let Some(server) = prepared(script).await else { return };
    for caching in [Caching::Check, Caching::Delayed] {
        let proxy = caching.start(server.address(), "writer").await;
        for path in ["d/plain", "d/own"] {
            let before = access(&server, path).await;
            proxy.write(path, format!("{caching:?}")).await.unwrap();
            proxy.run("sync").await.text();
            server.disk.assert_holds(path, format!("{caching:?}"));
            assert_eq!(access(&server, path).await, before, "{path}");
        }
    }
}

#[tokio::test]
async fn new_entries_get_the_access_that_local_ones_do() {
    for default in ["u:1234:rwx,o::-", "u:1234:rw,m::r,o::-", "u::rwx,g::rx,o::-"] {
        let Some(server) = prepared(&format!("setfacl -d -m {default} .")).await else { return };
        server.disk.sh("mkdir local; touch local/f").await.text();
        for caching in [Caching::Check, Caching::Delayed] {
            let proxy = caching.start(server.address(), "writer").await;
            // A batch stages the file before it makes the second directory.
            let [top, inner, file] = ["", "/d", "/d/f"].map(|rest| format!("{caching:?}{rest}"));
            proxy.create_dir_with_mode(&top, 0o777).await.unwrap();
            proxy.create_dir_with_mode(&inner, 0o777).await.unwrap();
            proxy.draft(&file, mode("w").mode(0o666), "soup").await.close().await.unwrap();
            proxy.run("sync").await.text();
            for (path, local) in [(top, "local"), (inner, "local"), (file, "local/f")] {
                let expected = access(&server, local).await;
                assert_eq!(access(&server, &path).await, expected, "{path} under {default}");
            }
        }
    }
}

#[test]
fn default_acl_takes_the_place_of_the_umask_on_a_mount() {
    isolated(async {
        let Some(server) = prepared("mkdir plain shared; setfacl -d -m u:1234:rwx shared").await
        else {
            return;
        };
        let make = |top: &str| {
            format!(
                "umask 027; for d in plain shared; do mkdir $d/{top} $d/{top}/d; echo a > $d/{top}/d/f; echo b > $d/{top}.f; done"
            )
        };
        server.disk.sh(&make("local")).await.text();
        for caching in [Caching::Lease, Caching::Delayed] {
            let mount = Mount::with(caching, server.address(), &[]).await;
            mount.sh(&make(&format!("{caching:?}"))).await.text();
            mount.proxy.run("sync").await.text();
            for (parent, rest) in ["plain", "shared"]
                .into_iter()
                .flat_map(|it| ["", "/d", "/d/f", ".f"].map(|rest| (it, rest)))
            {
                let path = format!("{parent}/{caching:?}{rest}");
                let expected = access(&server, &format!("{parent}/local{rest}")).await;
                assert_eq!(access(&server, &path).await, expected, "{path}");
            }
        }
    });
}

#[test]
fn default_acl_counts_in_a_directory_above_a_graft() {
    isolated(async {
        let Some(server) = prepared("setfacl -d -m u:1234:rwx,o::r .").await else { return };
        let other = Server::start().await;
        let graft = format!("/other={}", other.address());
        let mount = Mount::with(Caching::Lease, server.address(), &["--graft", &graft]).await;
        mount.sh("umask 077; mkdir d; touch f").await.text();
        assert_eq!(server.disk.sh("stat -c %a d f").await.text(), "774\n664\n");
    });
}

/// tar and rsync skip their chmod if the mode that they see is the one that they want.
#[test]
fn mode_that_a_mount_shows_for_a_new_entry_is_the_one_on_the_server() {
    isolated(async {
        let Some(server) = prepared("mkdir shared; setfacl -d -m u:1234:rwx,o::r shared").await
        else {
            return;
        };
        for caching in Caching::ALL {
            let mount = Mount::with(caching, server.address(), &[]).await;
            let top = format!("shared/{caching:?}");
            let modes = format!("stat -c %a {top} {top}/d {top}/d/f {top}.f");
            let make =
                format!("umask 077; mkdir {top} {top}/d; exec 3> {top}/d/f 4> {top}.f; {modes}");
            let shown = mount.sh(&make).await.text();
            mount.proxy.run("sync").await.text();
            assert_eq!(shown, "774\n774\n664\n664\n", "{caching:?}");
            assert_eq!(server.disk.sh(&modes).await.text(), shown, "{caching:?}");
        }
    });
}

#[tokio::test]
async fn new_file_takes_nothing_from_the_directory_where_it_was_staged() {
    for (staged_in, published_in) in [("shared", "plain"), ("plain", "shared")] {
        let script = "mkdir shared plain; setfacl -d -m u:1234:rw,o::- shared
                      chgrp 5678 shared || true; chmod g+s shared";
        let Some(server) = prepared(script).await else { return };
        server.disk.rename(staged_in, "d");
        let proxy = Proxy::start(server.address()).await;
        let mut upload = proxy.open_with("d/f", mode("w").mode(0o666)).await.unwrap();
        write_at(&mut upload, 0, &noise(1, 2 * LARGE)).await;
        until("it is staged", async || server.open_files() == 1).await;

        server
            .disk
            .sh(&format!("mv d old; mv {published_in} d; umask 0; touch d/local"))
            .await
            .text();
        upload.close().await.unwrap();
        assert_eq!(access(&server, "d/f").await, access(&server, "d/local").await);
    }
}
