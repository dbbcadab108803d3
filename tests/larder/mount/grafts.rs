//! Several servers under one mount.

use std::fs;
use std::os::unix::fs::MetadataExt;

use rustix::io::Errno;

use crate::grafts::{FILES, Forest};
use crate::harness::*;

async fn mount(forest: &Forest, caching: Caching) -> Mount {
    Mount::with(caching, forest.servers[0].address(), &forest.flags(&["--timeout", "1h"])).await
}

#[test]
fn programs_work_across_homes_and_see_changes_in_each() {
    isolated(async {
        for caching in Caching::ALL {
            let forest = Forest::start().await;
            let (mount, other) =
                (mount(&forest, caching).await, forest.proxy(Caching::Check, &[]).await);
            let found = mount.sh("find . | sort | tr '\\n' ' '").await.text();
            assert_eq!(found, ". ./f ./far ./far/a ./far/a/deep ./far/a/deep/f ./far/a/f ");
            let top = mount.stat("far/a/deep").ino();
            for (at, path) in FILES.into_iter().enumerate() {
                mount.assert_holds(path, at.to_string());
                other.write(path, "changed").await.unwrap();
                mount.assert_holds(path, "changed");
            }
            assert_eq!(refusal(fs::rename(mount.path("f"), mount.path("far/a/g"))), Errno::XDEV);
            assert_eq!(refusal(fs::remove_dir(mount.path("far/a/deep"))), Errno::BUSY);
            let script = "mv f far/a/deep/moved; cd far/a/deep; mkdir d; exec 3>d/open; mv d e; \
                          echo soup >&3; exec 3>&-; flock e/open cat e/open";
            assert_eq!(mount.sh(script).await.text(), "soup\n");
            other.assert_reads("far/a/deep/moved", "changed").await;
            other.assert_reads("far/a/deep/e/open", "soup\n").await;
            assert_eq!((mount.stat("far/a/deep").ino(), mount.has("f")), (top, false));
        }
    });
}

#[test]
fn frozen_server_on_the_way_holds_up_no_graft_below_it() {
    isolated(async {
        for caching in [Caching::Check, Caching::Lease] {
            let forest = Forest::start().await;
            let mount = mount(&forest, caching).await;
            for server in &forest.servers[..2] {
                server.daemon.freeze().await;
            }
            assert_eq!(mount.sh("cd far/a/deep; cp f g; ls").await.text(), "f\ng\n");
        }
    });
}
