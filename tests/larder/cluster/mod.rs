//! Several servers on one export in PostgreSQL and S3. `libs/cluster/run` starts those, and runs these.

mod bucket;
mod failover;
mod fencing;
mod garbage;
mod outages;
mod postgres;
mod setup;
mod tls;

use std::time::Duration;

use crate::harness::*;

/// A takeover waits this out. It leaves a busy machine room to renew it.
const SHORT: Duration = Duration::from_secs(2);

/// Two insecure servers, of which the first starts as the active one.
struct Pair {
    backend: Backend,
    servers: [Daemon; 2],
}

impl Pair {
    async fn start(term: Duration, flags: &[&str]) -> Self {
        let backend = Backend::new().await;
        let servers = [server(&backend, term, flags).await, server(&backend, term, flags).await];
        Self { backend, servers }
    }

    fn addresses(&self) -> String {
        self.servers.each_ref().map(Daemon::address).join(",")
    }

    /// Which server the database names.
    async fn active(&self) -> usize {
        let address = self.backend.sql("SELECT address FROM office").await;
        self.servers.iter().position(|server| server.address() == address).unwrap()
    }

    async fn until_active(&self, index: usize) {
        until(("the active server is", index), async || self.active().await == index).await;
    }
}

async fn server(backend: &Backend, term: Duration, flags: &[&str]) -> Daemon {
    let term = format!("{}ms", term.as_millis());
    let own = ["--insecure", "--metrics", "127.0.0.1:0", "--lease-term", &term];
    backend.server(&[&own, flags].concat()).await
}

#[track_caller]
fn assert_unreachable<T>(result: larder_client::Result<T>, cause: &str) {
    let error = result.err().expect("it has succeeded");
    assert!(error.errno_name() == "EHOSTUNREACH" && error.to_string().contains(cause), "{error:?}");
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn file_gets_no_more_than_a_thousand_names() {
    let backend = Backend::new().await;
    let server = backend.server(&["--insecure"]).await;
    let proxy = Proxy::start(server.address()).await;
    proxy.write("first", "").await.unwrap();
    proxy.hard_link("first", "second").await.unwrap();
    // Quicker than making them one by one.
    let copies = "UPDATE nodes SET links = 999 WHERE file IS NOT NULL;
        CREATE TEMP TABLE more AS SELECT * FROM nodes, generate_series(3, 999) AS n WHERE name = 'first';
        UPDATE more SET id = -n, name = n::text::bytea;
        ALTER TABLE more DROP n;
        INSERT INTO nodes SELECT * FROM more";
    backend.sql(copies).await;
    assert_eq!(errno(proxy.hard_link("first", "last").await), "ok");
    assert_eq!(errno(proxy.hard_link("first", "more").await), "EMLINK");
}
