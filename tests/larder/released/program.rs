//! A program written against the released `larder-client` crate. Do not adapt it to a later one:
//! if it no longer compiles or passes, users' programs have broken too.
//!
//! The tests build it with today's crate, and `tools/compat/run` with the released one.

use std::io::{ErrorKind, SeekFrom};
use std::path::Path;
use std::time::{Duration, SystemTime};

use larder_client::{
    Address, AttributeUpdate, Client, Conflict, ConflictReader, ConflictReason, DirEntry, Error,
    File, FileType, Metadata, OpenOptions, ReadDir, Result, ServerStats, Sharing, SharingState,
    Stats, Ticket, Version, Warmth,
};
use tokio::io::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt};

/// Needs an on-close proxy of an empty export. Leaves "soup and bread" in `menu`.
pub(crate) async fn run(proxy: &str) -> Result<()> {
    let address: Address = proxy.parse()?;
    let client = Client::connect(&address).await?;
    sessions(&client).await?;
    names(&client).await?;
    conflicts(&client).await?;
    reports(&client).await?;
    errors(&client).await;
    Ok(())
}

async fn sessions(client: &Client) -> Result<()> {
    client.write("menu", "stew").await?;
    let mut reader: File = client.open("menu").await?;
    let mut writer = client.create("menu").await?;
    writer.write_all(b"soap, cut here").await?;
    writer.seek(SeekFrom::Start(2)).await?;
    assert_eq!(writer.write_confirmed(b"u").await?, 1);
    writer.set_len(4).await?;
    writer.set_mode(0o640).await?;
    writer.close().await?;

    let mut text = String::new();
    reader.read_to_string(&mut text).await?;
    assert_eq!((text.as_str(), reader.metadata().len()), ("stew", 4));
    reader.close().await?;

    let mut abandoned = client.create("menu").await?;
    abandoned.write_bytes("never published".into()).await?;
    abandoned.abort().await;

    let mut only =
        client.open_with("menu", OpenOptions::new().append(true).exclusive(true)).await?;
    let sharing: Sharing = client.sharing("menu").await?;
    assert_eq!((sharing.state, sharing.queue.len()), (SharingState::WriteOwned, 0));
    assert!(sharing.owner.is_some());
    only.write_all(b" and bread").await?;
    only.close().await?;
    assert_eq!(client.read("menu").await?, b"soup and bread");
    assert_eq!(client.metadata("menu").await?.mode(), 0o640);
    Ok(())
}

async fn names(client: &Client) -> Result<()> {
    let time = SystemTime::UNIX_EPOCH + Duration::new(1_000_000_000, 5);
    client.create_dir_all("shelf/top").await?;
    client.create_dir_with_mode("shelf/low", 0o700).await?;
    client.write("shelf/top/jar", "jam").await?;
    client.rename("shelf/top/jar", "shelf/jar").await?;
    client.remove_dir("shelf/top").await?;
    client.symlink("jar", "shelf/link").await?;
    client.set_attributes("shelf/jar", AttributeUpdate::new().mode(0o600).modified(time)).await?;

    let jar: Metadata = client.metadata("shelf/link").await?;
    assert_eq!((jar.is_file(), jar.len(), jar.mode(), jar.modified()), (true, 3, 0o600, time));
    let version: Option<Version> = jar.version();
    assert!(version.is_some());
    let link = client.symlink_metadata("shelf/link").await?;
    assert_eq!(link.symlink_target(), Some(Path::new("jar")));

    let listing: ReadDir = client.read_dir("shelf").await?;
    let mut entries: Vec<DirEntry> = listing.collect().await?;
    entries.sort_by(|a, b| a.file_name().cmp(b.file_name()));
    let types: Vec<_> = entries.iter().map(|entry| entry.metadata().file_type()).collect();
    assert_eq!(types, [FileType::File, FileType::Symlink, FileType::Directory]);
    client.remove_file("shelf/link").await
}

async fn conflicts(client: &Client) -> Result<()> {
    client.write("bill", "ten").await?;
    let mut careful =
        client.open_with("bill", OpenOptions::new().write(true).if_unchanged(true)).await?;
    careful.write_all(b"two").await?;
    let mut last = client.create("bill").await?;
    last.write_all(b"twelve").await?;
    client.write("bill", "eleven").await?;
    assert_eq!(careful.close().await.unwrap_err().errno_name(), "ESTALE");
    careful.abort().await;
    last.close().await?;

    let kept: Vec<Conflict> = client.conflicts().await?;
    let [conflict] = &kept[..] else { panic!("one conflict should be kept: {kept:?}") };
    assert_eq!(conflict.path, Path::new("bill"));
    assert_eq!((conflict.reason, conflict.size), (ConflictReason::Replaced, 6));
    let content: ConflictReader = client.read_conflict(&conflict.id).await?;
    assert_eq!(content.collect().await?, b"eleven");

    let replaced = client.restore_conflict(&conflict.id).await?.expect("twelve is kept in turn");
    assert_eq!(client.read("bill").await?, b"eleven");
    client.drop_conflict(&replaced.id).await?;
    assert_eq!(client.conflicts_under("bill").await?, []);
    Ok(())
}

async fn reports(client: &Client) -> Result<()> {
    assert_eq!(client.sync().await?, []);
    assert_eq!(client.sync_server_of("menu").await?, []);
    let warmth: Warmth = client.warm("shelf", |_| ()).await?;
    assert_eq!((warmth.files_cached, warmth.bytes_cached, warmth.failures), (1, 3, 0));
    let stats: Stats = client.stats().await?;
    assert!(stats.server_reachable && stats.bytes_to_server > 0, "{stats:?}");
    assert_eq!(stats.unsent_files, 0);
    let server: &ServerStats = &stats.servers[0];
    assert_eq!((server.path.as_path(), server.reachable), (Path::new("/"), true));
    Ok(())
}

async fn errors(client: &Client) {
    let absent: Error = client.open("absent").await.unwrap_err();
    assert_eq!((absent.errno_name(), absent.kind()), ("ENOENT", ErrorKind::NotFound));
    assert!(absent.to_string().contains("absent"), "{absent}");
    assert_eq!(client.create_dir("shelf").await.unwrap_err().errno_name(), "EEXIST");
    assert_eq!(client.remove_dir("shelf").await.unwrap_err().errno_name(), "ENOTEMPTY");
    assert_eq!("no ticket".parse::<Ticket>().unwrap_err().errno_name(), "EINVAL");
}
