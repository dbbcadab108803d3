//! Absurd numbers and wrong content from a server give an error, and never a wrong byte.

use larder_proto::limits::FILE_BYTES_MAX;
use larder_proto::wire::download_reply::{Opened, Reply};
use larder_proto::wire::{self, attend_reply, upload_reply};

use super::liar::Liar;
use crate::harness::{LARGE, MIB, Proxy, SMALL, errno, noise, promptly, until};

type Lie<T> = fn(&mut T);

#[tokio::test]
async fn download_that_does_not_add_up_fails_and_leaves_the_cache_sound() {
    let sizes: [Lie<u64>; 5] = [
        |size| *size += 1,
        |size| *size -= 1,
        |size| *size = FILE_BYTES_MAX,
        |size| *size = i64::MAX as u64,
        |size| *size = u64::MAX,
    ];
    let manifests: [Lie<Vec<wire::Chunk>>; 7] = [
        |chunks| chunks.clear(),
        |chunks| chunks.push(chunks[0].clone()),
        |chunks| chunks[0].length = 0,
        |chunks| chunks[0].length = u32::MAX,
        |chunks| chunks[0].id.truncate(31),
        |chunks| chunks[0].id = vec![0; 32].into(),
        |chunks| {
            chunks[0].length -= 1;
            chunks.last_mut().unwrap().length += 1;
        },
    ];
    let contents: [Lie<Vec<u8>>; 3] =
        [|data| data[0] ^= 1, |data| data.clear(), |data| data.push(0)];

    let server = Liar::start().await;
    let proxy = Proxy::start(&server.address).await;
    let mut seed = 0;
    let mut refuses = async |lie: &dyn Fn()| {
        for length in [SMALL, LARGE] {
            seed += 1;
            // Only its start is new to the cache, which keeps the test quick.
            let content = [noise(seed, SMALL), vec![0; length - SMALL]].concat();
            let name = seed.to_string();
            server.disk.write(&name, &content);
            lie();
            let outcome = proxy.run(&format!("get {name} copy")).await;
            outcome.assert_fails(1, &format!("{name}: "));
            assert!(!proxy.local.has("copy"));
            server.stop_lying();
            // A manifest is believed for as long as its version stands.
            server.disk.write(&name, &content);
            proxy.assert_reads(&name, &content).await;
            server.disk.remove(&name);
        }
    };
    let on_download = |edit: Box<dyn Fn(&mut Reply) + Send>| {
        server.lie("Download", move |sent: &mut wire::DownloadReply| {
            edit(sent.reply.as_mut().unwrap());
        });
    };
    for lie in sizes {
        let edit = move |reply: &mut Reply| {
            if let Reply::Opened(Opened { attributes: Some(attributes), .. }) = reply {
                lie(&mut attributes.size);
            }
        };
        refuses(&|| on_download(Box::new(edit))).await;
    }
    for lie in manifests {
        let edit = move |reply: &mut Reply| {
            if let Reply::Opened(Opened { manifest: Some(sent), .. }) | Reply::Segment(sent) = reply
            {
                lie(&mut sent.chunks);
            }
        };
        refuses(&|| on_download(Box::new(edit))).await;
    }
    for lie in contents {
        let edit = move |reply: &mut Reply| {
            if let Reply::Data(data) = reply {
                let mut wrong = data.to_vec();
                lie(&mut wrong);
                *data = wrong.into();
            }
        };
        refuses(&|| on_download(Box::new(edit))).await;
    }
}

#[tokio::test]
async fn extreme_attributes_are_shown_and_copied_without_harm() {
    let server = Liar::start().await;
    let proxy = Proxy::start(&server.address).await;
    for name in ["tree/a", "tree/b", "tree/c", "tree/d/e"] {
        server.disk.write(name, "content");
    }
    server.disk.symlink("a", "tree/link");
    for seconds in [i64::MIN, i64::MAX] {
        let inflate = move |attributes: &mut wire::Attributes| {
            let time = Some(wire::Timestamp { seconds, nanos: u32::MAX });
            (attributes.accessed, attributes.modified, attributes.changed) = (time, time, time);
            (attributes.mode, attributes.links) = (u32::MAX, u32::MAX);
        };
        server.lie("ReadDirectory", move |page: &mut wire::DirectoryPage| {
            for attributes in page.entries.iter_mut().flat_map(|entry| &mut entry.attributes) {
                inflate(attributes);
                attributes.size = i64::MAX as u64;
            }
        });
        server.lie("Lookup", move |found: &mut wire::LookupReply| {
            found.attributes.iter_mut().for_each(inflate);
        });
        server.lie("Download", move |sent: &mut wire::DownloadReply| {
            if let Some(Reply::Opened(opened)) = &mut sent.reply {
                opened.attributes.iter_mut().for_each(inflate);
            }
        });
        assert_eq!(proxy.run("ls --json tree").await.json()[0]["size"], i64::MAX);
        for command in ["ls -l tree", "stat tree/a"] {
            assert!(proxy.run(command).await.text().contains(":"), "{command} shows a time");
        }
        proxy.run("get -r tree .").await.bytes();
        proxy.local.assert_holds("tree/d/e", "content");
        assert_eq!(proxy.local.mode("tree/a"), 0o1777, "no setuid and no setgid");
    }
}

#[tokio::test]
async fn publish_that_is_answered_with_another_file_fails() {
    let server = Liar::start().await;
    let proxy = Proxy::start(&server.address).await;
    let lies: [Lie<wire::Outcome>; 4] = [
        |outcome| outcome.attributes = None,
        |outcome| outcome.attributes.as_mut().unwrap().size += 1,
        |outcome| outcome.attributes.as_mut().unwrap().size = u64::MAX,
        |outcome| outcome.leased.push(wire::LeasedEntry { path: "..".into(), ..<_>::default() }),
    ];
    for lie in lies {
        server.lie("Upload", move |sent: &mut wire::UploadReply| {
            if let Some(upload_reply::Reply::Published(outcome)) = &mut sent.reply {
                lie(outcome);
            }
        });
        let errno = errno(promptly(proxy.write("f", "content")).await);
        assert!(["EPROTO", "EINVAL"].contains(&errno), "{errno}");
    }
    proxy.assert_reads("f", "content").await;
}

#[tokio::test]
async fn endless_lease_term_still_yields_to_callbacks() {
    let server = Liar::start().await;
    server.lie("Attend", |sent: &mut wire::AttendReply| match &mut sent.reply {
        Some(attend_reply::Reply::Welcome(attend_reply::Welcome { term_ms: term, .. }))
        | Some(attend_reply::Reply::Renewed(term)) => *term = u64::MAX,
        _ => {}
    });
    server.disk.write("f", "old");
    let proxy = Proxy::with(&server.address, 16 * MIB, &["--freshness", "lease"]).await;
    until("it holds a lease", async || proxy.counts().await.lease_held).await;
    proxy.assert_reads("f", "old").await;
    Proxy::start(&server.address).await.write("f", "new").await.unwrap();
    proxy.assert_reads("f", "new").await;
}
