//! Object stores that stall, are elsewhere, demand checksums, or will not delete.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::request::Parts;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use larder_proto::ChunkId;
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use super::server;
use crate::harness::*;

const CHECKSUM: &str = "x-amz-checksum-sha256";

type Objects = Mutex<HashMap<String, Bytes>>;

/// A bucket in memory, with a database. Its listings are empty.
struct Mock {
    backend: Backend,
    objects: Arc<Objects>,
    _serving: AbortOnDropHandle<()>,
}

enum Answer {
    Usual,
    Never,
    Refusal(u16, &'static str),
    /// With the bucket's region in a header, and no body.
    Elsewhere(u16),
}

impl Mock {
    async fn start(rule: impl Fn(&Parts) -> Answer + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let endpoint = format!("http://{}", listener.local_addr().unwrap());
        let objects = Arc::<Objects>::default();
        let shared = Arc::new((rule, objects.clone()));
        let service = hyper::service::service_fn(move |request| {
            let shared = shared.clone();
            async move { answer(request, &shared.0, &shared.1).await }
        });
        let serving = tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let http = hyper::server::conn::http1::Builder::new();
                tokio::spawn(http.serve_connection(TokioIo::new(stream), service.clone()));
            }
        });
        let backend = Backend { endpoint, ..Backend::new().await };
        Self { backend, objects, _serving: AbortOnDropHandle::new(serving) }
    }

    fn has(&self, content: &str) -> bool {
        self.objects.lock().unwrap().values().any(|object| object == content)
    }
}

async fn answer(
    request: Request<Incoming>,
    rule: &(impl Fn(&Parts) -> Answer + Sync),
    objects: &Objects,
) -> hyper::Result<Response<Full<Bytes>>> {
    let (head, body) = request.into_parts();
    let (content, name) = (body.collect().await?.to_bytes(), head.uri.path().to_owned());
    let mut response = Response::builder()
        .header("etag", "\"1\"")
        .header("last-modified", "Thu, 01 Jan 2015 00:00:00 GMT");
    let (status, body) = match (rule(&head), head.method.as_str()) {
        (Answer::Never, _) => std::future::pending().await,
        (Answer::Refusal(status, text), _) => (status, format!("<Error>{text}</Error>").into()),
        (Answer::Elsewhere(status), _) => {
            response = response.header("x-amz-bucket-region", "eu-north-1");
            (status, Bytes::new())
        }
        (Answer::Usual, "PUT") => {
            objects.lock().unwrap().insert(name, content);
            (200, Bytes::new())
        }
        (Answer::Usual, "DELETE") => {
            objects.lock().unwrap().remove(&name);
            (204, Bytes::new())
        }
        _ if head.uri.query().is_some() => (200, "<ListBucketResult></ListBucketResult>".into()),
        _ => objects.lock().unwrap().get(&name).map_or((404, Bytes::new()), |it| (200, it.clone())),
    };
    Ok(response.status(status).body(Full::new(body)).unwrap())
}

fn is_about(head: &Parts, content: &str) -> bool {
    head.uri.path().contains(&ChunkId::of(content.as_bytes()).to_string())
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn request_that_times_out_is_sent_again() {
    let stalling_once = async |method: &'static str| {
        let has_stalled = Arc::new(AtomicBool::new(false));
        let flag = has_stalled.clone();
        let rule = move |head: &Parts| {
            if head.method == method && !flag.swap(true, Relaxed) {
                Answer::Never
            } else {
                Answer::Usual
            }
        };
        let mock = Mock::start(rule).await;
        // The first start puts the marker and the second gets it. Neither tries again by itself.
        server(&mock.backend, ENDLESS, &[]).await.stop().await;
        let server = server(&mock.backend, ENDLESS, &["--gc-grace", "2s"]).await;
        let proxy = Proxy::start(server.address()).await;
        proxy.write("f", "soup").await.unwrap();
        proxy.remove_file("f").await.unwrap();
        until("it is collected", async || server.log().contains("collected garbage")).await;
        assert!(has_stalled.load(Relaxed) && !mock.has("soup"), "{method}");
        assert!(!server.log().contains("will try again"), "{method}");
    };
    futures::future::join_all(["PUT", "GET", "DELETE"].map(stalling_once)).await;
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn wrong_region_is_named_and_so_is_the_right_one() {
    const MALFORMED: &str = "<Code>AuthorizationHeaderMalformed</Code><Region>eu-north-1</Region>";
    let mock = Mock::start(|head| {
        match head.headers["authorization"].to_str().unwrap().split('/').nth(2).unwrap() {
            "eu-north-1" => Answer::Usual,
            "us-east-1" => Answer::Elsewhere(301),
            "header-1" => Answer::Elsewhere(400),
            "body-1" => Answer::Refusal(400, MALFORMED),
            _ => Answer::Refusal(301, ""),
        }
    })
    .await;
    // Before the export has its marker, and after.
    for _ in 0..2 {
        for (flag, region, advice) in [
            ("", "us-east-1", "give --s3-region eu-north-1"),
            (" --s3-region header-1", "header-1", "give --s3-region eu-north-1"),
            (" --s3-region body-1", "body-1", "give --s3-region eu-north-1"),
            (" --s3-region mute-1", "mute-1", "give its own as --s3-region"),
        ] {
            let outcome = mock.backend.run(&format!("serve --listen 127.0.0.1:0{flag}")).await;
            outcome.assert_fails(1, &format!("is not in the region {region}; {advice}"));
        }
        server(&mock.backend, ENDLESS, &["--s3-region", "eu-north-1"]).await.stop().await;
    }
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn bucket_that_demands_checksums_works_and_so_does_one_that_refuses_them() {
    for has_object_lock in [true, false] {
        let refused = Arc::new(Mutex::new(0));
        let count = refused.clone();
        let mock = Mock::start(move |head| {
            if head.method != "PUT" || head.headers.contains_key(CHECKSUM) == has_object_lock {
                return Answer::Usual;
            }
            *count.lock().unwrap() += 1;
            Answer::Refusal(400, "<Code>InvalidRequest</Code>")
        })
        .await;
        let server = server(&mock.backend, ENDLESS, &[]).await;
        Proxy::start(server.address()).await.write("f", noise(1, SMALL)).await.unwrap();
        mock.backend.run("fsck --read").await.bytes();
        assert_eq!(*refused.lock().unwrap(), usize::from(has_object_lock));
    }
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn objects_that_cannot_be_deleted_hold_up_no_others_and_go_once_they_can() {
    let is_held = Arc::new(AtomicBool::new(true));
    let flag = is_held.clone();
    let mock = Mock::start(move |head| match head.method == "DELETE" && flag.load(Relaxed) {
        true if is_about(head, "held") => Answer::Refusal(403, "<Code>AccessDenied</Code>"),
        true if is_about(head, "broken") => Answer::Refusal(500, "<Code>InternalError</Code>"),
        _ => Answer::Usual,
    })
    .await;
    let server = server(&mock.backend, ENDLESS, &["--gc-grace", "2s"]).await;
    let proxy = Proxy::start(server.address()).await;
    for content in ["held", "broken", "soup"] {
        proxy.write("f", content).await.unwrap();
    }
    proxy.remove_file("f").await.unwrap();
    let listed = async || mock.backend.sql("SELECT count(*) FROM garbage").await;
    until("the rest is collected", async || !mock.has("soup") && listed().await == "2").await;
    let hash = ChunkId::of(b"held").to_string();
    until("the log names it", async || server.log().contains(&hash)).await;
    assert!(mock.has("held") && mock.has("broken"));

    is_held.store(false, Relaxed);
    until("they are collected", async || listed().await == "0").await;
    assert!(!mock.has("held") && !mock.has("broken"));
}
