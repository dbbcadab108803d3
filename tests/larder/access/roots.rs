//! Which server `larder ticket` makes a ticket for.

use crate::harness::*;

const DEFAULT_AND_OWN_STATE: [&[&str]; 2] = [&[], &["--state-dir", "state"]];

#[tokio::test]
async fn ticket_for_a_part_of_an_export_is_refused_with_the_root_to_give() {
    let refused = async |flags| {
        let server = SecureServer::start(flags).await;
        let home = &server.0.home;
        home.mkdir("export/a/b");
        let outcome = run(home, "ticket create ann --root export/a/b").await;
        outcome.assert_fails(1, "no server has the root");
        let export = home.path("export").canonicalize().unwrap();
        outcome.assert_fails(1, &format!("give --root {export:?}"));
        assert_eq!(server.proxy("ann --root export", &[]).await.read("f").await.unwrap(), b"soup");
    };
    futures::future::join_all(DEFAULT_AND_OWN_STATE.map(refused)).await;
}

#[tokio::test]
async fn export_whose_server_recorded_no_root_is_known_by_its_state_folder() {
    let server = SecureServer::start(&[]).await;
    let home = &server.0.home;
    home.sh("mkdir export/a; rm larder/exports/*/*/access/root").await.bytes();
    run(home, "ticket list --root export/a").await.assert_fails(1, "inside the export");
}

#[tokio::test]
async fn ticket_for_a_server_that_starts_later_works_beside_and_inside_another_export() {
    let first = SecureServer::start(&[]).await;
    let home = &first.0.home;
    home.write("beside/f", "stew");
    home.write("export/inside/f", "stew");
    let refusal = run(home, "ticket list --root export/inside").await.stderr;
    let state_dir = refusal.rsplit('"').nth(1).unwrap();
    for (root, flag) in [
        ("beside", "--root beside".to_owned()),
        ("export/inside", format!("--state-dir {state_dir}")),
    ] {
        let early = first.ticket(&format!("ann {flag}")).await;
        let path = home.path(root);
        let args = ["serve", "--root", path.to_str().unwrap()];
        let server = Daemon::start(Sandbox::new(), first.as_its_user(), &args, "127.0.0.1:0").await;
        for ticket in [early, first.ticket(&format!("bob --root {root}")).await] {
            let proxy = SecureProxy::with_ticket(ticket, &["--server", server.address()]).await;
            assert_eq!(proxy.read("f").await.unwrap(), b"stew");
        }
    }
}

#[tokio::test]
async fn ticket_that_is_asked_for_while_the_server_starts_is_for_that_server() {
    let home = Sandbox::new();
    home.write("export/f", "soup");
    let asking = finish(home.larder(&["ticket", "create", "ann"]), b"");
    let starting = Daemon::start(home, Vec::new(), &["serve", "--root", "export"], "127.0.0.1:0");
    let (ticket, _server) = tokio::join!(asking, starting);
    let proxy = SecureProxy::with_ticket(ticket.text(), &[]).await;
    assert_eq!(proxy.read("f").await.unwrap(), b"soup");
}
