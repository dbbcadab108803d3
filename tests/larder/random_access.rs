//! One session behaves as a `Vec<u8>` does, also when the file is far larger than the cache.

use fastrand::Rng;

use crate::harness::*;

const CACHE: usize = 4 * MIB;

#[tokio::test]
async fn session_on_a_small_file_matches_a_vector() {
    check_against_a_vector(SMALL, 0..6).await;
}

#[tokio::test]
async fn session_on_a_file_near_the_small_limit_matches_a_vector() {
    check_against_a_vector(4 * MIB, 10..13).await;
}

#[tokio::test]
async fn session_on_a_file_ten_times_the_cache_matches_a_vector() {
    check_against_a_vector(10 * CACHE, 20..22).await;
}

/// Runs a session for each seed, each on what the last one published.
async fn check_against_a_vector(size: usize, seeds: std::ops::Range<u64>) {
    let (server, other) = pair().await;
    let proxy = Proxy::with(server.address(), CACHE, &[]).await;
    let watch = proxy.watch_disk();
    let mut model = noise(seeds.start, size);
    server.disk.write("f", &model);

    for seed in seeds {
        let mut rng = Rng::with_seed(seed);
        let mut file = proxy.session("f", "r+").await;
        let published = model.clone();
        for step in 0..120 {
            let offset = rng.usize(..size + size / 16);
            let longest = rng.choice([16, 8 * KIB, size.min(2 * MIB) / 4, size.min(2 * MIB)]);
            let length = rng.usize(1..longest.unwrap());
            match rng.u8(..20) {
                0..9 => {
                    let expected = model.get(offset..).unwrap_or_default();
                    let expected = &expected[..length.min(expected.len())];
                    let what = format!("seed {seed}, step {step}: {length} bytes at {offset}");
                    let found = read_at(&mut file, offset, length).await.expect(&what);
                    assert_same(&found, expected, &what);
                }
                kind @ 9..19 => {
                    let data = if kind == 9 { vec![0; length] } else { noise(rng.u64(..), length) };
                    write_at(&mut file, offset, &data).await;
                    let end = model.len().max(offset + length);
                    resize(&mut model, end);
                    model[offset..][..length].copy_from_slice(&data);
                }
                _ => {
                    resize(&mut model, rng.usize(size / 2..size + size / 8));
                    file.set_len(model.len() as u64).await.unwrap();
                }
            }
        }
        server.disk.assert_holds("f", &published);
        file.close().await.unwrap();
        server.disk.assert_holds("f", &model);
        other.assert_reads("f", &model).await;
        proxy.assert_reads("f", &model).await;
    }
    watch.assert_bounded();
}

/// `Vec::resize` goes byte by byte in an unoptimised build.
fn resize(model: &mut Vec<u8>, size: usize) {
    model.truncate(size);
    model.extend_from_slice(&vec![0; size - model.len()]);
}
