//! SQLite, HDF5 and LMDB, unmodified, on one mount and on two.

use crate::harness::*;

/// A process that commits `rows` rows one by one, prints a line after each, and stops at an error.
fn inserts(writer: usize, rows: usize) -> String {
    let row = format!("insert into t values ({writer}, &); select 1;");
    format!("seq {rows} | sed 's/.*/{row}/' | sqlite3 -bail -cmd '.timeout 50000' db")
}

async fn sqlite_commits_from_two_processes(journal: &str) {
    let (server, [mount]) = Mount::several(Caching::Lease).await;
    let create =
        format!("sqlite3 db 'pragma journal_mode={journal}; create table t (writer, row)'");
    assert_eq!(mount.sh(&create).await.text().trim(), journal);
    let scripts = [inserts(0, 40), inserts(1, 40)];
    let (first, second) = tokio::join!(mount.sh(&scripts[0]), mount.sh(&scripts[1]));
    assert_eq!([first, second].map(|writer| writer.text().lines().count()), [40; 2]);
    const CHECK: &str = "db 'select count(*) from t; pragma integrity_check'";
    assert_eq!(mount.sh(&format!("sqlite3 {CHECK}")).await.text(), "80\nok\n");
    // The mount's last unlock may still be on its way.
    let patient = format!("sqlite3 -cmd '.timeout 50000' {CHECK}");
    assert_eq!(server.contents().await.sh(&patient).await.text(), "80\nok\n");
}

#[test]
fn sqlite_with_a_rollback_journal_commits_from_two_processes() {
    isolated(sqlite_commits_from_two_processes("delete"));
}

#[test]
fn sqlite_with_a_write_ahead_log_commits_from_two_processes() {
    isolated(sqlite_commits_from_two_processes("wal"));
}

#[test]
fn sqlite_on_two_mounts_keeps_every_commit_of_both() {
    isolated(async {
        for (caching, journal) in
            [(Caching::Lease, "delete"), (Caching::Delayed, "delete"), (Caching::Lease, "wal")]
        {
            let (_server, [a, b]) = Mount::several(caching).await;
            let create =
                format!("sqlite3 db 'pragma journal_mode={journal}; create table t (writer, row)'");
            a.sh(&create).await.bytes();
            let scripts = [inserts(0, 20), inserts(1, 20)];
            let writers = tokio::join!(a.sh(&scripts[0]), b.sh(&scripts[1]));
            for (writer, outcome) in [writers.0, writers.1].into_iter().enumerate() {
                assert_eq!(
                    outcome.text(),
                    "1\n".repeat(20),
                    "{caching:?} {journal}: mount {writer}"
                );
            }
            let check = "sqlite3 -cmd '.timeout 50000' db \
                'select writer, count(distinct row) from t group by writer; pragma integrity_check'";
            for mount in [&a, &b] {
                assert_eq!(
                    mount.sh(check).await.text(),
                    "0|20\n1|20\nok\n",
                    "{caching:?} {journal}"
                );
            }
        }
    });
}

#[test]
fn pools_on_two_mounts_see_each_others_commits_through_used_and_unused_connections() {
    isolated(async {
        for caching in Caching::ALL {
            let (_server, mounts) = Mount::several::<2>(caching).await;
            mounts[0].sh("sqlite3 db 'create table t (n)'").await.bytes();
            let mut pools = mounts.each_ref().map(|mount| Sqlite::open(mount));
            for (pool, mount) in pools.iter_mut().zip(&mounts) {
                let db = mount.path("db");
                let open = |n| format!(".connection {n}\n.open '{}'\n", db.display());
                assert_eq!(pool.ask(&format!("{}{}select 1;", open(1), open(2))).await, "1");
            }
            for round in 0..12 {
                let sql = "insert into t values (1); select count(*) from t;";
                let rows = pools[round % 2].ask(&format!(".connection {}\n{sql}", round / 4)).await;
                assert_eq!(rows, (round + 1).to_string(), "{caching:?}");
            }
            for pool in pools {
                assert!(pool.close().await, "{caching:?}");
            }
        }
    });
}

#[test]
fn database_with_a_write_ahead_log_is_locked_for_a_second_mount_until_the_first_closes_it() {
    isolated(async {
        let (_server, [a, b]) = Mount::several(Caching::Lease).await;
        let mut first = Sqlite::open(&a);
        assert_eq!(first.ask("pragma journal_mode=wal;").await, "wal");
        let sql = "create table t (n); insert into t values (1); select count(*) from t;";
        assert_eq!(first.ask(sql).await, "1");
        for options in ["", "-readonly"] {
            let refused = b.sh(&format!("sqlite3 {options} db 'select n from t'")).await;
            refused.assert_fails(5, "database is locked");
        }
        assert!(first.close().await);
        let check = b.sh("sqlite3 db 'select n from t; pragma integrity_check'").await;
        assert_eq!(check.text(), "1\nok\n");
    });
}

#[test]
fn hdf5_has_readers_on_two_mounts_at_once_or_one_writer() {
    isolated(async {
        let (_server, [a, b]) = Mount::several(Caching::Lease).await;
        let Some(mut first) = Python::with("h5py", &a).await else { return };
        let Some(mut second) = Python::with("h5py", &b).await else { return };
        const READ: &str = "file = h5py.File('f.h5', 'r'); answer = file['n'][:].sum()";
        const WRITE: &str = "file = h5py.File('f.h5', 'r+')";
        first.does("file = h5py.File('f.h5', 'w'); file['n'] = range(1000); file.close()").await;
        for reader in [&mut first, &mut second] {
            assert_eq!(reader.ask(READ).await, "499500");
        }
        first.does("file.close()").await;
        assert_eq!(first.ask(WRITE).await, "BlockingIOError");

        second.does("file.close()").await;
        first.does(&format!("{WRITE}; file['n'][0] = 500")).await;
        assert_eq!(second.ask(READ).await, "BlockingIOError");
        first.does("file.close()").await;
        assert_eq!(second.ask(READ).await, "500000");
    });
}
