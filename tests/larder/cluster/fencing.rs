//! A server whose term is over does no harm, even if it does not know.

use futures::future::join;
use larder_proto::wire::attend_reply::Reply;
use larder_proto::wire::attend_request::{Hello, Renew, Request, hello};
use larder_proto::wire::export_client::ExportClient;
use larder_proto::wire::{AttendRequest, Caller};

use super::{Pair, SHORT, assert_unreachable, server};
use crate::harness::*;

/// Holds a change up just before its commit, with all its locks.
const SLOW_COMMITS: &str = "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN PERFORM pg_sleep(1); RETURN NEW; END';
    CREATE TRIGGER slow BEFORE INSERT ON changes FOR EACH ROW EXECUTE FUNCTION slow()";
const SLEEPERS: &str = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = current_database()";

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn server_frozen_before_a_commit_commits_nothing_and_answers_nothing_afterwards() {
    let pair = Pair::start(SHORT, &[]).await;
    let stuck = Proxy::with(pair.servers[0].address(), MIB, &["--timeout", "15s"]).await;
    stuck.write("f", "old").await.unwrap();
    pair.backend.sql(SLOW_COMMITS).await;
    let taking_over = async {
        until("it is about to commit", async || pair.backend.sql(SLEEPERS).await == "1").await;
        pair.servers[0].freeze().await;
        let other = Proxy::start(&pair.addresses()).await;
        other.write("f", "new").await.unwrap();
        pair.servers[0].thaw();
        other
    };
    let (late, other) = promptly(join(stuck.write("f", "late"), taking_over)).await;
    assert_unreachable(late, "stands by");
    assert_unreachable(stuck.read("f").await, pair.servers[1].address());
    other.assert_reads("f", "new").await;
    other.assert_kept(&[]).await;
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn term_in_the_database_stops_a_server_whose_own_clock_says_that_it_is_active() {
    let pair = Pair::start(ENDLESS, &[]).await;
    let proxy = Proxy::with(pair.servers[0].address(), MIB, &["--timeout", "2s"]).await;
    proxy.write("f", "old").await.unwrap();
    pair.backend.sql("UPDATE office SET term = term + 1, holder = 7, address = 'other:1'").await;
    let (removed, read) = join(proxy.remove_file("f"), proxy.read("f")).await;
    assert_eq!([errno(removed), errno(read)], ["EHOSTUNREACH"; 2]);
    assert_eq!(pair.backend.sql("SELECT count(*) FROM nodes WHERE name = 'f'").await, "1");
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn lease_never_outlasts_the_term_of_a_server_that_is_cut_off_from_its_database() {
    let backend = Backend::new().await;
    let (relayed, [database, _bucket]) = backend.behind_relays().await;
    let cut_off = server(&relayed, 2 * SHORT, &[]).await;
    let mut raw = ExportClient::connect(format!("http://{}", cut_off.address())).await.unwrap();
    let (requests, outbox) = futures::channel::mpsc::unbounded();
    let send = |request| drop(requests.unbounded_send(AttendRequest { request: Some(request) }));
    let caller = Some(Caller { proxy: 1, generation: 1 });
    send(Request::Hello(Hello { caller, role: hello::Role::Caches.into(), ..Default::default() }));
    let mut replies = raw.attend(outbox).await.unwrap().into_inner();
    replies.message().await.unwrap();
    database.pause();

    let left =
        "SELECT (1000 * extract(epoch FROM expires - clock_timestamp()))::bigint FROM office";
    // A renewal of the term may have been on its way.
    let is_stuck = async || backend.sql(left).await.parse::<i64>().unwrap() < 3000;
    until("the term is running out", is_stuck).await;
    for renewals in 0.. {
        let left: i64 = backend.sql(left).await.parse().unwrap();
        send(Request::Renew(Renew::default()));
        match promptly(replies.message()).await.unwrap().and_then(|it| it.reply) {
            Some(Reply::Renewed(granted)) => {
                assert!(granted as i64 <= left, "{granted} of {left} ms")
            }
            _ => return assert!(renewals > 0, "no renewal was seen"),
        }
    }
}
