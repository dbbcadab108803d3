//! What is below a renamed directory costs no more than before, whether or not the rename is sent.

use larder_client::AttributeUpdate;

use crate::harness::*;

const FILES: [&str; 4] = ["a/f", "a/deep/f", "b/f", "b/deep/f"];

/// Each file holds its first name. The proxy has a delegation, and has read nothing below the root.
async fn with_trees() -> (Server, Proxy) {
    let server = Server::with_term(ENDLESS).await;
    for name in FILES {
        server.disk.write(name, name);
    }
    server.until_settled("b/deep/f").await;
    let proxy = Caching::Delayed.start(server.address(), "owner").await;
    proxy.write("first", "").await.unwrap();
    proxy.sync().await.unwrap();
    (server, proxy)
}

async fn read_trees(proxy: &Proxy) {
    for directory in ["", "a", "a/deep", "b", "b/deep"] {
        proxy.read_dir(directory).await.unwrap().collect().await.unwrap();
    }
    for name in FILES {
        proxy.assert_reads(name, name).await;
    }
}

async fn swap(proxy: &Proxy) {
    for (from, to) in [("a", "spare"), ("b", "a"), ("spare", "b")] {
        proxy.rename(from, to).await.unwrap();
    }
}

#[tokio::test]
async fn swapped_directories_stay_cached_however_often_and_whenever_that_is_sent() {
    let (server, proxy) = with_trees().await;
    read_trees(&proxy).await;
    // Of what is called `a` now, and of `b`.
    let (mut untouched, mut grown) = (["a/deep/f", "b/deep/f"], ["a/f", "b/f"].map(String::from));
    for rounds in [1, 60, 1, 3] {
        let work = async {
            for _ in 0..rounds {
                swap(&proxy).await;
                untouched.reverse();
                grown.reverse();
                grown[0].push('+');
                proxy.draft("a/f", &mode("a"), "+").await.close().await.unwrap();
                for (index, top) in ["a", "b"].into_iter().enumerate() {
                    proxy.assert_reads(format!("{top}/f"), &grown[index]).await;
                    proxy.assert_reads(format!("{top}/deep/f"), untouched[index]).await;
                }
            }
        };
        proxy.without_rpcs(rounds, work).await;
        assert_eq!(proxy.sync().await.unwrap(), []);
        server.disk.assert_holds("a/f", &grown[0]);
    }
}

#[tokio::test]
async fn long_run_of_renames_is_sent_without_being_asked_for() {
    let (_server, proxy) = with_trees().await;
    read_trees(&proxy).await;
    for _ in 0..100 {
        swap(&proxy).await;
    }
    until("most are sent", async || proxy.counts().await.unsent_files < 100).await;
    proxy.sync().await.unwrap();
    proxy.without_rpcs("the trees", read_trees(&proxy)).await;
}

#[tokio::test]
async fn cold_files_are_read_and_changed_under_their_new_names_with_nothing_sent() {
    let (server, proxy) = with_trees().await;
    let before = server.disk.tree();
    swap(&proxy).await;
    assert_eq!(proxy.read_dir("a/deep").await.unwrap().collect().await.unwrap().len(), 1);
    assert_eq!(errno(proxy.metadata("b/absent/f").await), "ENOENT");
    proxy.assert_reads("a/deep/f", "b/deep/f").await;
    proxy.draft("a/f", &mode("a"), "+").await.close().await.unwrap();
    proxy.write("b/deep/new", "new").await.unwrap();
    proxy.rename("b/f", "g").await.unwrap();
    proxy.set_attributes("g", AttributeUpdate::new().mode(0o600)).await.unwrap();
    proxy.assert_reads("g", "a/f").await;
    assert_eq!(server.disk.tree(), before);

    let expected = [("a/deep/f", "b/deep/f"), ("a/f", "b/f+"), ("b/deep/new", "new"), ("g", "a/f")];
    for _ in ["unsent", "sent"] {
        for (name, content) in expected {
            proxy.without_rpcs(name, proxy.assert_reads(name, content)).await;
        }
        assert_eq!(proxy.sync().await.unwrap(), []);
    }
    expected.iter().for_each(|(name, content)| server.disk.assert_holds(name, content));
}

#[tokio::test]
async fn renamed_tree_is_not_fetched_again_after_a_restart() {
    for caching in Caching::ALL {
        let server = Server::with_term(ENDLESS).await;
        server.disk.write("a/deep/f", noise(1, 10 * KIB));
        let mut proxy = caching.start(server.address(), "owner").await;
        proxy.assert_reads("a/deep/f", noise(1, 10 * KIB)).await;
        proxy.rename("a/deep", "a/deeper").await.unwrap();
        proxy.rename("a", "b").await.unwrap();
        proxy.restart().await;
        proxy.assert_reads("b/deeper/f", noise(1, 10 * KIB)).await;
        assert_eq!(proxy.counts().await.bytes_from_server, 0, "{caching:?}");
    }
}

#[test]
fn edits_on_the_server_show_below_a_renamed_directory_before_and_after_it_is_sent() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        server.disk.write("a/deep/f", "old");
        let mount = Mount::with(Caching::Delayed, server.address(), &[]).await;
        let shows = async |top: &str, text: &str| {
            let script = format!("cd {top}/deep; stat -c %s f; cat f; test -e {text}");
            let expected = format!("{}\n{text}", text.len());
            until(text, async || {
                mount.sh(&format!("{script} || echo no")).await.text() == expected
            })
            .await;
        };
        let edit = |top: &str, text: &str| {
            server.disk.write(format!("{top}/deep/f"), text);
            server.disk.write(format!("{top}/deep/{text}"), "");
        };
        mount.sh("mv a b; cat b/deep/f; ! ls b/deep/early b/deep/afterwards 2>&1").await.bytes();
        assert!(server.disk.has("a"));
        edit("a", "early");
        shows("b", "early").await;

        mount.sh("mv b c; cat c/deep/f; ! ls c/deep/afterwards 2>&1").await.bytes();
        mount.proxy.run("sync").await.bytes();
        edit("c", "afterwards");
        shows("c", "afterwards").await;
    });
}
