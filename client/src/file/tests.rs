//! The pipeline against a scripted proxy, which can fail any chosen write.

use std::io::SeekFrom;

use larder_proto::wire;
use tokio::io::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt};
use tokio::task::JoinHandle;

use super::*;
use crate::OpenOptions;

const MIB: usize = 1 << 20;

#[derive(Default)]
struct Seen {
    reads: Vec<(u64, u32)>,
    published: Option<Vec<u8>>,
}

/// Opens `content` for reading and writing. Writes whose number is in `failing` get ENOSPC.
fn open(mut content: Vec<u8>, append: bool, failing: Vec<usize>) -> (File, JoinHandle<Seen>) {
    let attributes = |content: &[u8]| wire::Attributes {
        kind: wire::Kind::File.into(),
        size: content.len() as u64,
        ..Default::default()
    };
    let (session, mut requests, replies) = Session::new();
    let open = OpenOptions::new().read(true).write(true).append(append).request("f".into());
    let file = File::new(session, open, Metadata::from_wire(attributes(&content)).unwrap());
    let proxy = tokio::spawn(async move {
        let (mut seen, mut writes) = (Seen::default(), 0..);
        while let Some(message) = requests.recv().await {
            let reply = match message.request.unwrap() {
                Request::Read(read) => {
                    seen.reads.push((read.offset, read.length));
                    let data = &content[read.offset as usize..][..read.length as usize];
                    Reply::Data(data.to_vec().into())
                }
                Request::Write(_) if failing.contains(&writes.next().unwrap()) => {
                    Reply::Error(larder_proto::Error::from(Errno::ENOSPC).into())
                }
                Request::Write(write) => {
                    let offset = if append { content.len() } else { write.offset as usize };
                    overwrite(&mut content, offset, &write.data);
                    Reply::Size(content.len() as u64)
                }
                Request::Close(_) => {
                    seen.published = Some(content.clone());
                    Reply::Attributes(attributes(&content))
                }
                other => panic!("unexpected {other:?}"),
            };
            let _ = replies.send(Ok(reply)).await;
        }
        seen
    });
    (file, proxy)
}

fn overwrite(content: &mut Vec<u8>, offset: usize, data: &[u8]) {
    content.resize(content.len().max(offset + data.len()), 0);
    content[offset..][..data.len()].copy_from_slice(data);
}

fn noise(random: &mut fastrand::Rng, length: usize) -> Vec<u8> {
    let mut data = vec![0; length];
    random.fill(&mut data);
    data
}

#[tokio::test]
async fn small_file_costs_one_read() {
    let (mut file, proxy) = open(vec![7; 300_000], false, vec![]);
    assert_eq!(tokio::io::copy(&mut file, &mut tokio::io::sink()).await.unwrap(), 300_000);
    drop(file);
    assert_eq!(proxy.await.unwrap().reads, [(0, 300_000)]);
}

#[tokio::test]
async fn scattered_reads_get_no_read_ahead() {
    let (mut file, proxy) = open(vec![7; 4 * MIB], false, vec![]);
    for offset in [3 << 20, 0] {
        file.seek(SeekFrom::Start(offset)).await.unwrap();
        file.read_exact(&mut [0; 4096]).await.unwrap();
    }
    drop(file);
    assert_eq!(proxy.await.unwrap().reads, [(3 << 20, 65536), (0, 65536)]);
}

#[tokio::test]
async fn close_after_a_failed_write_publishes_nothing() {
    let (mut file, proxy) = open(vec![], false, vec![0]);
    file.write_all(&vec![1; 2 * MIB]).await.unwrap();
    assert_eq!(file.close().await.unwrap_err().errno_name(), "ENOSPC");
    file.abort().await;
    assert!(proxy.await.unwrap().published.is_none());
}

#[tokio::test]
async fn failed_confirmed_write_is_not_repeated() {
    let (mut file, proxy) = open(vec![], false, vec![0]);
    assert_eq!(file.write_confirmed(b"lost").await.unwrap_err().errno_name(), "ENOSPC");
    assert_eq!(file.write_confirmed(b"ok").await.unwrap(), 2);
    file.close().await.unwrap();
    assert_eq!(file.write_confirmed(b"late").await.unwrap_err().errno_name(), "EBADF");
    drop(file);
    assert_eq!(proxy.await.unwrap().published.unwrap(), b"ok");
}

#[tokio::test]
async fn random_calls_with_failing_writes_match_a_local_file() {
    for seed in 0..12 {
        let mut random = fastrand::Rng::with_seed(seed);
        let append = seed % 3 == 0;
        let mut model = noise(&mut random, 3 * MIB);
        let failing = (0..8).map(|_| random.usize(..30)).collect();
        let (mut file, proxy) = open(model.clone(), append, failing);
        let mut at = 0;
        for _ in 0..80 {
            let length = if random.u8(..4) == 0 { random.usize(1..MIB) } else { 100 };
            match random.u8(..5) {
                0 => {
                    at = random.usize(..model.len() + 10);
                    file.seek(SeekFrom::Start(at as u64)).await.unwrap();
                }
                1 | 2 => {
                    let data = noise(&mut random, length);
                    let Ok(count) = file.write(&data).await else { continue };
                    at = if append { model.len() } else { at };
                    overwrite(&mut model, at, &data[..count]);
                    at += count;
                }
                _ => {
                    let mut data = vec![0; length];
                    let Ok(count) = file.read(&mut data).await else { continue };
                    assert_eq!(count == 0, at >= model.len(), "seed {seed}");
                    assert!(count == 0 || data[..count] == model[at..][..count], "seed {seed}");
                    at += count;
                }
            }
        }
        while let Err(error) = file.close().await {
            assert_eq!(error.errno_name(), "ENOSPC");
        }
        drop(file);
        assert!(proxy.await.unwrap().published.unwrap() == model, "seed {seed}");
    }
}
