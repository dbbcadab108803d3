//! Five machines, each a server and a proxy, work on each other's files through small caches.

use super::*;
use crate::memory::hits;

const MACHINES: usize = 5;
const FILES_EACH: usize = 4;
const FILES: usize = MACHINES * FILES_EACH;
const BLOCK: usize = 16 * KIB;
const CACHE: usize = 3 * MIB;
const ROUNDS: usize = 6;

fn path(file: usize) -> String {
    format!("m{}/f{file}", file % MACHINES)
}

/// One file of each machine is read on demand, and is larger than a cache.
fn blocks_in(file: usize) -> usize {
    if file < MACHINES { 5 * MIB / BLOCK } else { 40 }
}

fn block(file: usize, number: usize, writes: usize) -> Vec<u8> {
    let stamp = format!("file {file} block {number} write {writes}\n");
    let seed = larder_proto::ChunkId::of(stamp.as_bytes()).key();
    [stamp.as_bytes(), &noise(seed, BLOCK - stamp.len())].concat()
}

async fn assert_block(proxy: &Proxy, file: usize, number: usize, writes: &[Vec<usize>]) {
    let read =
        read_at(&mut proxy.session(path(file), "r").await, number * BLOCK, BLOCK).await.unwrap();
    let what = format!("block {number} of {}", path(file));
    assert_same(&read, &block(file, number, writes[file][number]), &what);
}

#[tokio::test]
async fn every_kind_of_hit_occurs_and_every_block_is_right() {
    let servers =
        join_all([(); MACHINES].map(|()| Server::with_flags(&["--memory-cache", "2MiB"]))).await;
    let mut writes: Vec<_> = (0..FILES).map(|file| vec![0; blocks_in(file)]).collect();
    let whole = |file: usize, writes: &[usize]| -> Vec<u8> {
        writes.iter().enumerate().flat_map(|(number, &count)| block(file, number, count)).collect()
    };
    for (file, writes) in writes.iter().enumerate() {
        servers[file % MACHINES].disk.write(format!("f{file}"), whole(file, writes));
    }
    let grafts =
        servers.iter().enumerate().map(|(at, it)| format!("--graft=/m{at}={}", it.address()));
    let grafts: Vec<_> = grafts.collect();
    let flags = [
        &PEER[..],
        &["--memory-cache", "512KiB"],
        &grafts.iter().map(String::as_str).collect::<Vec<_>>(),
    ]
    .concat();
    let start = servers.iter().zip(Caching::ALL.into_iter().cycle());
    let proxies =
        join_all(start.map(|(own, caching)| caching.with(own.address(), CACHE, &flags))).await;
    join_all(proxies.iter().map(|proxy| until_joined(proxy))).await;
    let watches: Vec<_> = proxies.iter().map(Proxy::watch_disk).collect();

    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..ROUNDS {
        let places: Vec<_> = rng
            .choose_multiple(0..FILES, MACHINES)
            .into_iter()
            .map(|file| (file, rng.usize(..blocks_in(file))))
            .collect();
        places.iter().for_each(|&(file, number)| writes[file][number] += 1);
        let write = async |(proxy, &(file, number)): (&Proxy, &(usize, usize))| {
            let mut session = proxy.session(path(file), "r+").await;
            write_at(&mut session, number * BLOCK, &block(file, number, writes[file][number]))
                .await;
            session.close().await.unwrap();
        };
        join_all(proxies.iter().zip(&places).map(write)).await;
        let read = async |(proxy, mut rng): (&Proxy, fastrand::Rng)| {
            let others = (0..12).map(|_| rng.usize(..FILES)).collect::<Vec<_>>();
            let others = others.into_iter().map(|file| (file, rng.usize(..blocks_in(file))));
            for (file, number) in places.iter().copied().chain(others).flat_map(|place| [place; 2])
            {
                assert_block(proxy, file, number, &writes).await;
            }
        };
        join_all(proxies.iter().map(|proxy| (proxy, rng.fork())).map(read)).await;
    }

    let counts = join_all(proxies.iter().map(Proxy::counts)).await;
    let total: [u64; 5] = std::array::from_fn(|kind| counts.iter().map(|it| hits(it)[kind]).sum());
    assert!(!total.contains(&0) && counts.iter().all(|it| it.evictions > 0), "{total:?}");
    for proxy in &proxies {
        assert_eq!(
            (proxy.sync().await.unwrap(), proxy.conflicts().await.unwrap()),
            (vec![], vec![])
        );
    }
    for (file, writes) in writes.iter().enumerate() {
        servers[file % MACHINES].disk.assert_holds(format!("f{file}"), whole(file, writes));
    }
    watches.into_iter().for_each(|watch| watch.assert_bounded());
}
