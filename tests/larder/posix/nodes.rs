//! FIFOs, sockets, unnamed files, exchanges and setgid directories.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::{UnixListener, UnixStream};

use rustix::fs::{
    AtFlags, CWD, FileType, Mode, OFlags, RenameFlags, linkat, mknodat, renameat_with,
};
use rustix::io::Errno;

use super::{in_each_mode, views};
use crate::harness::*;

#[test]
fn fifos_and_sockets_carry_data_and_devices_are_refused_in_any_store() {
    in_each_mode(async |server, here, there| {
        let script = "mkfifo -m 640 pipe; echo through > pipe & cat pipe; wait";
        assert_eq!(here.sh(script).await.text(), "through\n");
        let listener = UnixListener::bind(here.path("socket")).unwrap();
        UnixStream::connect(here.path("socket")).unwrap().write_all(b"hello").unwrap();
        let mut heard = String::new();
        listener.accept().unwrap().0.read_to_string(&mut heard).unwrap();
        assert_eq!(heard, "hello");
        for kind in [FileType::CharacterDevice, FileType::BlockDevice] {
            assert_eq!(
                refusal(mknodat(CWD, here.path("device"), kind, Mode::RUSR, 0x103)),
                Errno::PERM
            );
        }
        for folder in views(server, here, there).await {
            assert_eq!(folder.names(), ["pipe", "socket"]);
            assert!(folder.stat("pipe").file_type().is_fifo() && folder.mode("pipe") == 0o640);
            assert!(folder.stat("socket").file_type().is_socket());
        }
    });
}

#[test]
fn unnamed_file_appears_whole_when_it_is_linked_in_any_store() {
    in_each_mode(async |server, here, there| {
        here.write("taken", "other");
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        let open =
            || File::from(rustix::fs::open(here.path(""), flags, Mode::RUSR | Mode::WUSR).unwrap());
        let (mut kept, mut dropped) = (open(), open());
        dropped.write_all(b"never seen").unwrap();
        kept.write_all(b"first").unwrap();
        kept.sync_all().unwrap();
        assert_eq!(
            (there.names(), kept.metadata().unwrap().nlink()),
            (vec!["taken".to_owned()], 0)
        );
        let handle = format!("/proc/self/fd/{}", kept.as_raw_fd());
        let link = |name| linkat(CWD, &handle, CWD, here.path(name), AtFlags::SYMLINK_FOLLOW);
        assert_eq!(link("taken"), Err(Errno::EXIST));
        link("named").unwrap();
        there.assert_holds("named", "first");
        assert_eq!(kept.metadata().unwrap().ino(), here.stat("named").ino());
        kept.write_all(b" and more").unwrap();
        drop((kept, dropped));
        for folder in views(server, here, there).await {
            assert_eq!(folder.names(), ["named", "taken"]);
            folder.assert_holds("named", "first and more");
            assert_eq!((folder.mode("named"), folder.stat("named").nlink()), (0o600, 1));
        }
    });
}

#[test]
fn exchange_swaps_files_and_directories_in_any_store() {
    in_each_mode(async |server, here, there| {
        for (name, text) in [("a", "A"), ("b", "B"), ("d/inner", "D"), ("e/f/inner", "F")] {
            here.write(name, text);
            there.assert_holds(name, text);
        }
        let exchange =
            |a, b| renameat_with(CWD, here.path(a), CWD, here.path(b), RenameFlags::EXCHANGE);
        let (mut open, number) = (here.open("a", "a").unwrap(), here.stat("a").ino());
        exchange("a", "b").unwrap();
        exchange("d", "e/f").unwrap();
        exchange("a", "d").unwrap();
        open.write_all(b"+").unwrap();
        drop(open);
        assert_eq!(here.stat("b").ino(), number);
        assert_eq!(exchange("a", "absent"), Err(Errno::NOENT));
        assert_eq!(exchange("e", "e/f"), Err(Errno::INVAL));
        for folder in views(server, here, there).await {
            for (name, text) in [("b", "A+"), ("d", "B"), ("e/f/inner", "D"), ("a/inner", "F")] {
                folder.assert_holds(name, text);
            }
        }
    });
}

#[test]
fn setgid_stays_on_directories_only_in_any_store() {
    in_each_mode(async |server, here, there| {
        here.sh("umask 022; mkdir d; chmod 2775 d; mkdir d/e; touch d/f; chmod 6755 d/f")
            .await
            .bytes();
        for folder in views(server, here, there).await {
            assert_eq!(["d", "d/e", "d/f"].map(|name| folder.mode(name)), [0o2775, 0o2755, 0o755]);
        }
        here.sh("chmod g-s d").await.bytes();
        fs::create_dir(here.path("d/g")).unwrap();
        assert_eq!(there.mode("d/g") & 0o2000, 0);
    });
}

#[tokio::test]
async fn client_links_exchanges_and_makes_fifos_in_any_store() {
    let (_server, proxy) = pair().await;
    proxy.write("a", "A").await.unwrap();
    proxy.hard_link("a", "b").await.unwrap();
    proxy.create_fifo("c", 0o600).await.unwrap();
    proxy.exchange("b", "c").await.unwrap();
    let (a, b, c) =
        tokio::try_join!(proxy.metadata("a"), proxy.metadata("b"), proxy.metadata("c")).unwrap();
    assert_eq!((a.links(), a.file_id()), (2, c.file_id()));
    assert_eq!((b.file_type(), b.mode()), (larder_client::FileType::Fifo, 0o600));
}
