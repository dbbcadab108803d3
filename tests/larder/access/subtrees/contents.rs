//! What goes by hash or version. Each test shows that the same request works with the whole export.

use larder_proto::Chunk;
use larder_proto::wire::download_reply::Reply as Downloaded;
use larder_proto::wire::download_request::{self as download, Open, Resume};
use larder_proto::wire::upload_reply::Reply as Uploaded;
use larder_proto::wire::upload_request::{self as upload, Begin};
use tonic::Streaming;

use super::*;

type Download = Streaming<wire::DownloadReply>;

async fn download(
    client: &mut Raw,
    requests: Vec<download::Request>,
    member: u64,
) -> Result<Download, tonic::Status> {
    let cooperation = Some(wire::Cooperation { member, ..Default::default() });
    let request = |request| wire::DownloadRequest {
        request: Some(request),
        cooperation: cooperation.clone(),
        ..Default::default()
    };
    let requests = held_open(requests.into_iter().map(request).collect());
    client.download(requests).await.map(tonic::Response::into_inner)
}

async fn next(download: &mut Download) -> Downloaded {
    promptly(download.message()).await.unwrap().unwrap().reply.unwrap()
}

fn open(path: &'static str) -> download::Request {
    download::Request::Open(Open { path: path.into(), without_content: true, ..Open::default() })
}

/// Pins a settled version of the file, and has the server describe its first segment.
async fn pin(client: &mut Raw, path: &'static str) -> (Download, Attributes, wire::Chunk) {
    let mut pinned = None;
    until("it has settled", async || {
        let requests = vec![open(path), download::Request::Segment(0)];
        let mut stream = download(client, requests, 0).await.unwrap();
        if let (Downloaded::Opened(opened), Downloaded::Segment(mut segment)) =
            (next(&mut stream).await, next(&mut stream).await)
            && opened.settled
        {
            pinned = Some((stream, opened.attributes.unwrap(), segment.chunks.remove(0)));
        }
        pinned.is_some()
    })
    .await;
    pinned.unwrap()
}

/// Whether the server fills a new upload as `request` says.
async fn fills(client: &mut Raw, request: upload::Request) -> bool {
    let begin = Begin {
        staging: noise(fastrand::u64(..), 16).into(),
        path: "loot".into(),
        ..Begin::default()
    };
    let requests = [upload::Request::Begin(begin), request]
        .map(|it| wire::UploadRequest { tag: 1, request: Some(it) });
    let mut replies = client.upload(stream::iter(requests)).await.unwrap().into_inner();
    match replies.message().await.unwrap().unwrap().reply.unwrap() {
        Uploaded::Done(_) => true,
        Uploaded::Lacking(_) => false,
        other => panic!("{other:?}"),
    }
}

#[tokio::test]
async fn offer_keep_and_copy_take_nothing_from_outside_in_any_store() {
    let mut team = Team::new().await;
    team.boss.write("team/anne/large", noise(1, LARGE)).await.unwrap();
    let (_pinned, Attributes { version, .. }, chunk) =
        pin(&mut team.raw_boss, "team/anne/large").await;
    let range = wire::Range { offset: 0, length: 100 };
    let requests = [
        upload::Request::Offer(upload::Offer { offset: 0, chunk: Some(chunk) }),
        upload::Request::Keep(upload::Keep { version: version.clone(), ranges: vec![range] }),
        upload::Request::Copy(upload::Copy { path: "f".into(), version, from: 0, to: Some(range) }),
    ];
    let mut anne = raw(&team.server.ticket("create anne --path team/anne").await.text());
    for request in requests {
        assert!(fills(&mut team.raw_boss, request.clone()).await, "{request:?}");
        assert!(fills(&mut anne, request.clone()).await, "{request:?}");
        assert!(!fills(&mut team.ann, request.clone()).await, "{request:?}");
    }
}

#[tokio::test]
async fn only_a_version_from_the_subtree_can_be_resumed_in_any_store() {
    let mut team = Team::new().await;
    let resume = |file: &Attributes| {
        vec![download::Request::Resume(Resume {
            path: "f".into(),
            version: file.version.clone(),
            prefix: None,
        })]
    };
    let (_outside_pin, outside, _) = pin(&mut team.raw_boss, "team/secret").await;
    let (_own_pin, own, _) = pin(&mut team.ann, "f").await;
    for is_replaced in [false, true] {
        if is_replaced {
            team.boss.write("team/secret", "another").await.unwrap();
            team.boss.write("team/ann/f", "another").await.unwrap();
        }
        assert_eq!(errno_of(download(&mut team.raw_boss, resume(&outside), 0).await), None);
        assert_eq!(errno_of(download(&mut team.ann, resume(&own), 0).await), None);
        assert_eq!(
            errno_of(download(&mut team.ann, resume(&outside), 0).await),
            Some(Errno::ESTALE)
        );
    }
}

#[tokio::test]
async fn servers_memory_gives_away_no_chunk_by_its_hash_in_any_store() {
    let mut team = Team::new().await;
    assert_eq!(team.boss.read("secret").await.unwrap(), SECRET.as_bytes());
    let chunk = Chunk::of(0, SECRET.as_bytes());
    let chunk = wire::Chunk { id: chunk.id.0.to_vec().into(), length: chunk.length };
    let read = download::Request::Read(download::Read { offset: 0, chunk: Some(chunk) });
    for (client, path, expected) in
        [(&mut team.raw_boss, "team/ann/f", SECRET), (&mut team.ann, "f", "all her own words")]
    {
        let mut stream = download(client, vec![open(path), read.clone()], 0).await.unwrap();
        next(&mut stream).await;
        assert_eq!(next(&mut stream).await, Downloaded::Data(expected.into()));
    }
}

#[tokio::test]
async fn only_peers_with_the_same_subtree_learn_of_each_other_in_any_store() {
    let mut team = Team::new().await;
    let mut fellow = raw(&team.server.ticket("create fellow --path team/ann").await.text());
    let (mut memberships, mut holders) = (Vec::new(), Vec::new());
    for (member, client, path) in
        [(1, &mut team.raw_boss, "team/ann/f"), (2, &mut team.ann, "f"), (3, &mut fellow, "f")]
    {
        let (address, fingerprint) = ("127.0.0.1:1".to_owned(), vec![0; 32].into());
        let hello = wire::join_request::Hello { member, site: String::new(), address, fingerprint };
        let hello = wire::JoinRequest { request: Some(wire::join_request::Request::Hello(hello)) };
        memberships.push(client.join(held_open(vec![hello])).await.unwrap());
        let open = download::Request::Open(Open { path: path.into(), ..Open::default() });
        let mut stream = download(client, vec![open], member).await.unwrap();
        next(&mut stream).await;
        holders.push(match next(&mut stream).await {
            Downloaded::Elsewhere(holder) => Some(holder.member),
            _ => None,
        });
    }
    assert_eq!(holders, [None, None, Some(2)]);
}
