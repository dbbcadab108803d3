//! An export on a file system that, like NFS, has no RENAME_NOREPLACE and no O_TMPFILE.

use super::machine::Machine;
use crate::harness::*;

async fn on_bindfs(flags: &[&str]) -> Option<(Server, Machine)> {
    Machine::serve(&["bindfs"], |machine| machine.bindfs(flags, "source", "export")).await
}

#[test]
fn everyday_programs_work() {
    isolated(async {
        for (caching, flags) in [(Caching::Lease, &["--xattr-none"][..]), (Caching::Delayed, &[])] {
            let Some((server, machine)) = on_bindfs(flags).await else { return };
            let mount = Mount::with(caching, server.address(), &[]).await;
            let script = "mkdir top; cd top; echo one > a; cp a b; echo two >> b; mv -n b c
                          mv -n a c || true; mkdir d; mv -n d e; (set -C; echo new > e/f)
                          git init -q --template= .; git add .
                          git -c user.name=a -c user.email=a@example.org commit -qm first";
            mount.sh(script).await.text();
            mount.proxy.run("sync").await.text();
            mount.proxy.assert_kept(&[]).await;
            let found = machine.sh("cd source/top; git fsck; git status --short; grep -r . *");
            assert_eq!(found, "a:one\nc:one\nc:two\ne/f:new", "{caching:?}");
            assert_eq!(machine.sh("find source -name '.larder-*'"), "");
        }
    });
}

#[tokio::test]
async fn exclusive_creation_replaces_nothing_and_conflicts_are_kept() {
    let Some((server, machine)) = on_bindfs(&[]).await else { return };
    let proxy = Proxy::start(server.address()).await;
    proxy.draft("free", &mode("wx"), "mine").await.close().await.unwrap();
    let mut late = proxy.draft("taken", &mode("wx"), "mine").await;
    machine.sh("printf theirs > source/taken");
    assert_eq!(errno(late.close().await), "EEXIST");
    assert_eq!(machine.sh("cd source; grep . *"), "free:mine\ntaken:theirs");

    let mut last = proxy.draft("free", &mode("w"), "last").await;
    proxy.write("free", "between").await.unwrap();
    last.close().await.unwrap();
    proxy.assert_kept(&[("free", "between")]).await;
}

/// There a staged file has a hidden name, which no client can see or remove.
#[tokio::test]
async fn staged_file_does_not_keep_its_directory_from_being_removed() {
    let Some((server, machine)) = on_bindfs(&[]).await else { return };
    let proxy = Proxy::start(server.address()).await;
    proxy.create_dir("d").await.unwrap();
    let mut upload = proxy.session("d/f", "w").await;
    write_at(&mut upload, 0, &noise(1, 2 * LARGE)).await;
    until("it is staged", async || !machine.sh("ls -A source/d").is_empty()).await;

    proxy.remove_dir("d").await.unwrap();
    proxy.create_dir("d").await.unwrap();
    upload.close().await.unwrap();
    assert_eq!(machine.sh("find source -type f"), "source/d/f");
    server.disk.assert_holds("d/f", noise(1, 2 * LARGE));
}
