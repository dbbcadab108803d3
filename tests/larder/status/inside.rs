//! Commands that are run inside a mount, or given a path into one.

use crate::harness::*;

/// `m` has the default socket. Each export has `top`, `both`, `sub/both` and `sub/inner`.
async fn two_mounts() -> ([Server; 2], Laptop) {
    let (servers, laptop) = ([Server::start().await, Server::start().await], Laptop::new());
    for (server, point) in servers.iter().zip(["m", "n"]) {
        for name in ["top", "both", "sub/both", "sub/inner"] {
            server.disk.write(name, format!("{point}/{name}"));
        }
        laptop.mount_server(server.address(), point, "").await;
    }
    (servers, laptop)
}

#[test]
fn reading_takes_the_path_that_is_seen_unless_the_exports_works() {
    isolated(async {
        let (_servers, laptop) = two_mounts().await;
        laptop.symlink("n/sub", "shortcut");
        let absolute = |path| laptop.path(path).display().to_string();
        for (directory, path, expected) in [
            ("", "top", "m/top"),
            ("m/sub", "top", "m/top"),
            ("m/sub", "both", "m/both"),
            ("m/sub", "inner", "m/sub/inner"),
            ("m/sub", "../top", "m/top"),
            ("m/sub", "../../n/top", "n/top"),
            ("n", "top", "n/top"),
            ("n/sub", "both", "n/sub/both"),
            ("n/sub", "/both", "m/both"),
            ("", &absolute("m/sub/both"), "m/sub/both"),
            ("m", &absolute("n/both"), "n/both"),
            ("", &absolute("shortcut/inner"), "n/sub/inner"),
        ] {
            assert_eq!(
                laptop.run_in(directory, &["cat", path]).await.text(),
                expected,
                "{path} in {directory}"
            );
        }
        let doubtful = laptop.run_in("m/sub", &["cat", "both"]).await;
        assert!(doubtful.stderr.contains("write /sub/both"), "{doubtful:?}");
        assert_eq!(laptop.run_in("m", &["cat", "both"]).await.stderr, "");
        laptop
            .run_in("", &["cat", &absolute("m/top"), &absolute("n/top")])
            .await
            .assert_fails(2, "different mounts");
    });
}

#[test]
fn change_never_falls_back_to_another_file() {
    isolated(async {
        let ([m, n], laptop) = two_mounts().await;
        laptop.run_in("m/sub", &["rm", "both"]).await.text();
        laptop.run_in("m/sub", &["rm", "both"]).await.assert_fails(1, "write /sub/both");
        assert!(!m.disk.has("both") && m.disk.has("sub/both"));

        laptop.run_in("n", &["rm", "top"]).await.assert_fails(2, "name one with --proxy");
        laptop.run_in("n", &["rm", "/top"]).await.text();
        assert!(!m.disk.has("top") && n.disk.has("top"));

        // The export has the mount point's own path, so this is a path of the export's.
        let mirrored = laptop.path("m/sub/both").display().to_string();
        m.disk.write(&mirrored[1..], "");
        until("it shows", async || laptop.has(&format!("m{mirrored}"))).await;
        laptop.run_in("", &["rm", &mirrored]).await.text();
        laptop.run_in("", &["rm", &mirrored]).await.assert_fails(1, "write /sub/both");
        let first = mirrored.split('/').nth(1).unwrap();
        laptop.run_in("", &["rm", "-r", first]).await.text();
        laptop.run_in("", &["rm", "-f", &mirrored]).await.text();
        assert!(m.disk.has("sub/both"));

        laptop
            .run_in("", &["mkdir", "-p", laptop.path("n/new/deep").to_str().unwrap()])
            .await
            .text();
        assert!(n.disk.has("new/deep") && !m.disk.has(first));
        laptop.run_in("n/sub", &["mv", "inner", "moved"]).await.text();
        laptop.run_in("", &["rm", laptop.path("m/sub/inner").to_str().unwrap()]).await.text();
        assert!(n.disk.has("sub/moved") && !m.disk.has("sub/inner"));
    });
}

#[test]
fn proxy_is_named_by_its_mount_point_and_paths_are_then_the_exports() {
    isolated(async {
        let ([_m, n], laptop) = two_mounts().await;
        assert_eq!(
            laptop.run_in("m/sub", &["--proxy", "../../n", "cat", "both"]).await.text(),
            "n/both"
        );
        assert_eq!(laptop.run_in("n/sub", &["--proxy", ".", "cat", "both"]).await.text(), "n/both");
        assert_eq!(
            laptop.run_in("n/sub", &["stats", "--json"]).await.json()["servers"][0]["address"],
            n.address()
        );
        laptop
            .run_in("n/sub", &["--proxy", ".", "cat", "inner"])
            .await
            .assert_fails(1, "write /sub/inner");
        laptop.run("--proxy . ls").await.assert_fails(1, "no mount of yours");
    });
}

#[test]
fn plain_proxy_keeps_the_commands_that_it_has_always_had() {
    isolated(async {
        let (plain, mounted, laptop) =
            (Server::start().await, Server::start().await, Laptop::new());
        plain.disk.write("f", "plain");
        mounted.disk.write("f", "mounted");
        mounted.disk.write("g", "mounted");
        laptop.mkdir("larder");
        let usual = format!("unix:{}", laptop.path("larder/proxy.sock").display());
        let _proxy = Daemon::start(
            Sandbox::new(),
            Vec::new(),
            &["proxy", "--insecure", "--server", plain.address()],
            &usual,
        )
        .await;
        laptop.mount_server(mounted.address(), "m", "").await;
        let read = laptop.run_in("m", &["cat", "f"]).await;
        assert!(read.stderr.contains("/m/f, give --proxy"), "{read:?}");
        assert_eq!(
            [read.text(), laptop.run_in("m", &["cat", "g"]).await.text()],
            ["plain", "mounted"]
        );
    });
}
