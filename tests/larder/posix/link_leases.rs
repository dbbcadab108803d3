//! What leases make of files with several names.

use super::rpcs_of;
use crate::harness::*;

const READ_ALL: &str = "cat far/* > /dev/null";

/// A mount that has cached the twenty files in `far`.
async fn warm_mount(server: &Server) -> Mount {
    let mount = Mount::start(server.address()).await;
    until("all is cached", async || rpcs_of(&mount, READ_ALL).await == 0).await;
    mount
}

#[test]
fn new_link_leaves_the_leases_on_other_files_alone() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        (0..20).for_each(|index| server.disk.write(format!("far/{index}"), "text"));
        server.disk.write("d/a", "old");
        server.disk.mkdir("e");
        let (reader, writer) = (warm_mount(&server).await, Mount::start(server.address()).await);
        reader.sh("cat d/a; ls e").await.bytes();
        writer.sh("ln d/a e/own").await.bytes();
        server.disk.sh("ln d/a e/direct").await.bytes();
        until("the link shows", async || reader.has("e/direct")).await;
        assert_eq!(reader.sh("stat -c %h d/a").await.text(), "3\n");
        assert_eq!(rpcs_of(&reader, READ_ALL).await, 0);
    });
}

#[test]
fn linked_files_are_cached_and_an_edit_in_another_directory_reaches_them() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        let writer = Mount::start(server.address()).await;
        writer
            .sh("mkdir store; for n in 1 2 3; do printf old > store/$n; done; cp -al store far")
            .await
            .bytes();
        let reader = warm_mount(&server).await;
        writer.write("store/1", "new");
        reader.assert_holds("far/1", "new");
        server.disk.edit("store/2", 0, b"NEW");
        until("the edit shows", async || reader.sh("cat far/2").await.text() == "NEW").await;
    });
}

#[test]
fn delayed_edit_is_sent_for_a_reader_of_another_name_in_any_store() {
    isolated(async {
        let (_server, [writer, reader]) = Mount::several(Caching::Delayed).await;
        writer.sh("mkdir d e; printf 0 > d/a; ln d/a e/b").await.bytes();
        for round in 1..6 {
            reader.assert_holds("e/b", (round - 1).to_string());
            writer.write("d/a", round.to_string());
        }
    });
}
