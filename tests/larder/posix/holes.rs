//! Holes and fallocate(2).

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{FallocateFlags, SeekFrom, fallocate, seek};
use rustix::io::Errno;

use super::{in_each_mode, rpcs_of, views};
use crate::harness::*;

const M: u64 = MIB as u64;
const PUNCH: FallocateFlags = FallocateFlags::PUNCH_HOLE.union(FallocateFlags::KEEP_SIZE);

/// As SEEK_DATA and SEEK_HOLE find it.
pub(crate) fn data_of(file: &File) -> Vec<Range<u64>> {
    let mut found: Vec<Range<u64>> = Vec::new();
    loop {
        match seek(file, SeekFrom::Data(found.last().map_or(0, |last| last.end))) {
            Ok(start) => found.push(start..seek(file, SeekFrom::Hole(start)).unwrap()),
            Err(Errno::NXIO) => return found,
            Err(error) => panic!("{error}"),
        }
    }
}

fn layout(folder: &Folder, name: &str) -> (Vec<Range<u64>>, u64) {
    (data_of(&folder.open(name, "r").unwrap()), folder.stat(name).blocks() * 512)
}

#[test]
fn holes_are_where_the_server_has_them() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        for (name, size) in [("small", M), ("vast", 1 << 40)] {
            let file = server.disk.open(name, "w").unwrap();
            file.write_all_at(b"data", 8192).unwrap();
            // Zeros that are no hole.
            file.write_all_at(&[0; 8192], size / 2).unwrap();
            file.set_len(size).unwrap();
        }
        server.disk.write("dense", noise(1, SMALL));
        server.until_settled("dense").await;
        let mount = Mount::start(server.address()).await;
        for name in ["small", "vast", "dense"] {
            assert_eq!(layout(&mount, name), layout(&server.disk, name), "{name}");
        }
        // It looks for a hole in each file of this size.
        assert_eq!(rpcs_of(&mount, "grep -c absent dense || true").await, 0);
    });
}

#[test]
fn sparse_file_stays_sparse_through_edits_in_any_store() {
    in_each_mode(async |server, here, there| {
        let file = here.open("f", "w+").unwrap();
        file.write_all_at(&noise(1, MIB), 40 * M).unwrap();
        file.set_len(1 << 36).unwrap();
        assert_eq!(
            (data_of(&file), file.metadata().unwrap().blocks() * 512),
            (vec![40 * M..41 * M; 1], M)
        );
        drop(file);
        here.edit("f", 1 << 35, &noise(2, MIB));
        let expected = [40 * M..41 * M, 1 << 35..(1 << 35) + M];
        assert_eq!(layout(here, "f").0, expected);
        for folder in views(server, here, there).await {
            let (data, bytes) = layout(folder, "f");
            assert_eq!(data, expected);
            assert!((2 * M..2 * M + 16384).contains(&bytes), "{bytes}");
        }
    });
}

#[test]
fn punching_a_cold_file_moves_none_of_it_in_any_store() {
    in_each_mode(async |server, here, there| {
        let mut content = noise(1, 12 * MIB);
        there.write("f", &content);
        let file = here.open("f", "r+").unwrap();
        fallocate(&file, PUNCH, 2 * M, 6 * M).unwrap();
        assert_eq!(data_of(&file), [0..2 * M, 8 * M..12 * M]);
        drop(file);
        let views = views(server, here, there).await;
        let counts = here.proxy.counts().await;
        assert_eq!((counts.bytes_from_server, counts.bytes_to_server), (0, 0));
        content[2 * MIB..8 * MIB].fill(0);
        for folder in views {
            assert_eq!(layout(folder, "f").0, [0..2 * M, 8 * M..12 * M]);
            folder.assert_holds("f", &content);
        }
    });
}

#[test]
fn hole_of_one_block_reaches_the_export() {
    in_each_mode(async |server, here, there| {
        for (name, size) in [("tiny", 12288), ("small", 2 * M), ("large", 6 * M)] {
            here.write(name, noise(1, size as usize));
            here.proxy.sync().await.unwrap();
            fallocate(here.open(name, "r+").unwrap(), PUNCH, 4096, 4096).unwrap();
            assert_eq!(layout(here, name).0, [0..4096, 8192..size], "{name}");
            for folder in views(server, here, there).await {
                assert_eq!(layout(folder, name).0, [0..4096, 8192..size], "{name}");
            }
        }
    });
}

#[test]
fn allocated_ranges_take_storage_in_the_export() {
    in_each_mode(async |server, here, there| {
        here.sh("fallocate -l 8M whole; printf text > kept; fallocate -n -l 1M kept").await.bytes();
        here.sh("printf text > zeroed; fallocate -z -o 1 -l 65535 zeroed").await.bytes();
        for folder in views(server, here, there).await {
            for (name, size, bytes) in
                [("whole", 8 * M, 8 * M), ("kept", 4, M), ("zeroed", 65536, 65536)]
            {
                let found = folder.stat(name);
                assert!(found.len() == size && found.blocks() * 512 >= bytes, "{name}: {found:?}");
            }
            folder.assert_holds("zeroed", [&b"t"[..], &[0; 65535]].concat());
        }
        let file = here.open("kept", "r+").unwrap();
        assert_eq!(
            fallocate(&file, FallocateFlags::COLLAPSE_RANGE, 0, 4096),
            Err(Errno::OPNOTSUPP)
        );
    });
}

#[test]
fn allocation_that_the_server_has_no_room_for_is_refused() {
    isolated(async {
        let Some(server) = Server::on_small_disk(4 * MIB).await else { return };
        let mount = Mount::start(server.address()).await;
        let file = mount.open("f", "w").unwrap();
        assert_eq!(fallocate(&file, FallocateFlags::empty(), 0, 8 * M), Err(Errno::NOSPC));
        assert_eq!(file.metadata().unwrap().len(), 0);
    });
}

#[tokio::test]
async fn client_punches_allocates_and_finds_holes_in_any_store() {
    let (_server, proxy) = pair().await;
    proxy.write("f", noise(1, 6 * MIB)).await.unwrap();
    let mut file = proxy.session("f", "r+").await;
    file.punch_hole(M, 4 * M).await.unwrap();
    assert_eq!(file.metadata().allocated(), 2 * M);
    file.zero_range(0, 3).await.unwrap();
    file.allocate(6 * M, 5).await.unwrap();
    assert_eq!(errno(file.allocate(0, 0).await), "EINVAL");
    file.close().await.unwrap();
    let mut file = proxy.open("f").await.unwrap();
    assert_eq!(file.metadata().len(), 6 * M + 5);
    assert_eq!(read_at(&mut file, 0, 4).await.unwrap(), [0, 0, 0, noise(1, 8)[3]]);
    assert_eq!(file.next_hole(0).await, Ok(Some(M)));
    assert_eq!(file.next_data(M).await, Ok(Some(5 * M)));
    assert_eq!(file.next_data(7 * M).await, Ok(None));
}

#[test]
fn allocation_alone_replaces_nothing_that_others_have_written_in_any_store() {
    in_each_mode(async |server, here, there| {
        here.write("log", "one\n");
        let file = here.open("log", "a").unwrap();
        fallocate(&file, FallocateFlags::KEEP_SIZE, 0, M).unwrap();
        there.sh("echo two >> log").await.bytes();
        drop(file);
        for folder in views(server, here, there).await {
            folder.assert_holds("log", "one\ntwo\n");
        }
    });
}
