//! Real programs, unmodified.

use crate::harness::*;

/// A tree with what archivers must keep: modes, old times, links, empty things and odd names.
async fn source() -> Sandbox {
    let local = Sandbox::new();
    (0..9).for_each(|index| {
        local.write(format!("src/{}/file {index}", index % 3), noise(index, 3 * KIB))
    });
    local.write("src/big", noise(0, SMALL));
    let script = "cd src; mkdir empty; touch nothing; ln -s big link; chmod 755 big; chmod 444 0/*
        find . -exec touch -h -d @1000000000.123456789 {} +";
    local.sh(script).await.bytes();
    local
}

/// Checks a copy of `src`, times included.
async fn assert_copied(local: &Folder, copy: &Folder) {
    assert_eq!(copy.tree(), local.tree());
    let times = "find src -printf '%p %T@\n' | sort";
    assert_eq!(copy.sh(times).await.text(), local.sh(times).await.text());
}

#[test]
fn git_clones_commits_collects_and_finds_nothing_wrong() {
    const GIT: &str = "git() { command git -c user.name=A -c user.email=a@example.com -c gc.autoDetach=false \"$@\"; }";
    isolated(async {
        let local = source().await;
        local
            .sh(&format!("{GIT}; cd src; git init -q; git add .; git commit -qm first"))
            .await
            .bytes();
        for caching in [Caching::Lease, Caching::Delayed] {
            let (_server, [a, b]) = Mount::several(caching).await;
            let origin = local.path("src").display().to_string();
            let script = format!(
                "{GIT}; git clone -q '{origin}' repo; cd repo
                echo more >> nothing; git mv big bigger; git commit -qam second
                git gc -q; git fsck --strict; git status --porcelain"
            );
            assert_eq!(a.sh(&script).await.text(), "");
            let script = format!(
                "{GIT}; cd repo; git status --porcelain; git rm -qr 1; git commit -qm third; git fsck"
            );
            assert_eq!(b.sh(&script).await.text(), "");
            let log = a.sh("cd repo; git status --porcelain; git log --format=%s").await.text();
            assert_eq!(log, "third\nsecond\nfirst\n");
        }
    });
}

#[test]
fn tar_unpacks_a_tree_that_another_mount_packs_without_complaint() {
    isolated(async {
        let ((server, [a, b]), local) = (Mount::several(Caching::Lease).await, source().await);
        a.sh(&format!("tar -C '{}' --format=posix -c src | tar -xp", local.path("").display()))
            .await
            .bytes();
        assert_copied(&local, &server.contents().await).await;
        let compared = b.sh("tar --format=posix -cf src.tar src; tar -df src.tar").await;
        assert_eq!(compared.stderr, "");
        assert_eq!(compared.text(), "");
    });
}

#[test]
fn cp_and_rsync_keep_times_so_a_second_rsync_sends_nothing() {
    isolated(async {
        let local = source().await;
        let from = local.path("src").display().to_string();
        for caching in Caching::ALL {
            for copy in ["cp -a", "rsync -a"] {
                println!("{caching:?}: {copy}");
                let (server, [mount]) = Mount::several(caching).await;
                mount.sh(&format!("{copy} '{from}' .")).await.bytes();
                mount.proxy.run("sync").await.bytes();
                let sent = mount.proxy.counts().await.bytes_to_server;
                assert_copied(&local, &server.contents().await).await;
                assert_eq!(mount.sh(&format!("rsync -ai '{from}' .")).await.text(), "");
                assert_eq!(mount.proxy.counts().await.bytes_to_server, sent);
            }
        }
    });
}

#[test]
fn program_built_on_one_mount_runs_on_the_other() {
    isolated(async {
        let (_server, [a, b]) = Mount::several(Caching::Lease).await;
        a.write("Makefile", "hello: hello.o word.o\n");
        a.write(
            "hello.c",
            "#include <stdio.h>\nextern char word[];\nint main(void) { puts(word); }\n",
        );
        for word in ["one", "two"] {
            b.write("word.c", format!("char word[] = \"{word}\";\n"));
            assert_eq!(a.sh("make -s -j2; ./hello").await.text(), format!("{word}\n"));
            assert_eq!(b.sh("make -q; ./hello").await.text(), format!("{word}\n"));
        }
    });
}

#[test]
fn editors_save_in_place_and_leave_nothing_else() {
    isolated(async {
        let (server, [a, b]) = Mount::several(Caching::Lease).await;
        a.write("f", "0\n");
        a.chmod("f", 0o640);
        let vim =
            |how| format!("vim -u NONE -i NONE -Nes -c 'set backupcopy={how}' -c 's/$/+/' -c wq f");
        let mut expected = "0".to_owned();
        for editor in ["sed -i 's/$/+/' f".to_owned(), vim("yes"), vim("no"), vim("auto")] {
            a.sh(&editor).await.bytes();
            expected.push('+');
            b.assert_holds("f", format!("{expected}\n"));
            assert_eq!(
                (server.contents().await.names(), b.mode("f")),
                (vec!["f".to_owned()], 0o640),
                "{editor}"
            );
        }
    });
}
