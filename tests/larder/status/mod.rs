//! `larder status`, and commands that have several mounts to choose from.

mod inside;

use std::os::fd::AsFd;

use rustix::fs::{FlockOperation, flock};
use serde_json::{Value, json};

use crate::harness::*;

const DELAYED: &str = "--write delayed --write-delay 1h";

#[test]
fn each_mount_and_proxy_is_shown_with_what_it_has_not_sent() {
    isolated(async {
        let (a, b, laptop) = (Server::start().await, Server::start().await, Laptop::new());
        assert_eq!(laptop.run("status --json").await.json(), json!([]));
        laptop.mount_server(a.address(), "m", "").await;
        laptop.mount_server(b.address(), "n", DELAYED).await;
        let as_its_user =
            vec!["env".to_owned(), format!("XDG_STATE_HOME={}", laptop.path("").display())];
        let proxy = SecureProxy::launch(
            Sandbox::new(),
            as_its_user,
            &["--insecure", "--server", a.address()],
        )
        .await;
        laptop.write("n/note\x1b[2J", "soup");

        let all = laptop.run("status --json").await.json();
        let keys =
            ["mountpoint", "server", "mode", "reachable", "lease_held", "unsent_files", "unsent"];
        let rows = all
            .as_array()
            .unwrap()
            .iter()
            .map(|it| Value::from_iter(keys.map(|key| it[key].clone())));
        let expected = json!([
            [null, a.address(), "check", true, false, 0, []],
            [laptop.path("m"), a.address(), "lease", true, true, 0, []],
            [laptop.path("n"), b.address(), "delayed", true, true, 1, ["/note\x1b[2J"]],
        ]);
        assert_eq!(Value::from_iter(rows), expected);
        assert_eq!(format!("unix:{}", all[0]["socket"].as_str().unwrap()), proxy.daemon.address());
        assert!(
            all[2]["round_trip_ms"].as_f64() > Some(0.0)
                && all[2]["cache_bytes"].as_u64() > Some(0)
        );
        let text = laptop.run("status --proxy n").await.text();
        assert!(
            text.contains("/n/note") && !text.contains('\x1b') && !text.contains(a.address()),
            "{text}"
        );

        b.disk.write("note\x1b[2J", "stew");
        assert_eq!(laptop.run("sync").await.code, Some(1));
        let status = laptop.status("n").await;
        assert_eq!(
            (&status["conflict_count"], &status["conflicts"][0]["reason"]),
            (&json!(1), &json!("unsent"))
        );
    });
}

#[test]
fn silent_server_shows_long_before_the_timeout() {
    isolated(async {
        let (server, laptop) = (Server::with_term(TERM).await, Laptop::new());
        server.disk.write("f", "soup");
        laptop.mount_server(server.address(), "m", "--timeout 1h").await;
        server.daemon.freeze().await;
        assert_eq!(laptop.status("m").await["reachable"], false);
        assert!(laptop.run("status").await.text().contains("DOWN"));
        until("the lease is lost", async || laptop.run("status").await.text().contains("NO LEASE"))
            .await;

        let read = async {
            let call = waiting(&laptop).await;
            server.daemon.thaw();
            call
        };
        let (read, call) = tokio::join!(laptop.sh("cat m/f"), read);
        assert_eq!((read.text(), &call["program"]), ("soup".to_owned(), &json!("cat")));
        assert_eq!(call["on"], json!(["the server, which is out of reach"]));
        until("it is back", async || laptop.status("m").await["reachable"] == true).await;
    });
}

/// The first call that waits on the mount `m`.
async fn waiting(laptop: &Laptop) -> Value {
    waiting_for(laptop, "").await
}

async fn waiting_for(laptop: &Laptop, whom: &str) -> Value {
    let mut call = Value::Null;
    until(("a call waits for", whom), async || {
        call = laptop.status("m").await["waiting"][0].clone();
        call["on"][0].as_str().is_some_and(|on| on.contains(whom))
    })
    .await;
    call
}

#[test]
fn waiting_call_names_whom_it_waits_for() {
    isolated(async {
        let (server, laptop) = (Server::with_term(ENDLESS).await, Laptop::new());
        server.disk.write("f", "soup");
        laptop.mount_server(server.address(), "m", "").await;
        let other = Caching::Lease.start(server.address(), "ann").await;

        other.assert_reads("f", "soup").await;
        other.daemon.freeze().await;
        let (changed, call) = tokio::join!(laptop.sh("chmod 600 m/f"), async {
            let call = waiting_for(&laptop, "ann, which has not answered").await;
            other.daemon.thaw();
            call
        });
        assert_eq!(
            (changed.code, &call["call"], &call["path"]),
            (Some(0), &json!("set-attributes"), &json!("/f"))
        );

        let mut session = other.open_with("f", &exclusive("r+")).await.unwrap();
        let (edited, call) = tokio::join!(laptop.sh("flock m/f true"), async {
            let call = waiting_for(&laptop, "ann, which has it locked").await;
            session.close().await.unwrap();
            call
        });
        assert_eq!(
            (edited.code, &call["call"], &call["program"]),
            (Some(0), &json!("lock"), &json!("flock"))
        );

        for (holder, whom) in [
            (server.disk.path("f"), "a program on the server"),
            (laptop.path("m/f"), "another program here"),
        ] {
            let held = std::fs::File::open(holder).unwrap();
            flock(held.as_fd(), FlockOperation::LockExclusive).unwrap();
            let release = async {
                waiting_for(&laptop, whom).await;
                flock(held.as_fd(), FlockOperation::Unlock).unwrap();
            };
            tokio::join!(laptop.sh("flock m/f true"), release).0.text();
        }
        assert_eq!(laptop.status("m").await["waiting"], json!([]));
    });
}

#[test]
fn mount_that_has_died_is_shown_until_it_is_cleared() {
    isolated(async {
        let (server, laptop) = (Server::start().await, Laptop::new());
        laptop.mount_server(server.address(), "m", "").await;
        laptop.crash().await;
        let status = laptop.status("m").await;
        assert_eq!((&status["running"], &status["reachable"]), (&json!(false), &json!(false)));
        laptop.run("umount m").await.text();
        assert_eq!(laptop.run("status --json").await.json(), json!([]));
    });
}
