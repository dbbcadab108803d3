//! TLS to the database: Larder gets in where psql does, and says what to do where it does not.

use std::process::Stdio;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use super::postgres::Postgres;
use super::{SHORT, server};
use crate::access::addresses::HalfDeadName;
use crate::harness::*;

/// What Larder says of an empty database, once it is in.
const IN: &str = "holds no export";
const FULL: &str = "secure@db.test?sslmode=verify-full&sslrootcert=root.crt";

async fn postgres() -> Postgres {
    Postgres::new(include_str!("certificates.sh")).await
}

/// A case is `[VARIABLE=VALUE ...] USER@HOST?PARAMETERS`. Every host leads to this database.
impl Postgres {
    fn words(&self, case: &str) -> (Vec<String>, String) {
        let mut words: Vec<_> = case.split(' ').collect();
        let (place, query) = words.pop().unwrap().split_once('?').unwrap();
        let (host, port) = (self.address.ip(), self.address.port());
        let url = format!("postgres://{place}:{port}/postgres?hostaddr={host}&{query}");
        let mut wrapper = owned(&["env"]);
        for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("PG")) {
            wrapper.push(format!("--unset={name}"));
        }
        wrapper.extend(owned(&words));
        (wrapper, url.trim_end_matches('&').to_owned())
    }

    async fn assert_larder_says(&self, case: &str, expected: &str) {
        let (wrapper, url) = self.words(case);
        let command = self.home.wrapped(&wrapper, &["ticket", "list", "--metadata", &url]);
        let said = finish(command, b"").await.stderr;
        assert!(said.contains(expected), "{case}: no {expected:?} in {said:?}");
    }

    async fn lets_psql_in(&self, case: &str) -> bool {
        let (wrapper, url) = self.words(case);
        let mut psql = tokio::process::Command::new(&wrapper[0]);
        psql.args(&wrapper[1..]).args(["bin/psql", "-Xwc", "SELECT", &url]);
        psql.env("HOME", self.home.path("")).current_dir(self.home.path(""));
        psql.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
        finish(psql, b"").await.code == Some(0)
    }

    /// Larder says what is expected, as on a new machine, and psql gets in just if Larder does.
    async fn assert_like_psql(&self, cases: &[(&str, &str)]) {
        for &(case, expected) in cases {
            let _ = std::fs::remove_dir_all(self.home.path("larder/verified"));
            self.assert_larder_says(case, expected).await;
            assert_eq!(self.lets_psql_in(case).await, expected == IN, "psql with {case}");
        }
    }
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn every_mode_means_what_it_does_to_psql() {
    let mut db = postgres().await;
    db.serve("self", &[]).await;
    db.assert_like_psql(&[
        ("plain@db.test?sslmode=disable", IN),
        ("secure@db.test?sslmode=disable", "if it wants TLS"),
        ("plain@db.test?sslmode=allow", IN),
        ("secure@db.test?sslmode=allow", IN),
        ("plain@db.test?sslmode=prefer", IN),
        ("secure@db.test?sslmode=prefer", IN),
        ("secure@db.test?sslmode=prefer&sslrootcert=other.crt", "self-signed"),
        ("secure@db.test?sslmode=require", IN),
        ("plain@db.test?sslmode=require", "pg_hba.conf"),
        ("secure@alias.test?sslmode=require&sslrootcert=self.crt", IN),
        ("secure@db.test?sslmode=require&sslrootcert=other.crt", "self-signed"),
        ("secure@alias.test?sslmode=verify-ca&sslrootcert=self.crt", IN),
        ("secure@db.test?sslmode=verify-ca", "needs an authority"),
        ("secure@db.test?sslmode=verify-full&sslrootcert=self.crt", IN),
        ("secure@alias.test?sslmode=verify-full&sslrootcert=self.crt", "but for \"db.test\""),
        ("secure@db.test?sslmode=verify-full", "a copy of it as ?sslrootcert=FILE"),
        ("PGSSLMODE=require secure@db.test?", IN),
        ("PGSSLMODE=disable plain@db.test?", IN),
        ("PGSSLMODE=verify-ca PGSSLROOTCERT=self.crt secure@alias.test?", IN),
        ("PGSSLMODE=disable secure@db.test?sslmode=require&sslsni=0&gssencmode=disable", IN),
        (
            "PGSSLROOTCERT=self.crt secure@db.test?sslmode=verify-ca&sslrootcert=root.crt",
            "self-signed",
        ),
    ])
    .await;
    db.home.sh("mkdir .postgresql; cp self.crt .postgresql/root.crt").await.bytes();
    db.assert_like_psql(&[
        ("secure@db.test?sslmode=verify-full", IN),
        ("secure@alias.test?sslmode=verify-ca", IN),
    ])
    .await;
    db.serve("old", &["ssl=off"]).await;
    db.assert_like_psql(&[
        ("plain@db.test?sslmode=prefer", IN),
        ("plain@db.test?sslmode=require", "?sslmode=disable"),
    ])
    .await;
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn certificate_is_judged_as_psql_judges_it() {
    let mut db = postgres().await;
    for (name, expected) in [
        ("old", IN),
        ("modern", IN),
        ("common", IN),
        ("starred", IN),
        ("chained", IN),
        ("forged", "comes from CN=root, which is not in \"root.crt\""),
        ("expired", "expired at"),
        ("for-clients", "is not for servers"),
        ("by-old", "may not sign"),
        ("by-modern", "may not sign"),
        ("by-limited", "limits the names"),
    ] {
        db.serve(name, &[]).await;
        db.assert_like_psql(&[(FULL, expected)]).await;
    }
    db.serve("modern", &[]).await;
    db.assert_like_psql(&[(&FULL.replace("db.test", "ignored.test"), "not valid for name")]).await;
    db.serve("by-common", &[]).await;
    db.assert_like_psql(&[(&FULL.replace("root.crt", "common.crt"), "may not sign")]).await;
    db.serve("common", &[]).await;
    db.assert_like_psql(&[(&format!("{FULL}&sslcrl=root.crl"), "is revoked")]).await;
    db.serve("old", &[]).await;
    db.assert_like_psql(&[
        (&format!("{FULL}&sslcrl=root.crl"), IN),
        (&format!("{FULL}&ssl_max_protocol_version=TLSv1.2"), IN),
    ])
    .await;
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn client_certificate_comes_from_where_psql_takes_it() {
    let mut db = postgres().await;
    db.serve("old", &["ssl_ca_file=../root.crt"]).await;
    let bare = FULL.replace("secure", "certified");
    let with = |certificate, key| format!("{bare}&sslcert={certificate}&sslkey={key}");
    db.assert_like_psql(&[
        (&with("client.crt", "client.key"), IN),
        (&with("client.crt", "client.der"), IN),
        (&format!("PGSSLCERT=client.crt PGSSLKEY=client.key {bare}"), IN),
        (&bare, "give ?sslcert=FILE&sslkey=FILE"),
        (&with("absent.crt", "client.key"), "\"absent.crt\" does not exist"),
        (&with("client.crt", "other.key"), "is not the key of"),
        (&with("old.crt", "old.key"), "the user's name as its common name"),
        // Version 1.3 refuses only after the handshake, and a reset can overtake its reason.
        (
            &(with("stranger.crt", "stranger.key") + "&ssl_max_protocol_version=TLSv1.2"),
            "ssl_ca_file",
        ),
    ])
    .await;
    db.assert_larder_says(&with("client.crt", "client.locked"), "openssl pkey").await;

    let install =
        "mkdir -p .postgresql; for e in crt key; do cp $n.$e .postgresql/postgresql.$e; done";
    db.home.sh(&format!("n=client; {install}")).await.bytes();
    db.assert_like_psql(&[(&bare, IN)]).await;
    // One that is meant for another database, or has no key, is no obstacle.
    for script in [format!("n=stranger; {install}"), "rm .postgresql/*.key".to_owned()] {
        db.home.sh(&script).await.bytes();
        db.assert_larder_says(FULL, IN).await;
    }
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn url_that_has_passed_the_full_check_accepts_no_less() {
    let mut db = postgres().await;
    let cases = [
        "secure@db.test?",
        "secure@db.test?sslrootcert=system",
        "secure@db.test?sslmode=require&sslrootcert=system",
        "secure@db.test?sslmode=require",
        "PGSSLMODE=disable anybody@db.test?",
    ]
    .map(|case| format!("SSL_CERT_FILE=root.crt {case}"));
    db.serve("modern", &[]).await;
    db.home.sh("mkdir .postgresql; cp other.crt .postgresql/root.crt").await.bytes();
    for case in &cases {
        db.assert_larder_says(case, IN).await;
    }
    db.home.sh("rm -r .postgresql").await.bytes();
    for (settings, refusal) in [(&["ssl=off"][..], "does not support TLS"), (&[], "self-signed")] {
        db.serve("self", settings).await;
        for case in &cases {
            db.assert_larder_says(case, refusal).await;
        }
    }
    let folder = db.home.path("larder/verified");
    db.assert_larder_says(&cases[3], &format!("remove \"{}/", folder.display())).await;
    std::fs::remove_dir_all(folder).unwrap();
    db.assert_larder_says(&cases[3], IN).await;
    db.assert_larder_says(&cases[0], "self-signed").await;
}

#[tokio::test]
#[ignore = "needs the programs that libs/cluster/run installs"]
async fn copy_of_a_certificate_is_worth_nothing_without_its_key() {
    let (home, listener) = (Sandbox::new(), TcpListener::bind("127.0.0.1:0").await.unwrap());
    home.sh(include_str!("certificates.sh")).await.bytes();
    let port = listener.local_addr().unwrap().port();
    let url = format!("postgres://ann@db.test:{port}/x?hostaddr=127.0.0.1&sslrootcert=root.crt");
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    for (name, key) in [("old", "old"), ("old", "other"), ("common", "common"), ("common", "other")]
    {
        let shown = CertificateDer::from_pem_file(home.path(format!("{name}.crt"))).unwrap();
        let secret = PrivateKeyDer::from_pem_file(home.path(format!("{key}.key"))).unwrap();
        let secret = provider.key_provider.load_private_key(secret).unwrap();
        let resolver = Arc::new(SingleCertAndKey::from(CertifiedKey::new(vec![shown], secret)));
        for version in [&TLS12, &TLS13] {
            let config = rustls::ServerConfig::builder_with_provider(provider.clone());
            let config = config.with_protocol_versions(&[version]).unwrap().with_no_client_auth();
            let config = Arc::new(config.with_cert_resolver(resolver.clone()));
            let shakes_hands = async {
                let (mut stream, _) = listener.accept().await.unwrap();
                // PostgreSQL's request for TLS, and the yes to it.
                stream.read_u64().await.unwrap();
                stream.write_u8(b'S').await.unwrap();
                tokio_rustls::TlsAcceptor::from(config).accept(stream).await.is_ok()
            };
            let command = finish(home.larder(&["ticket", "list", "--metadata", &url]), b"");
            let (has_shaken_hands, outcome) = tokio::join!(promptly(shakes_hands), command);
            assert_eq!(has_shaken_hands, name == key, "{name} {key} {version:?}: {outcome:?}");
        }
    }
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn server_takes_up_a_new_authority_without_a_restart() {
    let mut db = postgres().await;
    db.serve("self", &[]).await;
    db.home.sh("cp self.crt trusted.crt").await.bytes();
    let file = db.home.path("trusted.crt");
    let case = format!("anybody@db.test?sslrootcert={}", file.display());
    let backend = Backend { metadata: db.words(&case).1, ..Backend::new().await };
    let server = server(&backend, SHORT, &[]).await;
    let proxy = Proxy::start(server.address()).await;
    proxy.write("f", "soup").await.unwrap();

    db.home.sh("cp root.crt trusted.crt").await.bytes();
    db.serve("old", &[]).await;
    until("it writes again", async || proxy.write("f", "stew").await.is_ok()).await;
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn database_is_reached_on_its_second_address() {
    let Some(place) = HalfDeadName::new().await else { return };
    let mut db = postgres().await;
    db.address = place.good;
    db.serve("starred", &[]).await;
    let url = format!("postgres://secure@{}/postgres?sslrootcert=root.crt", place.name);
    let command = db.home.wrapped(&place.wrapper, &["ticket", "list", "--metadata", &url]);
    finish(command, b"").await.assert_fails(1, IN);
}
