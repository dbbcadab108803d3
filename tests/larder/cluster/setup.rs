//! Starting servers, their tickets, and moving an export in and out.

use std::time::{Duration, UNIX_EPOCH};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use super::{Pair, assert_unreachable, server};
use crate::harness::*;
use crate::trees::assert_same_tree;

/// Words that make a command look for a cloud's metadata at `listener`, and nowhere else.
fn cloud_at(listener: &TcpListener) -> Vec<String> {
    vec![
        "env".to_owned(),
        format!("AWS_METADATA_ENDPOINT=http://{}", listener.local_addr().unwrap()),
    ]
}

#[tokio::test]
async fn without_keys_a_server_refuses_to_start_and_asks_nobody() {
    let (listener, home) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Sandbox::new());
    let at = listener.local_addr().unwrap();
    let line = format!(
        "serve --metadata postgres://ann@{at}/x --chunks s3://b/p --s3-endpoint http://{at}"
    );
    let command = home.wrapped(&cloud_at(&listener), &line.split(' ').collect::<Vec<_>>());
    finish(command, b"").await.assert_fails(1, "--s3-instance-credentials");
    assert!(listener.into_std().unwrap().accept().is_err(), "it has connected");
}

#[tokio::test]
async fn flags_that_do_not_go_together_are_refused_and_no_password_is_repeated() {
    for (line, subject) in [
        ("serve", "--root"),
        ("serve --metadata postgres://ann:hush@db/x", "--chunks"),
        (
            "serve --root . --metadata postgres://ann:hush@db/x --chunks s3://b",
            "cannot be used with",
        ),
        ("serve --root . --gc-grace 0s", "between 1s and"),
        ("fsck", "--metadata and --chunks"),
        ("fsck postgres://ann:hush@db/x", "(a URL)"),
        ("proxy --server 127.0.0.1:1,", "HOST:PORT"),
    ] {
        let outcome = run(&Sandbox::new(), line).await;
        outcome.assert_fails(2, subject);
        assert!(!outcome.stderr.contains("hush"), "{outcome:?}");
    }
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn instance_credentials_are_used_once_they_are_asked_for() {
    let (backend, cloud) = (Backend::new().await, TcpListener::bind("127.0.0.1:0").await.unwrap());
    let (wrapper, keys) = (cloud_at(&cloud), Backend::keys());
    let [id, secret] = [1, 2].map(|at| keys[at].split_once('=').unwrap().1.to_owned());
    let answering = tokio::spawn(async move {
        let keys = serde_json::json!({
            "AccessKeyId": id, "SecretAccessKey": secret, "Token": "t", "Expiration": "2999-01-01T00:00:00Z",
        });
        for body in ["token".to_owned(), "role".to_owned(), keys.to_string()] {
            let (mut stream, mut head) = (cloud.accept().await.unwrap().0, Vec::new());
            while !head.ends_with(b"\r\n\r\n") {
                head.push(stream.read_u8().await.unwrap());
            }
            let reply = format!(
                "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}",
                body.len()
            );
            stream.write_all(reply.as_bytes()).await.unwrap();
        }
    });
    let line = format!("serve --insecure --s3-instance-credentials {}", backend.flags());
    let args: Vec<_> = line.split(' ').collect();
    let server = Daemon::start(Sandbox::new(), wrapper, &args, "127.0.0.1:0").await;
    Proxy::start(server.address()).await.write("f", "soup").await.unwrap();
    promptly(answering).await.unwrap();
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn wrong_database_or_bucket_is_refused_with_its_cause() {
    let backend = Backend::new().await;
    backend.run("fsck").await.assert_fails(1, "holds no export");
    server(&backend, ENDLESS, &[]).await.stop().await;
    let (url, _) = backend.metadata.split_once("&sslrootcert").unwrap();
    let password = url.split([':', '@']).nth(2).unwrap();
    let with = |metadata: String| Backend { metadata, ..backend.clone() };
    for (wrong, cause) in [
        (with(url.to_owned()), "?sslrootcert=FILE"),
        (
            with(backend.metadata.replace("127.0.0.1", "localhost") + "&hostaddr=127.0.0.1"),
            "not valid for name",
        ),
        (with(format!("{url}&sslrootcert=absent.pem")), "absent.pem"),
        (with(backend.metadata.replace(password, "hush")), "password authentication failed"),
        (with(backend.metadata.replace(&format!(":{password}"), "")), "set PGPASSWORD"),
        (Backend { prefix: "other".to_owned(), ..backend.clone() }, "is not in s3://larder/other"),
    ] {
        let outcome = wrong.run("serve --listen 127.0.0.1:0").await;
        outcome.assert_fails(1, cause);
        assert!(!outcome.stderr.contains(password) && !outcome.stderr.contains("hush"));
    }
    let plain = with(url.replace("verify-full", "disable"));
    plain.run("fsck").await.bytes();

    let foreign = Backend::new().await;
    foreign.sql("CREATE SCHEMA larder; CREATE TABLE recipes ()").await;
    foreign.run("serve --listen 127.0.0.1:0").await.assert_fails(1, "did not make");
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn one_ticket_names_every_server_works_on_each_and_is_revoked_on_each() {
    let (backend, home) = (Backend::new().await, Sandbox::new());
    let mut servers = [backend.server(&[]).await, backend.server(&[]).await];
    let ticket = async |words: &str| {
        run(&home, &format!("ticket {words} --metadata {}", backend.metadata)).await
    };
    let ann = SecureProxy::with_ticket(ticket("create ann").await.text(), &[]).await;
    let bob = SecureProxy::with_ticket(ticket("create bob --read-only").await.text(), &[]).await;
    ticket("create ann").await.assert_fails(1, "there is a ticket");
    run(&servers[0].home, "ticket create eve").await.assert_fails(1, "--metadata");
    ann.write("f", "soup").await.unwrap();
    assert_eq!(errno(bob.write("f", "stew").await), "EROFS");

    servers[0].stop().await;
    ann.write("f", "pie").await.unwrap();
    assert!(servers[1].log().contains("publish ticket=\"ann\""));
    let as_its_user =
        owned(&["env", &format!("XDG_STATE_HOME={}", servers[1].home.path("").display())]);
    let own = SecureProxy::launch(Sandbox::new(), as_its_user, &[]).await;
    assert_eq!(own.read("f").await.unwrap(), b"pie");

    assert_eq!(ticket("list --json").await.json()[1]["read_only"], true);
    ticket("revoke ann").await.bytes();
    until("it is revoked", async || errno(ann.read("f").await) == "EACCES").await;
    assert_eq!(bob.read("f").await.unwrap(), b"pie");
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn standby_says_where_to_go_and_shows_as_not_active() {
    let pair = Pair::start(ENDLESS, &[]).await;
    let proxy = Proxy::with(pair.servers[1].address(), MIB, &["--timeout", "1s"]).await;
    assert_unreachable(
        proxy.read("f").await,
        &format!("stands by for {}", pair.servers[0].address()),
    );
    for (server, expected) in pair.servers.iter().zip([1, 0]) {
        assert_eq!(Scraper::plain(server).metric("larder_server_active").await, expected);
    }
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn server_of_another_export_in_the_list_is_never_followed() {
    let (mut ours, other) = (Pair::start(ENDLESS, &[]).await, Pair::start(ENDLESS, &[]).await);
    let relay = Relay::start(other.servers[0].address()).await;
    relay.cut();
    let addresses = format!("{},{}", ours.servers[0].address(), relay.address());
    let proxy = Proxy::with(&addresses, MIB, &["--timeout", "2s"]).await;
    proxy.write("f", "soup").await.unwrap();
    relay.mend();
    ours.servers[0].stop().await;
    until("it warns", async || proxy.daemon.log().contains("is not in one cluster")).await;
    assert_eq!(errno(proxy.read("f").await), "EHOSTUNREACH");
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn tree_moves_in_and_out_intact_and_is_renamed_in_two_rows() {
    let (directory, pair) = (Server::start().await, Pair::start(ENDLESS, &[]).await);
    let graft = format!("/cluster={}", pair.addresses());
    let proxy = Proxy::with(directory.address(), 16 * MIB, &["--graft", &graft]).await;
    let (disk, mut rng) = (&directory.disk, fastrand::Rng::with_seed(1));
    for number in 0..120 {
        let name = format!("tree/{}/{}/file {number}", number % 5, number % 3);
        disk.write(
            &name,
            noise(number, if number == 0 { LARGE } else { rng.usize(..1 << (number % 18)) }),
        );
        disk.chmod(&name, rng.choice([0o644, 0o755, 0o400]).unwrap());
        disk.set_modified(&name, UNIX_EPOCH + Duration::from_nanos(rng.u64(..1 << 60)));
    }
    disk.sh("cd tree; ln -s 0/0 near; ln -s nowhere dangling; mkdir -m 500 empty; touch -h -d @-86400.5 near").await.bytes();
    for line in ["get -r tree out", "put -r out cluster/tree", "mv cluster/tree cluster/moved"] {
        proxy.run(line).await.bytes();
    }
    let touched =
        "SELECT count(*) FROM nodes WHERE xmin = (SELECT xmin FROM nodes WHERE name = 'moved')";
    assert_eq!(pair.backend.sql(touched).await, "2");
    for line in ["get -r cluster/moved again", "put -r again back"] {
        proxy.run(line).await.bytes();
    }
    assert_same_tree(&disk.path("back"), &disk.path("tree"));
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn keys_from_a_file_with_crlf_work_and_wrong_ones_are_refused() {
    let (backend, home) = (Backend::new().await, Sandbox::new());
    server(&backend, ENDLESS, &[]).await.stop().await;
    let password = backend.metadata.split([':', '@']).nth(2).unwrap();
    let line = format!("fsck {}", backend.flags()).replace(&format!(":{password}"), "");
    let with = async |suffix: &str| {
        let mut keys = Backend::keys();
        keys[1..].iter_mut().for_each(|key| key.push_str(suffix));
        keys.push(format!("PGPASSWORD={password}\r"));
        finish(home.wrapped(&keys, &line.split(' ').collect::<Vec<_>>()), b"").await
    };
    with("\r").await.bytes();
    with("\nx").await.assert_fails(1, "aws_access_key_id");
    with("x").await.assert_fails(1, "refuses the credentials");
}
