//! No file gets two servers. A write that is delayed for an hour shows that clients share their leases.

use super::*;

/// `larder serve`, by the user of the far machine.
async fn serve(far: &Far, root: &str) -> Daemon {
    let root = far.path(root).display().to_string();
    let as_its_user = vec!["env".to_owned(), far.state_home()];
    Daemon::start(Sandbox::new(), as_its_user, &["serve", "--root", &root], "127.0.0.1:0").await
}

#[test]
fn laptops_share_a_server_that_ends_after_the_last() {
    isolated(async {
        let Some(far) = Far::start().await else { return };
        let flags = [DELAYED, &["--server-linger", "1s"]].concat();
        let (a, b) =
            tokio::join!(laptop(&far, "far:src", &flags), laptop(&far, "far:src/", &flags));
        until("there is one server", async || far.servers().len() == 1).await;
        a.write("m/f", "stew");
        far.assert_holds("src/f", "soup");
        b.assert_holds("m/f", "stew");

        let servers = far.servers();
        a.run("umount m").await.text();
        b.write("m/g", "last");
        assert_eq!(far.servers(), servers);
        b.run("umount m").await.text();
        far.assert_holds("src/g", "last");
        until("the server ends", async || far.servers().is_empty()).await;
    });
}

#[test]
fn server_of_the_same_user_takes_the_laptops_over_and_is_joined() {
    isolated(async {
        let Some(far) = Far::start().await else { return };
        let early = laptop(&far, "far:src", DELAYED).await;
        early.write("m/early", "1");
        let server = serve(&far, "src").await;
        let as_its_user = ["env".to_owned(), far.state_home()];
        let create = server.home.wrapped(&as_its_user, &["ticket", "create", "ann"]);
        let holder = SecureProxy::with_ticket(finish(create, b"").await.text(), &[]).await;
        assert!(!far.has("src/early"));
        assert_eq!(holder.read("early").await.unwrap(), b"1");

        let late = laptop(&far, "far:src", &[]).await;
        early.write("m/early", "2");
        late.assert_holds("m/early", "2");
        assert_eq!(far.servers(), []);
    });
}

#[test]
fn inner_directory_joins_the_outer_server_also_after_a_reboot() {
    isolated(async {
        let Some(mut far) = Far::start().await else { return };
        far.mkdir("src/sub");
        let outer = laptop(&far, "far:src", &[]).await;
        let inner = laptop(&far, "far:src/sub", DELAYED).await;
        inner.write("m/g", "stew");
        assert!(!far.has("src/sub/g") && !inner.has("m/f"));
        outer.assert_holds("m/sub/g", "stew");

        far.rename("src/sub", "src/away");
        assert!(inner.status("m").await["problems"].to_string().contains("moved or removed"));
        far.rename("src/away", "src/sub");
        until("it is back", async || inner.has("m/g")).await;

        outer.run("umount m").await.text();
        inner.write("m/h", "unsent");
        far.reboot().await;
        until("it is sent", async || inner.run("sync").await.code == Some(0)).await;
        far.assert_holds("src/sub/h", "unsent");
    });
}

#[test]
fn outer_directory_is_refused_while_an_inner_one_is_in_use() {
    isolated(async {
        let Some(far) = Far::start().await else { return };
        far.mkdir("src/sub");
        let laptop = laptop(&far, "far:src/sub", &[]).await;
        laptop.mount(&far, "far:src", "n", &[]).await.assert_fails(1, "src/sub\" lies inside");
        let root = far.path("src").display().to_string();
        run(&far.home, &format!("serve --root {root} --listen 127.0.0.1:0"))
            .await
            .assert_fails(1, "an ssh mount is using");

        laptop.run("umount m").await.text();
        until("it mounts", async || laptop.mount(&far, "far:src", "n", &[]).await.code == Some(0))
            .await;
        laptop.mount(&far, "far:src/sub", "m", &[]).await.text();
        assert_eq!(far.servers().len(), 1);
    });
}

#[tokio::test]
async fn servers_that_a_user_starts_on_overlapping_roots_say_so() {
    let Some(far) = Far::start().await else { return };
    far.mkdir("src/sub");
    let (inner, outer) = (serve(&far, "src/sub").await, serve(&far, "src").await);
    assert!(
        !inner.log().contains("overlaps") && outer.log().contains("overlaps"),
        "{}",
        outer.log()
    );
}

#[test]
fn another_users_server_needs_a_ticket() {
    isolated(async {
        let Some(far) = Far::start().await.filter(|_| is_root()) else { return };
        let Some(server) = Server::unprivileged().await else { return };
        server.disk.mkdir("sub");
        for path in [server.disk.path(""), server.disk.path("sub"), server.daemon.home.path("")] {
            let refused =
                Laptop::new().mount(&far, &format!("far:{}", path.display()), "m", &[]).await;
            refused.assert_fails(1, "a server of user 65534");
            refused.assert_fails(1, "ask that user for a ticket");
        }
        // Root passes the folder's mode, so only its credentials keep it out.
        let door = server.daemon.home.path("state/larder-state-v1/door");
        let mut door = std::os::unix::net::UnixStream::connect(door).unwrap();
        let _ = std::io::Write::write_all(&mut door, &[0; 3]);
        assert!(!matches!(std::io::Read::read(&mut door, &mut [0]), Ok(1)));
    });
}
