//! Callbacks, delegations and locks. The lease never runs out, so a wait for its holder would hang.

use larder_proto::wire::attend_reply::Reply;
use larder_proto::wire::attend_request::{self, Request, hello::Role};
use larder_proto::wire::batch_request::{File, Step, step::Deed};
use larder_proto::wire::delegation::Purpose;
use larder_proto::{FileId, JournalId};

use super::*;

async fn lease(client: &mut Raw, proxy: u64) -> RawLease {
    RawLease::over(proxy, Role::Delays, async |requests| client.attend(requests).await).await
}

#[tokio::test]
async fn holder_neither_hears_of_nor_holds_up_changes_outside_in_any_store() {
    let mut team = Team::new().await;
    team.boss.hard_link("team/ann/f", "team/twin").await.unwrap();
    let mut lease = lease(&mut team.ann, 1).await;
    for path in ["", "f"] {
        let request =
            wire::LookupRequest { path: path.into(), caller: lease.caller, for_writing: false };
        assert_ne!(
            team.ann.lookup(request).await.unwrap().into_inner().lease(),
            wire::Lease::Unspecified
        );
    }
    promptly(team.boss.write("team/secret", "new")).await.unwrap();
    promptly(team.boss.rename("team/anne", "team/anna")).await.unwrap();

    let mut called_back = async || {
        let Reply::CallBack(call) = lease.next().await else { panic!("it is no callback") };
        lease.send(Request::Acknowledge(call.id));
        Vec::from_iter(call.touches.into_iter().map(|touch| (touch.path, touch.deep)))
    };
    let (written, touches) = tokio::join!(team.boss.write("team/twin", "new"), called_back());
    assert_eq!((written, touches), (Ok(()), vec![("f".into(), false)]));
    let (moved, touches) = tokio::join!(team.boss.rename("team", "crew"), called_back());
    assert_eq!((moved, touches), (Ok(()), vec![("".into(), true)]));
}

#[tokio::test]
async fn delegation_reaches_no_higher_than_the_subtree_in_any_store() {
    let mut team = Team::new().await;
    let mut lease = lease(&mut team.ann, 1).await;
    let (directory, busy_tree) = ("sub".into(), Some("".into()));
    let wish =
        attend_request::Delegate { token: 5, directory, purpose: Purpose::Delay.into(), busy_tree };
    lease.send(Request::Delegate(wish));
    assert!(matches!(lease.next().await, Reply::Delegated(granted) if granted.top.is_empty()));
    assert_eq!(promptly(team.boss.read("team/secret")).await.unwrap(), SECRET.as_bytes());
}

#[tokio::test]
async fn lock_by_the_id_of_a_file_outside_meets_nobodys_in_any_store() {
    let mut team = Team::new().await;
    let (mut ann, mut boss) = (lease(&mut team.ann, 1).await, lease(&mut team.raw_boss, 2).await);
    for (token, path, is_hers) in [(10, "secret", false), (20, "team/ann/f", true)] {
        let wire::Identity { file, inode, .. } =
            attributes(&mut team.raw_boss, path).await.identity.unwrap();
        let lock = |path: &'static str, token| wire::FileLock {
            file,
            inode,
            path: path.into(),
            token,
            holder: token,
            ..Default::default()
        };
        let ask =
            |lock| Request::Lock(attend_request::Lock { lock: Some(lock), ..Default::default() });
        ann.send(ask(lock("f", token)));
        assert!(matches!(ann.next().await, Reply::Owned(_)));
        boss.send(ask(lock(path, token + 1)));
        assert_eq!(matches!(boss.next().await, Reply::Refused(_)), is_hers, "{path}");

        let test =
            wire::TestOwnerRequest { path: "f".into(), proxy: 1, wanted: Some(lock("f", token)) };
        assert!(!team.ann.test_owner(test).await.unwrap().into_inner().is_another, "{path}");
    }
}

#[tokio::test]
async fn new_file_gets_an_id_only_from_its_own_journal_in_any_store() {
    let mut team = Team::new().await;
    let id_of = |file: Attributes| file.identity.unwrap().file;
    let (outside, journal) =
        (id_of(attributes(&mut team.raw_boss, "secret").await), JournalId::new(7));
    let own = FileId::of(&journal.step(2).to_bytes()).0;
    for (position, path, file, is_kept) in [(1, "twin", outside, false), (9, "merged", own, true)] {
        let step = Step {
            id: journal.step(position).to_bytes(),
            deed: Some(Deed::File(File {
                path: path.into(),
                default_mode: 0o644,
                ..File::default()
            })),
            proposal: Some(wire::Proposal { file, ..Default::default() }),
            ..Step::default()
        };
        team.ann
            .apply_batch(wire::BatchRequest { steps: vec![step], ..Default::default() })
            .await
            .unwrap();
        assert_eq!(id_of(attributes(&mut team.ann, path).await) == file, is_kept, "{path}");
    }
}

#[tokio::test]
async fn lease_on_the_root_says_whether_that_can_be_written() {
    // Without capabilities, modes bind root too.
    let bound: &[_] = if is_root() { &["setpriv", "--securebits", "+noroot"] } else { &[] };
    let server = SecureServer::behind(bound, &[]).await;
    server.0.home.mkdir("export/closed/open");
    server.0.home.chmod("export/closed", 0o555);
    let mut ann = raw(&server.ticket("ann --path closed/open").await);
    let caller = lease(&mut ann, 1).await.caller;
    let request = wire::LookupRequest { path: "".into(), caller, for_writing: false };
    assert_eq!(ann.lookup(request).await.unwrap().into_inner().lease(), wire::Lease::Write);
    server.0.home.chmod("export/closed", 0o755);
}
